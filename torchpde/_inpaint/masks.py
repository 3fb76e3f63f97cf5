"""From a user's mask to booleans of the image's own shape."""

from typing import Any

import numpy as np
from torch import Tensor

from torchpde._denoise.input_image import InputImage
from torchpde._denoise.values import is_lazy


def as_booleans(mask: Any) -> Any:
    """True for whatever is not 0. A Dask array stays lazy."""
    if isinstance(mask, Tensor):
        return (mask != 0).numpy(force=True)
    array = mask if is_lazy(mask) else np.asarray(mask)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a mask is an array of booleans or numbers, not {type(mask).__name__}")
    return array if array.dtype == bool else array != 0


def spread(mask: Any, image: InputImage) -> Any:
    """A mask of the whole array, of all but its channels, or of one volume or plane, in full."""
    layout, shape = image.layout, image.layout.shape
    every = range(len(shape))
    choices = [
        every,
        [axis for axis in every if axis != layout.channel_axis],
        layout.spatial_axes,
        [axis for axis in every if image.picture.axes[axis] in "ZYX"] or layout.spatial_axes,
        layout.spatial_axes[-2:],
    ]
    fitting = []
    for axes in choices:
        own = tuple(shape[axis] for axis in every if axis in axes)
        with_ones = tuple(shape[axis] if axis in axes else 1 for axis in every)
        if mask.shape in (own, with_ones):
            return np.broadcast_to(mask.reshape(with_ones), shape)
        fitting.append(str(own))
    needed = " or ".join(dict.fromkeys(fitting))
    raise ValueError(f"the mask has the shape {tuple(mask.shape)}, but this image needs {needed}")
