"""Launching a kernel, with fields and weights laid out as its C++ reads them."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._engine.backends.cpu import compiler, threads
from torchpde._engine.backends.operator_inputs import FITS
from torchpde._engine.backends.operators import pool
from torchpde._numerics.operators import Implementation, Kernels, Operator

_HEADERS = ("vectors.hpp", "matrices.hpp", "jobs.hpp", "tiles.hpp")
# More than any job has. Those that a launch does not give are null.
_JOB_FIELDS = 64

Argument = Tensor | int | None


class Kernel(NamedTuple):
    """An entry point in a file of `cpp/`. Its `arguments` are the fields of its job, in order."""

    file: str
    name: str

    def source(self, backward: bool = False) -> compiler.Source:
        return _source(self.file, backward)

    def forward(self, tasks: int, weights: Sequence[Tensor], *arguments: Argument) -> None:
        packed = _pack(weights)
        self._launch(False, tasks, tasks, False, len(packed), packed, None, *arguments)

    def backward(
        self,
        tasks: int,
        weights: Sequence[Tensor],
        gradients: Sequence[Tensor] | None,
        bfloat16: bool,
        *arguments: Argument,
    ) -> None:
        """It fills the `gradients` of the weights, if there are any."""
        packed, shares = _pack(weights), min(tasks, threads.available())
        sums = None if gradients is None else packed.new_zeros(shares, len(packed))
        self._launch(True, tasks, shares, bfloat16, len(packed), packed, sums, *arguments)
        if gradients is not None and sums is not None:
            _unpack(sums.sum(0), gradients)

    def _launch(self, backward: bool, tasks: int, shares: int, *arguments: Argument) -> None:
        entry = getattr(compiler.library(self.source(backward)), self.name)
        numbers = [a.data_ptr() if isinstance(a, Tensor) else a or 0 for a in arguments]
        job = (ctypes.c_int64 * _JOB_FIELDS)(0, 0, 0, tasks, shares, *numbers)
        threads.run(entry, job, 1)  # Without scratch memory, it only enters how much it needs.
        workers = min(threads.available(), shares)
        scratch = torch.zeros(workers, max(job[1], 1), dtype=torch.float32, device="cpu")
        job[2] = scratch.data_ptr()
        threads.run(entry, job, workers)


FOLD = Kernel("fold.cpp", "fold")


@cache
def _source(file: str, backward: bool) -> compiler.Source:
    """Each file is a library of its own, so that several compile side by side."""
    folder = Path(__file__).with_name("cpp")
    texts = [(folder / name).read_text(encoding="utf-8") for name in (*_HEADERS, file)]
    text = "".join([f"#define BACKWARD {backward:d}\n", *texts])
    return compiler.Source(text, contracts=True, flags=("-fstrict-aliasing",))


def register(operator: Operator[Any, Any], *passes: Callable[..., Any]) -> None:
    kernels = Kernels(lambda inputs: inputs[0].is_cpu and FITS[operator](inputs), *passes)
    operator.kernels[Implementation.CPU] = kernels
    operator.kernels[Implementation.CPU_MIXED_PRECISION] = kernels


def empty_field(batch: int, planes: int, *size: int) -> Tensor:
    """A field with its planes last in memory."""
    shape = torch.Size([batch, *size, planes])
    return pool.floats(shape.numel()).view(shape).movedim(-1, 1)


def padded(count: int) -> int:
    """As in matrices.hpp."""
    return -(-count // 16) * 16


def _pack(weights: Sequence[Tensor]) -> Tensor:
    """One after the other, with each last axis filled up to whole vectors."""
    rows = [F.pad(w, (0, -w.shape[-1] % 16)) if w.shape[-1] % 16 else w for w in weights]
    return torch.cat([each.flatten() for each in rows]) if rows else torch.empty(0, device="cpu")


def _unpack(packed: Tensor, weights: Sequence[Tensor]) -> None:
    shapes = [torch.Size([*w.shape[:-1], padded(w.shape[-1])]) for w in weights]
    parts = packed.split([shape.numel() for shape in shapes])
    for weight, part, shape in zip(weights, parts, shapes, strict=True):
        weight.copy_(part.view(shape)[..., : weight.shape[-1]])
