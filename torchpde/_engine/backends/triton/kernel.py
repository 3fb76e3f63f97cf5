"""Running a program on a GPU, as one launch for each of its passes."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backend import Declined, Stepper
from torchpde._engine.backends.triton import compiler
from torchpde._engine.backends.triton.codegen import TILES, pass_source
from torchpde._engine.backends.triton.passes import Pass, plan
from torchpde._engine.backends.triton.wide import WideTritonKernel
from torchpde._engine.fused import FusedBackend
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.problem import Problem
from torchpde._graph.adjoint import adjoint
from torchpde._graph.node import Unfusable
from torchpde._graph.program import Program

# Indices within a plane have 32 bits, and AMD counts the threads of a launch in 32 bits.
_MOST_PIXELS, _MOST_TILES = (1 << 30) - 1, (1 << 24) - 1


def _tiles(shape: Sequence[int]) -> int:
    batch, channels, *size = shape
    sides = zip(size, TILES[len(size)], strict=True)
    return batch * channels * math.prod(-(-length // side) for length, side in sides)


def _layout(table: Tensor, step: int, like: Tensor) -> list[Any]:
    """The arguments that say where a launch finds its uniforms, and how large the images are."""
    per_step, per_image, per_channel = (table.stride(i) * (table.shape[i] > 1) for i in range(3))
    return [table, step * per_step, per_image, per_channel, *like.shape[1:]]


def _sources(one: Pass, buffers: dict[int, Tensor]) -> list[Tensor]:
    return [
        buffers[buffer].mean(1, keepdim=True) if is_mean else buffers[buffer]
        for buffer, is_mean in zip(one.sources, one.body.averaged, strict=True)
    ]


class _Launches:
    """The passes of a program, compiled."""

    def __init__(self, program: Program, dtype: torch.dtype, device: torch.device):
        self.plan = plan(program)
        self.launchers = [
            compiler.launcher(pass_source(one.body), dtype, device) for one in self.plan.passes
        ]

    def run(
        self, images: Sequence[Tensor], table: Tensor, step: int, sums: Tensor | None = None
    ) -> list[Tensor]:
        """The results of one step."""
        like, buffers = images[0], dict(enumerate(images))
        tiles, layout = _tiles(like.shape), _layout(table, step, like)
        for one, launch in zip(self.plan.passes, self.launchers, strict=True):
            targets = [like.new_empty(like.shape) for _ in one.targets]
            for_sums = [sums, table.shape[-1]] if one.body.has_sums else []
            launch(tiles, [*_sources(one, buffers), *targets, *one.columns, *layout, *for_sums])
            buffers.update(zip(one.targets, targets, strict=True))
            for buffer in one.spent:
                del buffers[buffer]
        return [buffers[result] for result in self.plan.results]


class TritonKernel(Kernel):
    def __init__(self, program: Program, dtype: torch.dtype, device: torch.device):
        super().__init__(program)
        self.dtype, self.device = dtype, device

    def seconds_to_compile(self, backward: bool) -> float:
        return (1 + 0.01 * min(len(self.program.live), 500)) * (1 + backward)

    def compile(self, backward: bool) -> None:
        compiler.require_triton()
        try:
            self._forward = _Launches(self.program, self.dtype, self.device)
            if backward:
                self._adjoint = _Launches(adjoint(self.program), self.dtype, self.device)
        except Unfusable as reason:
            raise Declined(str(reason), f"torchpde runs unfused, because {reason}") from None

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        table = table.contiguous()
        results: list[Tensor] = []
        for step in steps:
            if results:
                images = self.program.next_inputs(images, results)
            results = self._forward.run(images, table, step)
        return results

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        (step,), program = steps, adjoint(self.program)
        like, columns = images[0], table.shape[-1]
        given = [
            torch.zeros_like(like) if cotangent is None and i in program.live else cotangent
            for i, cotangent in enumerate(cotangents)
        ]
        # One that is not read only needs some address.
        inputs = [like if cotangent is None else cotangent for cotangent in given]
        sums = like.new_zeros(_tiles(like.shape), columns)
        results = self._adjoint.run([*inputs, *images], table.contiguous(), step, sums)
        found = zip(program.evolving, results, strict=True)
        by_row = sums.view(1, *like.shape[:2], -1, columns).sum(3).sum_to_size(1, *table.shape[1:])
        return {i: gradient for i, gradient in found if i in wanted}, by_row


class Triton(FusedBackend):
    name = "Triton kernels"
    choices = ("auto", "fused", "triton")
    needs_self_test = True

    def serves(self, device: torch.device, choice: str) -> bool:
        return device.type == "cuda" or choice == "triton"

    def prepare(self, problem: Problem) -> Stepper:
        x = problem.like
        if not (x.is_cuda or x.is_meta or (x.is_cpu and compiler.is_interpreting())):
            reason = "Triton needs an NVIDIA or AMD GPU, or TRITON_INTERPRET=1 on the CPU"
            raise Declined(reason, f"torchpde runs unfused on {x.device.type}, because {reason}")
        if math.prod(x.shape[2:]) > _MOST_PIXELS or _tiles(x.shape) > _MOST_TILES:
            raise Declined("the batch is too large for one launch")
        return super().prepare(problem)

    def make_kernel(self, program: Program, dtype: torch.dtype, device: torch.device) -> Kernel:
        return TritonKernel(program, dtype, device)

    def make_wide_kernel(
        self, program: Program, shared: frozenset[int], dtype: torch.dtype, device: torch.device
    ) -> Kernel:
        return WideTritonKernel(program, shared, dtype, device)
