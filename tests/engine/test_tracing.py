"""The fast route is exact, or it declines."""

import gc
import math
import random
import re
import weakref
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.engine.generated_steps import Generated
from tests.models.catalogue import MODELS, picture
from torchpde import (
    DLHPDE,
    AdaptiveThreshold,
    CoupledPDE,
    Curve,
    Diffusion,
    Heat,
    Learn,
    PeronaMalik,
)
from torchpde._engine import route, tracing
from torchpde._engine.backends import CONV
from torchpde._engine.fused import FusedBackend
from torchpde._engine.replay import ReplayKernel
from torchpde._graph.operations import OPERATIONS
from torchpde._model import adapted, learnable

pytestmark = pytest.mark.filterwarnings("ignore:.*runs unfused")


class Replay(FusedBackend):
    """A whole back end. It checks the tracer without waiting for a compiler."""

    name = "replay"

    def __init__(self, seconds_to_compile=0.0):
        super().__init__()
        self.wait = seconds_to_compile

    def make_kernel(self, program, dtype, device, exact):
        kernel = ReplayKernel(program)
        kernel.seconds_to_compile = lambda backward: self.wait
        return kernel


@pytest.fixture
def replayed(monkeypatch):
    monkeypatch.setattr(route, "BACKENDS", [CONV, Replay()])


def outcome(model, x):
    """The result and all gradients, with the same random numbers on each route."""
    torch.manual_seed(1), random.seed(1), np.random.seed(1)
    x = x.clone().requires_grad_()
    u = model(x)
    cotangent = torch.linspace(-1, 2, x.numel()).view_as(x).to(x)
    return u, *torch.autograd.grad(u, [x, *model.parameters()], cotangent, allow_unused=True)


def fuses(model, x):
    return not model.explain_route(x).startswith("slices")


def fuses_exactly(seed, length, **options):
    """Whether the step fuses. Either way, it has to give what "conv" gives."""
    conv, fused = (Generated(seed, length, b, **options).double() for b in ("conv", "fused"))
    x = 2 * torch.randn(2, 2, 5, 6, dtype=torch.float64, generator=torch.manual_seed(seed))
    results = outcome(fused, x), outcome(conv, x)
    assert_close(*results, rtol=1e-6, atol=1e-6, msg=lambda text: f"{text}\n{conv.source}")
    return fuses(fused, x)


def test_generated_steps_are_traced_exactly_or_declined(replayed):
    fused = sum(fuses_exactly(seed, length=6) for seed in range(300))
    assert 80 < fused < 220


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=() if n < 4 else pytest.mark.slow) for n in range(24)]
)
def test_generated_steps_compile_exactly(seed):
    torch.set_default_dtype(torch.float64)  # A mask times a number gets this dtype.
    try:
        assert fuses_exactly(seed, length=24, fusable=True)
    finally:
        torch.set_default_dtype(torch.float32)


class Rate(Diffusion):
    def __init__(self, function, backend, k=10.0):
        super().__init__(2, 0.1, k=k, backend=backend)
        self.function, self.calls = function, 0

    def rate(self, u, f, *, k):
        return self.function(self, self.grid.laplacian(u), k)


def on_both_routes(function, x, k=10.0):
    fused, conv = (Rate(function, backend, k) for backend in ("fused", "conv"))
    assert_close(outcome(fused, x), outcome(conv, x), rtol=1e-3, atol=1e-4)
    return fused.explain_route(x)


def at_kinks(_, z, k):
    ties = torch.minimum(z, 0 * k) + torch.maximum(z, 2 * z) + z.clamp(0, 5) + z.clamp(max=0 * k)
    return ties + z.abs() + F.relu(z) + (z * z) ** 1.5 / 99 + z.abs() ** (k / 9)


def at_extremes(_, z, k):
    faint = (z.abs() + 1) * 1e-9
    small = torch.log1p(faint) / faint + 1e7 * torch.tanh(z / 1e7) + torch.expm1(faint) * 1e9
    return k / 10 * small + (1e13 + z) ** -4 + torch.hypot(z * 1e25, k) * 1e-25


@pytest.mark.parametrize("function", [at_kinks, at_extremes])
def test_kernels_agree_at_kinks_and_in_float32s_extremes(function):
    x = F.pad(picture(1, 1, 6, 6), [5] * 4)
    assert on_both_routes(function, x, Learn(10.0)) == "C++ kernels"


