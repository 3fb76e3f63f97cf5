"""`LinearDiffusion` for a finite time."""

import math
import pickle

import pytest
import torch
from scipy.sparse.linalg import expm_multiply
from torch.testing import assert_close

import torchpde
from tests.layers.support import (
    assert_route_agrees,
    every_route,
    laplacian,
    passes_gradcheck,
    rand,
    valid_tensor,
    value_and_gradients,
)
from torchpde import Heat, Learn, LinearDiffusion, PeronaMalik

every_medium = pytest.mark.parametrize("keyword", ["conductance", "tensor", "guide"])


def medium(keyword, batch, *size):
    if keyword == "tensor":
        return {keyword: valid_tensor(batch, *size)}
    return {keyword: rand(batch, len(size), *size) if keyword != "guide" else rand(batch, 3, *size)}


@pytest.mark.parametrize("size", [(9,), (6, 7), (3, 4, 5)])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_the_steps_are_those_of_the_matrix(size, boundary):
    x, c, lam = rand(1, 2, *size), rand(1, len(size), *size), rand(1, 1, *size)
    spacing = (2.0, 1.5, 1.0)[-len(size) :]
    layer = LinearDiffusion(5, spatial_dims=len(size), spacing=spacing, boundary=boundary)
    matrix = laplacian(c[0], periodic=boundary == "periodic", spacing=spacing)
    u = f = x.reshape(2, -1).T.numpy()
    for _ in range(5):
        u = u - 0.15 * (matrix @ u + lam.reshape(-1, 1).numpy() * (u - f))
    assert_close(layer(x, conductance=c, lam=lam), torch.tensor(u.T).reshape(x.shape))


def test_a_time_comes_close_to_the_exponential():
    x, c = rand(24, 24), 0.2 + 0.8 * rand(2, 24, 24)
    exact = torch.tensor(expm_multiply(-20 * laplacian(c), x.numpy().ravel())).view(24, 24)
    assert_close(LinearDiffusion(time=20)(x, conductance=c), exact, atol=5e-3, rtol=0)


def test_it_is_heat_or_guided_perona_malik_where_it_should_be():
    x, guide = rand(2, 2, 8, 9), rand(2, 3, 8, 9)
    identity = torch.tensor([1.0, 0.0, 1.0]).view(3, 1, 1).expand(3, 8, 9)
    for keywords in ({}, {"tensor": identity}, {"conductance": torch.ones(2, 8, 9)}):
        assert_close(LinearDiffusion(4, 0.25)(x, **keywords), Heat(4, 0.25)(x))
    assert_close(LinearDiffusion(4, k=30)(x, guide=guide), PeronaMalik(4, k=30)(x, guide=guide))


