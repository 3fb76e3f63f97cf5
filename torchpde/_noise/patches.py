"""What the noise estimate sees of an image: small patches, and a few dozen statistics of each.

Noise has the same spectrum everywhere, and a Gaussian's tails. A picture has edges, directions
and flat places. So the statistics are spectra, their spread within the patch, and the tails of
its differences. None changes when the patch is scaled, shifted, mirrored or transposed.
"""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._noise import bands
from torchpde._noise.bands import SIZE, beside, powers, rings
from torchpde._noise.sampling import evenly_spread

STATISTICS = 90

_BLOCK = SIZE // 2
# The edges of the rings of frequency, in half cycles, for a block and for a whole patch.
_FINE = (0.5, 1.5, 2.5, 3.7, 5.05, 6.5, 8, 10)
_COARSE = (0.5, 1.5, 2.5, 3.7, 5.05, 8)
_OF_COLOURS = (0.5, 1.5, 3.1, 5.05, 8, 11, 15, 22)
_COLOUR_STATISTICS = 24
# Added to powers before their logarithm, as a share of the patch's own.
_FLOOR = 1e-7


class PatchStatistics(NamedTuple):
    """A row for each patch."""

    statistics: Tensor
    #: The logarithm of the deviation of its detail, to which its statistics are relative.
    contrast: Tensor
    #: The same for each band of the three opponent colours, less the contrast. Grey has zeros.
    spectra: Tensor
    #: The correlation of each pair of opponent colours, in each of `bands.OCTAVES`.
    coherence: Tensor
    brightness: Tensor

    @property
    def ties(self) -> Tensor:
        """It grows with the share of the values that equal their neighbour."""
        return self.statistics[:, -_COLOUR_STATISTICS - 3]


def cut(windows: Tensor, most: float) -> Tensor:
    """Cut (N, C, H, W) windows into about `most` patches at most, which overlap by up to half."""
    down, across = _starts(windows, most)
    squares = windows.unfold(2, SIZE, 1).unfold(3, SIZE, 1).movedim(1, 3)
    # NumPy copies whole rows, where torch takes value by value.
    return torch.from_numpy(squares.numpy()[:, down.numpy()[:, None], across.numpy()]).flatten(0, 2)


def centres(windows: Tensor, most: float) -> Tensor:
    """Return where the patches that `cut` takes from each window lie in it, from 0 to 1."""
    corners = torch.cartesian_prod(*_starts(windows, most))
    return (corners.float() + SIZE / 2) / torch.tensor(windows.shape[2:])


def informative(patches: Tensor) -> Tensor:
    """Mark the patches that have no missing value and are not blank, as padding is."""
    grey = patches.mean(1).flatten(1)
    span = grey.amax(1) - grey.amin(1)
    return span.isfinite() & (span > 0)


def describe(patches: Tensor) -> PatchStatistics:
    """Describe informative (N, 1 or 3, SIZE, SIZE) patches, on their device."""
    # A GPU may be set to round the products of float32, which would pass for noise.
    dtype = torch.float32 if patches.is_cpu else torch.float64
    means = patches.mean((2, 3), keepdim=True)
    detail = patches - means
    span = detail.abs().amax((1, 2, 3), keepdim=True)
    planes = bands.opponent((detail / span).to(dtype))
    cosines = bands.cosines(planes)
    grey, power = planes[:, 0], cosines.square()

    levels, shapes = zip(_spectra(grey, power[:, 0]), _differences(grey), strict=True)
    contrast = levels[0][:, 2:7].mean(1, keepdim=True)
    spectra = (_log_root(bands.by_band(power)) - contrast[..., None]).clamp(-6, 8)
    if planes.shape[1] == 3:
        of_colours, coherence = _colours(cosines, power, contrast)
    else:
        of_colours, coherence = (grey.new_zeros(len(grey), n) for n in (_COLOUR_STATISTICS, 9))
    statistics = [*((level - contrast) / 2 for level in levels), *shapes, _ties(patches)]
    return PatchStatistics(
        torch.cat([*statistics, of_colours], 1).clamp(-4, 4).float(),
        contrast[:, 0].float() + span.flatten().log().float(),
        F.pad(spectra.float(), (0, 0, 0, 3 - planes.shape[1])),
        coherence.float(),
        means.mean(1).flatten(),
    )


def _starts(windows: Tensor, most: float) -> list[Tensor]:
    step = max(math.sqrt(len(windows) * math.prod(windows.shape[2:]) / most), SIZE / 2)
    return [
        torch.from_numpy(evenly_spread(length, SIZE, round((length - SIZE) / step) + 1))
        for length in windows.shape[2:]
    ]


