"""guide=, fixed= and coefficients for one call."""

import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.models.catalogue import build, coefficients, every_model, every_stencil_model, picture
from torchpde import Catte, Diffusion, Heat, Learn, PeronaMalik
from torchpde._engine.backends.eager import EagerStepper
from torchpde._engine.tracing import programs_of
from torchpde._model import bind_call
from torchpde.models._names import MODELS

GUIDED = (
    *("perona-malik", "catte", "edge-enhancing", "coherence-enhancing", "isotropic-tv"),
    *("fusion", "adaptive-threshold", "dlhpde", "coupled-pde"),
)
every_guided_model = pytest.mark.parametrize("kind", [MODELS[name] for name in GUIDED], ids=GUIDED)
DOUBLE = torch.float64


def value_and_gradients(model, x, **keywords):
    keywords = {
        name: t.clone().requires_grad_(t.is_floating_point()) for name, t in keywords.items()
    }
    u = model(x := x.clone().requires_grad_(), **keywords)
    inputs = [t for t in (x, *keywords.values(), *model.parameters()) if t.requires_grad]
    loss = (u * torch.linspace(-1, 2, u.numel()).view(u.shape)).sum()
    return u, torch.autograd.grad(loss, inputs, materialize_grads=True)


def test_a_guide_stops_the_flow_at_its_own_edge():
    x, guide = torch.tensor([[0.0, 10.0, 20.0]]), torch.tensor([[[0, 0, 10.0]], [[0, 0, 30.0]]])
    # The mean squared contrast on the second face is 500, so g = 1/(1 + 5).
    u = PeronaMalik(1, 0.25, k=10, data_range=255)(x, guide=guide)
    assert_close(u, torch.tensor([[2.5, 7.5 + 2.5 / 6, 20 - 2.5 / 6]]))


@every_guided_model
def test_an_image_that_guides_itself_takes_its_usual_first_step(kind):
    model, x = build(kind, steps=1, shared_edges=True, backend="conv"), picture(2, 3, 7, 8)
    if kind not in (torchpde.Fusion, torchpde.AdaptiveThreshold):  # They switch to flux form.
        assert_close(model(x, guide=x), model(x), atol=1e-6, rtol=0)
    assert not torch.allclose(model(x, guide=x.flip(-1)), model(x, guide=x), atol=1e-5)


@every_guided_model
@pytest.mark.parametrize("size", [(4, 5), (3, 3, 4)])
def test_gradcheck_for_the_guide(kind, size):
    dt = min(float(build(kind).dt), 0.1)
    model = build(kind, dt=dt, spatial_dims=len(size), backend="slices")
    x, guide = (picture(1, c, *size, dtype=DOUBLE).requires_grad_() for c in (2, 3))
    fixed = torch.rand(size) < 0.3
    assert torch.autograd.gradcheck(
        lambda x, guide: model(x, guide=guide, fixed=fixed), (x, guide), fast_mode=True
    )


@every_guided_model
def test_a_guided_step_fuses(kind, replayed):
    x, guide, fixed = picture(2, 2, 7, 8, dtype=DOUBLE), picture(2, 5, 7, 8), torch.rand(7, 8) < 0.3
    name = "c" if kind is torchpde.CoherenceEnhancing else "k"
    learned = {name: Learn(coefficients(kind)[name], per_step=True)}
    conv, fused = (build(kind, **learned, backend=b).double() for b in ("conv", "fused"))
    assert "slices" not in fused.explain_route(x, guide=guide, fixed=fixed)
    keywords = {"guide": guide.double(), "fixed": fixed}
    assert_close(*(value_and_gradients(model, x, **keywords) for model in (fused, conv)))


def test_all_arguments_in_a_compiled_kernel():
    x, guide = picture(2, 2, 150, 700), picture(1, 3, 150, 700)
    keywords = {"guide": guide, "fixed": x > 0.75, "lam": torch.rand(150, 700) / 10}
    conv, fused = (PeronaMalik(5, k=Learn(20.0), backend=b) for b in ("conv", "fused"))
    assert "slices" not in fused.explain_route(x, **keywords)
    ours, theirs = (value_and_gradients(model, x, **keywords) for model in (fused, conv))
    assert_close(ours, theirs, atol=1e-4, rtol=1e-3)
    with torch.no_grad():
        assert_close(u := fused(x, **keywords), theirs[0])
    assert torch.equal(u[x > 0.75], x[x > 0.75])


