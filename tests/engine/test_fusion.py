"""The fused back end, against the plain one."""

import os
import subprocess
import sys
import textwrap
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.engine.tiles import force
from tests.models.catalogue import picture
from torchpde import DLHPDE, CoupledPDE, Curve, Diffusion, Learn, PeronaMalik, Predict, pretrained
from torchpde._engine import blocks, fused, memory, route
from torchpde._engine.backends.cpu import compiler
from torchpde._engine.backends.cpu.kernel import Cpu
from torchpde._engine.backends.eager import EagerStepper
from torchpde._model import adapted, learnable


def result_and_gradients(model, x, sigma=0.1):
    x = x.clone().requires_grad_()
    u = model(x, sigma)
    weights = torch.linspace(-1, 2, x.numel(), dtype=x.dtype).reshape(x.shape)
    return u, *torch.autograd.grad((u * weights).sum(), [x, *model.parameters()])


def assert_agrees(model, x, tolerance=1e-9):
    model = model.to(x.dtype)
    expected = result_and_gradients(adapted(model, backend="conv"), x)
    compiled = adapted(model, backend="fused")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*runs unfused")
        assert_close(result_and_gradients(compiled, x), expected, atol=tolerance, rtol=tolerance)
        with torch.no_grad():
            assert_close(compiled(x, 0.1), expected[0], atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (PeronaMalik(steps=7, lam=0.1, diffusivity=Curve(per_step=True)), (2, 1, 45, 50)),
        (PeronaMalik(steps=5, dt=0.1, spatial_dims=3, spacing=(3, 1, 2)), (1, 2, 17, 20, 23)),
        (DLHPDE(steps=3, presmooth=0.7, shared_edges=True), (1, 3, 50, 41)),
        (CoupledPDE(steps=2, dt=0.01, xi=0.4), (1, 1, 150, 140)),
    ],
    ids=["curves", "volume", "shared-edges", "implicit"],
)
@pytest.mark.parametrize("sweeps", [False, True])
def test_the_smallest_tiles_leave_no_seams(model, shape, sweeps, monkeypatch, two_threads):
    def smallest(task, *_):
        depth = min(task.steps, 1 + (max(task.reach) < 9))
        tile = tuple(max(2 * depth * reach, 1) for reach in task.reach)
        assert tile[-1] < task.size[-1]
        return tile, depth

    force(monkeypatch, choose=smallest)
    force(monkeypatch, is_worth_sweeping=lambda _: sweeps)
    assert_agrees(learnable(model, per_step=True), picture(*shape, dtype=torch.float64))


@pytest.mark.parametrize("backend", ["auto", "fused"])
def test_blocks_of_a_large_image_leave_no_seams(backend, monkeypatch):
    model, x = DLHPDE(steps=1, backend=backend), picture(2, 1, 120, 101)
    whole = model(x, torch.tensor([0.1, 0.2]))
    monkeypatch.setattr(fused, "_BLOCK_PIXELS", 100)
    monkeypatch.setattr(EagerStepper, "block_pixels", 100)
    assert_close(model(x, torch.tensor([0.1, 0.2])), whole, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["perona-malik", "learned-diffusion-fast"])
@torch.no_grad()
def test_blocks_take_their_part_of_a_map(name, monkeypatch):
    x, sigma = picture(1, 3, 151, 141), 0.05 + 0.1 * torch.rand(151, 1)
    model = PeronaMalik(k=300 * sigma) if name == "perona-malik" else pretrained(name)
    whole = model(x, sigma)
    monkeypatch.setattr(EagerStepper, "block_pixels", 100)
    monkeypatch.setattr(blocks, "_counts", lambda *_: [3, 2])
    assert_close(model(x, sigma), whole, atol=2e-6, rtol=0)


def test_the_input_may_be_its_own_map():
    x = picture(1, 1, 6, 7)
    results = (PeronaMalik(lam=x, backend=backend)(x) for backend in ("fused", "conv"))
    assert_close(*results)


def test_maps_and_values_per_image_and_channel():
    model = PeronaMalik(
        steps=3,
        dt=Learn([0.1, 0.2], per_channel=True),
        k=Predict(torch.nn.Conv2d(2, 1, 3, padding=1)),
        lam=torch.nn.Parameter(torch.tensor([0.1, 0.0, 0.3])),
    )
    assert_agrees(model, picture(3, 2, 9, 11, dtype=torch.float64))


class Pointwise(Diffusion):
    def __init__(self, function, **options):
        super().__init__(2, 0.1, k=Learn(20.0), **options)
        self.function = function

    def rate(self, u, f, *, k):
        return self.function(self.grid.laplacian(u) / k, k / 15)


def many_operations(z, p):
    alias = same = torch.hypot(z, p) + 1
    same -= z
    return (
        torch.tanh(z) + z.sigmoid() + F.softplus(z) + F.relu(z) + z.abs() * z.sign() + z.cos()
        + torch.log1p(z.square()) + (1 + z**2) ** p + p ** (z / 9) + (1 + z**2) ** -1.5 + alias
        + torch.where(z > 0.3, z, p * z) + torch.maximum(z, p) + torch.minimum(p, z)
        + torch.lerp(z, z**3, 0.3).clamp(-2, 2) + (p - z) * (p >= z) + p / (3 - z.sin())
        + z.detach() * torch.full_like(z, 0.2) + 2 / (p + z**4)
    )  # fmt: skip


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_a_users_pointwise_operations_fuse(dtype, tolerance):
    assert_agrees(Pointwise(many_operations), picture(1, 1, 9, 11, dtype=dtype), tolerance)


