"""What all back ends with kernels share: when to compile, and how a problem drives a kernel."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchpde._engine.backend import Backend, Declined, Stepper
from torchpde._engine.checkpointing import run_kernel
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.problem import Problem, State
from torchpde._engine.self_test import compile_and_test
from torchpde._engine.traced import Traced, obstacle, traced
from torchpde._graph.node import Unfusable
from torchpde._graph.program import Program
from torchpde._graph.trace import Trace
from torchpde._util.tensors import is_capturing, may_be_recomputed

# Seconds for one eager operation: to launch it, and per cell in and out of the cache.
_LAUNCH, _CACHED_CELL, _UNCACHED_CELL, _CACHE_CELLS = 4e-6, 1.5e-10, 6e-10, 1 << 20
_BLOCK_PIXELS = 1 << 22


class FusedBackend(Backend):
    """A back end that compiles the traced step. A subclass only says how to make a kernel."""

    choices: tuple[str, ...] = ("auto", "fused")
    needs_trial: bool = False
    """Whether each new kernel is compared with the plain route before it is trusted."""

    def __init__(self) -> None:
        self._kernel = lru_cache(maxsize=256)(self.make_kernel)

    @abstractmethod
    def make_kernel(self, program: Program, dtype: torch.dtype, device: torch.device) -> Kernel:
        """A kernel that is not compiled yet. It is kept for later calls."""

    def compile_together(self, kernels: Sequence[Kernel], backward: bool) -> None:
        """Do ahead what can be done for all at once. Each kernel's `compile` reports failures."""

    def prepare(self, problem: Problem) -> Stepper:
        x, was_asked_for = problem.x, problem.backend != "auto"
        try:
            programs = traced(problem)
        except Unfusable as reason:
            surprises = was_asked_for and not obstacle(problem)
            warning = f"{problem.name} runs unfused, because {reason}" if surprises else None
            raise Declined(str(reason), warning) from None
        runs = [(self._kernel(p, x.dtype, x.device), n) for p, n in programs.runs(problem.steps)]
        missing = [k for k, _ in runs if problem.needs_gradients not in k.compiled_for]
        # A recomputation has to take the route of its forward pass, so neither may wait and see.
        if missing and not (was_asked_for or may_be_recomputed() or _pays(runs, missing, problem)):
            raise Declined("compiling does not pay yet")
        if missing and is_capturing(x.device):
            late = "its kernels were not ready when the capture of a CUDA graph began"
            cure = 'Call it once before, with backend="fused".'
            raise Declined(late, f"{problem.name} runs unfused, because {late}. {cure}")
        stepper = FusedStepper(problem, programs, {kernel.program: kernel for kernel, _ in runs})
        if untried := [k for k in missing if problem.needs_gradients not in k.failures]:
            self.compile_together(untried, problem.needs_gradients)
        for part in programs.parts:
            if (kernel := stepper.kernels[part.program]) in missing:
                self._compile(kernel, programs.table(part, x), stepper)
        return stepper

    def _compile(self, kernel: Kernel, table: Tensor, stepper: "FusedStepper") -> None:
        """A failure is final, so that no later call takes another route than an earlier one."""
        backward = stepper.problem.needs_gradients
        if backward not in kernel.failures:
            try:
                if self.needs_trial and kernel.program.evolving:
                    compile_and_test(kernel, table, stepper.maps(), backward)
                else:
                    kernel.compile(backward)
                kernel.compiled_for.add(backward)
                return
            except Declined as declined:
                kernel.failures[backward] = str(declined), declined.warning
        raise Declined(*kernel.failures[backward])


