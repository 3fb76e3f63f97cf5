"""Repeating a kernel under autograd. A step stores its state alone, or even less."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.kernel import Kernel
from torchpde._engine.replay import ReplayKernel, vector_jacobian
from torchpde._util.tensors import is_ordinary, is_readable


def _states(kernel: Kernel, images: Any, table: Tensor, starts: range) -> list[list[Tensor]]:
    """The inputs at each of the steps `starts`, given those at the first."""
    states = [images]
    for start in starts[:-1]:
        results = kernel.advance(states[-1], table, range(start, start + starts.step))
        states.append(kernel.program.next_inputs(images, results))
    return states


class CheckpointedSteps(torch.autograd.Function):
    """Runs `steps`, storing every `stride`-th state. The others are recomputed when needed."""

    @staticmethod
    def forward(
        ctx: Any, kernel: Kernel, steps: range, stride: int, table: Tensor, *images: Tensor
    ) -> tuple[Tensor, ...]:
        states = _states(kernel, list(images), table, steps[::stride])
        ctx.kernel, ctx.steps, ctx.stride = kernel, steps, stride
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(table, *(image for state in states for image in state))
        return tuple(kernel.advance(states[-1], table, range(steps[::stride][-1], steps.stop)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        table, *stored = ctx.saved_tensors
        given = [cotangent for cotangent in cotangents if cotangent is not None]
        if not torch.is_grad_enabled() and all(map(is_ordinary, given)):
            found = _by_kernel(ctx, table, stored, cotangents)
            # For an output that the loss ignores, a kernel takes zeros, and 0·∞ is not 0.
            if len(given) == len(cotangents) or not any(map(_is_known_to_hold_nan, found)):
                return None, None, None, *found
        images = stored[: ctx.kernel.program.inputs]
        return None, None, None, *_eagerly(ctx.kernel, ctx.steps, table, images, cotangents)


def _is_known_to_hold_nan(gradient: Tensor | None) -> bool:
    return gradient is not None and is_readable(gradient) and bool(gradient.sum().isnan())


def _by_kernel(
    ctx: Any, table: Tensor, stored: list[Tensor], cotangents: Sequence[Tensor | None]
) -> list[Tensor | None]:
    kernel, steps, program = ctx.kernel, ctx.steps, ctx.kernel.program
    count, evolving = program.inputs, program.evolving
    carried = [torch.zeros_like(stored[0]) if c is None else c.contiguous() for c in cotangents]
    by_table = torch.zeros_like(table)
    wanted = ctx.needs_input_grad[4:]
    gradients = [
        torch.zeros_like(stored[i]) if wanted[i] and i not in evolving else None
        for i in range(count)
    ]
    for index, first in reversed(list(enumerate(steps[:: ctx.stride]))):
        segment = range(first, min(first + ctx.stride, steps.stop))
        states = _states(kernel, stored[index * count : (index + 1) * count], table, segment)
        for step in reversed(segment):
            earlier = {i: torch.zeros_like(stored[0]) for i in evolving if i < count}
            gradients = [earlier.get(i, gradient) for i, gradient in enumerate(gradients)]
            by_row = kernel.pull_back(states.pop(), table, step, carried, gradients)
            by_table[step % len(table)].add_(by_row)
            carried = list(earlier.values())
    return [by_table, *(g if i in program.live else None for i, g in enumerate(gradients))]


def _eagerly(
    kernel: Kernel, steps: range, table: Tensor, images: Any, cotangents: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """A backward pass that can itself be differentiated or batched, which a kernel cannot."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep the inputs apart, even where one was computed from another.
        inputs = [tensor.view_as(tensor) for tensor in (table, *images)]
        results = ReplayKernel(kernel.program).advance(inputs[1:], inputs[0], steps)
    return vector_jacobian(results, inputs, cotangents, create_graph)
