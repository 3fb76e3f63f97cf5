"""Running a kernel. Under autograd, only a few states are stored, and the rest computed again."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.memory import recompute_stride
from torchpde._engine.replay import ReplayKernel, vector_jacobian
from torchpde._graph.adjoint import cotangent_count
from torchpde._graph.program import Program
from torchpde._util.tensors import is_ordinary, is_readable, records_gradients

_OTHER_ARGUMENTS = 4


def run_kernel(
    kernel: Kernel,
    images: Sequence[Tensor],
    table: Tensor,
    steps: range,
    units: Units | None = None,
    recompute: bool | None = None,
) -> list[Tensor]:
    """The evolving outputs after `steps`, under autograd if need be. The images may broadcast."""
    program = kernel.program
    given = (table, *images, *(() if units is None else (units.factors,)))
    needs_gradients = records_gradients(given)
    if units and not _converts(kernel, images, units, needs_gradients):
        original, data = units.data, units.data.to(table.dtype).contiguous()
        images = [data if image is original else image for image in images]
        units = units._replace(data=data)
        if not _converts(kernel, images, units, needs_gradients):
            run = partial(run_kernel, kernel, table=table, steps=steps, recompute=recompute)
            return _in_units(run, program, images, units)
    if not program.evolving:
        return []
    if units is None:
        images = _laid_out_for(kernel, images)
    else:
        used = _used_inputs(program)
        images = [
            _beside(units.data, image) if i in used and image is not units.data else image
            for i, image in enumerate(images)
        ]
    if needs_gradients:
        factors = units and units.factors
        return list(CheckpointedSteps.apply(kernel, steps, recompute, factors, table, *images))
    return kernel.advance(images, table, steps, units)


def _used_inputs(program: Program) -> set[int]:
    """A start is handed all the maps of the step, and most of those it never reads."""
    return {0, *program.live[: program.inputs], *program.evolving}


def _laid_out_for(kernel: Kernel, images: Sequence[Tensor]) -> list[Tensor]:
    """Contiguous batches of one shape, but for those that the kernel shares, or never reads."""
    used, laid_out = _used_inputs(kernel.program), []
    for i, image in enumerate(torch.broadcast_tensors(*images)):
        if i in kernel.shared:
            shape = (image.shape[0], 1, *image.shape[2:])
            image = images[i] if images[i].shape == shape else images[i].expand(shape)
        laid_out.append(image.contiguous() if i in used else image)
    return laid_out


def _beside(data: Tensor, image: Tensor) -> Tensor:
    """A kernel knows the data by their address, so a map that is the same batch needs its own."""
    image = (image if image.shape == data.shape else image.expand_as(data)).contiguous()
    return image.clone() if image.data_ptr() == data.data_ptr() else image


def _converts(kernel: Kernel, images: Sequence[Tensor], units: Units, backward: bool) -> bool:
    """Whether the kernel itself can change the units."""
    evolving = kernel.program.evolving
    if backward:
        places = [i for i, image in enumerate(images) if image is units.data]
        if places != [0, 1] or evolving != [0] or not units.finish or units.factors.requires_grad:
            return False
    return (0 in evolving or not units.finish) and kernel.converts_units(units.data, backward)


def _in_units(
    run: Callable[[list[Tensor]], list[Tensor]],
    program: Program,
    images: Sequence[Tensor],
    units: Units,
) -> list[Tensor]:
    """What `run` gives for images in grey levels, with torch's own change of units around it."""
    x = units.data.to(units.factors.dtype)
    scale, unit = units.factors.view(*x.shape[:2], *[1] * (x.ndim - 2), 2).unbind(-1)
    f = x * scale
    grey = [f if image is units.data else image for image in images]
    results = run(grey)
    if not units.finish:
        return results
    change = program.next_inputs(grey, results)[0] - f
    # Fresh memory costs more than the arithmetic.
    return [x + change * unit if change.requires_grad else change.mul_(unit).add_(x)]


