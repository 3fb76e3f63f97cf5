"""The kernels of the operators, forward and backward, against their references."""

import copy
import math
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchpde
from torchpde import LearnedDiffusion, NonlocalDiffusion
from torchpde._engine import memory
from torchpde._engine.backends.operators import pool, tiles
from torchpde._numerics.levels import PROLONG, RESTRICT
from torchpde._numerics.operators import Implementation, Operator

IMAGE_MODELS = ["nonlocal-diffusion", "learned-diffusion", "learned-diffusion-fast"]


@pytest.fixture(autouse=True)
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def only_the_kernel(monkeypatch):
    """Fail if the plain operator stands in for the kernel, which would make a comparison empty."""
    call = Operator.__call__

    def strict_call(operator, inputs, implementation):
        with monkeypatch.context() as patch:
            has_kernel = operator not in (RESTRICT, PROLONG)  # These have one for GPUs alone.
            if has_kernel and implementation is not Implementation.REFERENCE:
                patch.setattr(operator, "reference", None)
            return call(operator, inputs, implementation)

    monkeypatch.setattr(Operator, "__call__", strict_call)


@pytest.fixture
def small_tiles(monkeypatch):
    """So that small pictures have seams."""
    monkeypatch.setattr(tiles, "_LONGEST", {2: (5, 8), 3: (3, 4, 2)})


def picture(*shape):
    torch.manual_seed(0)
    return 0.3 * torch.rand(shape) + 0.6 * torch.linspace(0, 3, shape[-1]).round().remainder(2)


def steep_spectra(images, channels, dims=2):
    """They give some stencils the least variance, and others many times that of white noise."""
    torch.manual_seed(1)
    rates = 0.8 * torch.rand(images, channels, dims) + 0.2
    frequencies = torch.cartesian_prod(*[torch.arange(16.0)] * dims)
    spectra = torch.exp(-rates @ frequencies.T)
    return (spectra / spectra.mean(2, keepdim=True)).view(images, channels, *[16] * dims)


@torch.no_grad()
def on_both_routes(model, x, **options):
    fused, plain = copy.deepcopy(model), copy.deepcopy(model)
    fused.backend, plain.backend = "fused", "conv"
    assert "learned steps" in fused.explain_route(x, **options)
    return fused(x, **options), plain(x, **options)


@pytest.mark.parametrize(
    "shape",
    [(1, 1, 1, 1), (1, 3, 5, 2), (2, 2, 33, 47), (1, 3, 8, 515), (1, 1, 7, 1101), (1, 1, 135, 403)],
)
@pytest.mark.parametrize("name", IMAGE_MODELS)
def test_the_shipped_models_agree_with_convolutions(name, shape, only_the_kernel):
    x = picture(*shape)
    for sigma in (0.1, 0.02 + 0.2 * x):
        results = on_both_routes(torchpde.pretrained(name), x, sigma=sigma)
        assert_close(*results, rtol=0, atol=1e-3 / 255)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("shape", [(1, 1, 151, 20), (5, 3, 40, 12)])
@pytest.mark.parametrize("name", ["nonlocal-diffusion", "learned-diffusion-fast"])
def test_any_number_of_threads_gives_one_result(
    name, shape, count, threads, only_the_kernel, small_tiles
):
    model, x = torchpde.pretrained(name), picture(*shape)
    threads(1)
    alone, _ = on_both_routes(model, x, sigma=0.1)
    threads(count)
    assert torch.equal(on_both_routes(model, x, sigma=0.1)[0], alone)


@pytest.mark.parametrize(("stencils", "features"), [(1, 4), (7, 8), (10, 5)])
@pytest.mark.parametrize("channels", [1, 3])
def test_any_size_of_model_agrees(stencils, features, channels, only_the_kernel):
    x = picture(1, channels, 21, 38)
    results = on_both_routes(LearnedDiffusion(2, 0.05, stencils, features), x, sigma=0.1)
    assert_close(*results, rtol=0, atol=1e-3 / 255)


@pytest.mark.parametrize(("stencils", "features"), [(2, 4), (16, 8), (16, 5), (24, 24)])
@pytest.mark.parametrize("channels", [1, 3])
def test_any_size_of_nonlocal_model_agrees(stencils, features, channels, only_the_kernel):
    x = picture(2, channels, 37, 50)
    results = on_both_routes(NonlocalDiffusion(6, 0.05, stencils, features), x, sigma=0.1)
    assert_close(*results, rtol=0, atol=1e-3 / 255)


