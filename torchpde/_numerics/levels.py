"""Moving fields between a grid and one with half as many points along each axis.

Nothing here asks whether a size is odd, so that an exported model takes any size.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.replaceable import Replaceable


def evened(x: Tensor, mode: str = "replicate") -> Tensor:
    """Add a row or a column where their number is odd."""
    height, width = x.shape[2:]
    return F.pad(x, [0, width % 2, 0, height % 2], mode)


def coarsened(x: Tensor, mode: str = "replicate") -> Tensor:
    """The means of 2×2 blocks. The mode "constant" keeps a sum of zero, whatever the size."""
    return F.avg_pool2d(evened(x, mode), 2)


def refined(flux: Tensor, like: Tensor) -> Tensor:
    """Interpolate a flux. What falls on a repeated row goes to the last, so the sum stays zero."""
    flux = F.interpolate(flux, scale_factor=2.0, mode="bilinear")
    for dim in (2, 3):
        shape = [*flux.shape[:dim], like.shape[dim], *flux.shape[dim + 1 :]]
        places = torch.arange(flux.shape[dim], device=flux.device).clamp(max=shape[dim] - 1)
        flux = flux.new_zeros(shape).index_add(dim, places, flux)
    return flux


@Replaceable
def gathered(fine: Tensor, coarse: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """The coarse edge field, with what it takes from each 2×2 block of the fine one."""
    return coarse + F.conv2d(evened(F.relu(fine)), weight, bias, 2)


@Replaceable
def scattered(coarse: Tensor, fine: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """The fine edge field, with what it takes from the coarse one.

    The four quarters of `weight` are for the four points of a block.
    """
    (batch, planes, height, width), (down, across) = fine.shape, coarse.shape[2:]
    blocks = F.linear(F.relu(coarse).movedim(1, 3), weight.flatten(1), bias)
    blocks = blocks.reshape(batch, down, across, 2, 2, planes).transpose(2, 3)
    points = blocks.reshape(batch, 2 * down, 2 * across, planes).movedim(3, 1)
    return fine + points.narrow(2, 0, height).narrow(3, 0, width)
