"""A picture with new pixels: in its own type, as floats, or as what was taken away.

Each function takes `values` with the axes of the picture's data and on its stored scale, of any
type, and with anything at all where the picture's pixels are missing.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchpde._files import missing
from torchpde._files.picture import Picture
from torchpde._files.values import as_float, cast


def in_own_type(picture: Picture, values: Any) -> Picture:
    """Rounded to the picture's type and bit depth."""
    dtype, holes = picture.data.dtype, missing.where(picture)
    if values.dtype != dtype or picture.bits:
        values = as_float(values if holes is None else np.where(holes, 0, values))
        values = cast(values, dtype, picture.bits)
    return replace(picture, data=missing.restore(picture, values, holes))


def as_float32(picture: Picture, values: Any) -> Picture:
    """Not rounded, and with the slope and intercept applied."""
    holes, (slope, intercept) = missing.where(picture), picture.scale
    floats = replace(picture, stored_as=picture.data.dtype, scale=(1.0, 0.0))
    if picture.scale == (1, 0) and _is_float32(picture.nodata) and picture.data.itemsize <= 4:
        return replace(floats, data=missing.restore(picture, values.astype(np.float32), holes))
    return _with_nan(floats, as_float(values) * slope + intercept, holes)


def residual(picture: Picture, values: Any) -> Picture:
    """The picture minus `values`, as float32 in real units. Alpha stays as it is."""
    difference = (as_float(picture.data) - values) * picture.scale[0]
    if picture.alpha:
        shape = [picture.length("S") if axis == "S" else 1 for axis in picture.axes]
        is_alpha = np.arange(picture.length("S")).reshape(shape) == picture.length("S") - 1
        difference = np.where(is_alpha, picture.data, difference)
    floats = replace(picture, stored_as=picture.data.dtype, scale=(1.0, 0.0), is_residual=True)
    return _with_nan(replace(floats, icc=None), difference, missing.where(picture))


def _with_nan(picture: Picture, values: Any, holes: Any) -> Picture:
    """With NaN as the only mark of a missing pixel, since the old one may now be a real value."""
    data = (values if holes is None else np.where(holes, np.nan, values)).astype(np.float32)
    marked = holes is not None or picture.nodata is not None
    return replace(picture, data=data, nodata=math.nan if marked else None, padding=())


def _is_float32(value: float | None) -> bool:
    return value is None or not 3.41e38 < abs(value) < math.inf
