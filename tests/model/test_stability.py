"""Settings that explode get a warning, whose cure works, or a shorter step if they are learned."""

import re
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchpde
from tests.models.catalogue import every_model, picture
from torchpde import Heat, Learn, PeronaMalik, Predict
from torchpde._model import bind_call
from torchpde.models._pretrained import shipped_names


def largest_gradient(model):
    """On an image with flat padding."""
    x = F.pad(picture(1, 1, 8, 8), [20] * 4).requires_grad_()
    model.backend = "slices"
    model(x).backward(torch.randn_like(x))
    return x.grad.abs().max()


@pytest.mark.parametrize(
    ("name", "dt"),
    [
        *[("TotalVariation", 1.3), ("IsotropicTV", 0.35), ("Fusion", 0.35), ("DLHPDE", 0.7)],
        *[("AdaptiveThreshold", 0.4), ("ZhangWangJiao", 0.16), ("YouKaveh", 0.045)],
        *[("GuoYinLiu", 0.25), ("ModifiedPM", 0.25), ("DirectionalPM", 0.8)],
    ],
)
def test_exploding_gradients_are_announced_with_a_cure(name, dt):
    kind = getattr(torchpde, name)
    with pytest.warns(UserWarning, match=f"dt={dt}.*{name}") as caught:
        assert not largest_gradient(kind(30, dt)) < 1e3
    advised = float(re.search(r"steps of dt=(\S+)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        assert largest_gradient(kind(30, advised)) < 1e3


@every_model
@pytest.mark.filterwarnings("error")
def test_defaults_are_quiet(kind):
    assert largest_gradient(kind()) < 1e3
    if kind.supports_volumes and kind.fusable:
        bind_call(kind(spatial_dims=3), picture(4, 4, 4).requires_grad_(), None)


@pytest.mark.parametrize("name", shipped_names())
@pytest.mark.filterwarnings("error")
def test_shipped_weights_are_quiet_although_some_of_their_steps_are_long(name):
    model = torchpde.pretrained(name)
    assert model(picture(*[8] * model.spatial_dims)).requires_grad


def test_a_pull_that_makes_the_step_unstable_is_named_once():
    model = Heat(100, 0.25, 0.5)
    with pytest.warns(UserWarning, match="unstable.*dt=0.235 or less, or a smaller lam"):
        assert model(picture(8, 8)).abs().max() > 2
    with warnings.catch_warnings(action="error"):
        model(picture(8, 8))
        PeronaMalik(15, 0.25, lam=0.02)(picture(8, 8))


def sparse(value):
    values = torch.zeros(16, 16)
    values[::4, ::4] = value
    return values


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "coefficient"),
    [
        *[(name, "lam") for name in ("Heat", "PeronaMalik", "TotalVariation", "IsotropicTV")],
        *[(name, "lam") for name in ("Fusion", "AdaptiveThreshold", "ZhangWangJiao", "GuoYinLiu")],
        *[("CoupledPDE", "lam"), ("SunYangSun", "lam"), ("ZhangWangJiao", "h")],
        *[("CoherenceEnhancing", "alpha"), ("ModifiedPM", "alpha"), ("IsotropicTV", "dt")],
    ],
)
def test_no_learned_value_makes_a_step_explode(name, coefficient):
    values = torch.stack([torch.full((16, 16), 12.0), torch.full((16, 16), 1e5), sparse(300)])
    values = (values[:, None] + 0.01).requires_grad_()
    model = getattr(torchpde, name)(backend="slices")
    result = model(picture(3, 1, 16, 16), **{coefficient: values})
    result.square().sum().backward()
    assert result.abs().max() < 3 and values.grad.isfinite().all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["slices", "fused"])
def test_a_learned_or_predicted_pull_is_stable_at_the_longest_step(backend):
    network, x = nn.Conv2d(1, 1, 1), picture(1, 1, 8, 8)
    nn.init.constant_(network.weight, 10)
    for lam in (Learn(0.5), Learn(30.0, per_step=True), Predict(network, 0.5)):
        assert Heat(100, 0.25, lam, backend=backend)(x).abs().max() < 1


def test_a_shortened_step_has_the_same_steady_state():
    x, lam = picture(16, 16, dtype=torch.float64), sparse(20.0).double()
    steady = Heat(3000, 0.25, backend="slices")(x, lam=lam)
    assert (Heat().grid.laplacian(steady[None, None]) - lam * (steady - x)).abs().max() < 1e-3


def test_stable_learned_steps_keep_every_bit_also_beside_unstable_ones():
    x = picture(2, 1, 8, 8)
    result = PeronaMalik(backend="slices")(x, lam=torch.tensor([2.0, 50.0]))
    assert torch.equal(result[:1], PeronaMalik(lam=2.0, backend="slices")(x[:1]))


def test_a_parameter_that_training_takes_past_the_stable_limit_stays_at_it():
    model, x = torchpde.Catte(dt=nn.Parameter(torch.tensor(0.2))), picture(8, 8)
    model.dt.value.data.fill_(3)
    torch.testing.assert_close(model(x), torchpde.Catte(dt=0.25)(x))


@pytest.mark.parametrize("logit", [-40, -200])
@pytest.mark.parametrize("name", ["PeronaMalik", "NitzbergShiota", "DLHPDE", "EdgeEnhancing"])
def test_a_map_that_closes_an_edge_keeps_finite_gradients(name, logit):
    logits = sparse(logit).requires_grad_()
    getattr(torchpde, name)(2)(picture(16, 16), k=F.softplus(logits)).square().sum().backward()
    assert logits.grad.isfinite().all()


def test_a_stiffness_that_takes_only_numbers_still_warns():
    class Plain(Heat):
        def step_stiffness(self, values):
            return [torchpde.Stiffness(8 + max(values["lam"], 0))]

    with pytest.warns(UserWarning, match="unstable"):
        Plain(50)(picture(8, 8), lam=torch.full((8, 8), 60.0))
