"""Running a program on a GPU, as one launch for each of its passes."""

import math
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backend import Declined, Stepper
from torchpde._engine.backends.cpu.rounding import may_be_quick
from torchpde._engine.backends.triton import compiler
from torchpde._engine.backends.triton.codegen import THREADS, Factor, pass_source, tiles_in_plane
from torchpde._engine.backends.triton.operators import backend as operators
from torchpde._engine.backends.triton.passes import Plan, plan
from torchpde._engine.backends.triton.wide import WideTritonKernel
from torchpde._engine.fused import FusedBackend
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.problem import Problem
from torchpde._graph.adjoint import adjoint, cotangent_count
from torchpde._graph.node import ChannelMean, Unfusable
from torchpde._graph.program import Program

# Indices within a plane have 32 bits, and AMD counts the threads of a launch in 32 bits.
_MOST_PIXELS, _MOST_TILES = (1 << 30) - 1, (1 << 32) // THREADS - 1
# With a small batch the GPU waits for Python, so computing the states again is the quicker way.
_SMALL_BATCH, _DEPTH = 1 << 22, 32


def plan_of(program: Program, backward: bool) -> Plan:
    """The data may stand for the first state and for f, and the seed for the first cotangent."""
    data = {0, len(program.outputs)} & set(range(program.inputs))
    if not backward:
        return plan(program, frozenset(data), int(0 in program.evolving))
    if program.evolving != [0]:
        return plan(adjoint(program))
    with_factors = frozenset({0, *(cotangent_count(program) + i for i in data)})
    return plan(adjoint(program), with_factors, len(data.intersection(adjoint(program).evolving)))


class _Launches:
    """The passes of a program, compiled."""

    def __init__(self, kernel: "TritonKernel", backward: bool):
        self.plan, self.backward = plan_of(kernel.program, backward), backward
        sources = [pass_source(one.body, kernel.is_quick) for one in self.plan.passes]
        distinct = list(dict.fromkeys(sources))
        with ThreadPoolExecutor() as threads:  # Triton's compilers mostly run outside Python.
            built = threads.map(
                lambda s: compiler.launcher(s, kernel.dtype, kernel.device), distinct
            )
        by_source = dict(zip(distinct, built, strict=True))
        self.launchers = [by_source[source] for source in sources]


class _Run:
    """Launches on images of one shape, with all that their steps have in common."""

    def __init__(
        self, launches: _Launches, like: Tensor, table: Tensor, steps: range, units: Units | None
    ):
        self.launches, self.like, self.units, self.first = launches, like, units, steps.start
        passes, (batch, channels, *size) = launches.plan.passes, like.shape
        self.planes = batch * channels
        self.tiles = [tiles_in_plane(size, one.body.rows) for one in passes]
        self.per_step, *strides = (table.stride(i) * (table.shape[i] > 1) for i in range(3))
        # What a launch does not read only needs some address.
        self.sums, self.sums_per_step, most = like, 0, max(self.tiles, default=1)
        if launches.backward:
            rows = len(steps) if self.per_step else 1
            self.sums = like.new_zeros(rows, batch, channels, most, table.shape[-1])
            self.sums_per_step = self.sums.stride(0) * (rows > 1)
        original = units and (units.seed if launches.backward else units.data)
        pointers = (like, like) if units is None else (units.factors, original)
        self.shared = [
            table,
            *pointers,
            self.sums,
            *strides,
            most,
            table.shape[-1],
            channels,
            *size,
        ]

    def step(self, images: Sequence[Tensor], step: int, is_last: bool = False) -> list[Tensor]:
        """The evolving outputs."""
        launches, buffers, finish = self.launches, dict(enumerate(images)), Factor.NONE
        if is_last and self.units and self.units.finish:
            finish = Factor.UNIT if launches.backward else Factor.SCALE
        of_step = step * self.per_step, (step - self.first) * self.sums_per_step, finish.value
        each = zip(launches.plan.passes, launches.launchers, self.tiles, strict=True)
        for one, launch, tiles in each:
            sources: list[Any] = []
            factors = []
            for buffer, source in zip(one.sources, one.body.sources, strict=True):
                image = buffers[buffer]
                sources.append(image.mean(1, keepdim=True) if source.is_mean else image)
                if source.has_factor:
                    factors.append(self._factor(buffer, image).value)
            targets = [torch.empty_like(self.like) for _ in one.targets]
            own = *sources, *targets, *factors, *one.columns, tiles
            launch(self.planes * tiles, [*own, *of_step, *self.shared])
            buffers.update(zip(one.targets, targets, strict=True))
            for buffer in one.spent:
                del buffers[buffer]
        return [buffers[result] for result in launches.plan.results]

    def _factor(self, buffer: int, image: Tensor) -> Factor:
        if self.units is None:
            return Factor.NONE
        if self.launches.backward and buffer == 0:
            return Factor.UNIT if image is self.units.seed else Factor.NONE
        return Factor.SCALE if image is self.units.data else Factor.NONE


