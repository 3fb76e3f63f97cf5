"""The attributes of the CF conventions, which xarray and netCDF write into Zarr and HDF5."""

import base64
import math
import struct
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchpde._files.picture import Picture

FILLS = ("_FillValue", "missing_value", "nodata")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_VALID = ("valid_range", "valid_min", "valid_max")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
# These name other arrays, which only serve to describe this one.
_AUXILIARY = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures")


def apply_attributes(picture: Picture, attributes: Mapping[str, Any]) -> Picture:
    """The picture with the packing and the missing values that the attributes declare."""
    data = picture.data
    # Among measurements, flags mark pixels such as land or cloud.
    marks = FILLS if holds_flags(attributes) else (*FILLS, "flag_values")
    fills = [value for name in marks for value in _numbers(attributes.get(name))]
    low, high = _valid_range(attributes)
    (slope,) = _numbers(attributes.get("scale_factor")) or [1]
    (intercept,) = _numbers(attributes.get("add_offset")) or [0]
    if not (slope and math.isfinite(slope) and math.isfinite(intercept)):
        raise ValueError(f"its scale_factor is {slope} and its add_offset {intercept}")
    if data.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        data = data.astype(f"u{data.dtype.itemsize}")
        *fills, low, high = (_as_unsigned(value, data.dtype) for value in (*fills, low, high))
    # An integer array with a range of floats has it in unpacked units.
    if data.dtype.kind != "f" and any(
        isinstance(v, float) for v in (low, high) if abs(v) < math.inf
    ):
        low, high = sorted((bound - intercept) / slope for bound in (low, high))
    numbers = [fill for fill in fills if not math.isnan(fill)]
    return replace(
        picture,
        data=data,
        is_mask=picture.is_mask or holds_flags(attributes),
        scale=(float(slope), float(intercept)),
        nodata=next(iter(numbers or fills), None),
        padding=(*((fill, fill) for fill in numbers[1:]), *_invalid_ranges(low, high, data.dtype)),
        # Their readers show any missing value as NaN.
        nan_is_missing=bool(fills),
    )


def holds_flags(attributes: Mapping[str, Any]) -> bool:
    """Whether all the values are codes, rather than a few beside the measured ones."""
    (low, high), flags = _valid_range(attributes), _numbers(attributes.get("flag_values"))
    is_packed = _numbers(attributes.get("scale_factor")) not in ([], [1])
    are_outside = bool(flags) and not any(low <= flag <= high for flag in flags)
    return any(name in attributes for name in _FLAGS) and not is_packed and not are_outside


def auxiliary_names(attributes: Mapping[str, Any]) -> list[str]:
    """The arrays that an array names as its coordinates, their bounds, its errors and the like."""
    words = (word for key in _AUXILIARY for word in str(attributes.get(key, "")).split())
    return [word.rpartition("/")[2] for word in words]


def out_of_date(picture: Picture) -> tuple[str, ...]:
    """The attributes that do not hold for the picture's new values."""
    if picture.stored_as is None:
        return ("actual_range",)
    keeps_holes = picture.nodata is not None and not math.isnan(picture.nodata)
    return ("actual_range", *_PACKING, *(() if keeps_holes else (*FILLS, *_VALID)))


def notes(picture: Picture, attributes: Container[str]) -> list[str]:
    """What to tell the user of those among an array's attributes."""
    stale = [name for name in out_of_date(picture) if name in attributes]
    return [f"dropped, as they describe the old values: {', '.join(stale)}"] if stale else []


def encode_fill_value(value: Any) -> str:
    """A float as xarray spells a fill value in Zarr 3, whose JSON has no NaN."""
    return base64.b64encode(struct.pack("<d", value)).decode()


def _numbers(value: Any) -> list[Any]:
    if isinstance(value, str):
        try:
            return [float(value)]
        except ValueError:  # xarray's spelling of a float in Zarr 3
            return list(struct.unpack("<d", base64.b64decode(value))) if len(value) == 12 else []
    values = np.ravel([] if value is None else value)
    return values.tolist() if values.dtype.kind in "iuf" else []


def _valid_range(attributes: Mapping[str, Any]) -> tuple[float, float]:
    both, low, high = (_numbers(attributes.get(name)) for name in _VALID)
    return (both or low or [-math.inf])[0], (both or high or [math.inf])[-1]


def _as_unsigned(value: float, dtype: np.dtype) -> float:
    return value % 2 ** (8 * dtype.itemsize) if math.isfinite(value) else value


def _invalid_ranges(low: float, high: float, dtype: np.dtype) -> list[tuple[float, float]]:
    kind = dtype.type if dtype.kind == "f" else np.float64
    ranges = []
    if low > -math.inf:
        ranges.append((-math.inf, float(np.nextafter(kind(low), -np.inf))))
    if high < math.inf:
        ranges.append((float(np.nextafter(kind(high), np.inf)), math.inf))
    return ranges
