"""The kernels of the operators, forward and backward, against their references."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

import torchpde
from torchpde import LearnedDiffusion, NonlocalDiffusion
from torchpde._engine.backends.operators import pool, tiles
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
            if implementation is not Implementation.REFERENCE:
                patch.setattr(operator, "reference", None)
            return call(operator, inputs, implementation)

    monkeypatch.setattr(Operator, "__call__", strict_call)


@pytest.fixture
def small_tiles(monkeypatch):
    """So that small pictures have seams."""
    monkeypatch.setattr(tiles, "_TILE_CELLS", 40)


def picture(*shape):
    torch.manual_seed(0)
    return 0.3 * torch.rand(shape) + 0.6 * torch.linspace(0, 3, shape[-1]).round().remainder(2)


@torch.no_grad()
def on_both_routes(model, x, **options):
    fused, plain = copy.deepcopy(model), copy.deepcopy(model)
    fused.backend, plain.backend = "fused", "conv"
    assert "learned steps" in fused.explain_route(x, **options)
    return fused(x, **options), plain(x, **options)


@pytest.mark.parametrize(
    "shape",
    [(1, 1, 1, 1), (1, 3, 5, 2), (2, 2, 33, 47), (1, 3, 8, 515), (1, 1, 7, 1101), (1, 1, 201, 203)],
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
    ("name", "rounding"), [("nonlocal-diffusion", 1e-2), ("learned-diffusion-fast", 1e-4)]
)
def test_an_extreme_pixel_has_the_same_effect(name, rounding, value, only_the_kernel):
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
