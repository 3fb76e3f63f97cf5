"""Complex images."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.layers.support import assert_route_agrees, every_route, rand
from tests.models.catalogue import build, every_stencil_model
from torchpde import (
    ROF,
    TGV,
    Learn,
    LearnedDiffusion,
    LinearDiffusion,
    NonlocalDiffusion,
    PeronaMalik,
    Predict,
)

PHASE = 0.6 + 0.8j


def image(*shape):
    return 0.4 + 0.1 * torch.randn(*shape, dtype=torch.complex128)


@every_stencil_model
@pytest.mark.parametrize("shared_edges", [False, True])
def test_the_result_turns_with_the_phase_and_extends_the_real_one(kind, shared_edges):
    model, z = build(kind, shared_edges=shared_edges, backend="slices"), image(2, 2, 6, 7)
    assert_close(model(z * PHASE, 0.1), model(z, 0.1) * PHASE, atol=1e-12, rtol=0)
    assert_close(model(z.real * PHASE, 0.1), model(z.real, 0.1) * PHASE, atol=1e-12, rtol=0)


@pytest.mark.parametrize("shared_edges", [False, True])
def test_every_argument_goes_to_its_own_image_and_channel(shared_edges):
    network = torch.nn.Conv2d(3, 1, 1)
    model = PeronaMalik(
        3, k=Learn([9.0, 20, 40], per_channel=True), lam=Predict(network), shared_edges=shared_edges
    )
    x, start, guide, sigma = rand(2, 3, 5, 6), rand(1, 3, 5, 6), rand(2, 4, 5, 6), rand(2)
    for keywords in ({"fixed": rand(2, 3, 5, 6) < 0.2}, {"guide": guide}):
        expected = model(x, sigma, start=start, **keywords) * PHASE
        assert_close(model(x * PHASE, sigma, start=start * PHASE, **keywords), expected)
    assert_close(model(x, guide=guide * PHASE), model(x, guide=guide))


@pytest.mark.parametrize("shape", [(5, 6), (2, 5, 6), (0, 2, 5, 6)])
def test_shape_and_dtype_are_kept(shape):
    z, model = image(*shape).cfloat().conj(), PeronaMalik(2)
    u = model(z)
    assert (u.shape, u.dtype) == (z.shape, z.dtype)
    assert_close([*model.trajectory(z)][-1], u)


@pytest.mark.parametrize("clock", [{"steps": 3}, {"time": math.inf}])
def test_a_linear_layer_takes_each_part_alone(clock):
    layer, z, c = LinearDiffusion(**clock, lam=0.2), image(2, 2, 5, 6), rand(2, 2, 5, 6)
    expected = torch.complex(layer(z.real, conductance=c), layer(z.imag, conductance=c))
    assert_close(layer(z, conductance=c), expected)


@pytest.mark.parametrize("kind", [ROF, TGV])
def test_the_energy_and_the_regulariser_ignore_the_phase(kind):
    model, u, f = kind(5, backend="slices"), rand(2, 3, 5, 6), rand(2, 3, 5, 6)
    assert_close(model.energy(u * PHASE, f * PHASE, 0.1), model.energy(u, f, 0.1))
    assert_close(model.regulariser(u * PHASE, guide=f), model.regulariser(u, guide=f))


@every_route
def test_every_route_agrees(route):
    def make(backend):
        model = PeronaMalik(2, backend=backend)
        return lambda x: torch.view_as_real(model(torch.view_as_complex(x)))

    assert_route_agrees(route, make, x=0.2 * rand(1, 2, 4, 5, 2))


def test_gradcheck_compile_and_export():
    model, z = PeronaMalik(2, backend="slices"), image(1, 2, 4, 5).requires_grad_()
    assert torch.autograd.gradcheck(model, z, fast_mode=True)
    assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(z), model(z))
    assert_close(torch.export.export(model, (z,)).module()(z), model(z))


@pytest.mark.parametrize("kind", [LearnedDiffusion, NonlocalDiffusion])
def test_the_learned_diffusions_refuse_them(kind):
    with pytest.raises(TypeError, match="takes no complex tensors"):
        kind(1)(image(8, 8))
