"""A second reading of a volume, from the differences of slices, in which the picture cancels."""

import math
from dataclasses import replace

import torch

from torchpde._noise.level_function import NoiseLevelFunction, placed_patches
from torchpde._noise.reading import Reading

# So many slices apart, noise has little left in common.
_LAG = 3
_DOUBTFUL = 0.15
# The level is raised by this factor at most, since what differs may be picture too.
_MOST_RISE = 2.5


def with_picture_cancelled(reading: Reading, device: str) -> Reading:
    """Return that reading if it is surer than the first, which has found coarse noise in doubt."""
    nlf, windows = reading.nlf, reading.windows
    if nlf.spectrum is None or nlf.uncertainty < _DOUBTFUL or windows.runs.shape[1] <= _LAG:
        return reading
    if not len(reading.patches):
        return reading
    near, far = windows.runs[:, :-_LAG].flatten(), windows.runs[:, _LAG:].flatten()
    first, second = windows.values[near], windows.values[far]
    both = torch.cat([(second - first) / math.sqrt(2), (first + second) / 2], 1)
    origins = (windows.origins[near] + windows.origins[far]) / 2
    pairs, positions = placed_patches(both, origins, windows.sides)
    differences = pairs[:, :1] - pairs[:, :1].mean((2, 3), keepdim=True)
    varies = differences.flatten(1).any(1)
    patches = (differences + pairs[:, 1:].mean((2, 3), keepdim=True))[varies]
    other = NoiseLevelFunction.of(windows.values, patches, positions[varies], device=device)
    is_surer = other.uncertainty < 0.7 * nlf.uncertainty
    is_backed = nlf.sigma < other.sigma < _MOST_RISE * nlf.sigma
    return replace(reading, nlf=other) if is_surer and is_backed else reading
