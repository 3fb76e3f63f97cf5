"""A model's traces and its last call are kept, but only while they are exact."""

import math
import time
import types
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchpde
from tests.models.catalogue import picture
from tests.release.cases import Tanh, Telegraph, Tukey
from torchpde import Curve, Diffusion, Learn, PeronaMalik
from torchpde._engine import loop, tracing
from torchpde._model import adapted
from torchpde._model.binding.key import key_of

GAIN = 0.5
SETTINGS = types.SimpleNamespace(gain=0.5)
GAINS = [0.5]


def gain(factor=1.0):
    return factor * GAIN


class Pair(NamedTuple):
    u: torch.Tensor
    v: torch.Tensor


def model_with(source_of_gain):
    class Model(Diffusion):
        shared = 0.5

        def __init__(self):
            super().__init__(2, 0.2, k=10.0, backend="fused")
            self.own, self.weight = 0.5, nn.Parameter(torch.tensor(0.5))

        @property
        def derived(self):
            return self.shared

        def initial(self, f):
            return Pair(f, f)

        def step(self, state, f, *, dt, k):
            rate = F.relu(self.grid.laplacian(state.u)) + torch.tanh(f / k) * math.pi
            return Pair(state.u + dt * source_of_gain(self) * rate, f)

    return Model()


@pytest.fixture
def counts(replayed, monkeypatch):
    """How many programs were traced, and how many problems were routed."""
    seen, trace, pick_route = {"traces": 0, "routes": 0}, tracing.trace, loop.pick_route

    def counted(name, function):
        def call(*args, **kwargs):
            seen[name] += 1
            return function(*args, **kwargs)

        return call

    monkeypatch.setattr(tracing, "_kept", {})
    monkeypatch.setattr(tracing, "trace", counted("traces", trace))
    monkeypatch.setattr(loop, "pick_route", counted("routes", pick_route))
    return seen


@pytest.mark.parametrize(
    "make",
    [
        PeronaMalik,
        torchpde.Heat,
        lambda: torchpde.ROF(3),
        lambda: torchpde.TGV(3),
        Tanh,
        Telegraph,
        lambda: PeronaMalik(diffusivity=Tukey()),
        lambda: model_with(lambda model: gain() * model.derived),
        lambda: torchpde.pretrained("perona-malik"),
    ],
)
@torch.no_grad()
def test_a_second_call_needs_no_trace_and_no_route(make, counts):
    model, x = adapted(make(), backend="fused"), picture(2, 1, 5, 6)
    expected = adapted(model, backend="conv")(x.flip(-1), 0.1)
    model(x, 0.1)
    before = dict(counts)
    assert_close(model(x.flip(-1), 0.1), expected)
    assert counts == before


@torch.no_grad()
def test_adjusted_tables_follow_sigma_and_a_subclass_may_read_the_pixels(counts):
    class ByBrightness(torchpde.Heat):
        def adjust_tables(self, tables, x, sigma):
            return {"dt": tables["dt"] * x.mean()}

    x = picture(1, 1, 5, 6)
    for kind in (torchpde.Heat, ByBrightness):
        fused, plain = (kind(2, backend=backend) for backend in ("fused", "conv"))
        for image, sigma in ((x, 0.1), (x / 2, 0.1), (x, 0.2)):
            assert_close(fused(image, sigma), plain(image, sigma))


def test_a_users_model_trains_on_one_trace(counts):
    model, x = Tanh(2, k=Learn(10.0), backend="fused"), picture(1, 1, 5, 6)
    for _ in range(3):
        model.k.raw.data += 0.3
        models = model, adapted(model, backend="conv")
        assert_close(*(torch.autograd.grad(m(x).std(), m.k.raw) for m in models))
    assert counts["traces"] == 1


def test_a_new_map_for_each_call_needs_no_new_trace(counts):
    model, x = PeronaMalik(2, backend="fused"), picture(1, 1, 5, 6)
    for k in (10 + x, 20 + x):
        assert_close(model(x, k=k), PeronaMalik(2, k=k, backend="conv")(x))
    assert counts["traces"] == 1


