"""Calls, export, pruning, loading, torch.fx and recomputation see a model as it is now."""

import copy
import math
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

import torchpde
from tests.models.catalogue import picture
from torchpde import Catte, Curve, Diffusion, Heat, Learn, PeronaMalik, Predict
from torchpde._model.definition import readings

X = picture(1, 1, 20, 28)


def grown(kind=Catte, name="xi", to=3.0, **options):
    model = kind(**{name: Learn(0.5)}, **options)
    getattr(model, name).raw.data.fill_(math.log(to / 0.5))
    return model


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *[(Catte, "xi"), (torchpde.CoupledPDE, "xi"), (torchpde.DLHPDE, "presmooth")],
        *[(torchpde.CoherenceEnhancing, "rho"), (torchpde.NitzbergShiota, "xi")],
    ],
)
def test_a_learned_blur_is_as_wide_as_it_says(kind, name):
    assert_close(grown(kind, name, steps=2)(X), kind(2, **{name: 3.0})(X))


def test_a_kept_kernel_follows_a_blur_that_grows():
    model = grown(to=0.5, steps=2, backend="fused")
    for width in (0.5, 0.55, 0.9):
        model.xi.raw.data.fill_(math.log(width / 0.5))
        with torch.no_grad():
            assert_close(model(X), Catte(2, xi=width, backend="slices")(X))


def test_a_predicted_or_loaded_blur_is_as_wide_as_it_says():
    network = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Conv2d(1, 1, 1))
    nn.init.zeros_(network[1].weight), nn.init.constant_(network[1].bias, math.log(6))
    models = [Catte(2, xi=Predict(network))]
    for wrap in (torch.clone, nn.Parameter):
        models.append(Catte(2, xi=wrap(torch.tensor(0.5))))
        models[-1].load_state_dict(Catte(2, xi=torch.tensor(3.0)).state_dict())
    for model in models:
        assert_close(model(X), Catte(2, xi=3.0)(X))


@pytest.mark.parametrize("is_old", [False, True])
def test_a_stored_blur_keeps_its_result(is_old, tmp_path):
    """The shipped weights cut their blur off at the stencil of its start, as version 1 did."""
    model = torchpde.pretrained("coupled-pde")
    if not is_old:
        raw, model.xi = model.xi.raw, model.xi.source
        model.xi.raw = raw
        assert not torch.allclose(model(X), torchpde.pretrained("coupled-pde")(X), atol=1e-4)
    model.save(tmp_path / "model")
    loaded = torchpde.pretrained("coupled-pde")
    loaded.xi = loaded.xi.source
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, torchpde.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_close(other(X), model(X))


@pytest.mark.parametrize("strict", [False, True])
def test_export_takes_the_present_time_and_width(strict):
    if strict and torch.__version__ < "2.14":
        pytest.skip("torch 2.9 takes no dict on a module's class")
    for model in (copy.deepcopy(grown(Heat, "time", 4.0)), grown(to=1.5, steps=1)):
        assert_close(torch.export.export(model, (X,), strict=strict).module()(X), model(X))


def test_function_transforms_take_the_width_that_they_are_given():
    def call(raw):
        return torch.func.functional_call(grown(to=0.5, steps=1), {"xi.raw": raw}, X)

    assert_close(torch.vmap(call)(torch.tensor([0, math.log(4)]))[1], Catte(1, xi=2.0)(X))


def test_a_device_is_read_again_only_after_its_weight_may_have_changed(monkeypatch):
    part, reads = grown().xi, []
    monkeypatch.setattr(nn.Parameter, "is_cpu", False, raising=False)
    monkeypatch.setattr(type(part), "largest_at", lambda *_: reads.append(1) or 3.0)

    def call(is_training):
        readings.begin_call(part, is_training)
        assert part.width() == part.width() == 3
        return len(reads)

    assert [call(is_training) for is_training in (0, 0, 1, 1, 0, 0)] == [1, 1, 1, 2, 3, 3]
    part.raw.detach().add_(1)
    assert call(False) == 4


