"""Coarse noise in a volume, from how much its slices differ as they lie further apart.

In one slice, strong and coarse noise looks like a texture. But slices share their picture, so
their differences grow with the lag, and those of noise soon stop growing. That curve is the
variogram, and what is left of it at a lag of 0 is the noise's power.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpde._noise import bands
from torchpde._noise.reading import Reading
from torchpde._numerics.grid import total

# So many slices apart, noise has little left in common.
_LAG, _LONGER_LAG = 3, 5
_FEWEST_BLOCKS = 12
# This share of the blocks is read: those whose slices differ least.
_QUIETEST = 0.4
# They are mostly noise if their differences usually have an excess kurtosis within these bounds.
# Edges raise it, and two phases, as in a foam, lower it.
_KURTOSIS_ACROSS, _KURTOSIS_WITHIN = (-0.15, 0.5), (-0.15, 1.0)
# Between the lags, the variogram of mostly noise rises by this factor at most.
_MOST_RISE = 1.4
# The network's reading stands if it is this sure of some noise, or this close.
_SURE, _CLOSE = 0.15, 1.12


def with_noise_of_variogram(reading: Reading) -> Reading:
    """Raise a doubtful reading of one channel, if the slices differ by Gaussian noise."""
    nlf, windows = reading.nlf, reading.windows
    if windows.runs.shape[1] <= _LONGER_LAG or not len(reading.patches):
        return reading
    blocks = _blocks_of_noise(windows.blocks()[0][:, :, 0])
    if blocks is None:
        return reading
    near, far = (_variogram(blocks, lag) for lag in (_LAG, _LONGER_LAG))
    # The picture's part grows faster than a line, but not as fast as a parabola.
    power = (2 * near - far).clamp(min=near / 4)
    variance, rise = power @ bands.areas(), (far @ bands.areas()) / (near @ bands.areas())
    sigma = float(variance.sqrt())
    is_sure = nlf.uncertainty < _SURE and nlf.sigma > sigma / 10
    if is_sure or rise > _MOST_RISE or sigma < _CLOSE * nlf.sigma:
        return reading
    found = replace(
        nlf,
        deviations=nlf.deviations.clamp(min=sigma),
        spectrum=bands.cross_spectra((power / variance)[None], torch.empty(0)),
        place_map=None,
        uncertainty=_SURE,
    )
    return replace(reading, nlf=found)


def _blocks_of_noise(blocks: Tensor) -> Tensor | None:
    """Return those of the (N, slices, H, W) blocks that noise rules, less each slice's mean."""
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    blocks = (blocks - blocks.mean((2, 3), keepdim=True)).float()
    # Choosing by one lag would tilt the variogram.
    sizes = total([_differences(blocks, lag).std((1, 2, 3)) for lag in (_LAG, _LONGER_LAG)])
    blocks = blocks[sizes <= sizes.quantile(_QUIETEST)]
    # Unrelated slices of a texture differ almost as noise does, but each has edges.
    tests = [(_differences(blocks, _LAG), _KURTOSIS_ACROSS)]
    tests += [(blocks.diff(dim=axis), _KURTOSIS_WITHIN) for axis in (2, 3)]
    is_gaussian = all(low < _excess_kurtosis(each).median() < high for each, (low, high) in tests)
    return blocks if is_gaussian else None


def _differences(blocks: Tensor, lag: int) -> Tensor:
    return blocks[:, lag:] - blocks[:, :-lag]


def _excess_kurtosis(values: Tensor) -> Tensor:
    squares = (values - values.mean((1, 2, 3), keepdim=True)).square().flatten(1)
    return squares.square().mean(1) / squares.mean(1).square() - 3


def _variogram(blocks: Tensor, lag: int) -> Tensor:
    """Half the power of the differences, in each band of the plane."""
    return bands.by_band(bands.powers(_differences(blocks, lag)).mean((0, 1))) / 2
