"""The part of an image from which its noise is measured.

It is bounded, depends on the image's shape alone, and mirrors when the image is flipped.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

_MOST_VALUES = 3 * 2**18
_MOST_PIXELS = 2**18
_FEWEST_PIXELS = 2**15
_WINDOW = 64
# Slices resemble each other, so a volume gives many small windows from each, of up to this many.
_MOST_SLICES, _WINDOW_IN_A_SLICE = 256, 16


def evenly_spread(length: int, size: int, count: int) -> np.ndarray:
    """Return the starts of about `count` intervals of `size`, symmetric about the middle."""
    last = length - size
    starts = np.rint(np.linspace(0, last, count)[: (count + 1) // 2]).astype(np.int64)
    # np.union1d would import numpy.ma, which takes as long as a small image does.
    return np.array(sorted({*starts, *(last - starts)}), np.int64)


class Sample:
    """A grid of flat windows in an image or a volume of the given shape.

    In a volume, the windows lie in slices across `slice_axis`.
    """

    def __init__(self, channels: int, shape: Sequence[int], slice_axis: int = 0) -> None:
        self._slice_axis = slice_axis if len(shape) == 3 else None
        pixels = min(max(_MOST_VALUES // channels, _FEWEST_PIXELS), _MOST_PIXELS)
        plane = [n for axis, n in enumerate(shape) if axis != self._slice_axis]
        if self._slice_axis is None:
            self._sizes, counts = _grid(plane, pixels, _WINDOW)
        else:
            slices = min(shape[slice_axis], _MOST_SLICES)
            self._sizes, counts = _grid(
                plane, min(slices, 4) * pixels // slices, _WINDOW_IN_A_SLICE
            )
            self._sizes.insert(slice_axis, 1)
            counts.insert(slice_axis, slices)
        #: The positions to take along each spatial axis.
        self.indices = [_positions(*axis) for axis in zip(shape, self._sizes, counts, strict=True)]

    def take(self, array: Any) -> np.ndarray:
        """Return the values at `indices` along the array's last axes."""
        if not isinstance(array, np.ndarray):  # Dask takes one list of positions at a time.
            for axis, at in enumerate(self.indices, start=array.ndim - len(self.indices)):
                array = array[(slice(None),) * axis + (at,)]
            return array.compute() if hasattr(array, "compute") else np.asarray(array)
        lengths = array.shape[-len(self.indices) :]
        if all(
            np.array_equal(at, np.arange(n)) for at, n in zip(self.indices, lengths, strict=True)
        ):
            return array
        # Runs of pixels are copied several times as fast as single ones.
        *others, last = self.indices
        rows: tuple[Any, ...] = (..., *np.ix_(*others))
        runs = np.split(last, np.flatnonzero(np.diff(last) != 1) + 1)
        return np.concatenate([array[*rows, run[0] : run[-1] + 1] for run in runs], -1)

    def windows(self, taken: Tensor) -> Tensor:
        """Cut the (C, ...) values at `indices` into a batch of (N, C, H, W) windows."""
        for axis, size in reversed(list(enumerate(self._sizes, start=1))):
            taken = taken.unflatten(axis, (-1, size))
        order = [*range(1, taken.ndim, 2), 0, *range(2, taken.ndim, 2)]
        plane = [size for axis, size in enumerate(self._sizes) if axis != self._slice_axis]
        return taken.permute(order).reshape(-1, len(taken), *plane)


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
