"""Running a program on the CPU, through the runtime in `cpp/`."""

import ctypes
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backend import Declined, Stepper
from torchpde._engine.backends.cpu import cache_tiles, codegen, compiler, threads
from torchpde._engine.backends.cpu import launch as encoding
from torchpde._engine.backends.cpu.compiler import Source
from torchpde._engine.backends.cpu.launch import Launch, integers
from torchpde._engine.backends.cpu.one_loop import one_loop
from torchpde._engine.backends.cpu.rounding import has_jumps
from torchpde._engine.backends.cpu.sweep import plan_sweep
from torchpde._engine.backends.cpu.toolchain import CannotCompile
from torchpde._engine.fused import FusedBackend
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.memory import empty_image
from torchpde._engine.problem import Problem
from torchpde._graph.node import Node, Pointwise, Uniform
from torchpde._graph.program import Program
from torchpde._graph.schedule import Stage, schedule

_FEWEST_QUICK_VALUES = 2**18

Shape = tuple[int, ...]


def _addresses(tensors: Sequence[Tensor | None]) -> Any:
    return integers([None if tensor is None else tensor.data_ptr() for tensor in tensors])


def _cost(node: Node) -> int:
    return node.operation.cost if isinstance(node, Pointwise) else not isinstance(node, Uniform)


