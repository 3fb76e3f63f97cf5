"""The two routes that run a model's own methods on real tensors."""

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpde._engine.backend import Backend, Stepper
from torchpde._engine.problem import Problem, State
from torchpde._util.tensors import is_ordinary


class EagerStepper(Stepper):
    # A step passes over its data many times, so a block should stay in the cache.
    block_pixels = 1 << 18

    def __init__(self, problem: Problem):
        super().__init__(problem)
        if problem.has_stencil_bank and problem.dims == 2:  # which takes hundreds of bytes a pixel
            self.halos_per_block = 5

    def start(self, f: Tensor) -> State:
        start = self.problem.start
        return _apart(start(f, self.problem.values(0)) if start else f)

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        problem, version = self.problem, _version(f)
        state = state if spend else _apart(state)
        for row in steps:
            state = problem.step(state, f, problem.values(row), row)
        if _version(f) != version:
            raise ValueError(f"{problem.name} changes f in place, which all of its steps share")
        return state


def _apart(state: State) -> State:
    """A state whose fields share no memory with anything, so that a step may change them."""
    return tree_map_only(Tensor, Tensor.clone, state)


def _version(tensor: Tensor) -> int | None:
    return tensor._version if is_ordinary(tensor) and not tensor.is_inference() else None


class Eager(Backend):
    def __init__(self, name: str, *, convolves: bool):
        self.name, self.choices, self.convolves = name, (name,), convolves

    def prepare(self, problem: Problem) -> Stepper:
        return EagerStepper(problem)


CONV = Eager("conv", convolves=True)
SLICES = Eager("slices", convolves=False)
