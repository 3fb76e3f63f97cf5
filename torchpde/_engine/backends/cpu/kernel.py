"""Running a program on the CPU, through the runtime in `cpp/`."""

import ctypes
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backend import Declined
from torchpde._engine.backends.cpu import cache_tiles, codegen, compiler, threads
from torchpde._engine.backends.cpu.codegen import Variant
from torchpde._engine.backends.cpu.compiler import Source
from torchpde._engine.backends.cpu.launch import Launch, integers
from torchpde._engine.backends.cpu.rounding import (
    may_be_quick,
    with_exact_tests,
    with_shared_inverses,
)
from torchpde._engine.backends.cpu.runtime import Layout, Runtime, tiles_of
from torchpde._engine.backends.cpu.step_code import StepCode
from torchpde._engine.backends.cpu.toolchain import CannotCompile
from torchpde._engine.backends.cpu.wide import WideCpuKernel
from torchpde._engine.fused import FusedBackend
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.memory import empty_image
from torchpde._engine.problem import Problem
from torchpde._graph.adjoint import adjoint
from torchpde._graph.program import Program
from torchpde._util.tensors import stand_in

_WIDENED = torch.bfloat16, torch.float32


def _addresses(tensors: Sequence[Tensor | None]) -> Any:
    return integers([None if tensor is None else tensor.data_ptr() for tensor in tensors])


def _empty_like(data: Tensor) -> Tensor:
    """In their dtype, and with the channels last if they have them so."""
    if data.is_contiguous():
        return empty_image(data)
    return empty_image(data.movedim(1, -1)).movedim(-1, 1).detach()


