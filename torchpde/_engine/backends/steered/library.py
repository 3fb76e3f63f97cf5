"""The source of the kernels, and what `planes.hpp` takes: inputs, weights and tasks."""

import ctypes
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backends.cpu import compiler, threads
from torchpde._engine.backends.steered import pool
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


@cache
def source(name: str) -> compiler.Source:
    """Each kernel is a library of its own, so that several compile side by side."""
    files = (Path(__file__).with_name(file) for file in ("planes.hpp", f"{name}.cpp"))
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    return compiler.Source(text, contracts=True)


def kernels(name: str) -> ctypes.CDLL:
    return compiler.library(source(name))


def launch(entry: Any, job: ctypes.Structure, tasks: int, planes: int, workers: int) -> None:
    """Run a job's tasks on some threads, each with so many planes of zeros."""
    scratch = torch.zeros(workers, planes * PITCH + _SLACK, dtype=torch.float32, device="cpu")
    job.tasks = Tasks(tasks, 0, scratch.shape[1], scratch.data_ptr())
    threads.run(entry, ctypes.byref(job), workers)


def fits(
    u: Tensor, e: Tensor, variance: Tensor, others: Iterable[tuple[Tensor, tuple[int, ...]]]
) -> bool:
    """Whether the kernels can take the inputs of a step, and `others`."""
    places = tuple(map(cells, u.shape[2:]))
    shapes = [(u, u.shape), (e, (len(u), e.shape[1], *places)), (variance, variance.shape), *others]
    return (
        are_plain(shapes)
        and variance.shape[1:] in ((1,) * (u.ndim - 1), (1, *places))
        and e.shape[1] % GROUP == 0
        and u.numel() > 0
    )


def are_plain(shapes: Sequence[tuple[Tensor, tuple[int, ...]]]) -> bool:
    """Whether all tensors are plain, and of their shapes.

    The kernels trust their sizes, so a step whose parts were exchanged must not reach them.
    """
    return (
        all(t.is_cpu and t.dtype == torch.float32 and type(t) in _PLAIN for t, _ in shapes)
        and not (torch.is_grad_enabled() and any(t.requires_grad for t, _ in shapes))
        and all(t.shape == shape for t, shape in shapes)
    )


def grouped(kernel: Tensor) -> Tensor:
    """The weights of a convolution, as `convolve` reads them."""
    return kernel.detach().unflatten(0, (-1, GROUP)).movedim((1, 2), (-1, -2)).contiguous()


def empty_with_slack(*shape: int) -> Tensor:
    """The kernels read whole vectors, and so a little beyond the last cell."""
    count = torch.Size(shape).numel()
    memory = pool.floats(count + _SLACK)
    memory[count:] = 0
    return memory[:count].view(shape)


def with_slack(tensor: Tensor) -> Tensor:
    room = tensor.untyped_storage().nbytes() // tensor.itemsize - tensor.storage_offset()
    if tensor.is_contiguous() and room >= tensor.numel() + _SLACK:
        return tensor
    return empty_with_slack(*tensor.shape).copy_(tensor)


def addresses(tensors: Iterable[Tensor]) -> Any:
    return tuple(tensor.data_ptr() for tensor in tensors)
