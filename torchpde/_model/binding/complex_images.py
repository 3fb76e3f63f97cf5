"""A complex image as its real and imaginary parts: two channels that share their edges.

Equations see edges only through sums of squares over such channels, which a global phase leaves as
they are. So the result turns with that phase.
"""

import math

import torch
from torch import Tensor

GAIN = math.sqrt(2)
"""Shared edges take the mean of two squares, where a modulus takes their sum."""


def is_complex(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_complex()


def parts(batch: Tensor) -> Tensor:
    """Each channel of a complex batch as two."""
    return torch.stack([batch.real, batch.imag], 2).flatten(1, 2)


def joined(batch: Tensor, shape: torch.Size) -> Tensor:
    """The complex tensor of that shape, whose `parts` these are."""
    real, imaginary = batch.unflatten(1, (-1, 2)).unbind(2)
    return torch.complex(real, imaginary).reshape(shape)


def for_parts(table: Tensor, planes: torch.Size, apart: bool) -> Tensor:
    """A table of a batch with these `planes`, for its parts. Channels that have edges of their own
    are set `apart`, as separate images."""
    if table.shape[1] == 1 and table.shape[2] == 1:
        return table
    if apart:
        return table.expand(-1, *planes, *table.shape[3:]).flatten(1, 2)[:, :, None]
    return table if table.shape[2] == 1 else table.repeat_interleave(2, 2)
