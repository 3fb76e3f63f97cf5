"""Running a model's own step, with kernels in place of its fluxes."""

import ctypes
from functools import cached_property, partial

import torch
from torch import Tensor

from torchpde._engine.backend import Backend, Declined, Stepper
from torchpde._engine.backends.cpu import compiler
from torchpde._engine.backends.eager import EagerStepper
from torchpde._engine.backends.steered import flux, library, matching, volume
from torchpde._engine.problem import Problem, State
from torchpde._numerics.nonlocal_flux import nonlocal_flux
from torchpde._numerics.steered import computed_by
from torchpde._util.tensors import is_ordinary, may_be_recomputed

# From this many values on, the first call saves about as much time as compiling takes.
_WORTH_COMPILING = 2**18


class SteeredStepper(EagerStepper):
    # The kernel keeps to the cache by itself. Blocks only bound the memory of the edge field.
    block_pixels = 1 << 21

    def __init__(self, problem: Problem, kernels: ctypes.CDLL):
        super().__init__(problem)
        self._kernels, self.halos_per_block = kernels, Stepper.halos_per_block

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        run = volume.run if self.problem.dims == 3 else flux.run
        with (
            computed_by(partial(run, self._kernels)),
            nonlocal_flux.computed_by(partial(matching.run, self._kernels)),
        ):
            return super().advance(state, f, steps, spend=spend)


class Steered(Backend):
    name = "the CPU's kernel for learned steps"
    choices = ("auto", "fused")

    def serves(self, device: torch.device, choice: str) -> bool:
        return device.type == "cpu"

    def prepare(self, problem: Problem) -> Stepper:
        x = problem.x
        if not problem.has_stencil_bank:
            raise Declined("the model has no learned stencils")
        if problem.needs_gradients or may_be_recomputed() or not is_ordinary(x):
            raise Declined("the kernel for learned steps is for inference")
        if x.dtype != torch.float32:
            raise Declined("the kernel for learned steps is for float32")
        if not (self._was_cached or x.numel() >= _WORTH_COMPILING or problem.backend == "fused"):
            raise Declined("compiling does not pay yet")
        try:
            return SteeredStepper(problem, compiler.library(self._source))
        except compiler.CannotCompile as reason:
            raise Declined(str(reason), reason.warning) from None

    @cached_property
    def _source(self) -> compiler.Source:
        return compiler.Source(library.source(), contracts=True)

    @cached_property
    def _was_cached(self) -> bool:
        """Asked once, so that equal calls in one process take one route, and agree bit for bit."""
        return compiler.is_cached(self._source)