class TritonKernel(Kernel):
    def __init__(self, program: Program, dtype: torch.dtype, device: torch.device, exact: bool):
        super().__init__(program)
        self.dtype, self.device = dtype, device
        self.is_quick = dtype == torch.float32 and may_be_quick(program, exact)

    def seconds_to_compile(self, backward: bool) -> float:
        return (1 + 0.01 * min(len(self.program.live), 500)) * (1 + backward)

    def compile(self, backward: bool) -> None:
        try:
            self._forward = _Launches(self, backward=False)
            if backward:
                self._adjoint = _Launches(self, backward=True)
        except Unfusable as reason:
            raise Declined(str(reason), f"torchpde runs unfused, because {reason}") from None

    def converts_units(self, data: Tensor, backward: bool) -> bool:
        """A mean of inputs over the channels is taken before the launch, where factors differ."""
        if data.dtype != self.dtype or not data.is_contiguous():
            return False
        programs = [self.program, adjoint(self.program)] if backward else [self.program]
        return not any(
            isinstance(node, ChannelMean) and node.source < program.inputs
            for program in programs
            if program.mixes_channels
            for node in program.nodes
        )

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        run = _Run(self._forward, images[0], table.contiguous(), steps, units)
        results: list[Tensor] = []
        with compiler.on(self.device):
            for step in steps:
                if results:
                    images = self.program.next_inputs(images, results)
                results = run.step(images, step, step == steps[-1])
        return results[:1] if units and units.finish else results

    def backward_depth(self, images: Sequence[Tensor], table: Tensor, steps: int) -> int:
        is_small = images[0].numel() * len(self.program.evolving) <= _SMALL_BATCH
        return min(steps, _DEPTH) if is_small and len(self._forward.plan.passes) == 1 else 1

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        program, like, table = adjoint(self.program), images[0], table.contiguous()
        carried = [
            cotangent
            if cotangent is not None
            else torch.zeros_like(like)
            if i in program.live
            else like
            for i, cotangent in enumerate(cotangents)
        ]
        forward, states = _Run(self._forward, like, table, steps, units), [images]
        backward = _Run(self._adjoint, like, table, steps, units)
        with compiler.on(self.device):
            for step in steps[:-1]:
                states.append(self.program.next_inputs(images, forward.step(states[-1], step)))
            for step in reversed(steps):
                results = backward.step([*carried, *states.pop()], step, step == steps[0])
                carried = program.next_inputs(carried, results)
        by_row = backward.sums.sum(3).sum_to_size(len(backward.sums), *table.shape[1:])
        return {i: carried[i] for i in program.evolving if i in wanted}, by_row


class Triton(FusedBackend):
    name = "Triton kernels"
    choices = ("auto", "fused", "triton")
    needs_self_test = True

    def serves(self, device: torch.device, choice: str) -> bool:
        return device.type == "cuda" or choice == "triton"

    def prepare(self, problem: Problem) -> Stepper:
        x = problem.like
        if problem.is_fusable or problem.operators:
            compiler.require_triton(x)
        if problem.operators:
            return operators.prepare(problem)
        tiles = math.prod(x.shape[:2]) * -(-math.prod(x.shape[2:]) // THREADS)
        if math.prod(x.shape[2:]) > _MOST_PIXELS or tiles > _MOST_TILES:
            raise Declined("the batch is too large for one launch")
        return super().prepare(problem)

    def make_kernel(
        self, program: Program, dtype: torch.dtype, device: torch.device, exact: bool
    ) -> Kernel:
        return TritonKernel(program, dtype, device, exact)

    def make_wide_kernel(
        self,
        program: Program,
        shared: frozenset[int],
        dtype: torch.dtype,
        device: torch.device,
        exact: bool,
    ) -> Kernel:
        return WideTritonKernel(program, shared, dtype, device)
