"""What a model may say about itself, and ask for."""

import ast
import math
from pathlib import Path

import dask.array as da
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchpde
from tests.models.catalogue import picture
from torchpde import Catte, CoupledPDE, Diffusion, Heat, Learn, PeronaMalik, PerStep, Rule
from torchpde._engine.backends.eager import EagerStepper
from torchpde._model.copies import learnable


def test_only_a_models_definition_reads_its_private_state():
    private = {n for n in set(dir(Heat())) - set(dir(nn.Module())) if n.startswith("_")}
    assert {"_parts", "_keywords"} <= private
    for path in Path(torchpde.__path__[0]).rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        read = [node for node in nodes if isinstance(node, ast.Attribute)]
        # A method that is overridden may call the one that it replaces.
        read = [node for node in read if ast.unparse(node.value) != "super()"]
        # Another class may have a private name in common with the models.
        has_own = path.parent.name != "models"
        used = {n.attr for n in read if not (has_own and getattr(n.value, "id", "") == "self")}
        assert path.name == "settings.py" or not used & private, path.name


class WithConvolutions(Diffusion):
    def __init__(self, steps=3, says_reach=True):
        super().__init__(steps, 0.1)
        self.conv = PerStep(nn.Conv2d(1, 1, 5, padding=2) for _ in range(steps))
        self.says_reach = says_reach

    def rate(self, u, f, *, conv):
        return conv(u - f) + self.grid.laplacian(u)

    def total_reach(self):
        return 2 * self.steps if self.says_reach else None


def test_a_model_that_states_its_reach_runs_in_tiles(monkeypatch):
    model, image = WithConvolutions(), picture(70, 90)
    options = {"sigma": 0.1, "memory_limit": "300kB"}
    whole = torchpde.denoise(image, model, sigma=0.1)
    assert_close(torchpde.denoise(image, model, **options), whole)
    with pytest.raises(ValueError, match=r"reach is unknown.*total_reach"):
        torchpde.denoise(image, WithConvolutions(says_reach=False), **options)

    widths, x = set(), picture(1, 1, 30, 200)
    model.conv[0].register_forward_hook(lambda _, inputs, u: widths.add(u.shape[-1]))
    expected = model(x)
    monkeypatch.setattr(EagerStepper, "block_pixels", 100)
    with torch.no_grad():
        assert_close(model(x), expected)
    assert min(widths) < 100


@pytest.mark.parametrize("shape", [(70, 90), (70, 1)])
def test_tiles_take_their_part_of_a_map(shape):
    model, image = PeronaMalik(3, k=10 + 50 * torch.rand(shape)), picture(70, 90).numpy()
    options = {"sigma": 0.1, "memory_limit": "300kB"}
    whole = torchpde.denoise(image, model, sigma=0.1)
    assert_close(torchpde.denoise(image, model, **options), whole)
    with pytest.raises(ValueError, match=r"the image has \(60, 90\)"):
        torchpde.denoise(image[:60], model, **options)
    with pytest.raises(ValueError, match="one chunk, since k is a map"):
        torchpde.denoise(da.from_array(image, 40), model, sigma=0.1)


def test_each_step_gets_its_own_module_and_number():
    class Model(Diffusion):
        def rate(self, u, f, *, n, layer):
            seen.append((int(n), layer))
            return 0 * u

    model, seen = Model(2, backend="conv"), []
    model.layer = PerStep([nn.Identity(), nn.ReLU()])
    model(picture(4, 4))
    assert seen == list(enumerate(model.layer))
    model.steps = 3
    with pytest.raises(ValueError, match="weights for 2 steps, not 3"):
        model(picture(4, 4))


class AddsSigma(Diffusion):
    def step(self, u, f, *, sigma):
        return u + sigma


@pytest.mark.parametrize("backend", ["conv", "fused"])
@pytest.mark.parametrize("scales", [True, False])
def test_a_step_gets_the_noise_level_in_its_own_grey_levels(backend, scales):
    model, x = AddsSigma(1, backend=backend), picture(2, 1, 4, 6)
    model.scales_to_sigma, sigma = scales, torch.linspace(0.1, 0.2, 6)[None]
    assert_close(model(x), x + 25 / 255)
    assert_close(model(x, [0.1, 0.0]), x + torch.tensor([0.1, 0.0]).view(2, 1, 1, 1))
    assert_close(model(x, sigma), x + sigma.square().mean().sqrt())
    model.takes_noise_maps = True
    assert_close(model(x, sigma), x + sigma)


