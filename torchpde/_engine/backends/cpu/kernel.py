"""Running a program on the CPU, through the runtime in `cpp/`."""

import ctypes
import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpde._engine.backend import Declined, Stepper
from torchpde._engine.backends.cpu import cache_tiles, codegen, compiler, threads
from torchpde._engine.backends.cpu.compiler import Source
from torchpde._engine.backends.cpu.launch import Launch, integers, triple
from torchpde._engine.backends.cpu.rounding import has_jumps
from torchpde._engine.backends.cpu.step_code import StepCode
from torchpde._engine.backends.cpu.toolchain import CannotCompile
from torchpde._engine.fused import FusedBackend
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.memory import empty_image
from torchpde._engine.problem import Problem
from torchpde._graph.adjoint import adjoint
from torchpde._graph.program import Program

_FEWEST_QUICK_VALUES = 2**18


class _Layout(NamedTuple):
    """All that a plan depends on, apart from the steps."""

    shape: tuple[int, ...]
    table_shape: tuple[int, ...]
    table_strides: tuple[int, ...]
    threads: int

    @staticmethod
    def of(images: Sequence[Tensor], table: Tensor) -> "_Layout":
        return _Layout(images[0].shape, table.shape, table.stride(), torch.get_num_threads())


def _addresses(tensors: Sequence[Tensor | None]) -> Any:
    return integers([None if tensor is None else tensor.data_ptr() for tensor in tensors])


class CpuKernel(Kernel):
    converts_units = True

    def __init__(self, program: Program, dtype: torch.dtype, exact: bool = False):
        super().__init__(program)
        self.dtype = dtype
        self._read = {i for i in program.live if i < program.inputs}
        self._quick = dtype == torch.float32 and not (exact or has_jumps(program))
        self.forward = StepCode("step", program, dtype, self._quick)
        self._runtimes: dict[bool, ctypes.CDLL] = {}

    @cached_property
    def adjoint(self) -> StepCode:
        return StepCode("adjoint", adjoint(self.program), self.dtype, self._quick)

    def _runtime_source(self, backward: bool) -> Source:
        codes = [self.forward, self.adjoint] if backward else [self.forward]
        stages = not all(code.loop for code in codes)
        return codegen.runtime_source(self.dtype, stages=stages, backward=backward)

    def sources(self, backward: bool) -> list[Source]:
        sources = [self._runtime_source(False), self.forward.source]
        return [*sources, self._runtime_source(True), self.adjoint.source] if backward else sources

    def seconds_to_compile(self, backward: bool) -> float:
        missing = [source for source in self.sources(backward) if not compiler.is_cached(source)]
        return sum(0.03 + len(source.text) * 6e-6 for source in missing)

    def compile(self, backward: bool) -> None:
        try:
            compiler.libraries(self.sources(backward))
        except CannotCompile as error:
            raise Declined(str(error), error.warning) from None
        for direction in {False, backward}:
            runtime = self._runtimes[direction] = compiler.library(self._runtime_source(direction))
            runtime.scratch_bytes.restype = ctypes.c_longlong

    def plan(self, layout: _Layout, steps: int, backward: bool, at_once: bool) -> Launch:
        """A launch that lacks only the addresses of its data. It may take fewer of the steps."""
        batch, channels, *shape = layout.shape
        size, reach = triple(shape, 1), triple(self.program.reach, 0)
        group = channels if self.program.mixes_channels else 1
        launch = Launch(batch=batch, channels=channels, group=group, size=size, reach=reach)
        launch.outer, launch.forward = int(len(shape) < 3), self.forward.step_for(shape)
        planes, cell = batch * channels // group, group * self.dtype.itemsize
        task = cache_tiles.Task(size, reach, planes, steps, at_once, layout.threads)
        if backward:
            launch.adjoint = self.adjoint.step_for(shape)
            self._plan_backward(launch, task, cell)
        else:
            self._plan_forward(launch, task, cell)
        both = launch.forward, launch.adjoint
        launch.ghost = tuple(map(max, *(step.ghost for step in both)))
        launch.ring, launch.drift = max(s.ring for s in both), max(s.drift for s in both)
        launch.buffers += sum(step.buffers for step in both)
        launch.rings = launch.rings or 1
        launch.tasks = planes * _tiles(launch)
        strides = zip(layout.table_strides[:3], layout.table_shape, strict=False)
        launch.uniform_count = layout.table_shape[-1]
        launch.uniform_stride = tuple(stride * (count > 1) for stride, count in strides)
        launch.scratch_stride = self._runtimes[backward].scratch_bytes(ctypes.byref(launch))
        return launch

    def _plan_forward(self, launch: Launch, task: cache_tiles.Task, cell: int) -> None:
        step, loop = launch.forward, self.forward.loop
        can_stream = step.ring and not loop and launch.outer == 1
        streamed = self.forward.as_stream.ring * cell if can_stream else 0
        memory = cache_tiles.Memory(step.buffers * cell, step.ring * cell, streamed, bool(loop))
        launch.tile, launch.steps = tile, depth = cache_tiles.choose(
            task, self.forward.work, memory
        )
        if streamed and depth == 1:
            launch.forward = self.forward.as_stream
        if loop:
            height = min(tile[1] + 2 * depth * task.reach[1], task.size[1])
            launch.pace, launch.window, launch.rings = cache_tiles.wave(loop, height, depth)

    def _plan_backward(self, launch: Launch, task: cache_tiles.Task, cell: int) -> None:
        step, states = launch.adjoint, launch.forward.results
        memory = cache_tiles.Memory(step.buffers * cell, step.ring * cell, 0, False)
        replay = cache_tiles.Replay(self.forward.work, states * cell)
        launch.tile, launch.steps = cache_tiles.choose(task, self.adjoint.work, memory, replay)
        launch.buffers = states * (launch.steps - 1)

    def _launch(self, launch: Launch, images: Sequence[Tensor], table: Tensor, step: int) -> None:
        launch.sources = _addresses([t if i in self._read else None for i, t in enumerate(images)])
        launch.uniforms = table.data_ptr() + step * launch.uniform_stride[0] * table.itemsize
        count = min(threads.available(), launch.tasks)
        launch.scratch, launch.next_task = threads.scratch(count * launch.scratch_stride), 0
        work = self._runtimes[True].pull_back if launch.sums else self._runtimes[False].advance
        threads.run(work, ctypes.byref(launch), count)

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        plan = _cached_plan(self, _Layout.of(images, table), len(steps), False, False)
        launch, depth = Launch.from_buffer_copy(plan), plan.steps
        if units:
            launch.data, launch.units = units.data.data_ptr(), units.factors.data_ptr()
        results: list[Tensor] = []
        spare: list[Tensor] = []
        for first in steps[::depth]:
            if results:
                images = self.program.next_inputs(images, results)
            launch.steps = min(depth, steps.stop - first)
            launch.finish = bool(units and units.finish) and first + depth >= steps.stop
            count = 1 if launch.finish else launch.forward.results
            results, spare = (
                spare[:count] or [empty_image(images[0]) for _ in range(count)],
                results,
            )
            launch.out = _addresses(results)
            self._launch(launch, images, table, first)
        return results

    def backward_depth(self, images: Sequence[Tensor], table: Tensor, steps: int) -> int:
        return _cached_plan(self, _Layout.of(images, table), steps, True, False).steps

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        plan = _cached_plan(self, _Layout.of(images, table), len(steps), True, True)
        launch, evolving = Launch.from_buffer_copy(plan), self.adjoint.program.evolving
        if units:
            assert units.seed is not None
            launch.data, launch.seed = units.data.data_ptr(), units.seed.data_ptr()
            launch.units, launch.finish = units.factors.data_ptr(), units.finish
        gradients = {i: empty_image(images[0]) for i in evolving if i in wanted}
        rows = len(steps) if launch.uniform_stride[0] else 1
        shape = (_tiles(launch), rows, launch.batch, launch.channels, launch.uniform_count)
        sums = table.new_zeros(shape, dtype=torch.float64)
        launch.cotangents, launch.sums = _addresses(cotangents), sums.data_ptr()
        launch.out = _addresses([gradients.get(i) for i in evolving])
        self._launch(launch, images, table, steps.start)
        return gradients, sums.sum_to_size(rows, *table.shape[1:]).to(table.dtype)


