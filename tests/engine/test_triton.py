"""Triton's kernels against "conv": on a GPU if there is one, and else in Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchpde
from tests.engine.generated_steps import Generated
from tests.engine.test_fusion import Pointwise, many_operations
from tests.model.test_time_and_grids import GrayScott
from tests.models.catalogue import every_stencil_model, learning, picture
from torchpde import DLHPDE, Catte, CoupledPDE, Curve, Heat, Learn, PeronaMalik, Predict
from torchpde._engine import route
from torchpde._engine.backends import BACKENDS
from torchpde._engine.backends.triton import codegen, compiler, kernel
from torchpde._engine.backends.triton.kernel import Triton, plan_of
from torchpde._engine.tracing import programs_of
from torchpde._graph.operations import OPERATIONS, Primitive
from torchpde._model import adapted, bind_call, learnable
from torchpde.models._names import MODELS

pytestmark = [
    pytest.mark.skipif(not compiler.is_installed(), reason="needs Triton"),
    pytest.mark.filterwarnings("error:.*runs unfused"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_a_gpu = pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
# Short implicit steps take few sweeps, and a narrow blur few taps.
QUICKER = {
    CoupledPDE: {"dt": Learn(0.01), "xi": Learn(0.3)},
    torchpde.CoherenceEnhancing: {"rho": Learn(0.6)},
}


@pytest.fixture(autouse=True)
def _new_backend(monkeypatch):
    # Imported while the interpreter is on, Triton could not compile in any later test.
    import triton.language  # noqa: F401

    if DEVICE == "cpu":
        monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(route, "BACKENDS", (*BACKENDS[:-1], Triton()))
    monkeypatch.setattr(route, "_said", set())


@pytest.fixture
def in_double():
    """Booleans then count in float64, so that no generated step is declined for its dtype."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def image(*shape, dtype=torch.float64):
    return picture(*shape, dtype=dtype).to(DEVICE)


def result_and_gradients(model, x, **keywords):
    x = x.clone().requires_grad_()
    u = model(x, 0.1, **keywords)
    weights = torch.linspace(-1, 2, x.numel()).reshape(x.shape).to(x)
    inputs = [x, *model.parameters()]
    return u, *torch.autograd.grad((u * weights).sum(), inputs, materialize_grads=True)


def assert_agrees(model, x, tolerance=1e-9, **keywords):
    model = model.to(x.device, x.dtype)
    kernels = adapted(model, backend="triton")
    assert kernels.explain_route(x.clone().requires_grad_(), 0.1, **keywords) == "Triton kernels"
    found = result_and_gradients(kernels, x, **keywords)
    expected = result_and_gradients(adapted(model, backend="conv"), x, **keywords)
    assert_close(found, expected, atol=tolerance, rtol=tolerance)


def programs_of_model(model, dtype):
    x = torch.rand(1, 2, *[4] * model.spatial_dims, dtype=dtype)
    problem = bind_call(adapted(model, backend="slices"), x, 0.1)
    return [program for program, _ in programs_of(problem).runs(1)]


def passes_of(model, dtype=torch.float32, backward=False):
    programs = programs_of_model(model, dtype)
    return [one for program in programs for one in plan_of(program, backward).passes]


def every_operation(z, p):
    rest = (-z.abs()).exp() + (-z.abs()).expm1() + (1 + z**2).log() + (1 + z**2).sqrt()
    return many_operations(z, p) + rest + z * (z == p) + z * (z != p)


