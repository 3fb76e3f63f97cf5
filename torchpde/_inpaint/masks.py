"""From a user's mask to booleans of the image's own shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchpde._denoise.values import is_lazy
from torchpde._files import Picture


def as_booleans(mask: Any) -> Any:
    """True for whatever is not 0. A Dask array stays lazy."""
    if isinstance(mask, Tensor):
        return (mask != 0).numpy(force=True)
    array = mask if is_lazy(mask) else np.asarray(mask)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a mask is an array of booleans or numbers, not {type(mask).__name__}")
    return array if array.dtype == bool else array != 0


def spread(
    mask: Any, shape: tuple[int, ...], channel_axis: int | None, *spatial_axes: Sequence[int]
) -> Any:
    """A mask of the whole array, of all but its channels, or of one image, in the whole `shape`."""
    every = range(len(shape))
    choices = [every, [axis for axis in every if axis != channel_axis], *spatial_axes]
    for axes in choices:
        own = tuple(shape[axis] for axis in axes)
        with_ones = tuple(shape[axis] if axis in axes else 1 for axis in every)
        if mask.shape in (own, with_ones):
            return np.broadcast_to(mask.reshape(with_ones), shape)
    fitting = dict.fromkeys(str(tuple(shape[axis] for axis in axes)) for axes in choices)
    raise ValueError(
        f"the mask has the shape {tuple(mask.shape)}, but this image needs {' or '.join(fitting)}"
    )


def spread_over(mask: Any, picture: Picture) -> Any:
    channel = next((picture.axes.index(axis) for axis in "SC" if axis in picture.axes), None)
    space, plane = ([i for i, a in enumerate(picture.axes) if a in axes] for axes in ("ZYX", "YX"))
    return spread(mask, picture.data.shape, channel, space, plane)
