"""The CPU's kernels: their maths, their rounding, their sweeps and their threads."""

import ctypes
import math
import random

import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.engine.tiles import force
from tests.models.catalogue import picture
from torchpde import CoherenceEnhancing, Diffusion, Learn, PeronaMalik
from torchpde._engine.backends.cpu import codegen, compiler, threads, toolchain
from torchpde._engine.backends.cpu.launch import integers
from torchpde._engine.backends.cpu.step_code import StepCode
from torchpde._graph.node import Constant, Input, Pointwise
from torchpde._graph.operations import OPERATIONS
from torchpde._graph.schedule import Formula
from torchpde._model import adapted
from torchpde._model.binding import prepared

SLOW = pytest.mark.slow
PAPERS = ["IsotropicTV", "Fusion", "AdaptiveThreshold", "DLHPDE", "CoupledPDE"]
FUNCTIONS = ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "hypot", "general_power"]
SPECIAL = [0.0, 1.0, 2.0, 3.0, 0.5, math.pi, math.pi / 2, 1e-40, 1e-310, 3e38, math.inf, math.nan]


def arguments(dtype):
    """Every pair of special values, and numbers of every size and of usual sizes."""
    special = torch.tensor(SPECIAL + [-value for value in SPECIAL], dtype=torch.float64)
    largest = math.log(torch.finfo(dtype).max)
    spread = [
        torch.empty(4096, 2, dtype=torch.float64).uniform_(-size, size).exp()
        * (torch.randint(2, (4096, 2)) * 2 - 1)
        for size in (largest, 20, 5, 1)
    ]
    return torch.cat([torch.cartesian_prod(special, special), *spread]).to(dtype).T.contiguous()


def evaluated(formulas, a, b, quick):
    """The value of each formula of a and b."""
    stages = [codegen.stage_source(f"stage{i}", f, quick) for i, f in enumerate(formulas)]
    library = compiler.library(codegen.library_source(stages, a.dtype, quick))
    for i in range(len(stages)):
        result = torch.empty_like(a)
        taps = integers([tensor.data_ptr() for tensor in (a, b, result)])
        getattr(library, f"stage{i}")(taps, None, ctypes.c_longlong(len(a)))
        yield result


def formula(*nodes):
    return Formula((Input(0), Input(1), *nodes), (len(nodes) + 1,))


@pytest.mark.parametrize(
    ("dtype", "quick"), [(torch.float32, True), (torch.float32, False), (torch.float64, False)]
)
def test_the_elementary_functions_are_torchs(dtype, quick):
    a, b = arguments(dtype)
    operations = [OPERATIONS[name] for name in FUNCTIONS]
    formulas = [formula(Pointwise(op, (0, 1)[: op.operands])) for op in operations]
    info = torch.finfo(dtype)
    for op, result in zip(operations, evaluated(formulas, a, b, quick), strict=True):
        exact = op.in_torch(*(a.double(), b.double())[: op.operands]).to(dtype)
        # A power's error grows with its exponent.
        units = 4 + (b.abs().nan_to_num(0, 0).clamp(max=1e3) if op.operands == 2 else 0)
        allowed = units * info.eps * exact.abs().clamp(info.tiny, info.max)
        is_right = (result == exact) | ((result - exact).abs() <= allowed)
        wrong = ~(is_right | (result.isnan() & exact.isnan()))
        assert not wrong.any(), (op, a[wrong], b[wrong], result[wrong], exact[wrong])


@pytest.mark.parametrize("divides_slowly", [False, True])
def test_estimated_quotients_keep_zero_and_infinity(divides_slowly, monkeypatch):
    monkeypatch.setattr(toolchain, "divides_slowly", lambda: divides_slowly)
    a, b = arguments(torch.float32)
    div, sqrt = OPERATIONS["div"], OPERATIONS["sqrt"]
    inverse = formula(Constant(1.0), Pointwise(div, (2, 0)))
    inverse_root = formula(Constant(1.0), Pointwise(sqrt, (0,)), Pointwise(div, (2, 3)))
    results = list(evaluated([inverse, inverse_root], a, b, quick=True))
    assert_close(results, [1 / a, a.rsqrt()], rtol=3e-7, atol=1e-44, equal_nan=True)