@pytest.mark.parametrize("kind", [PeronaMalik, torchpde.DLHPDE])
def test_a_guided_call_is_prepared_too(kind, counts):
    model, x = kind(2, backend="fused"), picture(2, 1, 5, 6)
    guides = [torch.rand(shape) for shape in ((3, 5, 6), (3, 5, 6), (2, 4, 5, 6))]
    expected = [kind(2, backend="conv")(x, guide=guide) for guide in guides]
    counts["routes"] = 0
    assert_close([model(x, guide=guide) for guide in guides], expected)
    assert counts["routes"] == 2
    assert model(x, guide=guides[-1].requires_grad_()).requires_grad
    assert_close(model(x), kind(2, backend="conv")(x))


def test_the_range_is_checked_on_a_sample_of_many_small_planes():
    x = torch.rand(32, 256, 3, 3)
    with pytest.warns(UserWarning, match="far brighter"):
        PeronaMalik(1, backend="slices")(255 * x)


@pytest.mark.filterwarnings("ignore")
def test_a_scripted_weight_function_runs_unfused():
    x, scripted = picture(5, 6), torch.jit.script(Tukey())
    assert_close(*(PeronaMalik(2, diffusivity=g)(x, k=60) for g in (scripted, Tukey())))


def set_global(model, patch):
    patch.setitem(globals(), "GAIN", 0.9)


CHANGES = {
    "a global": (lambda m: GAIN, set_global),
    "a global of a helper": (lambda m: gain(), set_global),
    "a global in a comprehension": (lambda m: sum([GAIN for _ in "a"]), set_global),
    "a global by name": (lambda m: globals()["GAIN"], set_global),
    "a helper": (lambda m: gain(), lambda m, p: p.setitem(globals(), "gain", lambda: 0.9)),
    "a default": (lambda m: gain(), lambda m, p: p.setattr(gain, "__defaults__", (2.0,))),
    "a namespace": (lambda m: SETTINGS.gain, lambda m, p: p.setattr(SETTINGS, "gain", 0.9)),
    "a list": (lambda m: GAINS[-1], lambda m, p: GAINS.append(GAINS[-1] + 0.1)),
    "a clock": (lambda m: time.timezone / 1e6, lambda m, p: p.setattr(time, "timezone", 10**6)),
    "an attribute": (lambda m: m.own, lambda m, p: setattr(m, "own", 0.9)),
    "a class attribute": (lambda m: m.derived, lambda m, p: setattr(type(m), "shared", 0.9)),
    "the mode": (lambda m: 0.5 + 0.4 * m.training, lambda m, p: m.eval()),
    "a parameter": (lambda m: m.weight, lambda m, p: m.weight.data.add_(0.4)),
    "a parameter's number": (lambda m: m.weight.item(), lambda m, p: m.weight.data.add_(0.4)),
    "a coefficient's number": (lambda m: m.k.value / 20, lambda m, p: setattr(m, "k", 18.0)),
    "torch's seed": (lambda m: torch.initial_seed() / 2, lambda m, p: torch.manual_seed(1)),
}


@pytest.mark.parametrize(("source", "change"), CHANGES.values(), ids=CHANGES)
@torch.no_grad()
def test_a_users_step_sees_every_change(source, change, replayed, monkeypatch):
    model, x = model_with(source), picture(1, 1, 5, 6)
    before = [model(x) for _ in range(2)][-1]
    change(model, monkeypatch)
    assert_close(after := model(x), adapted(model, backend="conv")(x))
    assert not torch.allclose(after, before)


def test_a_key_follows_a_closure():
    def change():
        nonlocal level
        level = 0.9

    level = 0.5
    model = model_with(lambda _: level)
    before = key_of(model)
    assert before is not None and key_of(model) == before
    change()
    assert key_of(model) != before


def test_a_prepared_call_follows_the_weights_and_passes_gradients(replayed):
    model = PeronaMalik(2, k=Learn(20.0), diffusivity=Curve(3), backend="fused")
    x = picture(1, 1, 5, 6)
    for weight in model.parameters():
        with torch.no_grad():
            model(x)
            weight.data += 0.5
            assert_close(model(x), adapted(model, backend="conv")(x))
    assert model(x).requires_grad
    model.requires_grad_(False)
    models = model, model, adapted(model, backend="conv")
    _, *gradients = (torch.autograd.grad(m(x.requires_grad_()).std(), x) for m in models)
    assert_close(*gradients)