def test_steps_follow_a_time_that_is_a_parameter():
    model = PeronaMalik(time=nn.Parameter(torch.tensor(1.0)))
    model.time.value.data.fill_(30)
    assert model.steps == PeronaMalik(time=30).steps == len(list(model.trajectory(X)))


@pytest.mark.parametrize("is_curve", [False, True])
def test_a_pruned_model_follows_its_weights_and_trains(is_curve):
    model = PeronaMalik(3, diffusivity=Curve()) if is_curve else torchpde.LearnedDiffusion(1)
    part, name = (model.diffusivity, "raw") if is_curve else (model.grey[0].spread, "weight")
    prune.l1_unstructured(part, name, 0.3)
    weight = getattr(part, f"{name}_orig")
    for _ in range(2):
        weight.data.add_(0.2)
        (result := model(X, 0.1)).square().sum().backward()
    assert weight.grad.any()
    prune.remove(part, name)
    assert_close(result, model(X, 0.1))


def test_torch_fx_keeps_a_layer_as_one_node():
    class Guided(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = PeronaMalik(2, k=Learn(20.0))

        def forward(self, x):
            return self.layer(x.relu(), guide=2 * x, lam=0.1)

    net = Guided()
    traced = torch.fx.symbolic_trace(net)
    assert [node.target for node in traced.graph.nodes if node.op == "call_module"] == ["layer"]
    assert_close(traced(X), net(X))


class Gated(Diffusion):
    fusable = False

    def __init__(self, **options):
        super().__init__(5, 0.1, **options)
        self.net = nn.Sequential(
            nn.utils.parametrizations.spectral_norm(nn.Conv2d(1, 4, 3, padding=1)),
            *[nn.BatchNorm2d(4), nn.Conv2d(4, 1, 1)],
        )

    def rate(self, u, f, *, net):
        return net(u).sigmoid() * self.grid.laplacian(u)


def test_recomputed_steps_meet_the_model_as_it_was_and_leave_it_as_it_is():
    stored = Gated(recompute=False)
    recomputed = copy.deepcopy(stored)
    recomputed.recompute, gradients = True, []
    for model in (stored, recomputed):
        weights = {name: (2 * w).detach().requires_grad_() for name, w in model.named_parameters()}
        loss = torch.func.functional_call(model, weights, X).square().sum()
        model.eval()
        loss.backward(retain_graph=True)
        gradients.append(torch.autograd.grad(loss, list(weights.values())))
    assert_close(*gradients)
    assert_close(recomputed.state_dict(), stored.state_dict())
    assert recomputed.net[1].num_batches_tracked == 5 and not recomputed.net.training


def test_a_subclass_may_replace_a_rate_by_one_that_needs_less():
    class Linear(PeronaMalik):
        def rate(self, u, f):
            return self.grid.laplacian(u)

    assert_close(Linear(3, 0.1)(X), Heat(3, 0.1)(X))
    with pytest.raises(TypeError, match="unexpected keyword argument 'kk'"):
        Linear(kk=3)


def test_shipped_weights_take_a_data_range():
    model = torchpde.pretrained("dlhpde", data_range=255, backend="slices")
    assert_close(model(255 * X, 25) / 255, torchpde.pretrained("dlhpde")(X, 25 / 255))


def test_a_buffer_of_the_users_is_saved_and_loaded(tmp_path):
    model = PeronaMalik()
    model.register_buffer("mean", torch.arange(3))
    model.save(tmp_path / "model")
    assert_close(torchpde.load(tmp_path / "model").state_dict(), model.state_dict())


@pytest.mark.slow
def test_mypy_knows_the_result_and_the_coefficients(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import typing, torch, torchpde\n"
        "model = torchpde.PeronaMalik()\n"
        "typing.assert_type(model(torch.rand(4, 4), 0.1), torch.Tensor)\n"
        "print(model.k.value)\n"
        "model.k = 30\n"
    )
    subprocess.run([sys.executable, "-m", "mypy", "--follow-imports=silent", script], check=True)
