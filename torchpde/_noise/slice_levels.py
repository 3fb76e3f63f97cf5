"""A level that jumps from slice to slice, as after flicker, or a gain for each slice.

No smooth map follows it, and the quietest slices would vouch for all. The finest detail ranks the
slices, but may be picture. So the network reads each group of like slices by itself.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._noise.interpolation import interpolate
from torchpde._noise.level_function import NoiseLevelFunction, placed_patches
from torchpde._noise.sampling import Sample, Windows

_BLOCK, _FEWEST_BLOCKS = 8, 4
# These are in logarithms of a level. A jump counts from this size, and so many standard errors.
_JUMP, _SIGNIFICANCE = 0.2, 5
# The slices of a group lie within this much of each other, unless there would be too many groups.
_LIKE, _MOST_GROUPS = 0.3, 8
# The first reading stands if it is this close to that of every group, beside their uncertainty.
_CLOSE = 0.2
# It also gives way to one with this share of its scatter, but to none with so much more doubt.
_CLOSER, _LEEWAY = 0.85, 0.05
# A slice with less than this share of the typical level tells little of the noise's kind.
_QUIET = 0.25
# From the mean absolute deviation of Gaussian values to the error of their median, times √count.
_TO_ERROR = math.pi / 2

ReadPatches = Callable[[Tensor, Tensor], NoiseLevelFunction]


def jumping_axis(taken: np.ndarray) -> int | None:
    """Return the axis of a (C, ...) volume along which the level jumps at most slices, if any."""
    sizes = []
    with np.errstate(over="ignore"):
        taken = taken.astype(np.float32)
    for axis in range(3):
        sample = Sample(len(taken), taken.shape[1:], axis)
        jumps, errors = _jumps(_roughness(sample.placed(torch.from_numpy(sample.take(taken)))))
        sizes.append(float((jumps.abs() - errors).nanmedian().nan_to_num()) if len(jumps) else 0)
    return sizes.index(max(sizes)) if max(sizes) > _JUMP / 4 else None


def read_by_slice(
    windows: Windows, first: NoiseLevelFunction, read: ReadPatches
) -> NoiseLevelFunction | None:
    """Return the reading with a factor for each slice in its place map, if the first lacks that."""
    if windows.slice_axis is None:
        return None
    axis, roughness = windows.slice_axis, _roughness(windows)
    jumps, errors = _jumps(roughness)
    if not (jumps.abs() > (_SIGNIFICANCE * errors).clamp(min=_JUMP)).any():
        return None
    if len(windows.slices_at(windows.origins).unique()) < windows.slices:
        return None
    # Each place of the plane has its own picture, and perhaps its own level.
    profile = (roughness - roughness.nanmedian(0).values).nanmedian(1).values
    levels, is_missed = torch.full_like(profile, math.nan), False
    for group in _groups(profile):
        factors = (profile - profile[group].mean()).exp()
        patches, positions = _evened_patches(windows, factors.where(group, math.nan))
        if len(patches):
            own = read(patches, positions)
            levels[group] = own.sigma * factors[group]
            expected = _by_slice(first, patches, positions, windows)
            margin = _CLOSE + 2 * own.uncertainty + 2 * errors.nanmedian()
            is_missed |= bool(((levels / expected).log().abs() > margin).any())
    typical = levels.square().nanmean().sqrt()
    if not typical > 0:
        return None
    factors = (levels / typical).nan_to_num(1.0)
    found = read(*_evened_patches(windows, factors.where(factors > _QUIET, math.nan)))
    if found.uncertainty > first.uncertainty + _LEEWAY:
        return None
    found = _with_factors(found, factors, axis)
    # If the brightness jumps too, the first reading may have put the levels down to that.
    everywhere = placed_patches(windows.values, windows.origins, windows.sides)
    is_closer = _scatter(found, *everywhere) < _CLOSER * _scatter(first, *everywhere)
    return found if is_missed or is_closer else None


def _roughness(windows: Windows) -> Tensor:
    """The logarithm of the finest detail, as (slices, blocks). It is NaN where there is none."""
    slices, values = windows.slices, windows.values.float()
    if min(values.shape[2:]) < _BLOCK:
        return torch.empty(slices, 0)
    blocks = _log_or_nan(F.avg_pool2d(_finest(values), _BLOCK - 1, _BLOCK).flatten(1))
    in_plane = windows.origins[:, windows.sides.any(0)]
    columns = torch.from_numpy(np.unique(in_plane.numpy(), return_inverse=True, axis=0)[1].ravel())
    table = blocks.new_full((slices, int(columns.max()) + 1, blocks.shape[1]), math.nan)
    table[windows.slices_at(windows.origins), columns] = blocks
    return table.flatten(1)


def _jumps(roughness: Tensor) -> tuple[Tensor, Tensor]:
    """From each slice to the next, with their standard errors. NaN says that too little is seen."""
    steps = roughness.diff(dim=0)
    if not steps.numel():
        return torch.empty(0), torch.empty(0)
    counts = steps.isfinite().sum(1)
    jumps = steps.nanquantile(0.5, 1).where(counts >= _FEWEST_BLOCKS, math.nan)
    scatter = (steps - jumps[:, None]).abs().nanmean(1)
    return jumps, _TO_ERROR * scatter.clamp(min=scatter.nanmedian()) / counts.sqrt()


def _groups(profile: Tensor) -> Iterator[Tensor]:
    """Mark the slices of each group, from the roughest down."""
    left = profile.isfinite()
    width = max(_LIKE, float(profile[left].max() - profile[left].min()) / _MOST_GROUPS)
    while left.any():
        group = left & (profile >= profile[left].max() - width)
        left = left & ~group
        yield group


def _evened_patches(windows: Windows, factors: Tensor) -> tuple[Tensor, Tensor]:
    """The patches of the slices whose factor is not NaN, with their detail divided by it."""
    chosen = factors[windows.slices_at(windows.origins)].isfinite()
    patches, positions = placed_patches(
        windows.values[chosen], windows.origins[chosen], windows.sides
    )
    own = factors[windows.slices_at(positions)].view(-1, 1, 1, 1)
    means = patches.mean((2, 3), keepdim=True)
    return means + (patches - means) / own, positions


def _by_slice(
    nlf: NoiseLevelFunction, patches: Tensor, positions: Tensor, windows: Windows
) -> Tensor:
    """The deviation that a reading gives each slice, or NaN where there are no patches."""
    variances = nlf.deviations_at(patches.mean((1, 2, 3)), positions).square()
    numbers, count = windows.slices_at(positions), windows.slices
    return (numbers.bincount(variances, count) / numbers.bincount(minlength=count)).sqrt()


def _scatter(nlf: NoiseLevelFunction, patches: Tensor, positions: Tensor) -> Tensor:
    """How much of the patches' finest detail a reading leaves unexplained."""
    expected = nlf.deviations_at(patches.mean((1, 2, 3)), positions)
    misses = _log_or_nan(_finest(patches).mean((1, 2, 3)) / expected)
    return (misses - misses.nanmedian()).abs().nanmean()


def _log_or_nan(sizes: Tensor) -> Tensor:
    return sizes.log().nan_to_num(math.nan, posinf=math.nan, neginf=math.nan)


def _finest(planes: Tensor) -> Tensor:
    return planes.diff(dim=2).diff(dim=3).abs().mean(1, keepdim=True)


def _with_factors(nlf: NoiseLevelFunction, factors: Tensor, axis: int) -> NoiseLevelFunction:
    """A map runs from corner to corner, so it gets a point on each slice and on each border."""
    numbers = torch.arange(2 * len(factors) + 1) / 2 - 0.5
    points = interpolate(numbers, torch.arange(float(len(factors))), factors)
    smooth = torch.ones(1, 1, 1) if nlf.place_map is None else nlf.place_map
    lines = F.interpolate(smooth.movedim(axis, -1), len(points), mode="linear", align_corners=True)
    return replace(nlf, place_map=(lines * points).movedim(-1, axis))
