"""Running a model's own step, and telling it to take the kernels of its operators."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.backend import Backend, Declined, Stepper
from torchpde._engine.backends.cpu import compiler
from torchpde._engine.backends.eager import OperatorStepper
from torchpde._engine.backends.operators import flux, levels, library, nonlocal_means, pool
from torchpde._engine.problem import Problem, State
from torchpde._numerics.learned_flux import LEARNED_FLUX
from torchpde._numerics.levels import PROLONG_EDGES, RESTRICT_EDGES
from torchpde._numerics.nonlocal_means import NONLOCAL_MEANS
from torchpde._numerics.operators import Implementation
from torchpde._util.tensors import is_ordinary

# From this many values on, the first call saves about as much time as compiling takes.
_WORTH_COMPILING = 2**18
# A call with gradients is rarely the only one.
_WORTH_COMPILING_TO_TRAIN = 2**14
KERNELS = {
    LEARNED_FLUX: flux.KERNEL,
    NONLOCAL_MEANS: nonlocal_means.KERNEL,
    RESTRICT_EDGES: levels.RESTRICTION,
    PROLONG_EDGES: levels.PROLONGATION,
}


class CpuStepper(OperatorStepper):
    # The kernels keep to the cache by themselves. Blocks only bound the memory of the fields.
    block_pixels = 1 << 21

    def __init__(self, problem: Problem):
        super().__init__(problem)
        is_mixed = problem.under_autocast
        self.implementation = Implementation.CPU_MIXED_PRECISION if is_mixed else Implementation.CPU
        # What autograd stores is not handed on, and what it has freed should not be held.
        self._free: list[np.ndarray] | None = None if problem.needs_gradients else []

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        with pool.using(self._free):
            return super().advance(state, f, steps, spend=spend)


class CpuOperators(Backend):
    name = "the CPU's kernel for learned steps"
    choices = ("auto", "fused")

    def serves(self, device: torch.device, choice: str) -> bool:
        return device.type == "cpu"

    def prepare(self, problem: Problem) -> Stepper:
        x, trains = problem.like, problem.needs_gradients
        if not problem.operators:
            raise Declined("its step calls no operators")
        if x.dtype != torch.float32 or not is_ordinary(problem.data):
            raise Declined("the kernels of operators are for plain tensors of float32")
        kernels = [KERNELS[operator] for operator in problem.operators]
        sources = {library.FOLD.source(), *(kernel.source() for kernel in kernels)}
        if trains:
            sources |= {kernel.source(backward=True) for kernel in kernels}
        pays = x.numel() >= (_WORTH_COMPILING_TO_TRAIN if trains else _WORTH_COMPILING)
        if not (_were_cached(frozenset(sources)) or pays or problem.backend == "fused"):
            raise Declined("compiling does not pay yet")
        try:
            compiler.libraries(list(sources))
        except compiler.CannotCompile as reason:
            raise Declined(str(reason), reason.warning) from None
        return CpuStepper(problem)


@cache
def _were_cached(sources: frozenset[compiler.Source]) -> bool:
    """Asked once, so that equal calls in one process take one route, and agree bit for bit."""
    return all(map(compiler.is_cached, sources))
