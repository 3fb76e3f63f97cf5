"""Tiles on their way to a device and back.

They travel in their own dtype and order of axes, so the host only copies bytes. With CUDA they go
through pinned memory on streams of their own, while the GPU works on another tile.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.device_array import Array, DeviceArray, native_dtype, torch_dtype


def shared_tensor(array: Array) -> Tensor | None:
    """Return a tensor on the array's own memory, if torch can describe that."""
    if isinstance(array, DeviceArray):
        return array.tensor
    dtype = native_dtype(array.dtype)
    is_regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if is_regular and array.dtype == dtype and array.flags.writeable and array.flags.aligned:
        return torch.from_numpy(array.view(dtype))
    return None


def as_tensor(array: Array) -> Tensor:
    """Return the array as a tensor where it is, without a copy if possible."""
    if (tensor := shared_tensor(array)) is not None:
        return tensor
    return torch.from_numpy(np.array(array, native_dtype(array.dtype)))


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on the device, without waiting for the work there."""
    if not (tensor.is_cpu and device.type == "cuda"):
        return tensor.to(device)
    pinned = torch.empty_like(tensor, pin_memory=True).copy_(tensor)
    work, stream = torch.cuda.current_stream(device), _stream(device, "up")
    with torch.cuda.stream(stream):
        uploaded = pinned.to(device, non_blocking=True)
    work.wait_stream(stream)
    uploaded.record_stream(work)
    return uploaded


def start_download(tensor: Tensor) -> Callable[[], Tensor]:
    """Return a function that waits for the values, and for no work that was begun later.

    They are then on the host if they were with CUDA. Other devices have no such streams.
    """
    if not tensor.is_cuda:
        return lambda: tensor
    pinned = torch.empty_like(tensor, device="cpu", pin_memory=True)
    stream = _stream(tensor.device, "down")
    stream.wait_stream(torch.cuda.current_stream(tensor.device))
    with torch.cuda.stream(stream):
        pinned.copy_(tensor, non_blocking=True)
    tensor.record_stream(stream)
    arrival = stream.record_event()

    def wait() -> Tensor:
        arrival.synchronize()
        return pinned

    return wait


class Output:
    """Room on a device for the `values` of a target. That is the target itself if it lies there."""

    def __init__(self, target: Array, device: torch.device):
        self._target, shared = target, shared_tensor(target)
        self._arrival: Callable[[], Tensor] | None = None
        self._is_direct = shared is not None and shared.device == device
        if shared is not None and self._is_direct:
            self.values = shared
            return
        strides = target.tensor.stride() if isinstance(target, DeviceArray) else target.strides
        order = sorted(range(target.ndim), key=lambda axis: -abs(strides[axis]))
        dtype = torch_dtype(target.dtype)
        self.values = torch.empty_permuted(target.shape, order, dtype=dtype, device=device)

    def send(self) -> None:
        if not self._is_direct:
            self._arrival = start_download(self.values)
        del self.values

    def wait(self) -> None:
        """Return once the target holds what was sent."""
        if self._arrival is None:
            return
        if (shared := shared_tensor(self._target)) is None:
            np.asarray(self._target)[...] = self._arrival().cpu().numpy()
        else:
            shared.copy_(self._arrival())


@cache
def _stream(device: torch.device, direction: str) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)
