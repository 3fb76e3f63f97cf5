"""Running a model's own step, with kernels in place of its fluxes."""

from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.backend import Backend, Declined, Stepper
from torchpde._engine.backends.cpu import compiler
from torchpde._engine.backends.eager import EagerStepper
from torchpde._engine.backends.steered import flux, levels, library, matching, pool, volume
from torchpde._engine.problem import Problem, State
from torchpde._numerics.levels import gathered, scattered
from torchpde._numerics.nonlocal_flux import nonlocal_flux
from torchpde._numerics.steered import operator
from torchpde._util.tensors import is_ordinary, may_be_recomputed

# From this many values on, the first call saves about as much time as compiling takes.
_WORTH_COMPILING = 2**18
# For images and for volumes: the libraries, and the kernel for each operator.
_LIBRARIES = {2: ("flux", "matching", "levels"), 3: ("volume",)}
_KERNELS: dict[int, dict[Any, Any]] = {
    2: {
        operator: flux.run,
        nonlocal_flux: matching.run,
        gathered: levels.gathered,
        scattered: levels.scattered,
    },
    3: {operator: volume.run},
}


class SteeredStepper(EagerStepper):
    # The kernel keeps to the cache by itself. Blocks only bound the memory of the edge field.
    block_pixels = 1 << 21

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self._free: list[np.ndarray] = []

    def _own(self, field: Tensor) -> Tensor:
        """Laid out as the kernels read it, which saves them another copy."""
        if field.dtype != torch.float32 or not field.is_cpu:
            return field.clone()
        with pool.using(self._free):
            return library.empty_with_slack(*field.shape).copy_(field)

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        with pool.using(self._free), ExitStack() as stack:
            for replaced, kernel in _KERNELS[self.problem.dims].items():
                stack.enter_context(replaced.computed_by(kernel))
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
        sources = tuple(map(library.source, _LIBRARIES[problem.dims]))
        is_wanted = x.numel() >= _WORTH_COMPILING or problem.backend == "fused"
        if not (_were_cached(sources) or is_wanted):
            raise Declined("compiling does not pay yet")
        try:
            compiler.libraries(sources)
        except compiler.CannotCompile as reason:
            raise Declined(str(reason), reason.warning) from None
        return SteeredStepper(problem)


@cache
def _were_cached(sources: tuple[compiler.Source, ...]) -> bool:
    """Asked once, so that equal calls in one process take one route, and agree bit for bit."""
    return all(map(compiler.is_cached, sources))