@pytest.mark.parametrize("value", [1e6, torch.inf, torch.nan])
@pytest.mark.parametrize(
    ("name", "rounding"), [("nonlocal-diffusion", 2**-4), ("learned-diffusion-fast", 1e-4)]
)
def test_an_extreme_pixel_has_the_same_effect(name, rounding, value, only_the_kernel):
    """The last bit of 10⁶ is 2⁻⁴, and a coarse step hands that on to the pixels beside it."""
    x = picture(1, 1, 100, 300)
    x[..., 50, 50] = value
    results = on_both_routes(torchpde.pretrained(name), x, sigma=0.1)
    assert_close(*results, rtol=1e-5, atol=rounding, equal_nan=True)


def test_memory_is_handed_on_only_once_nothing_views_it():
    with pool.using(free := []):
        part = pool.floats(2**21)[5:9]
        address, other = part.data_ptr() - 20, pool.floats(2**21)
        assert other.data_ptr() != address
        del part
        assert pool.floats(2**20).data_ptr() == address
        assert len(pool.floats(2**22)) == 2**22
        assert [len(array) for array in free] == [2**22]


@pytest.mark.parametrize("name", ["nonlocal-diffusion", "learned-diffusion-3d"])
def test_memory_that_was_used_before_leaves_no_trace(name, monkeypatch, only_the_kernel):
    model, x = torchpde.pretrained(name), picture(*[7] * ("3d" in name), 37, 51)
    fresh, _ = on_both_routes(model, x, sigma=0.1)
    monkeypatch.setattr(pool, "_FEWEST_FLOATS", 0)
    monkeypatch.setattr(pool.np, "empty", lambda count, dtype: pool.np.full(count, math.nan, dtype))
    assert torch.equal(on_both_routes(model, x, sigma=0.1)[0], fresh)


def test_float64_takes_the_reference():
    model, x = torchpde.pretrained("learned-diffusion-fast"), picture(1, 1, 16, 16)
    model.backend = "fused"
    assert "learned steps" in model.explain_route(x)
    assert "learned steps" not in model.explain_route(x.double())


@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1, 1), (2, 2, 5, 3, 9), (1, 1, 31, 39, 50), (1, 1, 2, 3, 300)]
)
def test_volumes_agree_with_convolutions(shape, only_the_kernel):
    x = picture(*shape)
    for sigma in (0.1, 0.02 + 0.2 * x):
        results = on_both_routes(torchpde.pretrained("learned-diffusion-3d"), x, sigma=sigma)
        assert_close(*results, rtol=0, atol=1e-3 / 255)


@pytest.mark.parametrize(("stencils", "features"), [(4, 8), (7, 4), (8, 5)])
def test_any_size_of_model_agrees_on_a_volume_with_any_threads(
    stencils, features, threads, only_the_kernel, small_tiles
):
    model, x = LearnedDiffusion(2, 0.05, stencils, features, spatial_dims=3), picture(9, 20, 21)
    threads(2)
    assert_close(*on_both_routes(model, x, sigma=0.1), rtol=0, atol=1e-3 / 255)


@pytest.mark.parametrize("value", [1e6, torch.nan])
def test_an_extreme_voxel_has_the_same_effect_and_stays_in_its_volume(value, only_the_kernel):
    model, x = LearnedDiffusion(2, stencils=8, features=4, spatial_dims=3), picture(2, 1, 4, 6, 40)
    x[0, 0, -1, -1, -1] = value
    results = on_both_routes(model, x, sigma=0.1)
    assert_close(*results, rtol=1e-5, atol=1e-4, equal_nan=True)
    assert results[0][1].abs().max() < 2


def stirred(kind, *sizes, **options):
    """A model in which every weight matters."""
    torch.manual_seed(0)
    model = kind(*sizes, backend="fused", **options)
    for weight in model.parameters():
        weight.data += 0.03 * torch.randn_like(weight)
    return model


def in_float64(model):
    reference = copy.deepcopy(model).double()
    reference.backend = "conv"
    return reference


def gradients(model, x, sigma, **others):
    """Those of a loss for everything that has one, by name."""
    dtype = next(model.parameters()).dtype
    given = {"x": x, "sigma": sigma, **others}
    inputs = {n: t.detach().to(dtype).requires_grad_(t.requires_grad) for n, t in given.items()}
    target = torch.rand(x.shape, generator=torch.Generator().manual_seed(1))
    loss = (model(**inputs) - target).square().sum()
    wanted = {n: t for n, t in [*inputs.items(), *model.named_parameters()] if t.requires_grad}
    found = torch.autograd.grad(loss, list(wanted.values()), allow_unused=True)
    return {name: each for name, each in zip(wanted, found, strict=True) if each is not None}


