"""A `Curve` is the function that its documentation states, in torch and in a kernel."""

import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.engine.test_fusion import assert_agrees
from tests.engine.tiles import force
from tests.models.catalogue import picture
from torchpde import Curve, Diffusion, PeronaMalik
from torchpde._model import adapted

STARTS = ["rational", "leaky", "exponential", "charbonnier", "sine", "weickert"]


class Weigh(Diffusion):
    """One step that turns each pixel z into its weight."""

    def __init__(self, weight="rational", **options):
        super().__init__(1, 1.0, weight=weight, data_range=255, **options)

    def step(self, u, f, *, weight):
        return u + weight(u)


def randomised(model):
    for part in model.modules():
        if isinstance(part, Curve):
            torch.nn.init.normal_(part.raw)
    return model


def by_definition(curve, z):
    weight = curve.classic(z).numpy()
    place = np.log1p(400 * z.numpy() / curve.classic.span) / np.log(401)
    factor = np.interp(place, np.linspace(0, 1, curve.knots), curve.raw[0].detach().double().exp())
    return torch.from_numpy(weight * factor / (1 - weight + weight * factor))


@pytest.mark.filterwarnings("ignore:.*far brighter")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("start", "knots"), [*((start, 10) for start in STARTS), ("sine", 2), ("rational", 35)]
)
@torch.no_grad()
def test_a_curve_is_its_definition(start, knots, dtype):
    model = randomised(Weigh(Curve(knots, start=start), backend="fused")).to(dtype)
    z = (
        torch.cat([torch.zeros(1), torch.logspace(-6, 1, 999)]).to(dtype)
        * model.weight.classic.span
    )
    expected, eps = by_definition(model.weight, z.double()).to(dtype), torch.finfo(dtype).eps
    assert_close(model.weight(z), expected, atol=100 * eps, rtol=0)
    assert model.explain_route(z[None]).startswith("C++")
    assert_close(model(z[None])[0], z + expected, atol=100 * eps, rtol=2 * eps)


@pytest.mark.parametrize("interleaves", [False, True])
@pytest.mark.parametrize("per_channel", [None, 5])
def test_gradients_reach_each_knot(per_channel, interleaves, monkeypatch):
    force(monkeypatch, is_worth_interleaving=lambda *_: interleaves)
    curve = Curve(per_step=True, per_channel=per_channel)
    model = randomised(PeronaMalik(3, k=2.0, diffusivity=curve))
    assert_agrees(model, picture(2, 5, 9, 20, dtype=torch.float64))
    assert_agrees(model, picture(2, 5, 9, 20), 2e-3)


def test_each_channel_has_a_curve_of_its_own(tmp_path):
    model = randomised(PeronaMalik(3, diffusivity=Curve(6, per_step=True, per_channel=3)))
    x, alone = picture(2, 3, 9, 11), PeronaMalik(3, diffusivity=Curve(6, per_step=True))
    z = torch.rand(2, 3, 4, 5)
    for channel in range(3):
        alone.diffusivity.raw.data = model.diffusivity.raw[:, channel].detach()
        assert_close(model.diffusivity(z, 1)[:, channel], alone.diffusivity(z[:, channel], 1))
        for backend in ("conv", "fused"):
            assert_close(adapted(model, backend=backend)(x)[:, channel], alone(x[:, channel]))
    model.save(tmp_path / "model.safetensors")
    for other in (torchpde.load(tmp_path / "model.safetensors"), copy.deepcopy(model)):
        assert_close(other(x), model(x))
    with pytest.raises(ValueError, match="for 3 channels, but the input has 2"):
        model(x[:, :2])
    with pytest.raises(ValueError, match="how many channels"):
        Curve(per_channel=True)


@pytest.mark.filterwarnings("ignore:.*far brighter")
@pytest.mark.parametrize("knots", [3, 10])
def test_a_curve_holds_its_ends_and_has_a_slope_at_0(knots):
    model = randomised(Weigh(Curve(knots)))
    z = torch.tensor([[-5e3, -1e-3, 0, 1e-9, 1, 200, 201, 1e30, torch.nan]], requires_grad=True)
    results = [adapted(model, backend=backend)(z) for backend in ("fused", "conv")]
    found, expected = ((u, *torch.autograd.grad(u[:, :-1].sum(), z)) for u in results)
    assert_close(found, expected, equal_nan=True, atol=1e-4, rtol=1e-5)
