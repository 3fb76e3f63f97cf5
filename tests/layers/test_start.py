"""`start=`: beginning elsewhere than at the data."""

import pytest
import torch
from torch.testing import assert_close

from tests.layers.support import (
    assert_route_agrees,
    every_route,
    passes_gradcheck,
    rand,
    value_and_gradients,
)
from tests.models.catalogue import build, every_model, picture
from torchpde import ROF, TGV, CoupledPDE, DirectionalPM, Heat, PeronaMalik


@every_model
def test_every_model_takes_a_start(kind):
    model, f = build(kind, backend="slices"), picture(2, 1, 8, 9)
    if kind is not DirectionalPM:  # Its own start is a sharpened f.
        assert torch.equal(model(f, 0.1, start=f), model(f, 0.1))
    known = torch.rand(8, 9) < 0.3
    u = model(f, 0.1, start=f + 0.2, fixed=known)
    assert torch.equal(u[..., known], f[..., known])
    assert (u - model(f, 0.1, fixed=known)).abs().max() > 1e-4


@pytest.mark.parametrize("sigma", [None, 0.03])
def test_a_run_goes_on_where_another_stopped(sigma):
    f, half = rand(2, 3, 7, 8), PeronaMalik(4, lam=0.3)
    assert_close(half(f, sigma, start=half(f, sigma)), PeronaMalik(8, lam=0.3)(f, sigma))


def test_the_other_fields_begin_as_usual():
    f, start = rand(7, 8), rand(7, 8)
    still = CoupledPDE(1, dt=1e-9, backend="slices")
    state = still.final_state(f, start=start)
    assert_close(state.image, start, atol=1e-5, rtol=0)
    assert_close(state.edges, still.final_state(f).edges, atol=1e-2, rtol=0)


@pytest.mark.parametrize("kind", [ROF, TGV])
def test_the_minimiser_does_not_depend_on_the_start(kind):
    model, f = kind(600, lam=0.1, backend="slices"), picture(8, 9, dtype=torch.float64)
    assert_close(model(f, start=torch.zeros_like(f)), model(f), atol=2e-3, rtol=0)


@every_route
@pytest.mark.parametrize("clock", [{"steps": 2}, {"time": 0.5}], ids=["dt", "time"])
def test_every_route_agrees(route, clock):
    def make(backend):
        return Heat(**clock, lam=0.3, backend=backend)

    assert_route_agrees(route, make, x=rand(2, 1, 4, 5), start=rand(1, 1, 4, 5))


def test_gradcheck_compile_and_export():
    model = PeronaMalik(2, lam=0.3, backend="slices")
    tensors = {"x": rand(2, 2, 4, 5), "start": rand(2, 2, 4, 5)}
    assert passes_gradcheck(model, **tensors, sigma=rand(2))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(compiled, tensors), value_and_gradients(model, tensors))
    assert_close(torch.export.export(model, (), tensors).module()(**tensors), model(**tensors))


@pytest.mark.parametrize("shape", [(2, 2, 4, 4), (2, 1, 4, 5), (3, 2, 4, 5)])
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"start has the shape .* the shape of the input"):
        Heat()(torch.rand(2, 2, 4, 5), start=torch.rand(shape))