def assert_gradients_agree(model, x, sigma, **others):
    """Most agree to 1e-5. A ReLU that flips in float32 costs 2e-3, also in the reference."""
    assert "learned steps" in model.explain_route(x, sigma)
    found, exact = (gradients(m, x, sigma, **others) for m in (model, in_float64(model)))
    assert found.keys() == exact.keys()
    floor = 1e-4 * max(each.norm() for each in exact.values())
    for name, each in exact.items():
        assert (found[name] - each).norm() <= 5e-3 * (each.norm() + floor), name


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *((name, shape) for name in IMAGE_MODELS for shape in [(2, 1, 37, 51), (1, 3, 21, 18)]),
        ("learned-diffusion-fast", (1, 1, 135, 403)),
        ("learned-diffusion-3d", (2, 1, 9, 7, 11)),
    ],
)
def test_the_shipped_models_have_the_gradients_of_the_reference(name, shape, only_the_kernel):
    model, x = torchpde.pretrained(name), picture(*shape)
    model.backend = "fused"
    assert_gradients_agree(model, x.requires_grad_(), (0.02 + 0.2 * x).detach().requires_grad_())


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 3, 5, 2), (2, 2, 35, 41), (1, 1, 3, 270)])
@pytest.mark.parametrize(("stencils", "features"), [(2, 1), (7, 5), (40, 17)])
def test_gradients_agree_for_any_size(
    shape, stencils, features, only_the_kernel, small_tiles, threads
):
    threads(2)
    model, x = stirred(NonlocalDiffusion, 7, 0.05, stencils, features), picture(*shape)
    assert_gradients_agree(model, x.requires_grad_(), torch.tensor(0.1, requires_grad=True))


@pytest.mark.parametrize("shape", [(1, 1, 1, 1, 1), (1, 2, 15, 13, 17), (2, 1, 1, 30, 23)])
def test_gradients_agree_on_a_volume_of_any_size(shape, only_the_kernel, small_tiles):
    model, x = stirred(LearnedDiffusion, 2, 0.05, 7, 5, spatial_dims=3), picture(*shape)
    assert_gradients_agree(model, x.requires_grad_(), (0.1 + 0.1 * x).detach().requires_grad_())


@pytest.mark.parametrize("spectra", [1, 2])
@pytest.mark.parametrize("shape", [(2, 1, 23, 41), (2, 3, 12, 9), (2, 2, 5, 6), (2, 1, 9, 7, 11)])
def test_results_and_gradients_agree_with_a_spectrum(shape, spectra, only_the_kernel, small_tiles):
    x, dims = picture(*shape), len(shape) - 2
    kind, steps = (NonlocalDiffusion, 4) if dims == 2 else (LearnedDiffusion, 2)
    model = stirred(kind, steps, 0.05, 18, 5, spatial_dims=dims, takes_spectrum=True)
    spectrum, sigma = steep_spectra(spectra, shape[1], dims), 0.1 + 0.1 * x
    assert_close(*on_both_routes(model, x, sigma=sigma, spectrum=spectrum), rtol=0, atol=1e-2 / 255)
    x, sigma, spectrum = (each.requires_grad_() for each in (x, sigma, spectrum))
    assert_gradients_agree(model, x, sigma, spectrum=spectrum)


@pytest.mark.parametrize("learned", ["x", "sigma", "stop", "raw", "up.bias", "share"])
def test_each_gradient_may_be_the_only_one(learned, only_the_kernel):
    model, x = stirred(NonlocalDiffusion, 4, 0.05, 8, 4), picture(1, 1, 20, 35)
    for name, weight in model.named_parameters():
        weight.requires_grad_(learned in name)
    sigma = torch.tensor(0.1, requires_grad=learned == "sigma")
    assert_gradients_agree(model, x.requires_grad_(learned == "x"), sigma)


def test_weights_may_have_any_layout(only_the_kernel):
    model = stirred(NonlocalDiffusion, 4, 0.05, 8, 4).to(memory_format=torch.channels_last)
    x = picture(2, 3, 20, 35).to(memory_format=torch.channels_last)
    assert_gradients_agree(model, x.requires_grad_(), torch.tensor(0.1))


