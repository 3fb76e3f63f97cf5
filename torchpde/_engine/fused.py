"""What all back ends with kernels share: when to compile, and how a problem drives a kernel."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchpde._engine.backend import Backend, Declined, Stepper, WholeCall
from torchpde._engine.checkpointing import run_kernel
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.preludes import guide_images
from torchpde._engine.problem import Problem, State
from torchpde._engine.self_test import compile_and_test
from torchpde._engine.tracing import Programs, obstacle, programs_of
from torchpde._engine.wide import WideKernel
from torchpde._graph.gather import is_wide
from torchpde._graph.node import Unfusable
from torchpde._graph.program import Program
from torchpde._graph.trace import Trace
from torchpde._util.tensors import is_capturing, is_readable

# Seconds for one eager operation: to launch it, and per cell in and out of the cache.
_LAUNCH, _CACHED_CELL, _UNCACHED_CELL, _CACHE_CELLS = 4e-6, 1.5e-10, 6e-10, 1 << 20
_BLOCK_PIXELS, _FEWEST_QUICK_VALUES = 1 << 22, 1 << 18


class FusedBackend(Backend):
    """A back end that compiles the traced step. A subclass only says how to make a kernel."""

    choices: tuple[str, ...] = ("auto", "fused")
    needs_self_test: bool = False
    """Whether each new kernel is compared with the plain route before it is trusted."""

    def __init__(self) -> None:
        self._kernel = lru_cache(maxsize=256)(self.make_kernel)
        self._wide_kernel = lru_cache(maxsize=64)(self.make_wide_kernel)

    @abstractmethod
    def make_kernel(
        self, program: Program, dtype: torch.dtype, device: torch.device, exact: bool
    ) -> Kernel:
        """A kernel that is not compiled yet. It is kept for later calls.

        With `exact`, it rounds as torch does in float32 too.
        """

    def make_wide_kernel(
        self,
        program: Program,
        shared: frozenset[int],
        dtype: torch.dtype,
        device: torch.device,
        exact: bool,
    ) -> Kernel:
        """The same for a step that `is_wide`, whose `shared` inputs have only one channel."""
        return self._kernel(program, dtype, device, exact)

    def seconds_to_compile(self, kernels: Sequence[Kernel], problem: Problem) -> float:
        return sum(kernel.seconds_to_compile(problem.needs_gradients) for kernel in kernels)

    def compile_together(self, kernels: Sequence[Kernel], backward: bool) -> None:
        """Do ahead what can be done for all at once. Each kernel's `compile` reports failures."""

    def prepare(self, problem: Problem) -> Stepper:
        x, was_asked_for = problem.like, problem.backend != "auto"
        # Small jobs run on slices for a while, and their results should not change when that ends.
        may_switch = not was_asked_for and x.numel() < _FEWEST_QUICK_VALUES
        target = x.dtype, x.device, problem.amplifies_rounding or may_switch
        try:
            programs = programs_of(problem)
        except Unfusable as reason:
            surprises = was_asked_for and not obstacle(problem)
            warning = f"{problem.name} runs unfused, because {reason}" if surprises else None
            raise Declined(str(reason), warning) from None
        runs = [(self._kernel(p, *target), n) for p, n in programs.runs(problem.steps)]
        if is_wide(step := programs.step.program, x.shape[1]):
            maps = enumerate((problem.tables[name] for name in programs.maps), start=2)
            shared = frozenset(i for i, table in maps if table.shape[2] == 1)
            runs[-1] = self._wide_kernel(step, shared, *target), problem.steps
        missing = [k for k, _ in runs if problem.needs_gradients not in k.compiled_for]
        if missing and not runs[-1][0].rent.should_compile(
            problem, _seconds_unfused(runs, problem), self.seconds_to_compile(missing, problem)
        ):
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
                self._compile(kernel, part, stepper)
        return stepper

    def _compile(self, kernel: Kernel, part: Trace, stepper: "FusedStepper") -> None:
        """A failure is final, so that no later call takes another route than an earlier one."""
        backward = stepper.problem.needs_gradients
        if backward not in kernel.failures:
            try:
                if self.needs_self_test and kernel.program.evolving:
                    table = stepper.programs.table(part, stepper.problem.like)
                    maps = [] if part.means else stepper.maps(part)
                    compile_and_test(kernel, table, maps, backward)
                else:
                    kernel.compile(backward)
                kernel.compiled_for.add(backward)
                return
            except Declined as declined:
                kernel.failures[backward] = str(declined), declined.warning
        raise Declined(*kernel.failures[backward])