class CheckpointedSteps(torch.autograd.Function):
    """A kernel's steps under autograd. With the `factors` of `Units`, two images are the data."""

    @staticmethod
    def forward(
        ctx: Any, kernel: Kernel, steps: range, recompute: bool | None, factors: Tensor | None,
        table: Tensor, *images: Tensor,
    ) -> tuple[Tensor, ...]:  # fmt: skip
        # A kernel pulls back `depth` steps at once. A long run stores fewer states than that needs.
        ctx.kernel, ctx.steps = kernel, steps
        ctx.depth = depth = kernel.backward_depth(images, table, len(steps))
        state_bytes = images[0].numel() * table.itemsize * len(kernel.program.evolving)
        ctx.stride = depth * recompute_stride(len(steps[::depth]), state_bytes, recompute)
        units = None if factors is None else Units(images[0], factors, False)
        starts = steps[:: ctx.stride]
        states = _states(kernel, images, table, starts, units)
        ctx.set_materialize_grads(False)
        evolved = [state[i] for state in states[1:] for i in kernel.program.evolving]
        ctx.save_for_backward(factors, table, *images, *evolved)
        units = units and units._replace(finish=True)
        return tuple(kernel.advance(states[-1], table, range(starts[-1], steps.stop), units))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        factors, table, *stored = ctx.saved_tensors
        count, nothing = ctx.kernel.program.inputs, [None] * _OTHER_ARGUMENTS
        images, evolved = stored[:count], stored[count:]
        if factors is not None:
            images[1] = images[0]  # A hook may have saved two copies.
        given = [cotangent for cotangent in cotangents if cotangent is not None]
        if given and not torch.is_grad_enabled() and all(map(is_ordinary, given)):
            found = _by_kernel(ctx, factors, table, images, evolved, cotangents)
            # For an output that the loss ignores, a kernel takes zeros, and 0·∞ is not 0.
            if len(given) == len(cotangents) or not any(map(_is_known_to_hold_nan, found)):
                return *nothing, *found
        return *nothing, *_by_replay(ctx.kernel, ctx.steps, factors, table, images, cotangents)


def _states(
    kernel: Kernel, images: Sequence[Tensor], table: Tensor, starts: range, units: Units | None
) -> list[Sequence[Tensor]]:
    """The inputs at each of the steps `starts`, given those at the first."""
    states = [images]
    for start in starts[:-1]:
        results = kernel.advance(states[-1], table, range(start, start + starts.step), units)
        states.append(kernel.program.next_inputs(images, results))
    return states


def _is_known_to_hold_nan(gradient: Tensor | None) -> bool:
    return gradient is not None and is_readable(gradient) and bool(gradient.sum().isnan())


def _laid_out_as(like: Tensor, image: Tensor) -> Tensor:
    return (
        image.contiguous()
        if like.is_contiguous()
        else image.movedim(1, -1).contiguous().movedim(-1, 1)
    )


def _by_kernel(
    ctx: Any, factors: Tensor | None, table: Tensor, images: Any, evolved: Any, cotangents: Any
) -> list[Tensor | None]:
    kernel, steps, program = ctx.kernel, ctx.steps, ctx.kernel.program
    count, needs = program.inputs, ctx.needs_input_grad[_OTHER_ARGUMENTS + 1 :]
    wanted = {i for i in range(count) if needs[i] and i in program.live}
    given = zip(program.evolving, cotangents, strict=True)
    carried = {
        i: _laid_out_as(images[0], cotangent) for i, cotangent in given if cotangent is not None
    }
    units = None if factors is None else Units(images[0], factors, False, seed=carried[0])
    by_table = torch.zeros_like(table)
    for start in reversed(steps[:: ctx.stride]):
        stored = images
        if start > steps.start:
            stored = program.next_inputs(images, evolved[-len(program.evolving) :])
            del evolved[-len(program.evolving) :]
        firsts = range(start, min(start + ctx.stride, steps.stop), ctx.depth)
        states = _states(kernel, stored, table, firsts, units)
        for first in reversed(firsts):
            some = range(first, min(first + ctx.depth, steps.stop))
            needed = wanted.union(program.evolving) if first > steps.start else wanted
            if units and first == steps.start and needs[0]:
                units, needed = units._replace(finish=True), (wanted | {0}) - {1}
            inputs = [carried.get(i) for i in range(cotangent_count(program))]
            carried, by_rows = kernel.pull_back(states.pop(), table, some, inputs, needed, units)
            by_table[first % len(table) :][: len(by_rows)] += by_rows
    return [by_table, *map(carried.get, range(count))]


def _by_replay(
    kernel: Kernel,
    steps: range,
    factors: Tensor | None,
    table: Tensor,
    images: Any,
    cotangents: Any,
) -> list[Tensor | None]:
    """A backward pass that can itself be differentiated or batched, which a kernel cannot."""
    create_graph, program = torch.is_grad_enabled(), kernel.program
    with torch.enable_grad():
        # Views keep the inputs apart, even where one was computed from another.
        table, *images = inputs = [tensor.view_as(tensor) for tensor in (table, *images)]
        run = partial(ReplayKernel(program).advance, table=table, steps=steps)
        if factors is None:
            results = run(images)
        else:
            x, _, *maps = images
            results = [
                _in_units(run, program, [x, x, *maps], Units(x, factors, True))[0].to(x.dtype)
            ]
    return vector_jacobian(results, inputs, cotangents, create_graph)