@pytest.mark.slow
@every_stencil_model
def test_every_model(kind):
    model = learning(kind, **QUICKER.get(kind, {}))
    assert_agrees(model, image(1, 1, 6, 7))
    assert_agrees(adapted(model, steps=1), image(1, 1, 6, 7, dtype=torch.float32), 2e-3)
    if kind.supports_volumes:
        volume = adapted(model, steps=1, spatial_dims=3, spacing=(2, 1, 1.5))
        assert_agrees(volume, image(1, 1, 2, 4, 5))


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (PeronaMalik(steps=2, lam=0.1, diffusivity=Curve(knots=4, per_step=True)), (1, 1, 11, 35)),
        (PeronaMalik(steps=1, dt=0.1, spatial_dims=3, spacing=(3, 1, 2)), (1, 1, 3, 9, 5)),
        (DLHPDE(steps=2, presmooth=0.2), (1, 1, 4, 5)),
        (PeronaMalik(steps=1, shared_edges=True), (2, 3, 4, 5)),
        (Catte(steps=2, xi=1.5), (1, 1, 1, 3)),
        (PeronaMalik(steps=2, spatial_dims=1), (1, 1, 300)),
        (PeronaMalik(steps=2, boundary="periodic"), (1, 1, 3, 4)),
    ],
    ids=[
        "several tiles",
        "volume",
        "several fields",
        "shared edges",
        "a blur wider than the image",
        "signal",
        "periodic",
    ],
)
def test_values_and_gradients(model, shape):
    assert_agrees(learnable(model, per_step=True), image(*shape))


def test_a_guide_fixed_pixels_and_values_for_one_call():
    x, fixed = image(1, 1, 4, 5), image(4, 5) > 0.7
    keywords = {"guide": image(1, 2, 4, 5), "fixed": fixed, "k": 50 * image(4, 5), "lam": 0.2}
    assert_agrees(PeronaMalik(steps=2), x, **keywords)
    u = PeronaMalik(steps=2, backend="triton")(x, **keywords)
    assert fixed.any() and torch.equal(u[..., fixed], x[..., fixed])


def test_a_learned_time():
    assert_agrees(Heat(time=Learn(1.5)), image(1, 1, 4, 5))


def test_species():
    assert_agrees(adapted(GrayScott(lambda u: u.chunk(2, 1)), steps=2), image(1, 2, 4, 5))