@pytest.mark.parametrize("size", [(21, 21), (13, 13, 13)])
def test_a_spike_spreads_with_the_covariance_of_the_tensor(size):
    dims, entries = len(size), valid_tensor(1, *[1] * len(size))
    spike = torch.zeros(size, dtype=torch.float64)
    spike[(size[0] // 2,) * dims] = 1
    u = LinearDiffusion(5, 0.1, spatial_dims=dims)(spike, tensor=entries.expand(1, -1, *size))
    places = torch.cartesian_prod(*map(torch.arange, size)).double() - size[0] // 2
    covariance = places.T @ (places * u.view(-1, 1))
    assert_close(covariance[*torch.triu_indices(dims, dims)], 2 * 0.5 * entries.flatten())


@pytest.mark.parametrize("size", [(7, 8), (4, 5, 4)])
@pytest.mark.parametrize("keyword", ["conductance", "tensor"])
@pytest.mark.parametrize("clock", [{"steps": 150, "dt": 1 / 6}, {"time": 30}], ids=["dt", "time"])
def test_no_prediction_raises_the_variance_or_moves_the_mean(size, keyword, clock):
    x, shape = rand(4, 1, *size), medium(keyword, 4, *size)[keyword].shape
    wild = torch.randn(shape) * torch.tensor([0.5, 3, 1e6, 1]).view(4, 1, *[1] * len(size))
    wild[3] = 1e30
    layer = LinearDiffusion(**clock, spatial_dims=len(size), backend="slices")
    u, *gradients = value_and_gradients(layer, {"x": x, keyword: wild})
    assert_close(u.flatten(1).mean(1), x.flatten(1).mean(1))
    assert (u.flatten(1).var(1) <= x.flatten(1).var(1)).all()
    assert all(gradient.abs().max() < 1e3 for gradient in gradients)


@pytest.mark.filterwarnings("error")
def test_no_map_of_lam_makes_it_unstable_and_any_units_will_do():
    x, lam = 1e4 * rand(1, 1, 8, 8), (8 * torch.randn(8, 8)).exp()
    u = LinearDiffusion(200, 0.25, backend="slices")(x, conductance=9 * rand(2, 8, 8), lam=lam)
    assert x.min() - 1e3 < u.min() and u.max() < x.max() + 1e3


@pytest.mark.parametrize("keyword", ["conductance", "tensor"])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_medium_on_its_bounds_has_a_gradient(keyword, value):
    flat = torch.full_like(medium(keyword, 1, 3, 4, 5)[keyword], value).float()
    layer = LinearDiffusion(1, 1 / 6, spatial_dims=3, backend="slices")
    gradient = value_and_gradients(layer, {"x": torch.rand(3, 4, 5), keyword: flat})[2]
    assert gradient.isfinite().all() and (gradient[0, 0, :-1] != 0).all()


@every_medium
@pytest.mark.parametrize("size", [(4, 5), (3, 4, 3)])
def test_gradcheck(keyword, size):
    layer = LinearDiffusion(3, k=100, spatial_dims=len(size), backend="conv")
    images = {name: rand(2, 2, *size) for name in ("x", "start", "lam")}
    assert passes_gradcheck(layer, **images, **medium(keyword, 2, *size))


@every_route
@pytest.mark.parametrize(
    ("keyword", "size"),
    [("conductance", (5, 7)), ("guide", (5, 7)), ("tensor", (5, 7)), ("tensor", (2, 3, 4))],
)
def test_every_route_agrees(route, keyword, size):
    def make(backend):
        return LinearDiffusion(2, k=100, lam=0.1, spatial_dims=len(size), backend=backend)

    assert_route_agrees(route, make, x=rand(2, 2, *size), **medium(keyword, 2, *size))


@pytest.mark.parametrize("shape", [(2, 1, 6, 7), (2, 4, 6, 7), (3, 2, 6, 7), (2, 2, 5, 7), (6, 7)])
@pytest.mark.parametrize("keyword", ["conductance", "tensor"])
def test_a_wrong_shape_is_refused(keyword, shape):
    with pytest.raises(ValueError, match=f"{keyword} has the shape .* it needs [23] maps"):
        LinearDiffusion()(torch.rand(2, 1, 6, 7), **{keyword: torch.rand(shape)})


def test_other_mistakes_are_refused():
    x, c = torch.rand(6, 7), torch.rand(2, 6, 7)
    with pytest.raises(ValueError, match="only one of"):
        LinearDiffusion()(x, conductance=c, guide=x)
    with pytest.raises(TypeError, match="conductance must be a floating-point tensor"):
        LinearDiffusion()(x, conductance=0.5)
    with pytest.raises(TypeError, match="it has dt, k, lam, conductance, tensor"):
        LinearDiffusion()(x, conductivity=c)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (0, 2, 3, 3)])
def test_odd_shapes(shape):
    x = torch.rand(shape)
    u = LinearDiffusion(backend="fused")(x, conductance=torch.ones(2, *shape[-2:]))
    assert_close(u, Heat(10, 0.15)(x))


@pytest.mark.parametrize(
    "keyword",
    ["conductance", *(pytest.param(k, marks=pytest.mark.slow) for k in ("tensor", "guide"))],
)
def test_it_compiles_and_exports(keyword):
    layer, free = LinearDiffusion(2, lam=0.1, backend="slices"), torch.export.Dim.DYNAMIC
    tensors = {"x": rand(2, 2, 6, 7), **medium(keyword, 2, 6, 7)}
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(compiled, tensors), value_and_gradients(layer, tensors))

    class Network(torch.nn.Module):
        def forward(self, x, predicted):
            return layer(x, **{keyword: predicted})

    sizes = [{0: free, 2: free, 3: free}] * 2
    program = torch.export.export(Network(), tuple(tensors.values()), dynamic_shapes=sizes)
    x, other = rand(3, 2, 9, 5), medium(keyword, 3, 9, 5)
    assert_close(program.module()(x, other[keyword]), layer(x, **other))


def test_it_is_saved_and_pickled(tmp_path):
    layer, x, guide = LinearDiffusion(time=math.pi, k=Learn(9.0)), rand(6, 7), rand(6, 7)
    layer.save(tmp_path / "layer.safetensors")
    for twin in (torchpde.load(tmp_path / "layer.safetensors"), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x, guide=guide), layer(x, guide=guide))
