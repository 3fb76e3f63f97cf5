"""A tensor on a GPU, as an array: like one of Dask's, it is cut and turned without being read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SIGNED = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


@dataclass(frozen=True, eq=False)
class DeviceArray:
    """The little of NumPy's interface that layouts, samples and tiles need."""

    tensor: Tensor

    @property
    def dtype(self) -> np.dtype:
        if self.tensor.dtype == torch.bfloat16:  # NumPy has none
            return np.dtype(np.float32)
        return np.dtype(str(self.tensor.dtype).removeprefix("torch."))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def ndim(self) -> int:
        return self.tensor.ndim

    @property
    def size(self) -> int:
        return self.tensor.numel()

    def __getitem__(self, index: Any) -> "DeviceArray":
        tensor, parts = self.tensor, index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, np.ndarray) for part in parts):
            return DeviceArray(tensor[index])
        positions = [
            torch.from_numpy(part).to(tensor.device, non_blocking=tensor.is_cuda)
            if isinstance(part, np.ndarray)
            else part
            for part in parts
        ]
        return DeviceArray(bits_of(tensor)[tuple(positions)].view(tensor.dtype))

    def transpose(self, axes: tuple[int, ...]) -> "DeviceArray":
        return DeviceArray(self.tensor.permute(axes))

    def reshape(self, shape: list[int]) -> "DeviceArray":
        return DeviceArray(self.tensor.reshape(shape))

    def astype(self, dtype: np.dtype) -> "DeviceArray":
        return DeviceArray(self.tensor.to(torch_dtype(dtype), copy=True))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Bring it to the host, as only a sample should be."""
        values = to_host(self.tensor).to(torch_dtype(self.dtype)).numpy()
        return values if dtype is None else values.astype(dtype)


Array = np.ndarray | DeviceArray


def to_host(tensor: Tensor) -> Tensor:
    """Wait for the values. A meta tensor has none, and reads as zeros."""
    try:
        return tensor.cpu()
    except NotImplementedError:
        if not tensor.is_meta:
            raise
        return torch.zeros_like(tensor, device="cpu")


def extremes_of(tensors: list[Tensor]) -> list[list[float]]:
    """Return the lowest and the highest value of each, or NaN if it holds any, with one wait."""
    ends = [end for tensor in tensors for end in (tensor.amin(), tensor.amax())]
    return to_host(torch.stack(ends)).view(-1, 2).tolist() if ends else []


def bits_of(tensor: Tensor) -> Tensor:
    """View it as signed integers, since torch can neither gather nor select the unsigned ones."""
    return tensor.view(_SIGNED[tensor.itemsize])


def native_dtype(dtype: np.dtype) -> np.dtype:
    """The nearest type that torch has: in this machine's byte order, and of at most 64 bits."""
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, 8)}")


def torch_dtype(dtype: np.dtype) -> torch.dtype:
    return getattr(torch, native_dtype(dtype).name)