@pytest.mark.parametrize("name", ["PeronaMalik", "TotalVariation", *PAPERS])
def test_float32_stays_within_a_thousandth_of_a_grey_level(name):
    model, x = getattr(torchpde, name)(backend="fused"), picture(1, 1, 60, 260)
    assert_close(model(x), adapted(model, backend="conv")(x), atol=1e-3 / 255, rtol=0)


@pytest.mark.parametrize(
    ("model", "dtype"),
    [
        (PeronaMalik(), torch.float64),
        (torchpde.DLHPDE(presmooth=0), torch.float64),
        (torchpde.AdaptiveThreshold(hard=True), torch.float32),
        (torchpde.TotalVariation(eps=1), torch.float32),
    ],
    ids=["float64", "many-stages", "threshold", "long-steps"],
)
def test_float64_and_sensitive_steps_round_as_slices_do(model, dtype):
    x = picture(1, 1, 40, 230, dtype=dtype)
    results = (adapted(model, backend=backend)(x) for backend in ("fused", "slices"))
    assert_close(*results, atol=4 * torch.finfo(dtype).eps, rtol=0)


class Lopsided(Diffusion):
    """Each kind of border, with taps that reach further one way than the other."""

    def rate(self, u, f):
        for axis in self.grid.axes:
            u = self.grid.along(u.tanh(), axis, {-3: 0.3, 0: 0.5}, "mirror") + f
            u = self.grid.along(self.grid.shared(u * u), axis, {1: 0.2, 3: -0.1}, "mirror")
            u = self.grid.along(u, axis, {-2: 0.7}, "zero") + self.grid.along(u, axis, {2: 0.4})
            u = self.grid.backward(u, axis)
        return u


@pytest.mark.parametrize(("dims", "depth"), [(2, 1), (2, 3), (3, 3)], ids=["streaming", "2D", "3D"])
def test_a_sweep_takes_any_border_and_size(dims, depth, monkeypatch):
    force(monkeypatch, is_worth_sweeping=lambda _: True, choose=lambda task, *_: (task.size, depth))
    model = Lopsided(3, 0.1, spatial_dims=dims, shared_edges=True, data_range=255, backend="fused")
    for size in [(1, 1, 1), (2, 2, 16), (3, 3, 15), (4, 5, 2), (21, 37, 33), (1, 150, 5)]:
        x = torch.rand(2, 3, *size[-dims:], dtype=torch.float64)
        assert model.explain_route(x).startswith("C++")
        assert_close(model(x), adapted(model, backend="conv")(x), atol=1e-12, rtol=0)


class Chained(Diffusion):
    """Three random stencils, each of a field that the one before has made."""

    def rate(self, u, f):
        choose, g, rate = random.Random(self.seed).choice, self.grid, u
        for _ in range(3):
            offsets = [(choose([-2, -1, 0, 0, 1]), choose([-2, -1, 0, 1, 2])) for _ in range(3)]
            border = choose(["edge", "edge", "zero", "faces0", "faces1"])
            rate = g.stencil(rate * choose([rate, f, 1]), dict.fromkeys(offsets, 0.3), border)
        return rate + g.stencil(u, {(choose([-3, 3]), choose([-3, 3])): 0.1})


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(s, marks=SLOW) for s in range(6, 30))])
def test_one_loop_takes_any_border_and_size(seed, monkeypatch):
    model = Chained(3, 0.5, data_range=255, backend="fused")
    model.seed = seed
    force(monkeypatch)
    monkeypatch.setattr(StepCode, "_by_stages", None)
    monkeypatch.setattr(StepCode, "_as_sweep", None)
    for size in [(1, 1), (2, 2), (3, 8), (1, 17), (9, 47), (12, 48), (12, 49), (20, 90), (150, 19)]:
        x = torch.rand(2, 1, *size, dtype=torch.float64)
        assert model.explain_route(x).startswith("C++")
        assert_close(model(x), adapted(model, backend="conv")(x), atol=1e-12, rtol=1e-12)