class Gate(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(-1.0))

    def forward(self, z):
        return torch.sigmoid(self.slope * z + 1)


def test_a_users_weight_function_fuses_and_trains():
    assert_agrees(PeronaMalik(diffusivity=Gate()), picture(1, 1, 9, 11, dtype=torch.float64))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda z, p: z - z.mean(), "'mean'"),
        (lambda z, p: F.avg_pool2d(z, 3, 1, 1), "'avg_pool2d'"),
        (lambda z, p: z * torch.eye(4), "an image that is not one of its coefficients"),
        (lambda z, p: z[..., :1] + z, "indexes an image"),
    ],
)
def test_what_cannot_fuse_says_why_and_runs_anyway(function, reason):
    x = picture(1, 1, 4, 4)
    with pytest.warns(UserWarning, match=f"Pointwise runs unfused, because .*{reason}"):
        u = Pointwise(function, backend="fused")(x)
    assert_close(u, Pointwise(function, backend="conv")(x))


def test_second_and_batched_derivatives():
    model = DLHPDE(steps=2, k=Learn(2.0), backend="fused").double()
    x = picture(1, 1, 4, 5, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradgradcheck(model, x, fast_mode=True)
    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(model, x, vectorize=True), jacobian(model, x))


def test_a_change_to_a_frozen_model_takes_effect():
    model, x = PeronaMalik(backend="fused"), picture(2, 6, 7)
    with torch.inference_mode():
        results = [model(x)]
    for name, value in {"k": 5, "steps": 3, "diffusivity": "sine", "shared_edges": True}.items():
        model(x.clone().requires_grad_()).sum().backward()
        setattr(model, name, value)
        results.append(model(x))
        assert_close(results[-1], adapted(model, backend="conv")(x))
        assert not torch.allclose(*results[-2:])


def test_new_sizes_and_values_compile_nothing(monkeypatch):
    CoupledPDE(steps=1, backend="fused")(picture(8, 8))
    monkeypatch.setattr(compiler, "_build", lambda *_: pytest.fail("compiled again"))
    CoupledPDE(steps=3, dt=0.7, k=9, psi=1, lam=1, backend="fused")(picture(2, 3, 17, 5), 0.2)


def test_auto_compiles_for_many_small_jobs_but_not_for_one(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHPDE_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setattr(route, "BACKENDS", [Cpu()])
    model, x = PeronaMalik(steps=10), picture(128, 128)
    first = model(x)
    assert not list(tmp_path.iterdir())
    for _ in range(1000):
        last = model(x)
    assert list(tmp_path.glob("*.sha256"))
    assert torch.equal(first, last)


def test_a_damaged_cache_is_rebuilt(monkeypatch, tmp_path):
    source = compiler.Source('extern "C" int answer() { return 42; }')
    monkeypatch.setenv("TORCHPDE_CACHE", str(tmp_path))
    damaged = compiler._places(source)[0]
    damaged.write_bytes(b"\x7fELF cut off")
    compiler._checksum_of(damaged).write_text("0" * 64)
    assert compiler.library(source).answer() == 42
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert compiler.library(source).answer() == 42


def test_without_a_compiler_everything_works_and_says_so_once(tmp_path):
    script = """
        import torch, torchpde
        x = torch.rand(16, 16)
        for kind in (torchpde.Heat, torchpde.DLHPDE, torchpde.Heat):
            torch.testing.assert_close(kind(backend="fused")(x), kind(backend="conv")(x))
    """
    done = subprocess.run(
        [sys.executable, "-W", "always::UserWarning", "-c", textwrap.dedent(script)],
        env=os.environ | {"CXX": "no-such-compiler", "TORCHPDE_CACHE": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("CXX=no-such-compiler was not found") == 1


def stored_images(model, x):
    """How many images' worth autograd holds after the forward pass."""
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        model(x)
    return sum(storage.nbytes() for storage in storages.values()) / x.nbytes


@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_long_runs_store_no_more_than_short_ones(backend):
    x = picture(1, 1, 48, 48)
    short, long = (
        stored_images(PeronaMalik(steps, k=Learn(20.0), backend=backend), x) for steps in (25, 400)
    )
    assert long <= short if backend == "conv" else short <= 3 and long <= 25


@pytest.mark.parametrize("backend", ["conv", "fused"])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_recomputing_gives_the_same_gradients(backend, tol):
    x = picture(2, 1, 9, 9)
    stored, recomputed = (
        result_and_gradients(
            DLHPDE(7, k=Learn(2.0, per_step=True), tol=tol, backend=backend, recompute=recompute), x
        )
        for recompute in (False, True)
    )
    assert_close(recomputed, stored)


@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_a_thousand_steps_of_inference_take_the_memory_of_a_few(backend):
    def peak(steps):
        model = PeronaMalik(steps, k=Learn(20.0), backend=backend)
        with torch.no_grad(), torch.profiler.profile(profile_memory=True) as profile:
            model(x)
        events = profile.profiler.kineto_results.events()
        changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
        return torch.tensor([change for _, change in changes]).cumsum(0).max()

    x = picture(1, 1, 32, 32)
    assert x.nbytes < peak(1000) <= peak(2) + 2 * x.nbytes


def test_large_buffers_are_ordinary_tensors():
    image = memory.empty_image(torch.empty(1, 1, 1100, 1000).transpose(2, 3))
    assert image.is_contiguous() and image.fill_(1).sum() == 1_100_000