@pytest.mark.parametrize("options", [{"recompute": True}, {"tol": 1e-9}])
def test_gradients_agree_if_steps_are_recomputed_or_may_stop(options, only_the_kernel):
    model = stirred(NonlocalDiffusion, 4, 0.05, 8, 4, **options)
    assert_gradients_agree(model, picture(2, 2, 20, 35).requires_grad_(), torch.tensor(0.1))


def test_gradients_repeat_bit_for_bit(threads, small_tiles):
    threads(3)
    model, x = stirred(NonlocalDiffusion, 4, 0.05, 8, 4), picture(3, 1, 40, 70).requires_grad_()
    first, second = (gradients(model, x, torch.tensor(0.1)) for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("name", [*IMAGE_MODELS, "learned-diffusion-3d"])
def test_autocast_keeps_the_result_and_nearly_the_gradients(name, only_the_kernel):
    model, sigma = torchpde.pretrained(name), torch.tensor(0.1)
    model.backend = "fused"
    # The level is far above the detail, which bfloat16 must not lose.
    x = 50 + picture(2, 1, *[5] * ("3d" in name), 33, 41)
    clean = x - 0.05 * torch.randn_like(x)

    def train(is_mixed):
        with torch.autocast("cpu", enabled=is_mixed):
            u = model(x, sigma)
        found = torch.autograd.grad((u - clean).square().sum(), list(model.grey.parameters()))
        return u, torch.cat([each.flatten() for each in found])

    (u, exact), (mixed_u, mixed) = train(False), train(True)
    assert torch.equal(mixed_u, u)
    assert (mixed - exact).norm() < 0.03 * exact.norm()


def test_second_derivatives_and_batched_gradients_agree():
    model, x = stirred(NonlocalDiffusion, 4, 0.05, 8, 4), picture(1, 1, 12, 19)

    def derivatives(model, x):
        u = model(x.requires_grad_(), 0.1)
        rows = torch.stack([x.detach(), 1 - x.detach()])
        (batched,) = torch.autograd.grad(u, x, rows, retain_graph=True, is_grads_batched=True)
        (slope,) = torch.autograd.grad(u.square().sum(), x, create_graph=True)
        return batched, *torch.autograd.grad(slope.square().sum(), [x, model.grey[2].stencils.raw])

    both = derivatives(model, x.clone()), derivatives(in_float64(model), x.double())
    for found, exact in zip(*both, strict=True):
        assert (found - exact).norm() < 1e-3 * exact.norm()


def test_a_step_with_exchanged_parts_takes_the_reference():
    model, x = stirred(LearnedDiffusion, 2, 0.05, 8, 4), picture(1, 1, 12, 19)
    model.grey[0].stencils.raw = torch.nn.Parameter(0.1 * torch.randn(8, 1, 4, 4))
    assert_close(*on_both_routes(model, x, sigma=0.1), rtol=0, atol=1e-3 / 255)


def stored_bytes(model, x):
    storages = {}

    def keep(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        result = model(x, 0.1)
    assert result.requires_grad
    return sum(storages.values())


@pytest.mark.parametrize("backend", ["fused", "slices"])
@pytest.mark.parametrize("name", [*IMAGE_MODELS, "learned-diffusion-3d"])
def test_steps_are_recomputed_before_they_store_more_than_the_threshold(name, backend, monkeypatch):
    model, x = torchpde.pretrained(name), picture(2, 1, *([24] * 3 if "3d" in name else [96] * 2))
    model.backend = backend
    stored = stored_bytes(model, x)
    monkeypatch.setattr(memory, "_TOO_MANY_BYTES", stored - 1)
    assert stored_bytes(model, x) < 0.8 * stored


def test_a_call_does_not_import_the_compiler_of_torch():
    script = """
import sys, torch, torchpde
model = torchpde.NonlocalDiffusion(3, backend="fused")
model(torch.rand(8, 8)).sum().backward()
print("torch._dynamo" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_a_step_that_does_not_hand_on_the_choice_takes_the_reference_and_says_so():
    class Halved(LearnedDiffusion):
        def step(self, state, f, *, dt, sigma, grey):
            return super().step(state, f, dt=dt / 2, sigma=sigma, grey=grey)

    x, model = picture(1, 1, 12, 19), stirred(Halved, 2, 0.1, 8, 4)
    assert model.explain_route(x).startswith("slices")
    assert_close(model(x), stirred(LearnedDiffusion, 2, 0.05, 8, 4)(x))
