"""Recording a function of images as a program. It is exact, or it raises `Unfusable`."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpde._graph.field import Field
from torchpde._graph.node import (
    Graph,
    Hoisted,
    Input,
    Unfusable,
)
from torchpde._graph.program import Program
from torchpde._graph.uniforms import Recorder
from torchpde._graph.watch import Watch
from torchpde._util.tensors import on_device

program_of = lru_cache(maxsize=256)(Program)


class Trace(NamedTuple):
    program: Program
    uniforms: list[Tensor | float]
    guide_images: tuple[int, ...] = ()
    """Those that are its last inputs. See `hoisting`."""
    means: tuple[bool, ...] = ()
    """For each output of a prelude, whether its mean over the channels is what counts."""

    def table(self, like: Tensor) -> Tensor:
        """The uniforms, in the shape (steps, batch, channels, uniforms), or 1 where alike."""
        numbers = [0.0 if isinstance(value, Tensor) else value for value in self.uniforms]
        table = on_device(numbers or [0.0], like).view(*[1] * (like.ndim + 1), -1)
        tensors = {j: value for j, value in enumerate(self.uniforms) if isinstance(value, Tensor)}
        if tensors:
            columns = list(table.unbind(-1))
            for j, tensor in tensors.items():
                used = tensor if j in self.program.learned else tensor.detach()
                columns[j] = used.to(like.device, like.dtype)
            table = torch.stack(torch.broadcast_tensors(table[..., 0], *columns)[1:], -1)
        return table.flatten(3)


def trace(
    function: Callable[[list[Any]], Sequence[Any]],
    like: Tensor,
    *,
    fields: int,
    others: int,
    recorder: Recorder,
    tables: Iterable[Tensor] = (),
    hoisted: Hoisted | None = None,
    has_guide: bool = False,
) -> Trace:
    """Run `function` on stand-ins for batches `like` this: a state's `fields`, and `others`.

    `tables` are those of its tensors that have an extra axis for the steps. What it
    computes from real tensors goes to the `recorder`. If it `has_guide`, that is the last stand-in.
    """
    graph = Graph(
        like.ndim - 2, like.dtype, like.device, torch.is_grad_enabled(), like.shape[1], hoisted
    )
    inputs = [Field(graph, graph.add(Input(i))) for i in range(fields + others)]
    watch = Watch(graph, tables, recorder)
    try:
        with watch:
            outputs = function(list(inputs))
    except Unfusable:
        raise
    except Exception as error:
        # If the step itself is at fault, the eager run that follows raises the real error.
        raise Unfusable(f"it needs a real tensor ({type(error).__name__}: {error})") from error
    if graph.refusal:
        raise Unfusable(graph.refusal)
    if has_guide and graph.picks:
        raise Unfusable("it may take a single channel of the guide")
    if hoisted:
        outputs = [inputs[0].lifted(o) if hoisted.is_image(o) else o for o in outputs]
    if not all(isinstance(output, Field) and not output.is_boolean for output in outputs):
        raise Unfusable("a field of its state is not a number computed from the image")
    _check_changes_in_place(inputs, outputs, fields)
    for uniform in graph.uniforms:
        if isinstance(uniform, Tensor):
            if any(size != 1 for size in uniform.shape[-graph.dims :]) or not watch.fits(uniform):
                raise Unfusable("it uses an image that is not one of its coefficients")
            if uniform.is_complex():
                raise Unfusable("it computes with complex numbers")
    positions = tuple(output.position for output in outputs)
    return Trace(program_of(tuple(graph.nodes), len(inputs), positions, graph.dims), graph.uniforms)


def _check_changes_in_place(inputs: list[Field], outputs: Sequence[Field], fields: int) -> None:
    """A step may overwrite its state, as long as no other image shares that memory."""
    changed = [i for i, image in enumerate(inputs) if image.position != i]
    if not changed:
        return
    kept = [*outputs, *inputs[fields:]]
    shared = len(set(map(id, kept))) < len(kept) or any(image.is_aliased for image in outputs)
    if shared or max(changed) >= fields:
        raise Unfusable("it changes its input, or an image with two names, in place")
