"""`ROF` and `TGV` under a guide, and their regularisers."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.layers.support import (
    assert_route_agrees,
    every_route,
    passes_gradcheck,
    rand,
    value_and_gradients,
)
from tests.models.catalogue import picture
from torchpde import ROF, TGV

both = pytest.mark.parametrize("kind", [ROF, TGV])


def test_an_edge_shrinks_by_the_weight_of_the_guide():
    edge, guide = torch.tensor([[0.0, 0, 100, 100]]), torch.tensor([[0.0, 0, 40, 40]])
    u = ROF(lam=0.05, k=20, data_range=255)(edge, guide=guide)
    assert_close(u, torch.tensor([[2.0, 2, 98, 98]]), atol=0.05, rtol=0)


def test_the_regulariser_by_hand():
    u, guide = torch.tensor([[0.0, 3.0], [4.0, 3.0]]), torch.tensor([[0.0, 0.0], [0.0, 20 / 255]])
    assert ROF().regulariser(u) == pytest.approx((5 + 1) / 4)
    assert ROF().regulariser(u.expand(2, 3, 2, 2), guide=guide) == pytest.approx((5 + 1 / 2) / 4)


@both
def test_the_guided_result_has_the_least_guided_energy(kind):
    model, f, guide = kind(400, backend="slices"), picture(8, 9).double(), 0.2 * rand(3, 8, 9)
    u = model(f, guide=guide)
    others = torch.stack([u, model(f), f, u + 0.003 * torch.randn(8, 9), 0.9 * u + 0.1 * f])[
        :, None
    ]
    assert model.energy(others, f.expand_as(others), guide=guide).argmin() == 0


@both
@pytest.mark.parametrize("scale", [1e-8, 1e6])
@pytest.mark.filterwarnings("error")
def test_it_scales_with_the_image_and_is_part_of_the_energy(kind, scale):
    model, u = kind(30, backend="slices"), picture(2, 2, 9, 10)
    assert_close(model.regulariser(u * scale) / scale, value := model.regulariser(u))
    assert_close(model.energy(u, u).sum() / 255 / u.numel(), value)
    assert value <= ROF().regulariser(u)


@both
@pytest.mark.parametrize("size", [(4, 5), (3, 3, 4)])
def test_gradcheck(kind, size):
    model = kind(4, k=100, spatial_dims=len(size), backend="slices")
    u, guide, k = rand(2, 2, *size), rand(2, 3, *size), 100 + rand(2)
    assert passes_gradcheck(model, x=u, guide=guide, k=k)
    assert passes_gradcheck(model.regulariser, u=u, guide=guide, k=k)
    flat = {"u": torch.ones(size), "guide": torch.ones(size)}
    assert all(t.abs().max() < 1e-9 for t in value_and_gradients(model.regulariser, flat))


@both
@every_route
def test_every_route_agrees(kind, route):
    u, guide = rand(1, 1, 4, 5), rand(1, 2, 4, 5)
    assert_route_agrees(route, lambda b: kind(2, backend=b).regulariser, u=u, guide=guide)
    if kind is ROF:  # That of TGV has just taken its steps.
        assert_route_agrees(route, lambda b: kind(2, backend=b), x=u, guide=guide)


@pytest.mark.parametrize("kind", [ROF, pytest.param(TGV, marks=pytest.mark.slow)])
def test_the_regulariser_compiles(kind):
    loss, tensors = (
        kind(2, backend="slices").regulariser,
        {"u": rand(2, 1, 4, 5), "guide": rand(2, 3, 4, 5)},
    )
    compiled = torch.compile(loss, fullgraph=kind is ROF, backend="aot_eager")
    assert_close(value_and_gradients(compiled, tensors), value_and_gradients(loss, tensors))


@both
def test_a_wrong_guide_is_refused(kind):
    for call in (kind(), kind().regulariser):
        with pytest.raises(ValueError, match="guide has the shape"):
            call(torch.rand(4, 5), guide=torch.rand(5, 4))


def test_k_is_saved_and_an_older_pickle_gets_its_default(tmp_path):
    ROF(k=5).save(tmp_path / "own.safetensors")
    ROF().save(tmp_path / "usual.safetensors")
    loaded = torchpde.load(tmp_path / "own.safetensors")
    assert loaded.k.value == 5
    assert torchpde.load(tmp_path / "usual.safetensors", into=loaded).k.value == 20
    old = ROF(3)
    del old._modules["k"]
    old._parts = old._parts[:-1]
    x = picture(5, 6)
    assert torch.equal(pickle.loads(pickle.dumps(old))(x, guide=x), ROF(3)(x, guide=x))