def _tiles(launch: Launch) -> int:
    """How many a plane has."""
    return math.prod(-(-size // tile) for size, tile in zip(launch.size, launch.tile, strict=True))


# Planning would take as long as a small launch.
_cached_plan = lru_cache(maxsize=256)(CpuKernel.plan)


class Cpu(FusedBackend):
    name = "C++ kernels"

    def __init__(self, exact: bool = False):
        """With `exact`, float32 kernels too round as torch does."""
        super().__init__()
        self._exact = self if exact else Cpu(exact=True)

    def prepare(self, problem: Problem) -> Stepper:
        # Small jobs run on slices for a while, and their results should not change when that ends.
        may_switch = problem.backend == "auto" and problem.data.numel() < _FEWEST_QUICK_VALUES
        if (problem.amplifies_rounding or may_switch) and self._exact is not self:
            return self._exact.prepare(problem)
        return super().prepare(problem)

    def compile_together(self, kernels: Sequence[Kernel], backward: bool) -> None:
        ours = [kernel for kernel in kernels if isinstance(kernel, CpuKernel)]
        with suppress(CannotCompile):
            compiler.libraries([source for kernel in ours for source in kernel.sources(backward)])

    def serves(self, device: torch.device, choice: str) -> bool:
        return device.type == "cpu"

    def make_kernel(self, program: Program, dtype: torch.dtype, device: torch.device) -> Kernel:
        return CpuKernel(program, dtype, exact=self._exact is self)
