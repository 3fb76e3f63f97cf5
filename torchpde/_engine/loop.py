"""The time loop: into grey levels, through the steps, and back."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchpde._engine.backend import Stepper, WholeCall
from torchpde._engine.blocks import in_blocks
from torchpde._engine.memory import recompute_stride
from torchpde._engine.periodic import with_its_boundary
from torchpde._engine.problem import Problem, State, Stop
from torchpde._engine.route import pick_route
from torchpde._util.tensors import (
    are_ordinary,
    full_precision,
    hides_random_state,
    is_readable,
    is_transformed,
)


class _Iterate(NamedTuple):
    state: State
    moving: Tensor | None
    """If the problem has a `stop`, a mask of the images that still move."""


class Solver:
    """One problem on one route, which it keeps also when autograd recomputes its steps."""

    def __init__(self, problem: Problem, stepper: Stepper | None = None):
        self.problem, self.scale = problem, problem.scale()
        if stepper is None:
            with self._full_precision():
                stepper, self.route = pick_route(problem)
        self.stepper = with_its_boundary(stepper)

    def result(self) -> Tensor:
        """The image after all steps, in the units of the input."""
        with self._full_precision():
            if pixels := self._block_pixels():
                return in_blocks(self._solve, self.problem, pixels, self.stepper.halos_per_block)
            return self._solve(self.problem)

    def repeatable_call(self) -> WholeCall | None:
        """`result` for any batch like this one, for as long as the key and the tables stay."""
        problem = self.problem
        if problem.derived.get("is_kept") and not problem.maps and not self._block_pixels():
            return self._whole_call()
        return None

    def final_state(self) -> State:
        """The state after all steps. Only its image goes back to the units of the input."""
        steps, stride, x = self.problem.steps, self._recompute_stride(), self.problem.x
        with self._full_precision():
            f = x * self.scale
            iterate = self._start(f)
            if stride == 1:
                iterate = self._advance(iterate, f, range(steps), spend=True)
            else:
                from torch.utils.checkpoint import checkpoint

                for first in range(0, steps, stride):
                    segment = range(first, min(first + stride, steps))
                    iterate = checkpoint(
                        self._advance, iterate, f, segment, use_reentrant=False,
                        context_fn=lambda: (nullcontext(), self.problem.recomputing()),
                    )  # fmt: skip
        (u, *others), structure = tree_flatten(iterate.state)
        return tree_unflatten([self._in_input_units(x, f, u), *others], structure)

    def trajectory(self) -> Iterator[Tensor]:
        x = self.problem.x
        with self._full_precision():
            f = x * self.scale
            iterate = self._start(f)
        for n in range(self.problem.steps):
            iterate = self._advance(iterate, f, range(n, n + 1), spend=True)
            yield self._in_input_units(x, f, _image(iterate.state))

    def _is_plain(self) -> bool:
        problem = self.problem
        return problem.stop is None and are_ordinary((problem.data, problem.unit))

    def _block_pixels(self) -> int | None:
        """The size of a block, if the image is large enough to go by blocks."""
        data, pixels = self.problem.data, self.stepper.block_pixels
        if pixels and self._is_plain() and data.is_cpu and not self.problem.needs_gradients:
            return pixels if math.prod(data.shape[2:]) > 2 * pixels else None
        return None

    def _whole_call(self) -> WholeCall | None:
        return self.stepper.whole_call(self.scale) if self._is_plain() else None

    def _solve(self, block: Problem) -> Tensor:
        solver = self if block is self.problem else Solver(block, self.stepper.moved_to(block))
        solve = solver._whole_call()
        return solve(block.data, block.guide) if solve else _image(solver.final_state())

    def _in_input_units(self, x: Tensor, f: Tensor, u: Tensor) -> Tensor:
        # Adding the change, not scaling u, returns what has not changed bit for bit.
        return x + (u - f) * self.problem.unit

    def _start(self, f: Tensor) -> _Iterate:
        if self.problem.stop is None:
            return _Iterate(self.stepper.start(f), None)
        moving = f.new_ones([f.shape[0], *[1] * (f.ndim - 1)], dtype=torch.bool)
        return _Iterate(self.stepper.start(f), moving)

    def _advance(self, iterate: _Iterate, f: Tensor, steps: range, spend: bool = False) -> _Iterate:
        (state, moving), stop = iterate, self.problem.stop
        with self._full_precision():
            if stop is None or moving is None:
                return _Iterate(self.stepper.advance(state, f, steps, spend=spend), None)
            for n in steps:
                if is_readable(moving) and not moving.any():
                    break
                stepped = self.stepper.advance(state, f, range(n, n + 1))
                moved = _has_moved(stop, _image(state).detach(), _image(stepped).detach())
                state, moving = _select(moving, stepped, state), moving & moved
            return _Iterate(state, moving)

    def _recompute_stride(self) -> int:
        problem = self.problem
        left_to_stepper = self.stepper.recomputes and problem.stop is None
        stores_nothing = not problem.needs_gradients or problem.data.is_meta
        if left_to_stepper or stores_nothing or is_transformed():
            return 1
        if hides_random_state(problem.data.device):  # A random step could not be repeated.
            return 1
        stored = problem.like.nbytes * self.stepper.stored_images
        return recompute_stride(problem.steps, stored, problem.recompute)

    def _full_precision(self) -> AbstractContextManager[Any]:
        return full_precision(self.problem.data.device)


def _image(state: State) -> Tensor:
    return tree_leaves(state)[0]


def _has_moved(stop: Stop, before: Tensor, after: Tensor) -> Tensor:
    pixels, change = tuple(range(1, before.ndim)), (after - before).square()
    if stop.is_relative:
        size = before.square().sum(pixels, keepdim=True)
        return change.sum(pixels, keepdim=True) > stop.tol * size
    return change.mean(pixels, keepdim=True) > stop.tol**2


def _select(mask: Tensor, new: State, old: State) -> State:
    def select(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(mask[(..., *[None] * (a.ndim - mask.ndim))], a, b)

    return tree_map(select, new, old)
