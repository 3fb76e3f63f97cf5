"""Pixels that hold no measurement, however a format marks them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchpde._files.picture import Picture
from torchpde._files.values import as_float


def where(picture: Picture) -> Any:
    """Where pixels are marked as missing, or None if that is nowhere. NaN marks itself."""
    data, found = picture.data, picture.mask
    for low, high in _markers(picture, data.dtype):
        marked = (data >= low) & (data <= high)
        found = marked if found is None else found | marked
    return None if isinstance(found, np.ndarray) and not found.any() else found


def unmark(picture: Picture, filled: Any) -> Picture:
    """The picture, in which no pixel counts as missing where `filled` is true."""
    holes = where(picture)
    if holes is None:
        return picture
    data = picture.data
    # Any value that is there will do, since the caller replaces it.
    stand_in = data.ravel()[(holes | filled).ravel().argmin()]
    mask = None if picture.mask is None else picture.mask & ~filled
    return replace(picture, data=np.where(filled, stand_in, data), mask=mask)


def includes_nan(picture: Picture) -> bool:
    """Whether the file says that NaN is a missing pixel, rather than a fault."""
    return picture.nan_is_missing or (picture.nodata is not None and math.isnan(picture.nodata))


def as_nan(picture: Picture, missing: Any) -> Any:
    """The pixels, with NaN for those that `where` has found."""
    return picture.data if missing is None else np.where(missing, np.nan, as_float(picture.data))


def restore(picture: Picture, after: Any, missing: Any) -> Any:
    """New pixels, in which the missing ones are as before and no other looks missing."""
    before, is_float = picture.data, after.dtype.kind == "f"
    for low, high in _markers(picture, after.dtype):
        with np.errstate(over="ignore"):  # no pixel comes from beyond the end of its type
            below = np.nextafter(low, -np.inf) if is_float else low - 1
            above = np.nextafter(high, np.inf) if is_float else high + 1
        beside = np.where(before > high, above, below)
        after = np.where((after >= low) & (after <= high), beside, after)
    return after if missing is None else np.where(missing, before.astype(after.dtype), after)


def extremes(picture: Picture) -> tuple[float, float]:
    """The lowest and the highest of the values that are there."""
    data, holes = picture.data, where(picture)
    known = data[np.isfinite(data) if holes is None else np.isfinite(data) & ~holes]
    return (known.min().item(), known.max().item()) if known.size else (0, 0)


def marker(picture: Picture) -> Any:
    """The no-data value as a number that the picture's type can hold, or None if it has none."""
    if picture.nodata is None or (picture.data.dtype.kind == "f" and math.isnan(picture.nodata)):
        return picture.nodata
    for low, high in _markers(replace(picture, padding=()), picture.data.dtype):
        # A rounded tag at the end of a type stands for that end.
        limits: Any = (np.finfo if picture.data.dtype.kind == "f" else np.iinfo)(low.dtype)
        ends = [end for end in (limits.min, limits.max) if low <= end <= high]
        return low.dtype.type(ends[0] if ends else picture.nodata).item()
    return None


def _markers(picture: Picture, dtype: np.dtype) -> Iterator[tuple[Any, Any]]:
    """The closed ranges of values that mean "missing", in `dtype`."""
    ranges = list(picture.padding)
    if picture.nodata is not None and not math.isnan(picture.nodata):
        ranges.append(_around(picture.nodata, dtype))
    for low, high in ranges:
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                bounds = dtype.type(low), dtype.type(high)
            yield bounds
            continue
        limits = np.iinfo(dtype)
        low, high = max(low, limits.min), min(high, limits.max)
        if low <= high and math.ceil(low) <= math.floor(high):
            yield dtype.type(math.ceil(low)), dtype.type(math.floor(high))


def _around(value: float, dtype: np.dtype) -> tuple[float, float]:
    """The values that a no-data tag may stand for. It is text, and often rounded."""
    if math.isinf(value):
        return value, value
    if abs(value) >= 1e9 and float(f"{value:.6g}") == value:
        tolerance = 5e-6  # as printf's %g writes the largest numbers of a type
    elif dtype.kind == "f":
        tolerance = 4 * 2.0**-23  # as GDAL compares
    else:
        tolerance = 2.0**-52  # 64-bit integers are no floats
    return value - abs(value) * tolerance, value + abs(value) * tolerance