@pytest.mark.parametrize(
    "model",
    [PeronaMalik(9, lam=0.1), PeronaMalik(time=2.0), torchpde.DLHPDE(9, presmooth=0)],
    ids=["one field", "two fields", "many rows"],
)
@pytest.mark.parametrize(
    ("tile", "depth"), [((1, 400, 40), 9), ((1, 170, 24), 4), ((1, 99, 40), 1)]
)
def test_a_wave_takes_a_tile_much_taller_than_its_window(model, tile, depth, monkeypatch):
    force(monkeypatch, choose=lambda task, *_: (tile, min(task.steps, depth)))
    x = picture(1, 2, 400, 40, dtype=torch.float64)
    results = (adapted(model, backend=backend)(x) for backend in ("fused", "slices"))
    assert_close(*results, atol=1e-14, rtol=0)


@pytest.mark.parametrize("kind", [PeronaMalik, torchpde.DLHPDE])
@pytest.mark.filterwarnings("ignore:.*a hook has to see")
def test_a_repeated_call_sees_what_has_changed(kind):
    model, x = kind(backend="fused"), picture(2, 1, 9, 11)

    def check(x, sigma=None):
        for image in (x, x.flip(-1), x):
            assert_close(model(image, sigma), adapted(model, backend="conv")(image, sigma))

    check(x)
    assert model in prepared._last
    for name, value in {"k": 5, "steps": 3, "diffusivity": "sine", "tol": 0.1}.items():
        setattr(model, name, value)
        check(x)
    model.tol = None
    check(x)
    hook = model.diffusivity.register_forward_hook(lambda _, z, g: g / 2)
    check(x)
    hook.remove()
    for other in (x.double(), x[0, 0], x.mT, x.view(1, 2, 9, 11)):
        check(other)
        check(other, 0.2)
    check(x)
    with pytest.warns(UserWarning, match="far brighter"):
        model(255 * x)
    assert model(x.requires_grad_()).requires_grad


@pytest.mark.parametrize("name", ["PeronaMalik", "IsotropicTV", "Fusion", "DLHPDE", "CoupledPDE"])
@pytest.mark.parametrize("torch_lends_threads", [False, True])
def test_no_bit_depends_on_tiles_or_threads(name, torch_lends_threads, monkeypatch, two_threads):
    model, x = getattr(torchpde, name)(6, backend="fused"), picture(2, 1, 70, 300)
    whole = model(x)
    if not torch_lends_threads:
        monkeypatch.setattr(threads, "_parallel_for", lambda: None)
    for sweeps, depth in [(True, 1), (True, 3), (False, 3)]:
        force(monkeypatch, is_worth_sweeping=lambda _, sweeps=sweeps: sweeps)
        force(monkeypatch, choose=lambda task, *_, most=depth: ((1, 20, 83), min(task.steps, most)))
        assert torch.equal(model(x), whole)


def test_a_sum_of_two_products_rounds_alike_at_the_border_of_a_tile(monkeypatch):
    model = CoherenceEnhancing(2, alpha=Learn(0.01, per_step=True), spacing=(1.5, 1))
    model.backend, (x, guide), results = "fused", torch.rand(2, 1, 1, 150, 200), []
    for tile in (1, 150, 200), (1, 12, 50):
        force(monkeypatch, choose=lambda *_, tile=tile: (tile, 1))
        with torch.no_grad():
            results.append(model(x, guide=guide))
    assert torch.equal(*results)
