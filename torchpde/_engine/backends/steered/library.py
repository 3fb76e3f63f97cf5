"""The source of the kernels, and what `planes.hpp` takes: inputs, weights and tasks."""

import ctypes
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backends.cpu import threads
from torchpde._numerics.stencil_bank import SIZE, STRIDE, cells, extended_indices

# As in planes.hpp.
GROUP, PITCH, TAPS = 4, 304, SIZE // STRIDE
_SLACK = 16
_PLAIN = (Tensor, torch.nn.Parameter)


class Tasks(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("count", "next", "scratch_floats")),
        ("scratch", ctypes.c_void_p),
    )


class Inputs(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_int64 * 5), ("arrays", ctypes.c_void_p * 5))

    @classmethod
    def of(cls, u: Tensor, e: Tensor, variance: Tensor) -> "Inputs":
        precision = variance.reciprocal().expand(len(u), 1, -1, e.shape[3])
        indices = [extended_indices(size, u.device) for size in u.shape[2:]]
        tensors = [*indices, u.contiguous(), with_slack(e), with_slack(precision)]
        inputs = cls((*u.shape[2:], *e.shape[2:], precision.shape[2]), addresses(tensors))
        inputs.tensors = tensors  # The addresses hold only while these live.
        return inputs


def source() -> str:
    files = ("planes.hpp", "flux.cpp", "matching.cpp", "volume.cpp")
    return "".join(Path(__file__).with_name(name).read_text(encoding="utf-8") for name in files)


def launch(entry: Any, job: ctypes.Structure, tasks: int, planes: int, workers: int) -> None:
    """Run a job's tasks on some threads, each with so many planes of zeros."""
    scratch = torch.zeros(workers, planes * PITCH + _SLACK, dtype=torch.float32, device="cpu")
    job.tasks = Tasks(tasks, 0, scratch.shape[1], scratch.data_ptr())
    threads.run(entry, ctypes.byref(job), workers)


def fits(
    u: Tensor, e: Tensor, variance: Tensor, others: Iterable[tuple[Tensor, tuple[int, ...]]]
) -> bool:
    """Whether all tensors are plain, and of their shapes.

    The kernels trust their sizes, so a step whose parts were exchanged must not reach them.
    """
    places = tuple(map(cells, u.shape[2:]))
    shapes = [(u, u.shape), (e, (len(u), e.shape[1], *places)), (variance, variance.shape), *others]
    return (
        all(t.is_cpu and t.dtype == torch.float32 and type(t) in _PLAIN for t, _ in shapes)
        and not (torch.is_grad_enabled() and any(t.requires_grad for t, _ in shapes))
        and all(t.shape == shape for t, shape in shapes)
        and variance.shape[1:] in ((1,) * (u.ndim - 1), (1, *places))
        and e.shape[1] % GROUP == 0
        and u.numel() > 0
    )


def grouped(kernel: Tensor) -> Tensor:
    """The weights of a convolution, as `convolve` reads them."""
    return kernel.detach().unflatten(0, (-1, GROUP)).movedim((1, 2), (-1, -2)).contiguous()


def empty_with_slack(like: Tensor, *shape: int) -> Tensor:
    """The kernels read whole vectors, and so a little beyond the last cell."""
    count = torch.Size(shape).numel()
    memory = like.new_empty(count + _SLACK)
    memory[count:] = 0
    return memory[:count].view(shape)


def with_slack(tensor: Tensor) -> Tensor:
    room = tensor.untyped_storage().nbytes() // tensor.itemsize - tensor.storage_offset()
    if tensor.is_contiguous() and room >= tensor.numel() + _SLACK:
        return tensor
    return empty_with_slack(tensor, *tensor.shape).copy_(tensor)


def addresses(tensors: Iterable[Tensor]) -> Any:
    return tuple(tensor.data_ptr() for tensor in tensors)