class CpuKernel(Kernel):
    def __init__(self, program: Program, dtype: torch.dtype, exact: bool = False):
        super().__init__(program)
        self.dtype = dtype
        self._read = {i for i in program.live if i < program.inputs}
        self._quick = dtype == torch.float32 and may_be_quick(program, exact)
        self._codes: dict[tuple[bool, bool], StepCode] = {}
        self._runtimes: dict[Variant, Runtime | None] = {}

    def codes(self, variant: Variant) -> list[StepCode]:
        """The forward step, and then the adjoint if that is needed."""
        keys = [(backward, variant.interleaved) for backward in sorted({False, variant.backward})]
        for key in keys:
            if key not in self._codes:
                self._codes[key] = self._print(*key)
        return [self._codes[key] for key in keys]

    def _print(self, backward: bool, interleaved: bool) -> StepCode:
        if not backward:
            return StepCode("step", self.program, self.dtype, self._quick, interleaved)
        # Gradients add up in another order than torch's anyway.
        program, quick = adjoint(self.program), self.dtype == torch.float32
        if quick and not self._quick:
            program = with_exact_tests(program)
        program = with_shared_inverses(program) if quick else program
        return StepCode("adjoint", program, self.dtype, quick, interleaved)

    def _sources_of(self, variant: Variant) -> list[Source]:
        codes = self.codes(variant)
        runtime = codegen.runtime_source(self.dtype, variant, not all(code.loop for code in codes))
        return [runtime, *(code.source for code in codes)]

    def sources(self, backward: bool) -> list[Source]:
        """Those of the usual variant. Any other is compiled when a batch first calls for it."""
        both = self._sources_of(Variant()) + self._sources_of(Variant(backward))
        return list(dict.fromkeys(both))

    def seconds_to_compile(self, backward: bool) -> float:
        return sum(map(compiler.seconds_to_build, self.sources(backward)))

    def compile(self, backward: bool) -> None:
        try:
            compiler.libraries(self.sources(backward))
        except CannotCompile as error:
            raise Declined(str(error), error.warning) from None

    def _runtime(self, variant: Variant) -> Runtime | None:
        """None if it does not build, as when a cache has outlived its compiler."""
        if variant not in self._runtimes:
            try:
                compiler.libraries(sources := self._sources_of(variant))
                self._runtimes[variant] = Runtime(
                    compiler.library(sources[0]), variant, self.codes(variant)
                )
            except CannotCompile:
                self._runtimes[variant] = None
        return self._runtimes[variant]

    def _variant(self, data: Tensor, backward: bool) -> Variant:
        variant = Variant(backward, False, data.dtype != self.dtype, not data.is_contiguous())
        if data.ndim == 4 and not self.program.mixes_channels:
            usual, interleaved = self._runtime(Variant()), variant._replace(interleaved=True)
            assert usual
            if (
                cache_tiles.is_worth_interleaving(data.shape, variant.channels_last, usual.width)
                and all(code.loop for code in self.codes(interleaved))
                and self._runtime(interleaved)
            ):
                return interleaved
        return variant

    def converts_units(self, data: Tensor, backward: bool) -> bool:
        is_dense = data.is_contiguous() or data.movedim(1, -1).is_contiguous()
        is_known = data.dtype == self.dtype or (data.dtype, self.dtype) == _WIDENED
        if not (is_dense and is_known):
            return False
        return all(self._runtime(self._variant(data, way)) for way in {False, backward})

    def _plan(
        self, data: Tensor, table: Tensor, steps: int, backward: bool, at_once: bool = False
    ) -> tuple[Runtime, Launch]:
        runtime = self._runtime(self._variant(data, backward))
        assert runtime
        layout = Layout(data.shape, table.shape, table.stride(), torch.get_num_threads())
        plan = _cached_plan(runtime, layout, steps, at_once)
        return runtime, Launch.from_buffer_copy(plan)

    def _launch(
        self, launch: Launch, runtime: Runtime, images: Sequence[Tensor], table: Tensor, step: int
    ) -> None:
        launch.sources = _addresses([t if i in self._read else None for i, t in enumerate(images)])
        launch.uniforms = table.data_ptr() + step * launch.uniform_stride[0] * table.itemsize
        count = min(threads.available(), launch.tasks)
        launch.scratch, launch.next_task = threads.scratch(count * launch.scratch_stride), 0
        threads.run(runtime.entry, ctypes.byref(launch), count)

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        like = units.data if units else images[0]
        runtime, launch = self._plan(like, table, len(steps), backward=False)
        if units:
            launch.data, launch.units = units.data.data_ptr(), units.factors.data_ptr()
        depth, is_plain = launch.steps, like.dtype == self.dtype and like.is_contiguous()
        plain = like if is_plain else stand_in(like, self.dtype)
        results: list[Tensor] = []
        spare: list[Tensor] = []
        for first in steps[::depth]:
            if results:
                images = self.program.next_inputs(images, results)
            launch.steps = min(depth, steps.stop - first)
            launch.finish = bool(units and units.finish) and first + depth >= steps.stop
            if launch.finish:
                spare = spare[:1] if spare and is_plain else [_empty_like(like)]
            count = launch.forward.results
            results, spare = spare or [empty_image(plain) for _ in range(count)], results
            launch.out = _addresses(results)
            self._launch(launch, runtime, images, table, first)
        return results

    def backward_depth(self, images: Sequence[Tensor], table: Tensor, steps: int) -> int:
        return self._plan(images[0], table, steps, backward=True)[1].steps

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        like, evolving = units.data if units else images[0], adjoint(self.program).evolving
        runtime, launch = self._plan(like, table, len(steps), backward=True, at_once=True)
        if units:
            assert units.seed is not None
            launch.data, launch.seed = units.data.data_ptr(), units.seed.data_ptr()
            launch.units, launch.finish = units.factors.data_ptr(), units.finish
        plain = stand_in(like, self.dtype)
        gradients = {
            i: _empty_like(like) if i == 0 and launch.finish else empty_image(plain)
            for i in evolving
            if i in wanted
        }
        # No two tasks add to one sum, so it comes out the same on every run.
        by_plane = any(launch.uniform_stride[1:])
        shares = (tiles_of(launch), *like.shape[:2]) if by_plane else (launch.tasks, 1, 1)
        rows = len(steps) if launch.uniform_stride[0] else 1
        sums = table.new_zeros(*shares, rows, table.shape[-1], dtype=torch.float64)
        launch.cotangents, launch.sums = _addresses(cotangents), sums.data_ptr()
        launch.out = _addresses([gradients.get(i) for i in evolving])
        self._launch(launch, runtime, images, table, steps.start)
        by_rows = sums.sum_to_size(*table.shape[1:3], rows, table.shape[-1]).movedim(2, 0)
        return gradients, by_rows.to(table.dtype)


# Planning would take as long as a small launch.
_cached_plan = lru_cache(maxsize=256)(Runtime.plan)


class Cpu(FusedBackend):
    name = "C++ kernels"

    def seconds_to_compile(self, kernels: Sequence[Kernel], problem: Problem) -> float:
        """A runtime that several kernels share counts once."""
        ours = [kernel for kernel in kernels if isinstance(kernel, CpuKernel)]
        sources = {source for kernel in ours for source in kernel.sources(problem.needs_gradients)}
        others = super().seconds_to_compile([k for k in kernels if k not in ours], problem)
        return others + sum(map(compiler.seconds_to_build, sources))

    def compile_together(self, kernels: Sequence[Kernel], backward: bool) -> None:
        ours = [kernel for kernel in kernels if isinstance(kernel, CpuKernel)]
        with suppress(CannotCompile):
            compiler.libraries([source for kernel in ours for source in kernel.sources(backward)])

    def serves(self, device: torch.device, choice: str) -> bool:
        return device.type == "cpu"

    def make_kernel(
        self, program: Program, dtype: torch.dtype, device: torch.device, exact: bool
    ) -> Kernel:
        return CpuKernel(program, dtype, exact)

    def make_wide_kernel(
        self,
        program: Program,
        shared: frozenset[int],
        dtype: torch.dtype,
        device: torch.device,
        exact: bool,
    ) -> Kernel:
        return WideCpuKernel(program, shared, dtype, exact)
