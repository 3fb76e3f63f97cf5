"""Coefficients, weight functions, units, and what bad arguments are told."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.models.catalogue import picture
from torchpde import (
    DLHPDE,
    AdaptiveThreshold,
    Curve,
    Diffusion,
    Fusion,
    Heat,
    Learn,
    PeronaMalik,
    Predict,
    TotalVariation,
)
from torchpde._model.binding.tiles import halo
from torchpde._model.copies import adapted


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Heat()(torch.zeros(4, 4, dtype=torch.uint8)), TypeError, "x / 255"),
        (lambda: Heat()(np.zeros((4, 4))), TypeError, "torchpde.denoise"),
        (lambda: Heat()(torch.zeros(4)), ValueError, r"\(H, W\)"),
        (lambda: Heat()(torch.zeros(1, 1, 4, 4, 4)), ValueError, "spatial_dims=3"),
        (lambda: Heat()(torch.zeros(0, 4)), ValueError, "no pixels"),
        (lambda: Heat()(torch.zeros(4, 4), sigma=-1), ValueError, "not negative"),
        (lambda: Heat()(torch.zeros(4, 4), sigma=math.nan), ValueError, "finite"),
        (lambda: Heat()(torch.zeros(3, 1, 4, 4), [0.1, 0.2]), ValueError, "one value per image"),
        (lambda: PeronaMalik(k=-1), ValueError, "k must be positive"),
        (lambda: PeronaMalik(k=math.nan), ValueError, "k must be finite"),
        (lambda: PeronaMalik(k=Learn(0)), ValueError, "k must be positive"),
        (lambda: PeronaMalik(k=torch.tensor([1.0, -2.0])), ValueError, "k must be positive"),
        (lambda: PeronaMalik(k="big"), TypeError, "k must be a number"),
        (lambda: PeronaMalik(k=torch.nn.Conv2d(1, 1, 1)), TypeError, "Predict"),
        (lambda: PeronaMalik(lam=-0.1), ValueError, "lam must not be negative"),
        (lambda: PeronaMalik(kappa=3), TypeError, "kappa"),
        (lambda: PeronaMalik(dt=0.26), ValueError, "limit is 0.25"),
        (lambda: Heat(dt=Learn(0.2), spatial_dims=3), ValueError, "1/6"),
        (lambda: Heat(steps=2.5), TypeError, "whole number"),
        (lambda: Heat(backend="fast"), ValueError, "'fused'"),
        (lambda: Heat(spacing=(1, 1, 3)), ValueError, "spatial_dims=2"),
        (lambda: Heat(spacing=(1, 0)), ValueError, "spacing must be positive"),
        (lambda: Heat(data_range=0), ValueError, "data_range must be positive"),
        (lambda: PeronaMalik(diffusivity="tukey"), ValueError, "'exponential'"),
        (lambda: PeronaMalik(diffusivity=3), TypeError, "Curve"),
        (lambda: Learn(1.0, per_channel=True), ValueError, "per_channel=3"),
        (lambda: Heat(3, Learn([0.1, 0.2], per_step=True)), ValueError, "2 values of dt for 3"),
        (lambda: Heat(dt=Learn(0.1, per_channel=3))(torch.zeros(2, 4, 4)), ValueError, "has 2"),
        (lambda: setattr(PeronaMalik(), "dt", 1), ValueError, "unstable"),
    ],
)
def test_bad_input_is_told_what_to_do(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_mistaken_units_are_warned_of_at_the_callers_line():
    with pytest.warns(UserWarning, match="k=25.5") as caught:
        PeronaMalik(k=0.1)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="data_range=255"):
        PeronaMalik()(255 * picture(8, 8))
    with warnings.catch_warnings(action="error"):
        PeronaMalik(data_range=255)(255 * picture(8, 8))
        PeronaMalik()(3 * torch.randn(2, 64, 8, 8))


def test_sigma_rescales_the_noise_to_the_reference():
    x = picture(8, 8, dtype=torch.float64)
    expected = PeronaMalik(k=30)(x)
    assert_close(PeronaMalik(k=15, reference_sigma=10)(x, sigma=20 / 255), expected)


def test_heat_scales_its_time_and_stays_stable():
    x = picture(8, 8, dtype=torch.float64)
    assert_close(Heat(dt=0.05, reference_sigma=10)(x, 20 / 255), Heat(dt=0.1)(x))
    with pytest.warns(UserWarning, match="stable limit"):
        assert_close(Heat(dt=0.2, reference_sigma=10)(x, 20 / 255), Heat(dt=0.25)(x))


def test_spacing_in_metres_and_millimetres_is_one():
    x = picture(4, 5, 6, dtype=torch.float64)
    metres, millimetres = (
        TotalVariation(3, spatial_dims=3, spacing=(3 * unit, unit / 2, unit / 2))(x)
        for unit in (1e-3, 1)
    )
    assert_close(metres, millimetres)


def test_a_tensor_is_one_value_per_image_and_passes_gradients():
    x, k = picture(3, 3, 6, 6), torch.tensor([5.0, 20.0, 80.0], requires_grad=True)
    u = PeronaMalik(k=2 * k)(x)
    assert_close(u[1], PeronaMalik(k=40)(x[1]))
    assert torch.autograd.grad(u.std(), k)[0].ne(0).all()


def test_values_per_step_act_in_their_step():
    x, ks = picture(6, 6), [50.0, 5.0]
    both = PeronaMalik(2, k=Learn(ks, per_step=True), lam=0)
    assert_close(both(x), PeronaMalik(1, k=ks[1], lam=0)(PeronaMalik(1, k=ks[0], lam=0)(x)))


def trained(model, target, x):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(60):
        optimiser.zero_grad()
        (model(x) - target).square().sum().backward()
        optimiser.step()
    return model


def test_a_learned_dt_leaves_its_limit_but_never_passes_it():
    x = picture(8, 8)
    assert float(trained(Heat(1, Learn(0.25)), Heat(1, 0.1)(x), x).dt) == pytest.approx(0.1, 0.1)
    beyond = x + 4 * (Heat(1, 0.25)(x) - x)
    assert 0.2 < float(trained(Heat(1, Learn(0.1)), beyond, x).dt) <= 0.25


def test_a_coefficient_that_starts_at_zero_learns():
    x = picture(8, 8)
    model = trained(Heat(5, 0.2, Learn(0.0)), Heat(5, 0.2, 0.02)(x), x)
    assert float(model.lam) == pytest.approx(0.02, rel=0.2)


def test_a_state_dict_carries_the_start_of_a_learned_value():
    model = PeronaMalik(k=Learn(7.0))
    model.load_state_dict(PeronaMalik(k=Learn(30.0)).state_dict())
    assert float(model.k) == 30


def test_repr_shows_the_current_values():
    model = DLHPDE(steps=2, k=Learn(2.0), alpha=Learn(0.08, per_step=True), data_range=255)
    with torch.no_grad():
        model.k.raw += math.log(2)
    for part in ("DLHPDE(steps=2, ", "k=Learn(4)", "alpha=Learn([0.08, 0.08])", "data_range=255"):
        assert part in repr(model)


@pytest.mark.parametrize("start", ["rational", "exponential", "charbonnier", "sine"])
def test_a_curve_starts_as_the_classic_and_stays_in_range(start):
    curve, z = Curve(start=start), torch.cat([torch.zeros(1), torch.logspace(-4, 9, 200)])
    torch.testing.assert_close(curve(z), curve.classic(z), rtol=3e-7, atol=0)
    with torch.no_grad():
        curve.raw.normal_(std=2)
    assert not torch.allclose(curve(z), curve.classic(z))
    assert curve(z).min() >= 0 and curve(z).max() <= 1 + 1e-5


def test_tol_freezes_an_image_after_the_step_that_met_it():
    x = picture(8, 8, dtype=torch.float64)
    images = [x, *Heat(30, 0.2).trajectory(x)]
    changes = [(b - a).square().sum() / a.square().sum() for a, b in zip(images, images[1:])]  # noqa: B905, RUF007
    last = next(n for n, change in enumerate(changes) if change <= 1e-4)
    assert 0 < last < 29
    assert_close(Heat(30, 0.2, tol=1e-4)(x), images[last + 1])


@pytest.mark.parametrize("rows", [32, 1100])
def test_adaptive_threshold_decides_per_image_from_the_noise(rows):
    x = 0.5 + torch.randn(2, 1, rows, 32) * torch.tensor([16 / 255, 24 / 255]).view(2, 1, 1, 1)
    u = AdaptiveThreshold(2, noise_threshold=20)(x)
    for image, hard in enumerate((False, True)):
        assert_close(u[image], AdaptiveThreshold(2, hard=hard)(x[image]), atol=1e-7, rtol=0)
        assert not torch.allclose(u[image], AdaptiveThreshold(2, hard=not hard)(x[image]))


def test_the_papers_tiny_eps_and_a_long_decay_stay_finite():
    x = picture(12, 12).round().requires_grad_()
    assert TotalVariation(5, eps=1e-11)(x).isfinite().all()
    u = Fusion(steps=40, decay=30, k=Learn(30.0))(x)
    assert u.isfinite().all() and torch.autograd.grad(u.std(), x)[0].isfinite().all()


def test_shared_edges_change_nothing_when_channels_are_equal():
    grey = picture(1, 8, 8, dtype=torch.float64)
    colour = picture(3, 8, 8, dtype=torch.float64)
    for kind in (PeronaMalik, TotalVariation, Fusion, DLHPDE):
        shared = kind(3, shared_edges=True)
        assert_close(shared(grey.expand(3, 8, 8))[:1], kind(3)(grey))
        assert not torch.allclose(shared(colour), kind(3)(colour))


def test_a_model_adapted_to_volumes_keeps_its_share_of_the_limit():
    for dt in (0.2, Learn(0.2)):
        assert float(adapted(Heat(dt=dt), spatial_dims=3).dt) == pytest.approx(0.2 * 4 / 6)


def test_the_halo_is_the_reach_of_all_steps():
    assert halo(PeronaMalik(steps=7)) == 7
    with pytest.raises(ValueError, match="a network predicts k"):
        halo(PeronaMalik(k=Predict(torch.nn.Identity())))


class Wave(NamedTuple):
    u: torch.Tensor
    speed: torch.Tensor


class Telegraph(Diffusion):
    def initial(self, f):
        return Wave(f, torch.zeros_like(f))

    def step(self, state, f, *, dt, drag):
        speed = state.speed + dt * (self.grid.laplacian(state.u) - drag * state.speed)
        return Wave(state.u + dt * speed, speed)


@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_a_users_model_with_two_fields(backend):
    # With dt·drag = 1 the speed forgets its past, which leaves heat steps of dt².
    x = picture(7, 8, dtype=torch.float64)
    assert_close(Telegraph(5, 0.4, drag=2.5, backend=backend)(x), Heat(5, 0.16)(x))
