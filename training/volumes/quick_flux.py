"""`steered_flux` for volumes, laid out for training: quicker, and in bfloat16 where that pays.

The rounding is far below the noise, for volumes whose mean is 0. Channels come last throughout, so
the pointwise parts are loops over rows of a matrix, which `torch.compile` fuses well.
"""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.steered import SURE_EDGE, Steering
from torchpde._numerics.stencil_bank import extended, phases
from training.precision import QUICKEST


@torch.compile(dynamic=False)
def _gathered(response: Tensor, e: Tensor, precision: Tensor, *layer: Tensor) -> tuple[Tensor, ...]:
    contrast = torch.log(1 + response.float() ** 2 * precision).to(QUICKEST)
    e = e + F.linear(contrast, *layer)
    return contrast, e, F.relu(e)


@torch.compile(dynamic=False)
def _steered(
    response: Tensor, contrast: Tensor, e: Tensor, precision: Tensor, stop: Tensor, *layer: Tensor
) -> Tensor:
    response, odds = response.float(), F.linear(F.relu(e), *layer) - stop * contrast
    return (torch.sigmoid(odds) * response / (1 + response**2 * precision / SURE_EDGE)).to(QUICKEST)


def quick_flux(u: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    batch, cells = len(u), e.shape[2:]

    def rows(field: Tensor) -> Tensor:
        return field.movedim(1, -1).flatten(0, 3)

    def field(rows: Tensor) -> Tensor:
        return rows.view(batch, *cells, -1).movedim(-1, 1)

    taps, spread, spread_bias, *layers = (
        weight.to(QUICKEST)
        for weight in (
            *(phases(w.taps), w.spread, w.spread_bias),
            *(w.gather.flatten(1), w.gather_bias, w.steer.flatten(1), w.steer_bias),
        )
    )
    places = _places(u.shape[2:], w.taps.shape[-1])
    index = places.flatten().expand(batch, -1)
    blocks = u.flatten(1).gather(1, index).to(QUICKEST).view(batch, *places.shape)
    response = rows(F.conv3d(blocks.movedim(-1, 1), taps))
    precision = rows(1 / variance.expand(batch, 1, *cells))
    contrast, e, active = _gathered(response, rows(e).to(QUICKEST), precision, *layers[:2])
    e = e + rows(F.conv3d(field(active), spread, spread_bias, padding=1))
    flux = _steered(response, contrast, e, precision, w.stop, *layers[2:])
    blocks = F.conv_transpose3d(field(flux), taps).movedim(1, -1).flatten(1).float()
    return torch.zeros_like(u).flatten(1).scatter_add(1, index, blocks).view_as(u), field(e)


@cache
def _places(shape: torch.Size, width: int) -> Tensor:
    """The voxel that each phase of each block of the mirrored volume repeats."""
    numbers = torch.arange(shape.numel()).view(1, 1, *shape)
    return phases(extended(numbers, width))[0].movedim(0, -1).contiguous()
