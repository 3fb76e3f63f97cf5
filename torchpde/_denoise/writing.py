"""A tile's result: written in the image's own units and dtype, and counted."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.device_array import bits_of, to_host
from torchpde._denoise.statistics import ImageStatistics
from torchpde._util.tensors import is_readable, on_device

# A CPU writes in bands of this many values, which stay in its cache.
_BAND = 2**17


@dataclass
class Totals:
    """Sums over the tiles of one image."""

    values: int = 0
    #: Of the normalised change.
    squares: float = 0.0
    replaced: int = 0
    #: For each channel of a result in integers: its light, and how much of that rounding lost.
    light: np.ndarray = field(default_factory=lambda: np.zeros(1))
    rounded_away: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: Whether related bands ran one by one, since they did not fit the memory limit together.
    kept_apart: bool = False

    def clear(self) -> None:
        vars(self).update(vars(Totals()))

    def add(self, sums: Tensor, values: int) -> None:
        """Count so many values, of which `write` has returned the sums."""
        squares, holes, replaced, light, rounded_away = to_host(sums).double().numpy()
        self.values += values - int(holes.sum())
        self.squares += float(squares.sum())
        self.replaced += int(replaced.sum())
        self.light, self.rounded_away = self.light + light, self.rounded_away + rounded_away


class Stages(NamedTuple):
    """The (C, *space) values of a tile's region, from its input to its output."""

    source: Tensor
    #: Normalised, with NaN in its holes.
    original: Tensor
    #: Without holes and impulses.
    repaired: Tensor
    denoised: Tensor
    target: Tensor


def write(
    stages: Stages, statistics: ImageStatistics, dtype: np.dtype, counts_light: bool
) -> Tensor:
    """Set the target to the source plus the change, and return the sums that `Totals` takes."""

    def write_band(channels: slice, rows: slice) -> Tensor:
        band = Stages._make(stage[channels, rows] for stage in stages)
        dark = [statistics.dark_level(c) for c in range(count)[channels]] if counts_light else None
        return _write_band(band, statistics, dtype, dark)

    count, height, *sides = stages.target.shape
    if not stages.target.is_cpu:
        return write_band(slice(None), slice(None))
    rows = max(_BAND // math.prod(sides), 1)
    sums = [
        write_band(slice(channel, channel + 1), slice(top, top + rows))
        for top in range(0, height, rows)
        for channel in range(count)
    ]
    return torch.cat(sums, 1).unflatten(1, (-1, count)).sum(1, dtype=torch.float64)


def _write_band(
    stages: Stages, statistics: ImageStatistics, dtype: np.dtype, dark: list[float] | None
) -> Tensor:
    """The light of each channel is counted if its `dark` level is given."""
    source, original, repaired, denoised, target = stages
    change, space = denoised - original, tuple(range(1, original.ndim))
    holes = replaced = light = rounded_away = change.new_zeros(len(change))
    missing = change.isnan() if not is_readable(change) or change.sum().isnan() else None
    if missing is not None:
        change.masked_fill_(missing, 0)
        holes = missing.sum(space)
    values = statistics.scale.add(source, change, dtype)
    if dark is not None:
        above_dark = source.to(values.dtype) - on_device(dark, values).view(-1, *[1] * len(space))
        light, rounded_away = (
            (each if missing is None else each.masked_fill_(missing, 0)).sum(space)
            for each in (above_dark.abs_(), values - values.round())
        )
    if dtype.kind != "f":
        values.round_()
    if missing is None:
        target.copy_(values)
    else:
        kept, new = (bits_of(each.to(target.dtype)) for each in (source, values))
        bits_of(target).copy_(torch.where(missing, kept, new))
    if statistics.noise.impulses:
        is_replaced = (repaired != original) & (change != 0)
        replaced = is_replaced.sum(space)
        change.masked_fill_(is_replaced, 0)
    return torch.stack([change.square_().sum(space), holes, replaced, light, rounded_away])
