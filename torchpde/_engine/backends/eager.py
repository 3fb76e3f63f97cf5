"""The two routes that run a model's own methods on real tensors."""

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpde._engine.backend import Backend, Stepper
from torchpde._engine.problem import Problem, State, Values
from torchpde._numerics.operators import Implementation
from torchpde._util.tensors import is_ordinary


class EagerStepper(Stepper):
    # A step passes over its data many times, so a block should stay in the cache.
    block_pixels = 1 << 18

    def start(self, f: Tensor) -> State:
        start = self.problem.start
        return self._apart(start(f, self.problem.values(0)) if start else f)

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        problem, version = self.problem, _version(f)
        state = state if spend else self._apart(state)
        for row in steps:
            state = problem.step(state, f, self._values(row), row)
        if _version(f) != version:
            raise ValueError(f"{problem.name} changes f in place, which all of its steps share")
        return state

    def _values(self, row: int) -> Values:
        return self.problem.values(row)

    def _apart(self, state: State) -> State:
        """A state whose fields share no memory with anything, so that a step may change them."""
        return tree_map_only(Tensor, lambda field: field.clone(), state)


class OperatorStepper(EagerStepper):
    """It tells the step which kernels its operators are to take."""

    implementation: Implementation

    def start(self, f: Tensor) -> State:
        """Only the image is copied. The other fields are new, and many times as large."""
        start = self.problem.start
        return start(f.clone(), self._values(0)) if start else f.clone()

    def _values(self, row: int) -> Values:
        return {**super()._values(row), "implementation": self.implementation}


def _version(tensor: Tensor) -> int | None:
    return tensor._version if is_ordinary(tensor) and not tensor.is_inference() else None


class Eager(Backend):
    def __init__(self, name: str, *, convolves: bool):
        self.name, self.choices, self.convolves = name, (name,), convolves

    def prepare(self, problem: Problem) -> Stepper:
        stepper = EagerStepper(problem)
        stepper.stored_images = problem.stored_images
        if problem.operators and problem.dims == 2:  # references take hundreds of bytes a pixel
            stepper.halos_per_block = 5
        return stepper


CONV = Eager("conv", convolves=True)
SLICES = Eager("slices", convolves=False)