def test_blocks_change_nothing(monkeypatch):
    model, x = Catte(2, backend="slices"), picture(1, 1, 20, 200)
    calls = [{"fixed": x > 0.7, "k": 5 + 20 * x}, {"guide": picture(3, 20, 200)}]
    whole = [model(x, **keywords) for keywords in calls]
    monkeypatch.setattr(EagerStepper, "block_pixels", 400)
    assert_close([model(x, **keywords) for keywords in calls], whole, atol=0, rtol=0)


class Own(Diffusion):
    def __init__(self, **options):
        super().__init__(3, 0.15, k=20.0, **options)

    def rate(self, u, f, *, k, guide):
        grid = self.grid
        edges = [(d**2).mean(1, keepdim=True) for d in grid.differences(guide)]
        return grid.div([grid.forward(u, i) / (1 + edges[i] / k**2) for i in grid.axes])


def test_a_users_rate_gets_the_guide_or_else_the_image(replayed):
    x, guide = picture(1, 1, 6, 7), picture(4, 6, 7)
    assert "slices" not in Own(backend="fused").explain_route(x, guide=guide)
    assert_close(Own(backend="fused")(x, guide=guide), PeronaMalik(3)(x, guide=guide))
    assert_close(Own()(x), PeronaMalik(3)(x))


def mean(grid, image):
    return grid.edge_source(image, image)[0].shared(image)


WEIGHTS_FROM_A_GUIDE = {
    "the guide itself": lambda grid, g, k: g,
    "its mean": lambda grid, g, k: mean(grid, g),
    "a mean of a mean": lambda grid, g, k: mean(grid, (g - mean(grid, g)) ** 2) / k,
    "a stencil after a mean": lambda grid, g, k: grid.laplacian(mean(grid, g * g)) / k**2,
    "a coefficient before the mean": lambda grid, g, k: mean(grid, torch.tanh(g / k)),
    "a mask": lambda grid, g, k: torch.where(mean(grid, g) > 120, k, 1 / k),
    "one channel": lambda grid, g, k: g[:, :1],
    "the last channel": lambda grid, g, k: g[:, -1:],
    "a maximum": lambda grid, g, k: g.amax(1, keepdim=True),
    "nothing": lambda grid, g, k: k,
}


@pytest.mark.parametrize("weight", WEIGHTS_FROM_A_GUIDE.values(), ids=WEIGHTS_FROM_A_GUIDE)
@pytest.mark.filterwarnings("ignore:.*runs unfused")
def test_whatever_a_step_does_with_a_guide_is_exact(weight, replayed):
    class Model(Diffusion):
        def rate(self, u, f, *, k, guide):
            return self.grid.laplacian(u) * torch.sigmoid(weight(self.grid, guide, k) / 99)

    compared = 0
    for channels, guides in [(1, 1), (1, 3), (2, 1), (2, 2), (2, 3)]:
        x, guide = picture(2, channels, 4, 5, dtype=DOUBLE), torch.rand(1, guides, 4, 5).double()
        for k in (Learn(9.0, per_step=True), Learn([9.0, 20.0][:channels], per_channel=True)):
            conv, fused = (Model(2, k=k, backend=b).double() for b in ("conv", "fused"))
            try:
                expected = value_and_gradients(conv, x, guide=guide)
            except (RuntimeError, ValueError):  # The channels do not fit.
                with pytest.raises((RuntimeError, ValueError)):
                    fused(x, guide=guide)
                continue
            assert_close(value_and_gradients(fused, x, guide=guide), expected)
            compared += 1
    assert compared >= 6


@every_guided_model
def test_a_guides_edges_are_programs_that_run_once(kind):
    model, x = build(kind, backend="slices"), picture(2, 2, 7, 8)
    programs = programs_of(bind_call(model, x, None, guide=picture(2, 5, 7, 8)))
    assert any(any(prelude.means) for prelude in programs.preludes)
    assert not any(part.program.mixes_channels for part in programs.parts)


def test_a_rate_that_keeps_the_guides_channels_is_told():
    class Careless(Diffusion):
        def rate(self, u, f, *, guide):
            return self.grid.laplacian(u) * guide

    with pytest.raises(ValueError, match="take the mean"):
        Careless()(picture(5, 5), guide=picture(3, 5, 5))