def test_a_denormal_coefficient_still_guards_a_division():
    x = F.pad(picture(1, 1, 6, 6), [5] * 4)
    fused, conv = (Rate(lambda _, z, k: z / (z.abs() + k**20), b, 0.01) for b in ("fused", "conv"))
    assert fuses(fused, x)
    assert_close(fused(x), conv(x))


def counting(model, z, k):
    model.calls += 1
    return z / model.calls


def catching(_, z, k):
    try:
        return z - z.mean()
    except Exception:
        return z


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda _, z, k: z * torch.rand(()), "random numbers"),
        (lambda _, z, k: z * np.random.rand(), "random numbers"),
        (lambda _, z, k: z + k.mul_(0.5), "in place"),
        (counting, "changes the model"),
        (catching, "'mean'"),
    ],
)
def test_a_step_with_other_effects_declines_and_says_why(function, reason):
    assert reason in on_both_routes(function, picture(1, 1, 6, 6))


def test_a_hook_sees_every_step():
    model, seen = PeronaMalik(3, backend="fused"), []
    model(picture(6, 6))
    model.diffusivity.register_forward_hook(lambda _, z, g: seen.append(g.shape))
    model(picture(6, 6))
    assert seen == [(1, 1, 6, 6)] * 6


def test_each_instance_has_its_own_trace(replayed):
    x, changed = picture(6, 6), PeronaMalik(backend="fused")
    changed.rate = lambda u, f, *, k: changed.grid.laplacian(u)
    for _ in range(2):
        assert_close(changed(x), Heat(15, 0.15, backend="conv")(x))
        assert_close(PeronaMalik(backend="fused")(x), PeronaMalik(backend="conv")(x))
    for hard in (False, True):
        assert_close(*(AdaptiveThreshold(hard=hard, backend=b)(x) for b in ("fused", "conv")))


@torch.no_grad()
def test_a_kept_trace_is_never_stale(replayed):
    x, k = picture(2, 1, 6, 6), torch.tensor([5.0, 9.0])
    model = PeronaMalik(3, Learn(0.1), k, diffusivity=Curve(3), backend="fused")
    changes = [
        lambda: None,
        lambda: k.mul_(2),
        lambda: model.dt.raw.add_(0.5),
        lambda: model.diffusivity.raw.normal_(),
        lambda: setattr(model, "k", 9 + x),
        lambda: model.k.tensor.mul_(3),
    ]
    for change in changes:
        change()
        assert_close(model(x), adapted(model, backend="conv")(x))


@pytest.fixture
def traces(replayed, monkeypatch):
    """Lists each step or start that is traced."""
    seen, trace = [], tracing.trace
    monkeypatch.setattr(tracing, "_kept", {})
    monkeypatch.setattr(tracing, "trace", lambda f, **given: seen.append(f) or trace(f, **given))
    return seen


def assert_as_conv(model, x):
    assert_close(outcome(model, x), outcome(adapted(model, backend="conv"), x))


@pytest.mark.parametrize("per_step", [False, True])
@pytest.mark.parametrize("name", [name for name, kind in MODELS.items() if kind.fusable])
def test_training_traces_once_and_follows_the_values(name, per_step, traces):
    model = learnable(MODELS[name](2, backend="fused"), per_step=per_step, curves=per_step).double()
    x = picture(2, 1, 5, 6, dtype=torch.float64)
    model(x)
    traces.clear()
    for weight in model.parameters():
        weight.data -= 0.01 * torch.rand_like(weight)
    assert_as_conv(model, x)
    assert not traces


def test_a_step_that_would_decide_otherwise_is_traced_again(traces):
    model, x = CoupledPDE(1, Learn(0.1), backend="fused").double(), picture(1, 1, 5, 6).double()
    model(x)
    traces.clear()
    model.dt.raw.data += 2  # The solver now needs more sweeps.
    assert_as_conv(model, x)
    assert traces


OTHER_WAYS_TO_K = {
    "a number": lambda model, k: float(k.detach()),
    "a branch": lambda model, k: k if k > 25 else 2 * k,
    "a reduction": lambda model, k: k.sum(),
    "the parameter": lambda model, k: 20 * model.k.raw.exp(),
    "the parameter itself": lambda model, k: model.k.raw,
    "no gradient": lambda model, k: k + torch.no_grad()(torch.sqrt)(k),
}


