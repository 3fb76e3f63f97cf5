"""Light over several decades, whose noise grows with it, as in linear HDR data.

No patch of such an image has one level, and no model can serve its shadows and its highlights at
once. So it is measured, and denoised, after a logarithm.
"""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._noise.channel_noise import WideRangeNoise
from torchpde._noise.level_function import NoiseLevelFunction
from torchpde._noise.reading import Reading

# Bright patches have so many times the light of the dark ones, at least and for certain.
_WIDE, _VERY_WIDE = 10, 100
# The finest detail grows with the light to this power at least. Photons have 0.5, and speckle 1.
_GROWTH = 0.65
# The logarithm of a stronger speckle has so long a tail that it pays only over a very wide range.
_MILD = 0.3
_CELL = 3


def logarithm_for(patches: Tensor, zero: float, spread: float = 0.0) -> WideRangeNoise | None:
    """Return the transform that suits a channel's patches, if their light has so wide a range."""
    if len(patches) < 8:
        return None
    light = patches[:, 0].double() - zero
    found = _logarithm(light, zero, spread, 0.25, _WIDE)
    if found or not spread:
        return found
    # Once it is known for speckle, shadows count that are too few or too small to darken a patch.
    cells = light.unfold(1, _CELL, 2).unfold(2, _CELL, 2).flatten(0, 2)
    return _logarithm(cells, zero, spread, 0.01, _VERY_WIDE)


def _logarithm(
    light: Tensor, zero: float, spread: float, dark_share: float, ratio: float
) -> WideRangeNoise | None:
    means = light.mean((1, 2)).abs()
    dark, bright = means <= means.quantile(dark_share), means > ratio * means.quantile(dark_share)
    if not bright.any():
        return None
    fine = light.diff(dim=1).diff(dim=2).abs().flatten(1).median(1).values
    (dim, quiet), (lit, loud) = (
        (float(means[group].median()), float(fine[group].median())) for group in (dark, bright)
    )
    if not (quiet and lit > _WIDE * quiet and loud / quiet > (lit / max(dim, quiet)) ** _GROWTH):
        return None
    if spread > _MILD and means.max() < _VERY_WIDE * means.min():
        return None
    knee = _knee(light, fine, means <= means.quantile(0.4 * dark_share), bright)
    unit = 1 / math.asinh(float(light.abs().max()) / knee)
    sigma = spread * math.sqrt(light.square().mean())
    return WideRangeNoise(sigma, spread, zero, knee, unit, knots=(0, 1), spreads=(spread, spread))


def fit(reading: Reading, zero: float, device: str) -> tuple[WideRangeNoise, Reading] | None:
    """Return such noise, with its reading after the logarithm, if that makes it the most even."""
    if not (transform := logarithm_for(reading.patches, zero)):
        return None
    values = transform.stabilise(reading.windows.values)
    logarithmic = Reading.of(replace(reading.windows, values=values), device)
    nlf = logarithmic.nlf
    if nlf.sigma == 0 or not _is_more_even_than_a_root(nlf, transform.unit):
        return None
    spreads, spread = nlf.deviations / transform.unit, nlf.sigma / transform.unit
    if not logarithm_for(reading.patches, zero, spread):
        return None
    noise = replace(
        transform, spread=spread, knots=tuple(nlf.knots.tolist()), spreads=tuple(spreads.tolist())
    )
    sigma = noise.deviation_at(reading.patches.double()).square().mean().sqrt()
    return replace(noise, sigma=float(sigma)), logarithmic


def _knee(light: Tensor, fine: Tensor, darkest: Tensor, bright: Tensor) -> float:
    """The light below which a floor of noise rules, or else one below all of it."""
    around = F.avg_pool2d(light.abs(), 2, 1).clamp(min=1e-300)
    shares = (light.diff(dim=1).diff(dim=2).abs() / around).flatten(1).median(1).values
    usual, darkest = shares[bright].quantile(0.3), darkest & (fine > 0)
    if darkest.any() and usual > 0 and shares[darkest].min() > 2 * usual:
        return float(fine[darkest].quantile(0.25) / usual)
    # Values that a floor has taken below zero must not lie decades apart from their neighbours.
    least = float(light.abs()[light != 0].min())
    return max(0.3 * least, -float(light.min()))


def _is_more_even_than_a_root(nlf: NoiseLevelFunction, unit: float) -> bool:
    """A square root would leave deviations that are larger by the root of the light."""

    def unevenness(logarithms: Tensor) -> float:
        return nlf.mean((logarithms - nlf.mean(logarithms)) ** 2)

    levels = nlf.deviations.clamp(min=1e-3 * nlf.sigma).log()
    return unevenness(levels) < unevenness(levels + torch.cosh(nlf.knots / unit).log() / 2)
