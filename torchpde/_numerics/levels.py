"""Moving fields between a grid and one with half as many points along each axis.

Nothing here asks whether a size is odd, so that an exported model takes any size.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.operators import Operator
from torchpde._numerics.stencil_bank import cells


def _pad_to_even(x: Tensor, mode: str = "replicate") -> Tensor:
    """Add a row or a column where their number is odd."""
    height, width = x.shape[2:]
    return F.pad(x, [0, 2 * cells(width) - width, 0, 2 * cells(height) - height], mode)


class RestrictInputs(NamedTuple):
    image: Tensor
    repeats: int = 1
    """Whether the last row of an odd side counts twice. Otherwise a sum of zero stays so."""


class ProlongInputs(NamedTuple):
    flux: Tensor
    height: int
    width: int


def restrict(x: RestrictInputs) -> Tensor:
    """The means of 2×2 blocks."""
    return F.avg_pool2d(_pad_to_even(x.image, "replicate" if x.repeats else "constant"), 2)


def prolong(x: ProlongInputs) -> Tensor:
    """Interpolate a flux. What falls on a repeated row goes to the last, so the sum stays zero."""
    flux = F.interpolate(x.flux, scale_factor=2.0, mode="bilinear")
    for dim, size in ((2, x.height), (3, x.width)):
        # It is the last place if the size is odd, and otherwise none.
        takes_more = torch.arange(size, device=flux.device) == 2 * size - flux.shape[dim]
        kept, last = flux.narrow(dim, 0, size), flux.narrow(dim, -1, 1)
        flux = torch.where(takes_more.view(-1, *[1] * (3 - dim)), kept + last, kept)
    return flux


class TransferInputs(NamedTuple):
    """The edge fields of both grids, and the weights that mix one into the other."""

    fine: Tensor
    coarse: Tensor
    weight: Tensor
    bias: Tensor


def restrict_edges(x: TransferInputs) -> Tensor:
    """The coarse edge field, with what it takes from each 2×2 block of the fine one."""
    return x.coarse + F.conv2d(_pad_to_even(F.relu(x.fine)), x.weight, x.bias, 2)


def prolong_edges(x: TransferInputs) -> Tensor:
    """The fine edge field, with what it takes from the coarse one.

    The four quarters of `weight` are for the four points of a block.
    """
    fine, coarse, weight, bias = x
    (batch, planes, height, width), (down, across) = fine.shape, coarse.shape[2:]
    blocks = F.linear(F.relu(coarse).movedim(1, 3), weight.flatten(1), bias)
    blocks = blocks.reshape(batch, down, across, 2, 2, planes).transpose(2, 3)
    points = blocks.reshape(batch, 2 * down, 2 * across, planes).movedim(3, 1)
    return fine + points.narrow(2, 0, height).narrow(3, 0, width)


RESTRICT = Operator(restrict, RestrictInputs, results=1)
PROLONG = Operator(prolong, ProlongInputs, results=1)
RESTRICT_EDGES = Operator(restrict_edges, TransferInputs, results=1)
PROLONG_EDGES = Operator(prolong_edges, TransferInputs, results=1)