@pytest.mark.parametrize("way", OTHER_WAYS_TO_K.values(), ids=OTHER_WAYS_TO_K)
def test_what_cannot_be_computed_from_the_tables_is_traced_in_every_call(way, traces, monkeypatch):
    monkeypatch.setattr(PeronaMalik, "rate", lambda m, u, f, *, k, **_: u * way(m, k) / 99)
    model, x = PeronaMalik(2, k=Learn(20.0), backend="fused"), picture(1, 1, 5, 6)
    for count in (1, 2):
        assert_as_conv(model, x)
        assert len(traces) == count
        model.k.raw.data += 0.5


def test_a_kept_program_serves_frozen_and_learning_calls_and_holds_no_graph(replayed):
    x, k = picture(2, 1, 5, 6), torch.tensor([5.0, 9.0], requires_grad=True)
    fused, conv = (PeronaMalik(2, backend=backend) for backend in ("fused", "conv"))
    for learns in (False, True, False, True):
        with torch.set_grad_enabled(learns):
            value = k * torch.stack([torch.rand(()), torch.ones(())])
            results = [model(x, k=value) for model in (fused, conv)]
        assert_close(*results)
        if learns:
            assert_close(*(torch.autograd.grad(u.square().sum(), value) for u in results))
    passed = weakref.ref(value)
    del value, results
    gc.collect()
    assert passed() is None


class InPlace(Diffusion):
    def step(self, u, f, *, dt):
        u += dt * (self.grid.laplacian(u) - 0.3 * (u - f))
        return u


@pytest.mark.parametrize("backend", ["conv", "fused"])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}])
def test_a_step_may_update_its_state_in_place(backend, options, replayed):
    x, model = picture(1, 1, 6, 6), InPlace(9, 0.1, backend=backend, **options)
    heat = Heat(9, 0.1, 0.3, backend="conv", **options)
    assert_close([model(x), *model.trajectory(x)], [heat(x), *heat.trajectory(x)])
    if backend == "fused":  # Unfused, autograd refuses to have its saved images overwritten.
        assert_close(outcome(model, x), outcome(heat, x))


def test_a_step_may_not_change_f():
    class Model(Diffusion):
        def rate(self, u, f):
            f *= 0.5
            return f

    with pytest.raises(ValueError, match="changes f in place"):
        Model(backend="fused")(picture(6, 6))


class WithSlope(NamedTuple):
    u: torch.Tensor
    slope: torch.Tensor


def test_a_field_that_the_loss_ignores_spoils_no_gradient():
    class Model(Diffusion):
        def initial(self, f):
            return WithSlope(f * 1.5, self.grid.squared_slope(f).sqrt())

        def step(self, state, f, *, dt):
            u = state.u + dt * self.grid.laplacian(state.u)
            return WithSlope(u, self.grid.squared_slope(u).sqrt())

    x = F.pad(picture(1, 1, 4, 4), [5] * 4)
    assert_close(*(outcome(Model(2, backend=backend), x) for backend in ("fused", "conv")))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_recomputation_takes_the_route_of_its_forward_pass(reentrant, monkeypatch):
    monkeypatch.setattr(route, "BACKENDS", [Replay(seconds_to_compile=math.inf)])
    layer, x, routes = DLHPDE(2, k=Learn(2.0)), picture(1, 1, 6, 6).requires_grad_(), []
    assert "does not pay" in layer.explain_route(x)

    def block(x):
        routes.append(layer.explain_route(x))
        return layer(x)

    loss = checkpoint(block, x, use_reentrant=reentrant).sum()
    # Between the two passes, another model compiles the same kernels.
    DLHPDE(2, k=Learn(2.0), backend="fused")(x)
    loss.backward()
    assert routes == ["replay"] * 2


def test_the_manual_lists_every_operation():
    page = (Path(__file__).parents[2] / "docs/speed.md").read_text("utf-8")
    listed = set(re.findall(r"`(\w+)`", page.partition("## What fuses")[2].partition("##")[0]))
    operators = {"add", "sub", "mul", "div", "neg", "pow", "general_power"}
    assert OPERATIONS.keys() - operators - {"lt", "le", "gt", "ge", "eq", "ne"} <= listed
