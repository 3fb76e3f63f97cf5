"""How the level of the noise changes over an image.

A place map holds factors on a coarse, regular grid from the image's first corner to its last, and
is linear in between. A position runs from 0 to 1 along each axis.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpde._util.tensors import on_device

# A map that is smoothed from samples has so many points along an axis.
_POINTS = 9


def pixel_positions(
    corner: Sequence[int], size: Sequence[int], shape: Sequence[int]
) -> list[Tensor]:
    """Return where the pixels of a box lie along each axis. Beyond the image, that repeats."""
    axes = zip(corner, size, shape, strict=True)
    return [
        torch.from_numpy((np.arange(at, at + n) % whole + 0.5) / whole) for at, n, whole in axes
    ]


def on_grid(factors: Tensor, positions: Sequence[Tensor]) -> Tensor:
    """Return the map at all combinations of the positions. An axis of length 1 stays so."""
    for axis, along in enumerate(positions):
        if (count := factors.shape[axis]) > 1:
            below, share = _cells(along, count)
            below = below.to(factors.device, non_blocking=factors.is_cuda)
            weight = on_device(share.numpy(), factors).view(-1, *[1] * (factors.ndim - 1 - axis))
            low, high = (factors.index_select(axis, below + step) for step in (0, 1))
            factors = torch.lerp(low, high, weight)
    return factors


def at_points(factors: Tensor | None, points: Tensor) -> Tensor:
    """Return the map at (N, axes) points. No map is 1 everywhere."""
    if factors is None:
        return torch.ones(len(points), dtype=torch.float64)
    factors = factors.double().expand([max(n, 2) for n in factors.shape])
    cells = [_cells(along, n) for along, n in zip(points.double().T, factors.shape, strict=True)]
    ends = [[(below, 1 - share), (below + 1, share)] for below, share in cells]
    corners = (zip(*corner, strict=True) for corner in itertools.product(*ends))
    return torch.stack([factors[at] * torch.stack(shares).prod(0) for at, shares in corners]).sum(0)


def from_points(factors: Tensor, points: Tensor) -> Tensor:
    """Return the smooth map through factors that were measured at (N, axes) points."""
    axes = [torch.linspace(0, 1, _POINTS, dtype=torch.float64)] * points.shape[1]
    steps = torch.cdist(torch.cartesian_prod(*axes), points.double()) * (_POINTS - 1)
    logarithms = (-2 * steps**2).softmax(1) @ factors.double().log()
    return logarithms.exp().view([_POINTS] * len(axes))


def _cells(positions: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The point of the grid below each position, and the share of the way to the next."""
    places = positions.clamp(0, 1) * (count - 1)
    below = places.long().clamp(max=count - 2)
    return below, places - below
