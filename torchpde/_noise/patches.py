"""What the noise estimate sees of an image: small patches, and a few dozen statistics of each.

Noise has the same spectrum everywhere, and a Gaussian's tails. A picture has edges, directions
and flat places. So the statistics are spectra, their spread within the patch, and the tails of
its differences. None changes when the patch is scaled, shifted, mirrored or transposed.
"""

import functools
import itertools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._noise.sampling import evenly_spread
from torchpde._util.tensors import on_device

SIZE = 16
STATISTICS = 80

_BLOCK = SIZE // 2
# The edges of the rings of frequency, in half cycles, for a block and for a whole patch.
_RINGS = {_BLOCK: (0.5, 1.5, 2.5, 3.7, 5.05, 6.5, 8, 10), SIZE: (0.5, 1.5, 2.5, 3.7, 5.05, 8)}
# Added to powers before their logarithm, as a share of the patch's own.
_FLOOR = 1e-7
# Orthonormal, so that white noise has one level in brightness and in both colour differences.
_OPPONENT = ((1, 1, 1), (1, 0, -1), (1, -2, 1))


class PatchStatistics(NamedTuple):
    """A row for each patch."""

    statistics: Tensor
    #: The logarithm of the deviation of its detail, to which its statistics are relative.
    contrast: Tensor
    brightness: Tensor


def cut(windows: Tensor, most: int) -> Tensor:
    """Cut (N, C, H, W) windows into about `most` patches at most, which overlap by up to half."""
    for axis, starts in enumerate(_starts(windows, most), start=2):
        windows = windows.unfold(axis, SIZE, 1).index_select(axis, starts)
    return windows.movedim(1, 3).flatten(0, 2)


def centres(windows: Tensor, most: int) -> Tensor:
    """Return where the patches that `cut` takes from each window lie in it, from 0 to 1."""
    corners = torch.cartesian_prod(*_starts(windows, most))
    return (corners + SIZE / 2) / torch.tensor(windows.shape[2:])


def informative(patches: Tensor) -> Tensor:
    """Mark the patches that have no missing value and are not blank, as padding is."""
    low, high = patches.mean(1).flatten(1).aminmax(dim=1)
    return (high - low).isfinite() & (high > low)


def opponent(patches: Tensor) -> Tensor:
    """Turn (N, 3, H, W) colours into brightness and two differences, and leave grey as it is."""
    if patches.shape[1] == 1:
        return patches
    return torch.einsum("oc,nchw->nohw", F.normalize(on_device(_OPPONENT, patches)), patches)


def describe(patches: Tensor) -> PatchStatistics:
    """Describe informative (N, 1 or 3, SIZE, SIZE) patches, on their device."""
    # A GPU may be set to round the products of float32, which would pass for noise.
    dtype = torch.float32 if patches.is_cpu else torch.float64
    means = patches.mean((2, 3), keepdim=True)
    span = (patches - means).abs().amax((1, 2, 3), keepdim=True)
    planes = opponent(((patches - means) / span).to(dtype))
    grey, colours = planes[:, 0], planes[:, 1:]

    levels, shapes = zip(_spectra(grey), _differences(grey), strict=True)
    contrast = levels[0][:, 2:7].mean(1, keepdim=True)
    of_colours = (
        _colours(grey, colours, contrast) if colours.numel() else grey.new_zeros(len(grey), 14)
    )
    statistics = [*((level - contrast) / 2 for level in levels), *shapes, of_colours]
    return PatchStatistics(
        torch.cat([*statistics, _ties(patches)], 1).clamp(-4, 4).float(),
        contrast[:, 0].float() + span.flatten().log().float(),
        means.mean(1).flatten(),
    )


def powers(squares: Tensor) -> Tensor:
    """Return the squared cosine transform over the last two axes, flattened.

    The transform is orthonormal, so white noise has its variance in every coefficient.
    """
    size = squares.shape[-1]
    if size <= _BLOCK:  # One product for both axes is quicker, as long as its matrix is small.
        return (squares.flatten(-2) @ _beside(squares, _cosines(size, axes=2))).square()
    cosines = _beside(squares, _cosines(size, axes=1))
    return ((squares @ cosines).mT @ cosines).mT.flatten(-2).square()


@functools.cache
def rings(size: int, edges: tuple[float, ...] | None = None) -> Tensor:
    """Return the (coefficients, rings) matrix that averages `powers` over rings of frequency."""
    radius = torch.hypot(*_frequencies(size))
    bounds = itertools.pairwise(edges or _RINGS[size])
    members = torch.stack([(radius >= inner) & (radius < outer) for inner, outer in bounds], 1)
    return members.float() / members.sum(0)


