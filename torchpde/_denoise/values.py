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

from torchpde._denoise.device_array import Array, DeviceArray, extremes_of, to_host
from torchpde._denoise.transfers import as_tensor, shared_tensor
from torchpde._engine.memory import empty_image
from torchpde._util.messages import Message, Option
from torchpde._util.tensors import stand_in, without_metadata

_USUAL_WHITES = (1.0, 255.0, 65535.0)
_PIXELS_PER_PASS = 2**22
# As a factor on the span of the values.
_FARTHEST_WHITE = 1e15


def is_lazy(image: object) -> bool:
    """Tell a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(image, module.Array)


def as_array(image: Any, *, keeps_device: bool = False) -> Any:
    """Return the image as a NumPy or Dask array of real numbers, without a copy if possible.

    With `keeps_device`, a tensor on a GPU becomes a `DeviceArray` instead.
    """
    if isinstance(image, str | bytes | os.PathLike):
        raise TypeError(
            "denoise takes an array or a tensor: read the file first, or run `torchpde denoise`"
        )
    refuse_masked(image._meta if is_lazy(image) else image)
    if keeps_device and isinstance(image, Tensor) and not image.is_cpu:
        image = DeviceArray(without_metadata(image.detach()))
    elif isinstance(image, Tensor):
        image = (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    array = image if is_lazy(image) or isinstance(image, DeviceArray) else np.asarray(image)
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
    return as_tensor(result).to(image.device)


def refuse_non_finite(array: Array, where: str = "the image") -> None:
    """Raise an error that counts the NaN and infinite values, if there are any."""
    if array.dtype.kind == "f" and array.size and (count := _count_non_finite(array)):
        cause = f"{where} has {count} NaN or infinite value{'s' * (count > 1)}"
        raise ValueError(
            Message(cause, ": pass ", Option("nan", "mask"), " to denoise around them")
        )


def _count_non_finite(array: Array) -> int:
    tensor = shared_tensor(array)
    if tensor is not None and all(map(math.isfinite, *extremes_of([tensor]))):
        return 0
    if isinstance(array, DeviceArray):
        return array.size - int(to_host(array.tensor.isfinite().count_nonzero()))
    parts = np.nditer(array, flags=["external_loop", "buffered"], buffersize=_PIXELS_PER_PASS)
    return sum(int(np.count_nonzero(~np.isfinite(part))) for part in parts)


@dataclass(frozen=True)
class Scale:
    """The values that stand for black and for the range from black to white."""

    black: float
    range: float

    @classmethod
    def of(cls, finite: np.ndarray, data_range: float | None) -> "Scale":
        """Judge by the values, since the dtype says little: 12-bit data comes as uint16."""
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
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
        return cls(low if abs(low) > data_range else 0.0, data_range)

    def normalise(self, array: np.ndarray) -> np.ndarray:
        """Return a new float array, in which black is 0 and white is 1."""
        return self.normalise_(self.as_floats(as_tensor(array))).numpy()

    def exact_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """The smallest type of float that holds such values, also when they are normalised."""
        fits = (dtype == torch.float32 or dtype.itemsize <= 2) and 1e-30 < self.range < 1e30
        return torch.float32 if fits else torch.float64

    def as_floats(self, x: Tensor) -> Tensor:
        """Return a contiguous copy in the exact dtype."""
        return empty_image(stand_in(x, self.exact_dtype(x.dtype))).copy_(x)

    def normalise_(self, values: Tensor) -> Tensor:
        """Normalise floats in place."""
        if self.black:
            values -= self.black
        # Given a plain number, a GPU would multiply by its reciprocal, and so miss the values
        # that the estimate has found to be stuck.
        return values if self.range == 1 else values.div_(values.new_full((), self.range))

    def add(self, x: Tensor, change: Tensor, dtype: np.dtype) -> Tensor:
        """Add a normalised change, and limit the sum to what `dtype` holds. It is not rounded."""
        exact = torch.float64 if dtype.itemsize > 4 else self.exact_dtype(x.dtype)
        values = change.to(exact) * self.range
        values += x.to(exact)
        limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        # The largest 64-bit integers are no floats, and would round up and wrap around.
        is_wide = dtype.kind != "f" and limits.bits == 64
        highest = np.nextafter(limits.max, 0) if is_wide else limits.max
        return values.clamp_(float(limits.min), float(highest))


def float_dtype(dtype: Any) -> np.dtype:
    """Check the `dtype` argument, which may be a name, or a type of NumPy's or of torch's."""
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
    with suppress(TypeError):
        if np.dtype(name) in (np.float32, np.float64):
            return np.dtype(name)
    raise ValueError(f'dtype must be "float32", "float64" or None, not {dtype!r}')
