"""From the user's kinds of array, dtypes and scales to a model's 0..1, and back."""

import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._util.messages import Message, Option

_USUAL_WHITES = (1.0, 255.0, 65535.0)
_PIXELS_PER_PASS = 2**22
# As factors on the size of all other values, and on their span.
_ABSURD, _FARTHEST_WHITE = 1e9, 1e15


def is_lazy(image: object) -> bool:
    """Tell a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(image, module.Array)


def as_array(image: Any) -> Any:
    """Return the image as a NumPy or Dask array of real numbers, without a copy if possible."""
    if isinstance(image, str | bytes | os.PathLike):
        raise TypeError(
            "denoise takes an array or a tensor: read the file first, or run `torchpde denoise`"
        )
    refuse_masked(image._meta if is_lazy(image) else image)
    if isinstance(image, Tensor):
        image = (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    array = image if is_lazy(image) else np.asarray(image)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"an image holds integers or floats, not {array.dtype}: convert it first")
    return array


def refuse_masked(array: Any) -> None:
    # NumPy loads this module on first use, which takes as long as a small job.
    if "numpy.ma" in sys.modules and isinstance(array, np.ma.MaskedArray):
        raise TypeError(
            "masked arrays would lose their mask: pass image.astype(float).filled(np.nan), or for "
            'Dask dask.array.ma.filled(image.astype(float), np.nan), with nan="mask"'
        )


def like(image: Any, result: Any) -> Any:
    """Return the result as the same kind of thing as the image."""
    if not isinstance(image, Tensor):
        return result
    return torch.from_numpy(result).to(image.device)


def refuse_non_finite(array: np.ndarray, where: str = "the image") -> None:
    """Raise an error that counts the NaN and infinite values, if there are any."""
    if array.dtype.kind != "f":
        return
    parts = np.nditer(array, flags=["external_loop", "buffered"], buffersize=_PIXELS_PER_PASS)
    if count := sum(int(np.count_nonzero(~np.isfinite(part))) for part in parts):
        cause = f"{where} has {count} NaN or infinite value{'s' * (count > 1)}"
        raise ValueError(
            Message(cause, ": pass ", Option("nan", "mask"), " to denoise around them")
        )


@dataclass(frozen=True)
class Scale:
    """The values that stand for black and for the range from black to white."""

    black: float
    range: float
    #: A value of this size or more is a mark for missing data, such as the lowest float.
    absurd: float = math.inf

    @classmethod
    def of(cls, finite: np.ndarray, data_range: float | None) -> "Scale":
        """Judge by the values, since the dtype says little: 12-bit data comes as uint16."""
        low, high, absurd = _bounds(finite)
        if not math.isfinite(span := high - low):
            raise ValueError(f"values from {low:g} to {high:g} span more than a float can hold")
        if data_range is None:
            fitting = (w for w in _USUAL_WHITES if w / 8 < span and -w <= low < high <= 2 * w)
            data_range = next(fitting, span or abs(low) or 1.0)
        elif span and not 1 / _FARTHEST_WHITE < span / data_range < _FARTHEST_WHITE:
            raise ValueError(
                f"data_range={data_range:g} cannot be white in an image of {low:g} to {high:g}"
            )
        # A large offset would eat the precision of float32.
        return cls(low if abs(low) > data_range else 0.0, data_range, absurd)

    def normalise(self, array: np.ndarray) -> np.ndarray:
        """Return a new float array, in which black is 0, white is 1, and what is no data NaN."""
        values = array.astype(self._exact_dtype(array), order="C")
        if array.dtype.kind == "f":
            low, high = float(values.min()), float(values.max())
            if not -self.absurd < low <= high < self.absurd:
                values[np.abs(values) >= np.float64(self.absurd)] = np.nan
        values -= self.black
        values /= self.range
        return values

    def add(self, array: np.ndarray, change: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Add a normalised change, and round and limit the sum to fit `dtype`."""
        values = change.astype(np.promote_types(self._exact_dtype(array), dtype))
        values *= self.range
        values += array
        if dtype.kind == "f":
            largest = np.finfo(dtype).max
            return np.clip(values, -largest, largest, out=values, where=np.isfinite(array))
        limits = np.iinfo(dtype)
        # The largest 64-bit integers are no floats, and would round up and wrap around.
        highest = limits.max if limits.bits < 64 else np.nextafter(limits.max, 0)
        return np.clip(np.rint(values, out=values), limits.min, highest, out=values)

    def _exact_dtype(self, array: np.ndarray) -> type[np.floating]:
        fits = np.can_cast(array.dtype, np.float32) and 1e-30 < self.range < 1e30
        return np.float32 if fits else np.float64


def float_dtype(dtype: Any) -> np.dtype:
    """Check the `dtype` argument, which may be a name, or a type of NumPy's or of torch's."""
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
    with suppress(TypeError):
        if np.dtype(name) in (np.float32, np.float64):
            return np.dtype(name)
    raise ValueError(f'dtype must be "float32", "float64" or None, not {dtype!r}')


def _bounds(finite: np.ndarray) -> tuple[float, float, float]:
    """Return the lowest and the highest value that can be data, and the size that cannot."""
    if not finite.size:
        return 0.0, 0.0, math.inf
    low, high = finite.min(), finite.max()
    if finite.dtype.kind != "f":
        return float(low), float(high), math.inf
    inner = finite[(finite > low) & (finite < high)]
    if not inner.size or (least := float(inner.min())) == (most := float(inner.max())):
        return float(low), float(high), math.inf
    absurd = _ABSURD * max(-least, most)
    ends = [end for end in (float(low), least, most, float(high)) if abs(end) < absurd]
    return min(ends), max(ends), absurd