@pytest.mark.parametrize("name", ["guide", "fixed", "time", "boundary"])
def test_a_reserved_name_is_refused(name):
    class Model(Diffusion):
        rate = eval(f"lambda self, u, f, *, {name}: u")

    with pytest.raises(TypeError, match=f"'{name}' is reserved.*renamed_coefficients"):
        Model(**{name: 1.0})
    with pytest.raises((TypeError, AttributeError), match=name):
        setattr(Own(), name, torch.nn.Identity())


@every_model
def test_fixed_pixels_keep_their_bits_and_still_act(kind):
    model, x = build(kind, steps=3, backend="slices"), picture(2, 3, 8, 9)
    fixed = torch.rand(2, 1, 8, 9) < 0.4
    u, held = model(x, 0.1, fixed=fixed), fixed.expand_as(x)
    assert torch.equal(u[held], x[held]) and not torch.equal(u[~held], model(x, 0.1)[~held])


def test_heat_between_fixed_ends_becomes_a_line():
    x, ends = torch.zeros(9), torch.tensor([True, *[False] * 7, True])
    x[-1] = 1
    assert_close(Heat(300, 0.4, spatial_dims=1)(x, fixed=ends), torch.linspace(0, 1, 9))


@every_stencil_model
def test_a_coefficient_for_one_call_is_one_of_the_constructor(kind):
    values, x = coefficients(kind), picture(2, 1, 6, 7, dtype=DOUBLE)
    values |= {name: 1.4 for name in ("xi", "presmooth") if name in values}  # A wider stencil.
    model, expected = build(kind, backend="slices"), build(kind, **values, backend="slices")(x)
    before = model(x)
    assert_close(model(x, **values), expected)
    maps = {name: torch.full((6, 7), value, dtype=DOUBLE) for name, value in values.items()}
    assert_close(model(x, **maps), expected)
    assert torch.equal(model(x), before) and not model.state_dict()


def test_a_kept_trace_does_not_keep_a_calls_value():
    model, x = PeronaMalik(3, backend="fused"), picture(8, 8)
    for k in (20.0, 5.0, torch.tensor(50.0)):
        assert_close(model(x, k=k), PeronaMalik(3, k=k, backend="conv")(x))


def test_gradcheck_for_a_calls_coefficients():
    x, model = picture(2, 1, 4, 5, dtype=DOUBLE), Catte(2, backend="slices")
    k, xi = (10 + 5 * x).requires_grad_(), torch.tensor([0.7, 1.0], dtype=DOUBLE).requires_grad_()
    assert torch.autograd.gradcheck(lambda k, xi: model(x, k=k, xi=xi), (k, xi), fast_mode=True)


@pytest.mark.parametrize("options", [{"steps": 2}, {"time": Learn(0.9), "boundary": "periodic"}])
def test_they_compile_and_export(options):
    model, x = PeronaMalik(**options, backend="slices"), picture(2, 1, 6, 7)
    keywords = {"guide": picture(2, 3, 6, 7), "fixed": x > 0.7, "k": 10 + x}
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(*(value_and_gradients(m, x, **keywords) for m in (compiled, model)))
    assert_close(compiled(x, k=7.0), model(x, k=7.0))
    program = torch.export.export(model, (x,), keywords)
    keywords = {name: t.flip(-1) for name, t in keywords.items()}
    assert_close(program.module()(x, **keywords), model(x, **keywords))


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (Heat(), {"guide": torch.ones(4, 5)}, "Heat takes no guide"),
        (Catte(), {"guide": torch.ones(3, 5, 4)}, "only the number of its channels"),
        (Catte(), {"guide": torch.ones(2, 3, 4, 5)}, "does not fit"),
        (Catte(), {"guide": torch.ones(4, 5).byte()}, "floating-point"),
        (Heat(), {"fixed": torch.ones(4, 5)}, "boolean"),
        (Heat(), {"fixed": torch.ones(5, 4).bool()}, "does not fit"),
        (Heat(), {"k": 3}, "no coefficient 'k'.*it has dt, lam"),
        (Heat(), {"dt": 0.3}, "unstable"),
        (Catte(), {"k": -torch.ones(4, 5)}, "positive"),
        (Catte(), {"k": Learn(3.0)}, "a number or a tensor"),
        (Catte(), {"diffusivity": "exponential"}, "no coefficient"),
    ],
)
def test_wrong_arguments_are_explained(model, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model(torch.rand(4, 5), **keywords)
