"""Gaussian noise that was cut off at black and white."""

import math

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchpde._noise.neighbours import extremes

# A limit this many deviations away cuts nothing off.
_OUT_OF_REACH = 8


def limits(patches: Tensor, sigma: float) -> tuple[float, float] | None:
    """Return the values at which white noise of `sigma` was cut off, if it was.

    Masks and photon counts pile up at an extreme too. But only under clipping does the share of a
    patch that lies there foretell the patch's mean.
    """
    low, high = extremes(patches)
    if high - low < 3 * sigma:
        return None

    def is_limit(extreme: float) -> bool:
        distances = (patches - extreme).abs().flatten(2) / sigma
        shares = (distances == 0).float().mean(2)
        piled = (shares > 0.04) & (shares < 0.65)
        if piled.sum() < 3:
            return False
        distances, z = distances[piled], -ndtri(shares[piled])
        means = distances.mean(1) / _mean_above_zero(z)
        near = (distances < 0.75).float().mean() - shares[piled].mean()
        expected_near = (ndtr(0.75 - z) - ndtr(-z)).mean()
        return bool(0.75 < means.quantile(0.3) < 1.25 and near > 0.5 * expected_near)

    below, above = (0 if is_limit(end) else _OUT_OF_REACH * sigma for end in (low, high))
    return None if below and above else (low - below, high + above)


def invert_clipping(means: Tensor, sigma: float, low: float, high: float) -> Tensor:
    """Return the values whose noisy, clipped versions have these means.

    A denoiser finds the mean, which clipping has pulled away from black and white.
    """
    inside = means.clamp(low, high)
    values = inside
    # Newton's method; the slope is at least a half, and the curve nearly straight.
    for _ in range(3):
        above, below = (values - low) / sigma, (values - high) / sigma
        expected = low + sigma * (_mean_above_zero(above) - _mean_above_zero(below))
        values = (values + (inside - expected) / (ndtr(above) - ndtr(below))).clamp(low, high)
    # The limits come from a sample, and what lies well beyond them was never clipped.
    return torch.where((means - inside).abs() > 2 * sigma, means, values)


def _mean_above_zero(z: Tensor) -> Tensor:
    """The mean of max(z + n, 0), for a standard normal n."""
    return z * ndtr(z) + torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
