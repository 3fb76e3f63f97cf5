"""What a pixel's neighbours say about it: local means, fillings for holes, and flat areas."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._numerics.stencils import mirrored_indices
from torchpde._util.tensors import is_readable

_FLAT_CORE, _FLAT_RIM = 2, 3
#: How far `flat_areas` looks, in pixels.
FLAT_REACH = 2 * _FLAT_CORE + _FLAT_RIM


def extremes(values: Tensor) -> tuple[float, float]:
    """Return the lowest and the highest value that is not NaN."""
    low, high = (float(end.reduce(values.numpy(), None)) for end in (np.fmin, np.fmax))
    return (math.inf, -math.inf) if math.isnan(low) else (low, high)


def lower_median(values: Tensor) -> float:
    """Return the median of what is not NaN, or 0. NumPy selects ten times as fast as torch."""
    if not values.is_cpu:
        return float(values.nanmedian().nan_to_num())
    array = values.numpy().ravel()
    count = array.size - np.count_nonzero(np.isnan(array))
    return float(np.partition(array, (count - 1) // 2)[(count - 1) // 2]) if count else 0.0


def distinct_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the finite values in order, with their counts. `np.unique` loads `numpy.ma`."""
    ordered = np.sort(values, None)
    ordered = ordered[np.isfinite(ordered)]
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]])[: ordered.size])
    return ordered[starts], np.diff(starts, append=ordered.size)


def binomial_blur(x: Tensor, spatial_dims: int, radius: int = 1) -> Tensor:
    """Return the binomial blur over the last axes, with zeros outside the image."""
    for axis in [*range(-spatial_dims, 0)] * radius:
        inner = x.shape[axis] - 1
        total = x / 2
        total.narrow(axis, 1, inner).add_(x.narrow(axis, 0, inner), alpha=0.25)
        total.narrow(axis, 0, inner).add_(x.narrow(axis, 1, inner), alpha=0.25)
        x = total
    return x


def local_mean(x: Tensor, spatial_dims: int, radius: int) -> Tensor:
    """Return the binomial mean of the pixels within `radius`."""
    inside = x.new_ones(x.shape[-spatial_dims:])
    return binomial_blur(x, spatial_dims, radius) / binomial_blur(inside, spatial_dims, radius)


def box_mean(x: Tensor, spatial_dims: int, radius: int) -> Tensor:
    """Return the even mean of the pixels within `radius`. Mirrored borders keep the total."""
    axes, width = tuple(range(-spatial_dims, 0)), 2 * radius + 1
    if x.is_cpu:
        from scipy.ndimage import uniform_filter

        return torch.from_numpy(uniform_filter(x.numpy(), width, mode="reflect", axes=axes))
    for axis in axes:
        mirrored = x.index_select(axis, mirrored_indices(x.shape[axis], radius, radius, x.device))
        x = mirrored.unfold(axis, width, 1).mean(-1)
    return x


def fill_holes(x: Tensor, missing: Tensor, spatial_dims: int, depth: int, rest: float) -> Tensor:
    """Fill holes from their rims, `depth` pixels deep, and what remains with `rest`."""
    x = x.masked_fill(missing, 0)
    for _ in range(depth):
        if is_readable(missing) and not missing.any():
            break
        known = binomial_blur((~missing).to(x.dtype), spatial_dims)
        reached = missing & (known > 0)
        x = torch.where(reached, binomial_blur(x, spatial_dims) / known, x)
        missing = missing & ~reached
    return x.masked_fill(missing, rest)


def flat_areas(x: Tensor, spatial_dims: int) -> Tensor:
    """Mark the areas of a batch that have one colour, such as padding or a masked background.

    Noise leaves no such area, so there is none in them to remove.
    """
    # The same lines serve arrays, which a CPU compares several times as fast as tensors.
    library: Any = np if x.is_cpu else torch
    axes, values = range(-spatial_dims, 0), x.numpy() if x.is_cpu else x
    equal = [(a == b).all(1)[:, None] for a, b in (_pairs(values, axis) for axis in axes)]
    marked = library.ones_like(values[:, :1], dtype=bool)
    for axis, same in zip(axes, equal, strict=True):
        for side in _pairs(marked, axis):
            side &= same
    for axis in [*axes] * (_FLAT_CORE - 1):
        both = library.logical_and(*_pairs(marked, axis))
        for side in _pairs(marked, axis):
            side &= both
    for _ in range(0 if x.is_cpu and not marked.any() else _FLAT_CORE + _FLAT_RIM):
        joined = [
            library.logical_or(*_pairs(marked, axis)) & same
            for axis, same in zip(axes, equal, strict=True)
        ]
        for axis, reached in zip(axes, joined, strict=True):
            for side in _pairs(marked, axis):
                side |= reached
    return torch.from_numpy(marked) if x.is_cpu else marked


def _pairs(x: Any, axis: int) -> tuple[Any, Any]:
    """Return views of the first and of the second pixel of all neighbours along an axis."""
    before = (slice(None),) * (x.ndim + axis)
    return x[(*before, slice(-1))], x[(*before, slice(1, None))]