def _seconds_unfused(runs: list[tuple[Kernel, int]], problem: Problem) -> float:
    """What a call takes on slices, given all its kernels and their steps."""
    cells, backward = problem.data.numel(), problem.needs_gradients
    per_cell = _CACHED_CELL if cells < _CACHE_CELLS else _UNCACHED_CELL
    operation = _LAUNCH + cells * (per_cell if problem.data.is_cpu else _CACHED_CELL / 20)
    operations = sum(len(kernel.program.live) * steps for kernel, steps in runs)
    return operation * operations * problem.repeats * (4 if backward else 1)


class FusedStepper(Stepper):
    recomputes = True

    def __init__(self, problem: Problem, programs: Programs, kernels: dict[Program, Kernel]):
        super().__init__(problem)
        self.programs, self.kernels = programs, kernels
        # One field needs two buffers at most, so blocks would save nothing.
        self.block_pixels = _BLOCK_PIXELS if programs.start else None
        like = problem.like
        for part in programs.parts:
            # A kernel trusts its table, so one that does not fit must fail here.
            if not part.means:
                programs.table(part, like).expand(problem.steps, *like.shape[:2], -1)

    @cached_property
    def guide_images(self) -> list[Tensor]:
        return self._bind_preludes()(self.problem.guide)

    def maps(self, part: Trace) -> list[Tensor]:
        """The inputs of the start or the step that follow f."""
        return [*self._coefficient_maps(), *(self.guide_images[i] for i in part.guide_images)]

    def start(self, f: Tensor) -> State:
        self.maps(self.programs.step)  # Not later, in a step that autograd may recompute.
        if start := self.programs.start:
            return self.programs.state(self._bind(start, range(1))([f, *self.maps(start)]))
        return f

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        step = self.programs.step
        images = [*tree_leaves(state), f, *self.maps(step)]
        return self.programs.state(self._bind(step, steps)(images))

    def whole_call(self, scale: Tensor) -> WholeCall:
        problem, programs = self.problem, self.programs
        if self._may_keep_units():
            run, maps = self._bind(programs.step, range(problem.steps)), self.maps(programs.step)
            return lambda x, _: run([*[x.to(scale.dtype)] * 2, *maps])[0]
        factors = torch.stack([scale, problem.unit], -1).flatten(2)
        factors = factors.expand(*problem.data.shape[:2], 2).contiguous()
        maps, images_of = self._coefficient_maps(), self._bind_preludes()
        runs = [(programs.step, range(problem.steps), True)]
        runs[:0] = [(programs.start, range(1), False)] if programs.start else []
        bound = [(self._bind(part, steps), part.guide_images, last) for part, steps, last in runs]
        has_start = programs.start is not None

        def solve(x: Tensor, guide: Tensor | None) -> Tensor:
            state, found = [] if has_start else [x], images_of(guide)
            for run, numbers, finish in bound:
                images = [*state, x, *maps, *(found[i] for i in numbers)]
                state = run(images, Units(x, factors, finish))
            return state[0]

        return solve

    def _may_keep_units(self) -> bool:
        """A linear step needs no grey levels, which a wide kernel would not get for free."""
        problem, programs = self.problem, self.programs
        is_bare = problem.is_linear and programs.start is None and problem.guide is None
        if not (is_bare and isinstance(self.kernels[programs.step.program], WideKernel)):
            return False
        return is_readable(problem.unit) and bool(problem.unit.all())

    def _coefficient_maps(self) -> list[Tensor]:
        return [self.problem.tables[name][0] for name in self.programs.maps]

    def _bind_preludes(self) -> Callable[[Tensor | None], list[Tensor]]:
        """From a guide to the guide images."""
        programs, like = self.programs, self.problem.like
        if self.problem.guide is None or programs.real_guide_images is not None:
            found = programs.real_guide_images or []
            return lambda _: found
        preludes = [
            (part._replace(uniforms=[]), self.kernels[part.program], programs.table(part, like))
            for part in programs.preludes
        ]
        return partial(guide_images, preludes)

    def _bind(self, part: Trace, steps: range) -> Callable[..., list[Tensor]]:
        """From the inputs of a program to its outputs."""
        program, recompute = part.program, self.problem.recompute
        kernel, table = self.kernels[program], self.programs.table(part, self.problem.like)

        def run(images: list[Tensor], units: Units | None = None) -> list[Tensor]:
            results = run_kernel(kernel, images, table, steps, units, recompute)
            return results if units and units.finish else program.all_outputs(images, results)

        return run
