"""The kernel of a wide step, for any device: its gathers, and the padding around them."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

import torch
from torch import Tensor

from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.memory import empty_image
from torchpde._graph.gather import Gather, backward_gathers, forward_gather
from torchpde._graph.program import Program

_Images = Mapping[int, Tensor]
Step = Callable[[_Images, Tensor], None]
"""Runs a gather once, given the images that have changed and a row of uniforms."""
Launcher = Callable[[_Images, Tensor], AbstractContextManager[Step]]
"""Gets ready to run a gather on the pixels of a batch, given the images that stay. Sums over the
channels are complete when it exits. Images are counted along the sources, and then the targets."""

_DEEPEST = 16
"""The backward pass computes up to this many states again, and holds them all at once."""
_SLACK = 16
"""A vector may reach this far beyond the last cell of a padded image."""


class WideKernel(Kernel):
    """A subclass only says how to launch a gather. See `_graph/gather.py`."""

    def __init__(self, program: Program, shared: frozenset[int]):
        super().__init__(program)
        self.shared = shared
        self._launchers: dict[int, Launcher] = {}

    @abstractmethod
    def launchers(self, gathers: Sequence[Gather]) -> list[Launcher]:
        """Compile them, or raise `Declined`."""

    @cached_property
    def _forward(self) -> Gather:
        return forward_gather(self.program, self.shared)

    @cached_property
    def _backward(self) -> tuple[Gather, Gather]:
        return backward_gathers(self.program, self.shared)

    def gathers(self, backward: bool) -> list[Gather]:
        return [self._forward, *(self._backward if backward else ())]

    def compile(self, backward: bool) -> None:
        gathers = self.gathers(backward)
        self._launchers.update(zip(map(id, gathers), self.launchers(gathers), strict=True))

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        last = self._states(images, table, steps, buffers=2)[len(steps) % 2]
        return [empty_image(images[0]).copy_(_inside(last, self._forward.margin))]

    def _states(
        self, images: Sequence[Tensor], table: Tensor, steps: range, buffers: int
    ) -> list[Tensor]:
        """The padded image before and after each step, in so many buffers that take turns."""
        like, margin = images[0], self._forward.margin
        states = [_padded(like, margin), *(_with_room(like, margin) for _ in range(buffers - 1))]
        with self._running(self._forward, dict(enumerate(images)), {}, like) as run:
            for n, step in enumerate(steps):
                before, after = states[n % buffers], states[(n + 1) % buffers]
                run({0: before}, {0: after}, table[step % len(table)])
                _repeat_edges(after, margin)
        return states

    def backward_depth(self, images: Sequence[Tensor], table: Tensor, steps: int) -> int:
        return min(steps, _DEEPEST)

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        (spread, collect), count, like = self._backward, len(images), images[0]
        margin, cotangent = self._forward.margin, cotangents[0]
        assert cotangent is not None
        states = self._states(images, table, steps[:-1], len(steps))
        # The spread covers the padding too. There the cotangent is 0, and all else only finite.
        outer = [a + b for a, b in zip(margin, spread.margin, strict=True)]
        read = [source.number for source in spread.sources]
        maps = {i: _padded(images[i - count], outer) for i in read if i > count}
        surrounded, spread_out = _with_room(like, outer).zero_(), _with_room(like, margin)
        totals = {i: torch.zeros_like(images[max(i, 0)]) for i, *_ in collect.targets}
        by_rows = table.new_zeros(len(steps), *table.shape[1:])
        with (
            self._running(spread, maps, {0: spread_out}, spread_out) as run_spread,
            self._running(collect, dict(enumerate(images, count)), totals, like) as run_collect,
        ):
            for n, step in reversed(list(enumerate(steps))):
                row, state = table[step % len(table)], states.pop()
                run_collect({0: cotangent, count: state}, {}, row)
                for terms, column in ((totals[i], -1 - i) for i in totals if i < 0):
                    by_rows[n, ..., column] = terms.flatten(2).sum(2).sum_to_size(row.shape[:2])
                    terms.zero_()
                _inside(surrounded, outer).copy_(cotangent)
                state = _padded(_inside(state, margin), outer) if count in read else state
                run_spread({0: surrounded, count: state}, {}, row)
                cotangent = _folded(spread_out, margin)
        gradients = {0: cotangent}
        for i in set(totals).intersection(wanted):
            gradients[i] = totals[i] if (so_far := cotangents[i]) is None else totals[i] + so_far
        by_rows = by_rows if len(table) > 1 else by_rows.sum(0, keepdim=True)
        return {i: gradient for i, gradient in gradients.items() if i in wanted}, by_rows

    @contextmanager
    def _running(
        self, gather: Gather, sources: _Images, targets: _Images, like: Tensor
    ) -> Iterator[Callable[[_Images, _Images, Tensor], None]]:
        """A `Launcher` for images that go by their numbers."""

        reads = {image.number: i for i, image in enumerate(gather.sources)}
        writes = {image.number: i for i, image in enumerate(gather.targets, len(reads))}

        def counted(sources: _Images, targets: _Images) -> _Images:
            found = {reads[number]: image for number, image in sources.items() if number in reads}
            return found | {writes[number]: image for number, image in targets.items()}

        with self._launchers[id(gather)](counted(sources, targets), like) as step:
            yield lambda sources, targets, row: step(
                counted(sources, targets), row.contiguous().expand(*like.shape[:2], -1)
            )


def _with_room(like: Tensor, margin: Sequence[int]) -> Tensor:
    """An empty batch, with a margin around the size of this one."""
    shape = [*like.shape[:2], *(n + 2 * m for n, m in zip(like.shape[2:], margin, strict=True))]
    return empty_image(like.new_empty(()).expand(math.prod(shape) + _SLACK))[:-_SLACK].view(shape)


def _inside(padded: Tensor, margin: Sequence[int]) -> Tensor:
    return padded[..., *(slice(m, -m or None) for m in margin)]


def _padded(image: Tensor, margin: Sequence[int]) -> Tensor:
    padded = _with_room(image, margin)
    _inside(padded, margin).copy_(image)
    return _repeat_edges(padded, margin)


def _repeat_edges(padded: Tensor, margin: Sequence[int]) -> Tensor:
    """Fill the margin in place. `F.pad` would copy the whole image in every step."""
    for dim, width in reversed(list(enumerate(margin, 2))):
        if width:
            padded.narrow(dim, 0, width).copy_(padded.narrow(dim, width, 1))
            padded.narrow(dim, -width, width).copy_(padded.narrow(dim, -width - 1, 1))
    return padded


def _folded(padded: Tensor, margin: Sequence[int]) -> Tensor:
    """The adjoint of padding: each edge pixel gets what its copies got. It spends `padded`."""
    for dim, width in enumerate(margin, 2):
        if width:
            inside = padded.narrow(dim, width, padded.shape[dim] - 2 * width)
            inside.narrow(dim, 0, 1).add_(padded.narrow(dim, 0, width).sum(dim, keepdim=True))
            inside.narrow(dim, -1, 1).add_(padded.narrow(dim, -width, width).sum(dim, keepdim=True))
            padded = inside
    return empty_image(padded).copy_(padded)