def _starts(windows: Tensor, most: int) -> list[Tensor]:
    step = max(math.sqrt(len(windows) * math.prod(windows.shape[2:]) / most), SIZE / 2)
    return [
        torch.from_numpy(evenly_spread(length, SIZE, math.ceil((length - SIZE) / step) + 1))
        for length in windows.shape[2:]
    ]


def _spectra(grey: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log deviations in rings of frequency, and how uneven they are."""
    power, whole = powers(_blocks(grey)), powers(grey)
    fine_rings, coarse_rings = _beside(grey, rings(_BLOCK)), _beside(grey, rings(SIZE))
    by_block, coarse = _log_root(power @ fine_rings), _log_root(whole @ coarse_rings)
    # Edges and stripes leave one direction to the noise.
    down, across = _frequencies(_BLOCK)
    sides = [rings(_BLOCK) * side[:, None] for side in (down > across, down < across)]
    quieter = torch.minimum(
        *(_log_root(power.mean(1) @ _beside(grey, s / s.sum(0))) for s in sides)
    )

    typical = by_block.mean(1)
    levels = [typical, by_block.amin(1), by_block.amax(1), quieter, coarse]
    # The mean of logarithms falls below the logarithm of the mean where a few coefficients rule.
    sparsity = (_log_root(power) @ fine_rings).mean(1) - typical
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
        tails += [_log_root(power / mean + 1e-3).mean(1) + 1, _log_root(power.amax(1) / mean[:, 0])]
    # Stars and photons stand out upwards only.
    for values in (laplacian.flatten(1), grey.flatten(1)):
        standard = values / (values.square().mean(1, keepdim=True) + _FLOOR).sqrt()
        tails.append(standard.pow(3).mean(1).asinh())
    return torch.cat(levels, 1), torch.stack(tails, 1)


def _colours(grey: Tensor, colours: Tensor, contrast: Tensor) -> Tensor:
    """Return the spectra of the colour differences, and how far they follow the brightness."""
    fine = _log_root(powers(_blocks(colours)).mean(1) @ _beside(grey, rings(_BLOCK))).mean(1)
    coarse = _log_root(powers(colours).mean(1) @ _beside(grey, rings(SIZE)))
    shared = (grey[:, None] * colours).mean((2, 3)).square().sum(1)
    apart = grey.square().mean((1, 2)) * colours.square().mean((2, 3)).sum(1)
    following = (shared / (apart + _FLOOR))[:, None]
    levels = (torch.cat([fine, coarse], 1) - contrast).clamp(min=-4) / 2
    return torch.cat([levels, 2 * following, torch.ones_like(following)], 1)


def _ties(patches: Tensor) -> Tensor:
    """Return how many values equal their neighbour, the lowest and the highest, in logarithms.

    Ties are the sign of drawn pictures, of clipping, and of a noise near the step of integers.
    """
    low, high = patches.amin((2, 3), keepdim=True), patches.amax((2, 3), keepdim=True)
    ties = [patches.diff(dim=2) == 0, patches.diff(dim=3) == 0, patches == low, patches == high]
    down, across, lowest, highest = (tie.float().mean((1, 2, 3)) for tie in ties)
    return (torch.stack([(down + across) / 2, lowest, highest], 1) + 2e-3).log() / 2 + 2


def _blocks(planes: Tensor) -> Tensor:
    """Cut each patch into nine blocks that overlap by half."""
    return planes.unfold(-2, _BLOCK, _BLOCK // 2).unfold(-2, _BLOCK, _BLOCK // 2).flatten(-4, -3)


def _beside(x: Tensor, table: Tensor) -> Tensor:
    return table.to(x, non_blocking=x.is_cuda)


def _log_root(power: Tensor) -> Tensor:
    return (power + _FLOOR).log() / 2


def _frequencies(size: int) -> tuple[Tensor, Tensor]:
    """Return the index of each flattened coefficient down and across."""
    index = torch.arange(size * size)
    return (index // size).float(), (index % size).float()


@functools.cache
def _cosines(size: int, axes: int) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    basis = F.normalize(torch.cos(math.pi / size * index[:, None] * (index + 0.5)))
    return (torch.kron(basis, basis) if axes == 2 else basis).T.float().contiguous()