def test_maps_and_values_per_image_and_channel():
    model = PeronaMalik(
        steps=2,
        dt=Learn([0.1, 0.2], per_channel=True),
        k=Predict(torch.nn.Conv2d(2, 1, 3, padding=1)),
        lam=torch.nn.Parameter(torch.tensor([0.1, 0.0, 0.3])),
    )
    assert_agrees(model, image(3, 2, 4, 5))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_a_users_pointwise_operations(dtype, tolerance):
    model = Pointwise(every_operation)
    used = {getattr(n, "operation", None) for n in passes_of(model)[0].body.nodes}
    assert used >= {entry for entry in OPERATIONS.values() if isinstance(entry, Primitive)}
    assert_agrees(model, image(1, 1, 5, 6, dtype=dtype), tolerance)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))]
)
def test_generated_steps(seed, in_double):
    model = Generated(seed, 8, "conv", fusable=True)
    assert_agrees(model, torch.randn(1, 2, 5, 6, dtype=torch.float64).to(DEVICE) / 250, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@torch.inference_mode()
def test_half_precision_and_channels_last_cost_only_the_last_rounding(dtype):
    x = image(1, 2, 4, 5, dtype=dtype).contiguous(memory_format=torch.channels_last)
    u = PeronaMalik(steps=3, backend="triton")(x)
    assert u.is_contiguous(memory_format=torch.channels_last)
    assert_close(u, PeronaMalik(steps=3, backend="slices")(x.float()).to(dtype), atol=0, rtol=0)


def test_one_launch_a_step_where_the_graph_allows_it():
    for name in ("heat", "perona-malik", "total-variation", "fusion", "you-kaveh", "modified-pm"):
        assert len(passes_of(MODELS[name]())) == 1, name


def test_new_values_need_no_new_kernel():
    def bodies(**values):
        return {one.body for one in passes_of(CoupledPDE(**values))}

    assert bodies(dt=0.01) == bodies(dt=0.7, k=9, psi=3) == bodies(dt=0.3, steps=7)


def test_no_kind_of_input_compiles_again():
    model = Heat(steps=1, backend="triton")
    model(image(4, 4))
    compiled = compiler.launcher.cache_info().misses
    for mode in (torch.no_grad, torch.inference_mode, torch.enable_grad):
        for shape in ((1, 1), (1, 3, 16, 32), (2, 1, 3, 1), (2, 3, 2, 5)):
            with mode():
                x = image(*shape)
                assert_close(model(x, 0.2), adapted(model, backend="conv")(x, 0.2))
    assert compiler.launcher.cache_info().misses == compiled


def test_the_self_test_leaves_no_trace_on_the_call_that_starts_it():
    """A checkpoint counts the tensors that are saved, in both of its passes."""
    model, x = Heat(steps=2, backend="triton"), image(4, 5).requires_grad_()
    random_state = torch.get_rng_state()
    gradients = [
        torch.autograd.grad(checkpoint(layer, x, use_reentrant=False).square().sum(), x)
        for layer in (model, adapted(model, backend="conv"))
    ]
    assert_close(*gradients)
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("steps", [1, 3])
def test_a_large_batch_keeps_its_states_and_gets_the_same_gradients(steps, monkeypatch):
    monkeypatch.setattr(kernel, "_SMALL_BATCH", 0)
    assert_agrees(learnable(PeronaMalik(steps, lam=0.1), per_step=True), image(2, 1, 3, 4))


@needs_a_gpu
@pytest.mark.parametrize("name", ["perona-malik", "dlhpde", "nonlocal-diffusion"])
def test_a_cuda_graph_replays_the_call_and_its_gradients_on_new_pixels(name):
    model = adapted(torchpde.pretrained(name).cuda().requires_grad_(), backend="fused")
    x, graph, stream = image(2, 1, 40, 50).float(), torch.cuda.CUDAGraph(), torch.cuda.Stream()

    def call():
        u = model(leaf := x.detach().requires_grad_(), 0.1)
        leaves = [leaf, *model.parameters()]
        return u.detach(), torch.autograd.grad(u, leaves, x, materialize_grads=True)

    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        call()
    with torch.cuda.graph(graph, stream=stream):
        captured = call()
    x.copy_(x.flip(-1))
    graph.replay()
    assert_close(captured, call())


@needs_a_gpu
@pytest.mark.parametrize("name", ["perona-malik", "coupled-pde", "nonlocal-diffusion"])
def test_a_warm_call_does_not_wait_for_the_gpu(name):
    model = adapted(torchpde.pretrained(name).cuda().requires_grad_(), backend="fused")
    x = image(2, 1, 40, 50).float()
    model(x, 0.1).sum().backward()
    torch.cuda.set_sync_debug_mode("error")
    try:
        model(x, 0.1).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert any(weight.grad is not None and weight.grad.any() for weight in model.parameters())


@needs_a_gpu
@pytest.mark.parametrize("name", ["perona-malik", "learned-diffusion-fast"])
@torch.no_grad()
def test_a_network_that_torch_compile_captures_may_hold_a_layer(name):
    model = adapted(torchpde.pretrained(name).cuda(), backend="fused")
    network = lambda x: model(x.sin(), 0.1).cos()  # noqa: E731
    compiled = torch.compile(network, mode="reduce-overhead", fullgraph=True)
    for scale in (1, 0.8, 0.6, 0.4):
        x = scale * image(2, 1, 40, 50).float()
        assert_close(compiled(x), network(x), atol=1e-3, rtol=0)


def test_f_is_read_only_while_it_pulls():
    (one,) = passes_of(PeronaMalik())
    loads = [line for line in codegen.pass_source(one.body).text.splitlines() if "(source" in line]
    assert sum("!= 0" in line for line in loads) == one.body.rows < len(loads)
    assert_agrees(PeronaMalik(steps=2, lam=torch.tensor([0.0, 0.3])), image(2, 1, 3, 4))


def test_the_backward_pass_takes_no_atomic_sums():
    passes = passes_of(learning(DLHPDE), backward=True)
    assert any(one.body.sums for one in passes)
    assert not any("atomic" in codegen.pass_source(one.body).text for one in passes)


def miscompiled(old, new):
    def sabotage(monkeypatch):
        launcher = compiler.launcher
        monkeypatch.setattr(
            compiler,
            "launcher",
            lambda source, *rest: launcher(
                source._replace(text=source.text.replace(old, new)), *rest
            ),
        )

    return sabotage


def unbuildable(monkeypatch):
    def fail(*_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(compiler, "launcher", fail)


@pytest.mark.parametrize(
    ("sabotage", "reason"),
    [
        (miscompiled("size_x - 1)", "size_x - 2)"), "results on .* differ"),
        (miscompiled("tl.load(source2", "2 * tl.load(source2"), "gradients on .* differ"),
        (miscompiled("if finish > 0", "if finish > 1"), "results on .* differ"),
        (miscompiled("sum_(", "2 * sum_("), "gradients on .* differ"),
        (unbuildable, "does not build or run on .*Failed to find C compiler"),
        (lambda m: m.setattr(compiler, "is_installed", lambda: False), "Triton is not installed"),
    ],
    ids=["values", "gradients", "units", "coefficients", "no C compiler", "no Triton"],
)
def test_a_bad_kernel_is_reported_once_and_changes_no_result(sabotage, reason, monkeypatch):
    sabotage(monkeypatch)
    x = image(1, 1, 5, 6)
    with pytest.warns(UserWarning, match=reason) as said:
        for kind in (Heat, PeronaMalik, Heat):
            model = learning(kind, backend="triton").to(DEVICE, x.dtype)
            expected = result_and_gradients(adapted(model, backend="conv"), x)
            assert_close(result_and_gradients(model, x), expected)
    assert len([warning for warning in said if "unfused" in str(warning.message)]) == 1


def test_an_operation_without_a_spelling_runs_unfused(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "sin", replace(OPERATIONS["sin"], triton=None))
    with pytest.warns(UserWarning, match="do not know the node .*sin"):
        Pointwise(lambda z, p: z.sin(), backend="triton")(image(4, 4))


def test_fit_and_denoise_go_on_without_kernels(monkeypatch):
    unbuildable(monkeypatch)
    model, clean = PeronaMalik(2, k=Learn(20.0), backend="triton").to(DEVICE), picture(2, 1, 16, 16)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        torchpde.fit(model, clean, sigma=0.1, iterations=2, batch_size=2, patch_size=8)
        result = torchpde.denoise(clean[0, 0], model=model, sigma=0.1)
    assert model.k.raw != 0 and result.std() < clean[0, 0].std()
    assert sum("runs unfused" in str(warning.message) for warning in said) == 1


def test_without_the_interpreter_a_cpu_tensor_runs_unfused(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    x = picture(4, 4)
    with pytest.warns(UserWarning, match="TRITON_INTERPRET=1"):
        assert_close(Heat(backend="triton")(x), Heat(backend="conv")(x))


@pytest.mark.parametrize(
    "arguments",
    [
        "heat",
        *(
            pytest.param(f"{names} --targets {target}", id=target, marks=pytest.mark.slow)
            for target, names in {
                "sm_86": "others adaptive-threshold nonlocal-diffusion",
                "sm_90": "dlhpde learned-diffusion-3d",
                "gfx942": "others fusion learned-diffusion-fast",
            }.items()
        ),
    ],
)
def test_kernels_compile_for_nvidia_and_amd_without_spills(arguments, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.engine.triton_targets", *arguments.split()],
        env=os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    built = [line.split() for line in done.stdout.splitlines()[1:]]
    assert {name for name, *_ in built} == set(arguments.partition(" --")[0].split())
    assert not [row for row in built if row[0] != "others" and row[3] != "0"]
