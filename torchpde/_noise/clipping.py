"""Gaussian noise that was cut off at black and white."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchpde._noise.interpolation import interpolate
from torchpde._noise.neighbours import extremes

# A limit this many deviations away cuts nothing off.
_OUT_OF_REACH = 8
# From this many deviations on, the bias is below 1e-5 of one.
_UNBIASED, _KNOTS = 4, 512
# The limits come from a sample. What lies this many deviations beyond them was never clipped.
_BEYOND = 2
_IN_CACHE = 2**16


def find_limits(patches: Tensor, sigma: float, device: str = "cpu") -> tuple[float, float] | None:
    """Return the values at which white noise of `sigma` was cut off, if it was.

    Masks and photon counts pile up at an extreme too. But only under clipping does the share of a
    patch that lies there foretell the patch's mean.
    """
    low, high = extremes(patches)
    if high - low < 3 * sigma:
        return None
    patches = patches.to(device)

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
    seen, true = _bias_table((high - low) / sigma)
    if means.is_cpu:
        return _invert_where_near(means, sigma, low, high, seen, true)
    distances = torch.minimum(means - low, high - means) / sigma
    inwards = sigma * interpolate(distances, seen, true)
    values = torch.where(means < (low + high) / 2, low + inwards, high - inwards)
    return values.where((distances < seen[-1]) & (distances > -_BEYOND), means)


def _invert_where_near(
    means: Tensor, sigma: float, low: float, high: float, *tables: np.ndarray
) -> Tensor:
    """A CPU gains by parts that stay in its cache, and by picking out the few near a limit."""
    values = means.numpy().copy()
    seen, true = (sigma * table for table in tables)
    nearest, furthest, step = float(seen[0]), float(seen[-1]), float(seen[1] - seen[0])
    # How far a mean moves inwards: a line before the knots, between each two, and beyond them.
    between = np.diff(true - seen) / step
    slopes = np.array([-1, *between, 0], values.dtype)
    starts = np.array([0, *((true - seen)[:-1] - between * seen[:-1]), 0], values.dtype)
    for part in np.array_split(values.reshape(-1), values.size // _IN_CACHE + 1):
        distances = np.minimum(part - low, high - part)
        was_clipped, is_near = distances > -_BEYOND * sigma, distances < furthest
        takes_all = was_clipped.all() and np.count_nonzero(is_near) > part.size / 4
        near = slice(None) if takes_all else np.flatnonzero(was_clipped & is_near)
        distances = distances[near]
        lines = ((distances - (nearest - step)) / step).astype(np.intp)
        moves = starts.take(lines, mode="clip") + slopes.take(lines, mode="clip") * distances
        part[near] += np.sign((low + high) / 2 - part[near]) * moves
    return torch.from_numpy(values)


@functools.lru_cache(16)
def _bias_table(span: float) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced means near one limit, and their true values, in deviations from that limit."""
    true = torch.from_numpy(np.linspace(0, min(span / 2, _UNBIASED), 4 * _KNOTS))
    means = (_mean_above_zero(true) - _mean_above_zero(true - span)).numpy()
    seen = np.linspace(means[0], means[-1], _KNOTS)
    return seen, np.interp(seen, means, true.numpy())


def _mean_above_zero(z: Tensor) -> Tensor:
    """The mean of max(z + n, 0), for a standard normal n."""
    return z * ndtr(z) + torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