def _pays(runs: list[tuple[Kernel, int]], missing: list[Kernel], problem: Problem) -> bool:
    """Whether to compile the `missing` kernels now, given all kernels and their steps.

    The future is unknown, so this is the rule for renting skis or buying them: stay eager until
    that has cost as much as compiling. No sequence of jobs then takes over twice its best time.
    """
    cells, backward = problem.x.numel(), problem.needs_gradients
    per_cell = _CACHED_CELL if cells < _CACHE_CELLS else _UNCACHED_CELL
    operation = _LAUNCH + cells * (per_cell if problem.x.is_cpu else _CACHED_CELL / 20)
    operations = sum(len(kernel.program.live) * steps for kernel, steps in runs)
    main = runs[-1][0]
    main.seconds_without += operation * operations * (4 if backward else 1)
    return main.seconds_without >= sum(kernel.seconds_to_compile(backward) for kernel in missing)


class FusedStepper(Stepper):
    recomputes = True

    def __init__(self, problem: Problem, programs: Traced, kernels: dict[Program, Kernel]):
        super().__init__(problem)
        self.programs, self.kernels = programs, kernels
        # One field needs two buffers at most, so blocks would save nothing.
        self.block_pixels = _BLOCK_PIXELS if programs.start else None
        for part in programs.parts:
            # A kernel trusts its table, so one that does not fit must fail here.
            programs.table(part, problem.x).expand(problem.steps, *problem.x.shape[:2], -1)

    def maps(self) -> list[Tensor]:
        """The last inputs of each program."""
        return [self.problem.tables[name][0] for name in self.programs.maps]

    def start(self, f: Tensor) -> State:
        start = self.programs.start
        return self.programs.state(self._run(start, [], f, range(1))) if start else f

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        return self.programs.state(self._run(self.programs.step, tree_leaves(state), f, steps))

    def infer(self, scale: Tensor) -> Tensor | None:
        problem, start, step = self.problem, self.programs.start, self.programs.step
        if (factors := self._factors(scale)) is None:
            return None
        x = problem.x.contiguous()
        state = self._run(start, [], x, range(1), Units(x, factors, False)) if start else [x]
        return self._run(step, state, x, range(problem.steps), Units(x, factors, True))[0]

    def repeater(self, scale: Tensor) -> Callable[[Tensor], Tensor] | None:
        problem, programs = self.problem, self.programs
        is_whole = math.prod(problem.x.shape[2:]) <= (self.block_pixels or math.inf)
        factors = self._factors(scale)
        if problem.stop or programs.maps or not is_whole or factors is None:
            return None
        # These are all that is kept, and not the problem with its batch.
        runs = [
            (self.kernels[program], programs.table(part, problem.x), range(steps))
            for part, (program, steps) in zip(
                programs.parts, programs.runs(problem.steps), strict=True
            )
        ]

        def repeat(x: Tensor) -> Tensor:
            images = [x]
            for kernel, table, steps in runs[:-1]:
                results = kernel.advance(images, table, steps, Units(x, factors, False))
                images = _outputs(kernel.program, images, results)
            kernel, table, steps = runs[-1]
            return kernel.advance([*images, x], table, steps, Units(x, factors, True))[0]

        return repeat if all(kernel.program.evolving for kernel, _, _ in runs) else None

    def _factors(self, scale: Tensor) -> Tensor | None:
        """Those of `Units`, if the kernel can take them."""
        problem, program = self.problem, self.programs.step.program
        # A field that is f itself stays the data, and is converted whenever it is read.
        if not self.kernels[program].converts_units or 0 not in program.evolving:
            return None
        factors = torch.stack([scale, problem.unit], -1).flatten(2)
        return factors.expand(*problem.x.shape[:2], 2).contiguous()

    def _run(
        self, part: Trace, state: list[Tensor], f: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        program, table = part.program, self.programs.table(part, f)
        # A map may be the input itself, and must not be taken for it and scaled.
        images = [*state, f, *(m.view_as(m) for m in self.maps())]
        results = run_kernel(
            self.kernels[program], images, table, steps, units, self.problem.recompute
        )
        return results if units and units.finish else _outputs(program, images, results)


def _outputs(program: Program, images: list[Tensor], results: list[Tensor]) -> list[Tensor]:
    """All outputs, given the inputs and those that evolve."""
    evolved = dict(zip(program.evolving, results, strict=True))
    return [evolved[i] if i in evolved else images[i] for i in range(len(program.outputs))]