def test_sigma_is_the_noise_level_unless_it_is_a_coefficient():
    class WithDefault(Diffusion):
        def step(self, u, f, *, sigma=51):
            return u + sigma

    x = picture(4, 4)
    assert_close(WithDefault(1)(x, 0.1), x + 0.1)
    assert_close(AddsSigma(1, sigma=51)(x), x + 0.2)


def test_a_model_may_compute_a_table_for_the_call():
    class Model(Diffusion):
        def adjust_tables(self, tables, x, sigma):
            return {"mean": 255 * x.mean((2, 3), keepdim=True)[None]}

        def rate(self, u, f, *, mean):
            return mean - u

    x = picture(2, 3, 4, 4)
    assert_close(Model(1, 1.0, backend="fused")(x), x.mean((2, 3), keepdim=True).expand_as(x))


@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_a_caller_gets_the_whole_state(backend):
    x, model = picture(6, 7), CoupledPDE(2, k=Learn(4.0), backend=backend)
    state = model.final_state(x, 0.1)
    assert torch.equal(state.image, model(x, 0.1))
    assert_close(state, CoupledPDE(2, k=4.0, backend="conv").final_state(x, 0.1), atol=1e-2, rtol=0)
    assert state.edges.min() > 0 and torch.autograd.grad(state.edges.sum(), model.k.raw)[0] != 0
    assert torch.equal(Heat().final_state(x), Heat()(x))


@pytest.mark.parametrize("flag", ["positive", "signed"])
def test_a_tuple_in_place_of_rules_is_refused(flag):
    with pytest.raises(TypeError, match=rf"Rule\({flag}=True\)"):
        type("Model", (Heat,), {flag: ("lam",)})


def test_rules_are_inherited():
    class Model(Catte):
        coefficient_rules = {"k": Rule(infinite=True, tuned=False), "drift": Rule(signed=True)}

        def __init__(self, drift=0.0, **arguments):
            Diffusion.__init__(self, drift=drift, **({"k": 1.0, "xi": 1.0} | arguments))

        def rate(self, u, f, *, k, xi, drift):
            return drift * u

    Model(drift=-1, k=math.inf)
    assert {name for name, _ in learnable(Model()).named_parameters()} == {
        *("dt.raw", "drift.raw", "xi.raw")
    }
    for arguments, message in [({"xi": 0}, "positive"), ({"xi": 1e7}, "at most 1000")]:
        with pytest.raises(ValueError, match=message):
            Model(**arguments)


def test_an_absolute_tol_ignores_an_offset(tmp_path):
    x = picture(8, 8, dtype=torch.float64)
    relative, absolute = Heat(60, 0.2, tol=1e-5), Heat(60, 0.2, tol=1.0, tol_mode="absolute")
    assert not torch.allclose(relative(x + 5) - 5, relative(x))
    assert_close(absolute(x + 5) - 5, absolute(x))
    images = torch.stack([x, *Heat(60, 0.2).trajectory(x)])
    last = int((255 * images.diff(dim=0).square().mean((1, 2)).sqrt() > 1).sum())
    assert 0 < last < 59
    assert_close(absolute(x), images[last + 1])
    for saved, other in ((absolute, Heat()), (relative, Heat(tol_mode="absolute"))):
        saved.save(tmp_path / "model")
        for into in (None, other):
            assert torch.equal(torchpde.load(tmp_path / "model", into=into)(x), saved(x))


def test_each_route_can_be_chosen():
    x = picture(6, 6)
    routes = [PeronaMalik(backend=b).explain_route(x) for b in ("conv", "slices", "fused")]
    assert routes == ["conv", "slices", "C++ kernels"]
    assert_close(PeronaMalik(backend="slices")(x), PeronaMalik(backend="conv")(x))
