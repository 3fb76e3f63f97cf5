"""Two-tone patterns in 2D and 3D, on which explicit steps overshoot most readily.

Central differences find no slope in a one-pixel checkerboard, nor in the middle of a thin line. A
model that steers by them takes such places for flat, whatever their contrast.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

Shape = tuple[int, ...]


def drawings(count: int, shape: Shape) -> Tensor:
    """A batch in noise deviations, with contrasts from 2 to 400. Half of it has that noise."""
    kinds = (_checks, _blocks, _lines, _print, _soft_print, _soft_print)
    tones = torch.stack([kinds[n % len(kinds)](shape).float() - 0.5 for n in range(count)])[:, None]
    each = (count, *[1] * (tones.ndim - 1))
    contrast = 2 * 200 ** torch.rand(each)
    return contrast * tones + (torch.rand(each) < 0.5) * torch.randn_like(tones)


def _checks(shape: Shape) -> Tensor:
    """A checkerboard or stripes, partly covered by shapes."""
    axes = torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    sides = torch.tensor([1, 1, 1, 1, 2, 3, 8, max(shape)])[torch.randint(8, [len(shape)])]
    count = torch.stack([axis // side for axis, side in zip(axes, sides, strict=True)]).sum(0)
    return (count % 2 == 0) | (random_field(shape, 12) > 0.7)


def _blocks(shape: Shape) -> Tensor:
    side = int(torch.randint(1, 4, ()))
    coarse = torch.rand(1, 1, *(length // side for length in shape))
    return F.interpolate(coarse, shape)[0, 0] < 0.03 + 0.5 * torch.rand(())


def _lines(shape: Shape) -> Tensor:
    """Level lines of two fields, which cross. They have hard or soft edges."""
    distance = torch.minimum(random_field(shape, 10).abs(), random_field(shape, 20).abs())
    ink = 1.5 - distance / (0.04 + 0.15 * torch.rand(()))
    return ink > 0.5 if torch.rand(()) < 0.5 else ink.clamp(0, 1)


def _print(shape: Shape) -> Tensor:
    """Blobs, and strokes along the axes."""
    boxes = random_field(shape, 4) > 0.8
    for axis, length in enumerate(shape):
        rule = (torch.rand(length) < 0.2).view(-1, *[1] * (len(shape) - axis - 1))
        boxes = boxes | (rule & (random_field(shape, 5) > 0))
    return boxes


def _soft_print(shape: Shape) -> Tensor:
    """The same, drawn finer and averaged, as the letters on a screen are."""
    fine = _print(tuple(3 * length // 2 for length in shape)).float()
    return F.interpolate(fine[None, None], shape, mode="area")[0, 0]


def random_field(shape: Shape, scale: int) -> Tensor:
    """Smooth noise, whose features are about `scale` pixels wide."""
    coarse = torch.randn(1, 1, *(length // scale + 2 for length in shape))
    return F.interpolate(coarse, shape, mode="bicubic" if len(shape) == 2 else "trilinear")[0, 0]
