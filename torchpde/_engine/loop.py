"""The time loop: into grey levels, through the steps, and back."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchpde._engine.blocks import in_blocks
from torchpde._engine.memory import recompute_stride
from torchpde._engine.periodic import with_its_boundary
from torchpde._engine.problem import Problem, State, Stop
from torchpde._engine.route import pick_route
from torchpde._util.tensors import is_ordinary, is_readable, is_transformed

_EAGER_IMAGES_PER_STEP = 40
"""Roughly what autograd stores for a step that is not fused."""


class Progress(NamedTuple):
    state: State
    moving: Tensor | None
    """If the problem has a `stop`, a mask of the images that still move."""


class Run:
    """One problem on one route, which it keeps also when autograd recomputes its steps."""

    def __init__(self, problem: Problem):
        self.problem, unit = problem, problem.unit
        # An image without noise runs at the usual scale, and `_unscaled` drops its change.
        self.scale = torch.where(unit > 0, unit, problem.usual_unit).reciprocal()
        with self._full_precision():
            stepper, self.route = pick_route(problem)
        self.stepper = with_its_boundary(stepper)

    def result(self) -> Tensor:
        """The image after all steps, in the units of the input."""
        problem, pixels = self.problem, self.stepper.block_pixels
        needs_steps = problem.needs_gradients or problem.stop
        with self._full_precision():
            if needs_steps or not (is_ordinary(problem.x) and is_ordinary(problem.unit)):
                return _image(self.final_state())
            if pixels and problem.x.is_cpu:
                return in_blocks(self._inferred, problem, pixels, self.stepper.halos_per_block)
            return self._inferred(problem)

    def final_state(self) -> State:
        """The state after all steps. Only its image goes back to the units of the input."""
        steps, stride = self.problem.steps, self._recompute_stride()
        with self._full_precision():
            f = self.problem.x * self.scale
            progress = self._started(f)
            if stride == 1:
                progress = self._advanced(progress, f, range(steps), spend=True)
            else:
                from torch.utils.checkpoint import checkpoint

                for first in range(0, steps, stride):
                    segment = range(first, min(first + stride, steps))
                    progress = checkpoint(self._advanced, progress, f, segment, use_reentrant=False)
        (u, *others), structure = tree_flatten(progress.state)
        return tree_unflatten([self._unscaled(f, u), *others], structure)

    def trajectory(self) -> Iterator[Tensor]:
        with self._full_precision():
            f = self.problem.x * self.scale
            progress = self._started(f)
        for n in range(self.problem.steps):
            progress = self._advanced(progress, f, range(n, n + 1), spend=True)
            yield self._unscaled(f, _image(progress.state))

    def _inferred(self, block: Problem) -> Tensor:
        run = self
        if block is not self.problem:
            run = copy.copy(self)
            run.stepper = copy.copy(self.stepper)
            run.problem = run.stepper.problem = block
        result = run.stepper.infer(self.scale)
        return _image(run.final_state()) if result is None else result

    def _unscaled(self, f: Tensor, u: Tensor) -> Tensor:
        # Adding the change, not scaling u, returns what has not changed bit for bit.
        return self.problem.x + (u - f) * self.problem.unit

    def _started(self, f: Tensor) -> Progress:
        if self.problem.stop is None:
            return Progress(self.stepper.start(f), None)
        moving = f.new_ones([f.shape[0], *[1] * (f.ndim - 1)], dtype=torch.bool)
        return Progress(self.stepper.start(f), moving)

    def _advanced(
        self, progress: Progress, f: Tensor, steps: range, spend: bool = False
    ) -> Progress:
        (state, moving), stop = progress, self.problem.stop
        with self._full_precision():
            if stop is None or moving is None:
                return Progress(self.stepper.advance(state, f, steps, spend=spend), None)
            for n in steps:
                if is_readable(moving) and not moving.any():
                    break
                stepped = self.stepper.advance(state, f, range(n, n + 1))
                moved = _has_moved(stop, _image(state).detach(), _image(stepped).detach())
                state, moving = _chosen(moving, stepped, state), moving & moved
            return Progress(state, moving)

    def _recompute_stride(self) -> int:
        problem = self.problem
        left_to_stepper = self.stepper.recomputes and problem.stop is None
        if left_to_stepper or not problem.needs_gradients or is_transformed() or problem.x.is_meta:
            return 1
        stored = problem.x.nbytes * _EAGER_IMAGES_PER_STEP
        return recompute_stride(problem.steps, stored, problem.recompute)

    def _full_precision(self) -> AbstractContextManager[Any]:
        """Autocast would round the pixels, and so spoil their differences."""
        device = self.problem.x.device.type
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            return torch.autocast(device, enabled=False)
        return nullcontext()


def _image(state: State) -> Tensor:
    return tree_leaves(state)[0]


def _has_moved(stop: Stop, before: Tensor, after: Tensor) -> Tensor:
    pixels, change = tuple(range(1, before.ndim)), (after - before).square()
    if stop.is_relative:
        size = before.square().sum(pixels, keepdim=True)
        return change.sum(pixels, keepdim=True) > stop.tol * size
    return change.mean(pixels, keepdim=True) > stop.tol**2


def _chosen(mask: Tensor, new: State, old: State) -> State:
    return tree_map(lambda a, b: a if a is b else torch.where(mask, a, b), new, old)