def _spectra(grey: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log deviations in rings of frequency, and how uneven they are."""
    power = powers(_blocks(grey))
    fine_rings, coarse_rings = (
        beside(grey, rings(_BLOCK, _FINE)),
        beside(grey, rings(SIZE, _COARSE)),
    )
    by_block, coarse = _log_root(power @ fine_rings), _log_root(whole @ coarse_rings)
    # Edges and stripes leave one direction to the noise.
    quieter = torch.minimum(*_log_root(power.mean(1) @ beside(grey, _half_rings())).chunk(2, 1))

    typical = by_block.mean(1)
    levels = [typical, by_block.amin(1), by_block.amax(1), quieter, coarse]
    # The mean of logarithms falls below the logarithm of the mean where a few coefficients rule.
    sparsity = power.add_(_FLOOR).log_().mean(1) @ fine_rings / 2 - typical
    coarse_sparsity = _log_root(whole) @ coarse_rings - coarse
    spread = (by_block - typical[:, None]).abs().mean(1)
    return torch.cat(levels, 1), torch.cat([3 * sparsity + 2, coarse_sparsity, 4 * spread - 1], 1)


def _differences(grey: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log deviations of three kinds of difference, and the shapes of their tails."""
    down, across = grey.diff(dim=1), grey.diff(dim=2)
    laplacian = down.diff(dim=1)[:, :, 1:-1] + across.diff(dim=2)[:, 1:-1]
    slopes = torch.cat([down.flatten(1), across.flatten(1)], 1)
    levels, tails = [], []
    for difference in (slopes, laplacian.flatten(1), down.diff(dim=2).flatten(1)):
        power = difference.square()
        mean = power.mean(1, keepdim=True) + _FLOOR
        levels.append(_log_root(mean))
        shares = power.div_(mean)
        tails.append(_log_root(shares.amax(1)))
        tails.append(shares.add_(1e-3).log_().mean(1) / 2 + 1)
    # Stars and photons stand out upwards only.
    for values in (laplacian.flatten(1), grey.flatten(1)):
        power = values.square()
        tails.append(((power * values).mean(1) / (power.mean(1) + _FLOOR) ** 1.5).asinh())
    return torch.cat(levels, 1), torch.stack(tails, 1)


def _colours(cosines: Tensor, power: Tensor, contrast: Tensor) -> tuple[Tensor, Tensor]:
    """Return statistics of the colour differences, and how far the opponent colours agree."""
    levels = _log_root(power[:, 1:] @ beside(power, rings(SIZE, _OF_COLOURS))).flatten(1) - contrast
    octaves = beside(power, rings(SIZE, bands.OCTAVES))
    sizes = (power @ octaves + _FLOOR).sqrt()
    coherence = torch.cat(
        [
            (cosines[:, a] * cosines[:, b]) @ octaves / (sizes[:, a] * sizes[:, b])
            for a, b in zip(bands.FIRST, bands.SECOND, strict=True)
        ],
        1,
    )
    statistics = [levels.clamp(min=-4) / 2, 2 * coherence.square(), torch.ones_like(contrast)]
    return torch.cat(statistics, 1), coherence


def _ties(patches: Tensor) -> Tensor:
    """Return how many values equal their neighbour, the lowest and the highest, in logarithms.

    Ties are the sign of drawn pictures, of clipping, and of a noise near the step of integers.
    """
    low, high = patches.amin((2, 3), keepdim=True), patches.amax((2, 3), keepdim=True)
    # Comparisons are several times as slow as these floats, which are 0 for a tie and else 1.
    gaps = [patches.diff(dim=2), patches.diff(dim=3), patches - low, patches - high]
    down, across, lowest, highest = (1 - gap.sign_().abs_().mean((1, 2, 3)) for gap in gaps)
    ties = torch.stack([(down + across) / 2, lowest, highest], 1)
    return (ties + 2e-3).log() / 2 + 2


def _blocks(planes: Tensor) -> Tensor:
    """Cut each patch into nine blocks that overlap by half."""
    return planes.unfold(-2, _BLOCK, _BLOCK // 2).unfold(-2, _BLOCK, _BLOCK // 2).flatten(-4, -3)


@functools.cache
def _half_rings() -> Tensor:
    """A block's rings on one side of the diagonal, and then on the other."""
    down, across = bands.frequencies(_BLOCK)
    halves = [rings(_BLOCK, _FINE) * side[:, None] for side in (down > across, down < across)]
    return torch.cat([half / half.sum(0) for half in halves], 1)


def _log_root(power: Tensor) -> Tensor:
    return (power + _FLOOR).log() / 2