class CpuKernel(Kernel):
    converts_units = True

    def __init__(self, program: Program, dtype: torch.dtype, exact: bool = False):
        super().__init__(program)
        self.dtype = dtype
        self.schedule = schedule(program)
        self.stages = [step for step in self.schedule.steps if isinstance(step, Stage)]
        self._read = {i for i in program.live if i < program.inputs}
        self.formulas = list(dict.fromkeys(stage.formula for stage in self.stages))
        self._quick = dtype == torch.float32 and not (exact or has_jumps(program))
        self._loop = one_loop(program, self._quick) if program.evolving else None
        self._runtimes: dict[bool, ctypes.CDLL] = {}

    def _stage_sources(self) -> list[str]:
        return [codegen.forward_source(*f, self._quick) for f in enumerate(self.formulas)]

    @cached_property
    def forward_source(self) -> Source:
        functions = [self._loop.source] if self._loop else self._stage_sources()
        return codegen.stages_source(functions, self.dtype, self._quick)

    @cached_property
    def backward_source(self) -> Source:
        stages = {stage.formula: stage for stage in self.stages}.values()
        functions = [codegen.backward_source(*stage, self._quick) for stage in enumerate(stages)]
        # A backward pass recomputes the stages one by one.
        functions += self._stage_sources() if self._loop else []
        return codegen.stages_source(functions, self.dtype, self._quick)

    def sources(self, backward: bool) -> list[Source]:
        waves, stages = backward or bool(self._loop), backward or not self._loop
        runtime = codegen.runtime_source(self.dtype, waves=waves, stages=stages, backward=backward)
        return [runtime, self.forward_source, *([self.backward_source] if backward else [])]

    def seconds_to_compile(self, backward: bool) -> float:
        missing = [source for source in self.sources(backward) if not compiler.is_cached(source)]
        return sum(0.03 + len(source.text) * 6e-6 for source in missing)

    def compile(self, backward: bool) -> None:
        try:
            compiler.libraries(self.sources(backward))
        except CannotCompile as error:
            raise Declined(str(error), error.warning) from None
        runtime = compiler.library(self.sources(backward)[0])
        runtime.scratch_bytes.restype = ctypes.c_longlong
        self._runtimes[backward] = runtime

    @property
    def _runtime(self) -> ctypes.CDLL:
        return self._runtimes.get(True) or self._runtimes[False]

    def _functions(self, source: Source, name: str, count: int) -> Any:
        library = compiler.library(source)
        stages = [getattr(library, f"{name}{i}") for i in range(count)]
        return integers([ctypes.cast(stage, ctypes.c_void_p).value for stage in stages])

    def _template(self, fields: dict[str, Any]) -> Launch:
        """The part of a launch that the program fixes."""
        source = self.backward_source if self._loop else self.forward_source
        return Launch(**fields, forward=self._functions(source, "stage", len(self.formulas)))

    @cached_property
    def _by_one_loop(self) -> Launch:
        assert self._loop
        function = self._functions(self.forward_source, "loop", 1)
        return Launch(**encoding.by_one_loop(self.program, self._loop), loop=function)

    @cached_property
    def _by_stages(self) -> Launch:
        return self._template(encoding.by_stages(self.schedule, self.program, self.formulas))

    @cached_property
    def _by_sweep(self) -> Launch:
        return self._sweeping(streams=False)

    @cached_property
    def _by_stream(self) -> Launch:
        return self._sweeping(streams=True)

    def _sweeping(self, streams: bool) -> Launch:
        sweep = plan_sweep(self.schedule, self.program, streams)
        return self._template(encoding.by_sweep(self.schedule, self.program, self.formulas, sweep))

    @cached_property
    def _in_reverse(self) -> Launch:
        fields = encoding.in_reverse(self.schedule, self.program, self.formulas)
        fields["backward"] = self._functions(self.backward_source, "adjoint", len(self.formulas))
        return self._template(fields)

    @cached_property
    def _work(self) -> cache_tiles.Work:
        nodes = [node for stage in self.stages for node in stage.formula.nodes]
        return cache_tiles.Work(
            operations=sum(map(_cost, nodes)) // 2,
            accesses=sum(len({b for b, _ in s.reads}) + 2 * len(s.writes) for s in self.stages),
            images=len(self._read) + len(self.schedule.results),
            instructions=len(self.schedule.steps),
            reach=encoding.triple(self.program.reach, 0),
        )

    def _plan_for(
        self, images: Sequence[Tensor], table: Tensor, steps: int, backward: bool
    ) -> Launch:
        layout = images[0].shape, table.shape, table.stride()
        made = _planned(self, *layout, steps, torch.get_num_threads(), backward)
        return Launch.from_buffer_copy(made)

    def plan(
        self, batch_shape: Shape, table_shape: Shape, table_strides: Shape,
        steps: int, workers: int, backward: bool,
    ) -> Launch:  # fmt: skip
        """A launch that lacks only the addresses of its data."""
        batch, channels, *shape = batch_shape
        size, work = encoding.triple(shape, 1), self._work
        group = channels if self.program.mixes_channels else 1
        planes = batch * channels // group
        stream = None
        if backward:
            template = self._in_reverse
        elif self._loop:
            template = self._by_one_loop
            work = work._replace(accesses=template.ring + work.images, instructions=1)
        elif cache_tiles.is_worth_sweeping(shape):
            template, stream = self._by_sweep, self._by_stream if len(shape) == 2 else None
        else:
            template = self._by_stages
        cell = group * self.dtype.itemsize
        streamed = stream.ring * cell if stream else 0
        memory = cache_tiles.Memory(
            template.buffers * cell, template.ring * cell, streamed, bool(template.loop)
        )
        tile, depth = cache_tiles.choose(work, memory, size, planes, steps, workers, backward)
        made = Launch.from_buffer_copy(stream if stream and depth == 1 else template)
        made.batch, made.channels, made.group = batch, channels, group
        made.size, made.tile, made.steps = size, tile, depth
        if self._loop and template.loop:
            height = min(tile[1] + 2 * depth * work.reach[1], size[1])
            made.pace, made.window, made.rings = cache_tiles.wave(self._loop, height, depth)
        made.tasks = planes * math.prod(-(-n // t) for n, t in zip(size, tile, strict=True))
        strides = zip(table_strides[:3], table_shape, strict=False)
        made.uniform_count = table_shape[-1]
        made.uniform_stride = tuple(stride * (count > 1) for stride, count in strides)
        made.scratch_stride = self._runtime.scratch_bytes(ctypes.byref(made))
        return made

    def _launch(self, launch: Launch, images: Sequence[Tensor], table: Tensor, step: int) -> None:
        launch.sources = _addresses([t if i in self._read else None for i, t in enumerate(images)])
        launch.uniforms = table.data_ptr() + step * launch.uniform_stride[0] * table.itemsize
        count = min(threads.available(), launch.tasks)
        launch.scratch, launch.next_task = threads.scratch(count * launch.scratch_stride), 0
        threads.run(self._runtime.work, ctypes.byref(launch), count)

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        launch = self._plan_for(images, table, len(steps), backward=False)
        if units:
            launch.data, launch.units = units.data.data_ptr(), units.factors.data_ptr()
        depth = launch.steps
        results: list[Tensor] = []
        spare: list[Tensor] = []
        for first in steps[::depth]:
            if results:
                images = self.program.next_inputs(images, results)
            launch.steps = min(depth, steps.stop - first)
            launch.finish = bool(units and units.finish) and first + depth >= steps.stop
            count = 1 if launch.finish else launch.results
            results, spare = (
                spare[:count] or [empty_image(images[0]) for _ in range(count)],
                results,
            )
            launch.out = _addresses(results)
            self._launch(launch, images, table, first)
        return results

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        step: int,
        cotangents: Sequence[Tensor],
        gradients: Sequence[Tensor | None],
    ) -> Tensor:
        launch = self._plan_for(images, table, 1, backward=True)
        tiles = [-(-size // tile) for size, tile in zip(launch.size, launch.tile, strict=True)]
        shape = (math.prod(tiles), launch.batch, launch.channels, launch.uniform_count)
        by_tile = table.new_zeros(shape, dtype=torch.float64)
        launch.out, launch.in_gradient = _addresses(cotangents), _addresses(gradients)
        launch.uniform_gradient = by_tile.data_ptr()
        # A tile's colour has a bit for each axis along which its place is odd.
        split = sum((count > 1) << axis for axis, count in enumerate(tiles))
        for launch.colour in (colour for colour in range(8) if not colour & ~split):
            self._launch(launch, images, table, step)
        return by_tile.sum_to_size(table.shape[1:]).to(table.dtype)


# Training launches each step alone, and planning it would take as long as a small one.
_planned = lru_cache(maxsize=256)(CpuKernel.plan)


class Cpu(FusedBackend):
    name = "C++ kernels"

    def __init__(self, exact: bool = False):
        """With `exact`, float32 kernels too round as torch does."""
        super().__init__()
        self._exact = self if exact else Cpu(exact=True)

    def prepare(self, problem: Problem) -> Stepper:
        # Small jobs run on slices for a while, and their results should not change when that ends.
        may_switch = problem.backend == "auto" and problem.x.numel() < _FEWEST_QUICK_VALUES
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
