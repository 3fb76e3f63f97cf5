"""The part of an image from which its noise is measured.

It is bounded, depends on the image's shape alone, and mirrors when the image is flipped. Another
is taken only if that is mostly blank, or misses some of the slices between which the level jumps.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import blanks
from torchpde._noise.bands import SIZE

_MOST_VALUES = 3 * 2**18
_MOST_PIXELS = 2**18
_FEWEST_PIXELS = 2**15
_WINDOW = 64
# Slices resemble each other, so a volume gives many small windows from each, of up to this many.
_MOST_SLICES, _WINDOW_IN_A_SLICE = 256, 16
# The slices come in runs of so many neighbours, which show the spectrum across them.
_RUN, _MOST_BLOCKS = 8, 128
# If less than this share of a sample is not blank, so many values are searched for the rest.
_ENOUGH, _SEARCHED_VALUES = 1 / 8, 2**20

Read = Callable[[Sequence[np.ndarray]], np.ndarray]
"""Returns an image's (C, ...) values at a grid of positions, which rise along each axis."""


@dataclass(frozen=True)
class Windows:
    """Flat parts of an image, and where they lie. Each axis of the image runs from 0 to 1."""

    #: (N, C, H, W), with NaN for what is missing.
    values: Tensor
    #: Their (N, axes) first corners, and the (2, axes) ways from there down and across.
    origins: Tensor
    sides: Tensor
    #: In each row, the numbers of windows that lie on each other in neighbouring slices.
    runs: Tensor
    #: Of the image.
    shape: tuple[int, ...]
    slice_axis: int | None

    @classmethod
    def joined(cls, parts: Sequence["Windows"]) -> "Windows":
        """Those of several samples of one image, or of images of one shape."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
        return replace(
            parts[0],
            values=torch.cat([part.values for part in parts]),
            origins=torch.cat([part.origins for part in parts]),
            runs=torch.cat([part.runs + first for part, first in zip(parts, firsts, strict=True)]),
        )

    def of_channel(self, channel: int) -> "Windows":
        return replace(self, values=self.values[:, channel : channel + 1])

    @property
    def slices(self) -> int:
        return 1 if self.slice_axis is None else self.shape[self.slice_axis]

    def slices_at(self, positions: Tensor) -> Tensor:
        """Return the numbers of the slices in which (N, axes) positions in a volume lie."""
        return (positions[:, self.slice_axis] * self.slices).long()

    def blocks(self) -> tuple[Tensor, Tensor]:
        """Return some (N, slices, C, SIZE, SIZE) blocks that are not blank, with positions."""
        squares = self.values.unfold(2, SIZE, SIZE).unfold(3, SIZE, SIZE)
        varies = (squares[..., 0, :] != squares[..., -1, :]).any(-1).any(1)
        usable = (varies & squares.mean((1, 4, 5)).isfinite())[self.runs].all(1).nonzero()
        run, row, column = usable[:: len(usable) // _MOST_BLOCKS + 1].T
        within = (torch.stack([row, column], 1) + 0.5) * SIZE / torch.tensor(self.values.shape[2:])
        positions = self.origins[self.runs[run]].mean(1) + within.float() @ self.sides
        return squares[self.runs[run], :, row[:, None], column[:, None]], positions


def evenly_spread(length: int, size: int, count: int) -> np.ndarray:
    """Return the starts of about `count` intervals of `size`, symmetric about the middle."""
    last = length - size
    starts = np.rint(np.linspace(0, last, count)[: (count + 1) // 2]).astype(np.int64)
    # np.union1d would import numpy.ma, which takes as long as a small image does.
    return np.array(sorted({*starts, *(last - starts)}), np.int64)


class Sample:
    """A grid of flat windows in an image or a volume of the given shape.

    In a volume, the windows lie in slices across `slice_axis`, and if asked in `every_slice`.
    """

    def __init__(
        self, channels: int, shape: Sequence[int], slice_axis: int = 0, *, every_slice: bool = False
    ) -> None:
        self._shape, self._slice_axis = tuple(shape), slice_axis if len(shape) == 3 else None
        pixels = min(max(_MOST_VALUES // channels, _FEWEST_PIXELS), _MOST_PIXELS)
        plane = [n for axis, n in enumerate(shape) if axis != self._slice_axis]
        if self._slice_axis is None:
            self._sizes, counts = _grid(plane, pixels, _WINDOW)
            extents = self._sizes
        else:
            slices = shape[slice_axis] if every_slice else min(shape[slice_axis], _MOST_SLICES)
            in_each = min(slices, 4) * pixels // min(slices, _MOST_SLICES)
            extents, counts = _grid(plane, in_each, _WINDOW_IN_A_SLICE)
            self._sizes = [*extents[:slice_axis], 1, *extents[slice_axis:]]
            extents.insert(slice_axis, _RUN if slices < shape[slice_axis] else 1)
            counts.insert(slice_axis, slices // extents[slice_axis])
        #: The positions to take along each spatial axis.
        self.indices = [_positions(*axis) for axis in zip(shape, extents, counts, strict=True)]

    @property
    def is_whole(self) -> bool:
        return all(len(at) >= n for at, n in zip(self.indices, self._shape, strict=True))

    def has_every_slice_of(self, axis: int) -> bool:
        return axis == self._slice_axis and len(self.indices[axis]) == self._shape[axis]

    def take(self, array: Any) -> np.ndarray:
        """Return the values at `indices` along the array's last axes."""
        return take(array, self.indices)

    def search(self, taken: np.ndarray, read: Read) -> "Sample | None":
        """If the (C, ...) values at `indices` are mostly blank, return a sample of what is not.

        It is found among the values on a regular grid, so the cost is bounded.
        """
        if self.is_whole or blanks.lively_share(taken) >= _ENOUGH:
            return None
        step = 1
        while len(taken) * math.prod(-(-n // step) for n in self._shape) > _SEARCHED_VALUES:
            step += 1 + step // 16
            if step > max(self._shape):
                return None
        grid = [np.arange((n - 1) % step // 2, n, step) for n in self._shape]
        found = np.nonzero(blanks.is_lively(read(grid)))
        if not found[0].size:
            return None
        order = np.random.default_rng(0).permutation(found[0].size)
        return self._around([along[at[order]] for along, at in zip(grid, found, strict=True)])

    def _around(self, points: Sequence[np.ndarray]) -> "Sample":
        """A sample of the same size, whose windows hold as many of the first points as it can."""
        extents = list(self._sizes)
        if self._slice_axis is not None:
            extents[self._slice_axis] = min(_RUN, self._shape[self._slice_axis])
        starts, pixels = [], np.ones(len(points[0]))
        for along, extent, length in zip(points, extents, self._shape, strict=True):
            first = min(along.min(), length - extent)
            slots = np.minimum((along - first) // extent, (length - first) // extent - 1)
            starts.append(first + extent * slots)
            is_new = np.zeros(len(slots))
            is_new[np.unique(slots, return_index=True)[1]] = 1
            pixels *= extent * is_new.cumsum()
        count = max(np.count_nonzero(pixels <= math.prod(map(len, self.indices))), 1)
        moved = copy.copy(self)
        moved.indices = [
            (np.unique(along[:count])[:, None] + np.arange(extent)).ravel()
            for along, extent in zip(starts, extents, strict=True)
        ]
        return moved

    def windows(self, taken: Tensor) -> Tensor:
        """Cut the (C, ...) values at `indices` into a batch of (N, C, H, W) windows."""
        for axis, size in reversed(list(enumerate(self._sizes, start=1))):
            taken = taken.unflatten(axis, (-1, size))
        order = [*range(1, taken.ndim, 2), 0, *range(2, taken.ndim, 2)]
        plane = [size for axis, size in enumerate(self._sizes) if axis != self._slice_axis]
        return taken.permute(order).reshape(-1, len(taken), *plane)

    def placed(self, taken: Tensor) -> Windows:
        """The same windows, with their places."""
        corners = [at[::size] for at, size in zip(self.indices, self._sizes, strict=True)]
        origins = np.stack(np.meshgrid(*corners, indexing="ij"), -1).astype(float)
        numbers = np.arange(origins[..., 0].size).reshape(origins.shape[:-1])
        sides, runs = np.diag(self._sizes), numbers.reshape(-1, 1)
        if (axis := self._slice_axis) is not None:
            origins[..., axis] += 0.5
            sides, length = np.delete(sides, axis, 0), min(_RUN, self._shape[axis])
            lines: np.ndarray = np.moveaxis(numbers, axis, -1)
            runs = lines[..., : lines.shape[-1] // length * length].reshape(-1, length)
        return Windows(
            self.windows(taken),
            torch.from_numpy(origins.reshape(-1, len(corners)) / self._shape).float(),
            torch.from_numpy(sides / self._shape).float(),
            torch.from_numpy(runs),
            self._shape,
            axis,
        )


def take(array: Any, indices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the values at a grid of positions along the array's last axes."""
    if not isinstance(array, np.ndarray):  # Dask takes one list of positions at a time.
        for axis, at in enumerate(indices, start=array.ndim - len(indices)):
            before = (slice(None),) * axis
            if hasattr(array, "expr"):  # Under query planning, it takes only slices.
                from dask.array import concatenate

                array = concatenate([array[*before, part] for part in _slices(at)], axis)
            else:
                array = array[*before, at]
        return array.compute() if hasattr(array, "compute") else np.asarray(array)
    steps = [np.diff(at) if len(at) > 1 else np.ones(1, int) for at in indices]
    if all(step.min() == step.max() > 0 for step in steps):
        regular: tuple[Any, ...] = (..., *(_slices(at)[0] for at in indices))
        return array[regular]
    # Runs of pixels are copied several times as fast as single ones.
    *others, last = indices
    rows: tuple[Any, ...] = (..., *np.ix_(*others))
    runs = np.split(last, np.flatnonzero(steps[-1] != 1) + 1)
    return np.concatenate([array[*rows, run[0] : run[-1] + 1] for run in runs], -1)


def _slices(at: np.ndarray) -> list[slice]:
    """Return rising positions as one slice if they are evenly spaced, or else as their runs."""
    steps = np.diff(at)
    step = int(steps[0]) if steps.size and steps.min() == steps.max() > 0 else 1
    runs = np.split(at, np.flatnonzero(steps != step) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1, step) for run in runs]


def _grid(plane: Sequence[int], pixels: int, side: int) -> tuple[list[int], list[int]]:
    """Return the sides and the numbers of the windows that take about `pixels` of a plane."""
    if math.prod(plane) <= pixels:
        return list(plane), [1, 1]
    sizes = [min(n, side) for n in plane]
    counts = [n // size for n, size in zip(plane, sizes, strict=True)]
    while math.prod(counts) * math.prod(sizes) > pixels:
        most = max(counts)
        counts = [min(count, most - 1 - most // 64) for count in counts]
    return sizes, counts


def _positions(length: int, size: int, count: int) -> np.ndarray:
    # Each window sits in the middle of its share of the axis, since borders are often padding.
    margin = (length // count - size) // 2
    starts = margin + evenly_spread(length - 2 * margin, size, count)
    return (starts[:, None] + np.arange(size)).ravel()
