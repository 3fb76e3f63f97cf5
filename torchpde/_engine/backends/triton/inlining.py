"""Writing fields as one pointwise formula of the stored ones, which is what a thread computes.

A thread has a few rows of one column, which share their loads and their fluxes. It may compute a
field at any offset from its first pixel. Where that lies outside the image the value is rubbish,
and the tap that reads it picks what the border says instead.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchpde._graph.border import Border, Outside
from torchpde._graph.node import (
    ChannelMean,
    Constant,
    Extend,
    Input,
    Node,
    Offset,
    Pointwise,
    Tap,
    Unfusable,
    Uniform,
)
from torchpde._graph.operations import WHERE
from torchpde._graph.program import Program


class Read(NamedTuple):
    source: int
    """Which of the pass's sources."""
    offset: Offset
    mirrors: bool
    """Whether a read beyond the image is mirrored back. Otherwise it takes the nearest pixel."""


class Inside(NamedTuple):
    """Whether the pixel at an offset along one axis is in the image."""

    axis: int
    offset: int


class Source(NamedTuple):
    is_mean: bool
    """Whether it is a mean over the channels, and so has only one."""
    has_factor: bool
    """Whether it may be in the caller's units, so that a launch names a factor for it."""


@dataclass(frozen=True)
class Body:
    """What a launch computes. It names no buffer, so equal passes compile once."""

    nodes: tuple[Node, ...]
    inputs: tuple[Read | Inside, ...]
    sources: tuple[Source, ...]
    outputs: tuple[tuple[int, ...], ...]
    """For each target, the node of each row."""
    sums: tuple[tuple[int, int], ...]
    """Each share of a uniform's gradient: its column, and its node."""
    dims: int
    rows: int
    finishes: int
    """How many of the first outputs add up to the one that may go back to the caller's units."""


def row_offsets(dims: int, rows: int) -> list[Offset]:
    return [tuple(row * (axis == dims - 2) for axis in range(dims)) for row in range(rows)]


def moved(offset: Offset, by: Offset) -> Offset:
    return tuple(a + b for a, b in zip(offset, by, strict=True))


def is_mirrored(border: Border, offset: Offset) -> bool:
    """Up to one pixel out, a mirror shows the edge pixel."""
    return border.outside is Outside.MIRROR and max(map(abs, offset)) > 1


class Inliner:
    def __init__(self, program: Program, stored: set[int], roots: Sequence[int], rows: int):
        self.program, self.stored, self.rows = program, stored, rows
        self.nodes: dict[Node, int] = {}
        self.inputs: dict[Read | Inside, int] = {}
        self.sources: dict[tuple[int, bool], int] = {}
        self.columns: dict[int, int] = {}
        self.sums: list[tuple[int, int]] = []
        self._found: dict[tuple[int, Offset], int] = {}
        fields, offsets = (
            [r for r in roots if r not in program.sums],
            row_offsets(program.dims, rows),
        )
        # Row by row, so that few values are alive at once.
        for offset, root in itertools.product(offsets, roots):
            if root in program.sums:
                self._add_to_sum(program.nodes[root], offset)
            else:
                self._find(root, offset)
        self.outputs = tuple(tuple(self._found[root, at] for at in offsets) for root in fields)

    @property
    def cost(self) -> int:
        return len(self.inputs) + sum(
            node.operation.cost for node in self.nodes if isinstance(node, Pointwise)
        )

    @property
    def fields(self) -> frozenset[int]:
        """The buffers that it reads, apart from the program's inputs."""
        return frozenset(buffer for buffer, _ in self.sources if buffer >= self.program.inputs)

    @property
    def reads_neighbours_of_a_field(self) -> bool:
        buffers = [buffer for buffer, _ in self.sources]
        reads = (read for read in self.inputs if isinstance(read, Read) and any(read.offset))
        return any(buffers[read.source] >= self.program.inputs for read in reads)

    def body(self, with_factors: frozenset[int], finishes: int) -> Body:
        sources = tuple(Source(is_mean, buffer in with_factors) for buffer, is_mean in self.sources)
        return Body(
            tuple(self.nodes), tuple(self.inputs), sources, self.outputs, tuple(self.sums),
            self.program.dims, self.rows, finishes,
        )  # fmt: skip

    def _add_to_sum(self, node: Node, row: Offset) -> None:
        share = self._find(node.operands[0], row)
        for axis, distance in enumerate(row):
            share = self._if_inside(axis, distance, 0, share, self._add(Constant(0.0)))
        self.sums.append((_numbered(self.columns, node.column), share))  # type: ignore[union-attr]

    def _find(self, root: int, offset: Offset) -> int:
        # No recursion: a long sum is deeper than Python's stack.
        pending = [(root, offset)]
        while pending:
            needs = self._needs(*pending[-1])
            if missing := [need for need in needs if need not in self._found]:
                pending += reversed(missing)
            else:
                done = pending.pop()
                self._found[done] = self._written(*done)
        return self._found[root, offset]

    def _needs(self, position: int, at: Offset) -> list[tuple[int, Offset]]:
        node = self.program.nodes[position]
        if position in self.stored:
            return []
        if not isinstance(node, Tap):
            return [(operand, at) for operand in node.operands]
        image, end = self.program.nodes[node.source], moved(at, node.offset)
        if not isinstance(image, Extend) or image.source in self.stored:
            return []
        if image.border.outside is Outside.ZERO:
            return [(image.source, end)]
        return [(image.source, near) for near in itertools.product(*map(_way, at, end))]

    def _written(self, position: int, at: Offset) -> int:
        node = self.program.nodes[position]
        if position in self.stored:
            return self._read(position, at)
        match node:
            case Constant():
                return self._add(node)
            case Uniform(column):
                return self._add(Uniform(_numbered(self.columns, column), False))
            case Pointwise(operation, operands):
                return self._add(Pointwise(operation, tuple(self._found[o, at] for o in operands)))
            case Tap(source, offset):
                match self.program.nodes[source]:
                    case Extend(image, border):
                        return self._tap(image, border, at, offset)
                    case ChannelMean(image):
                        return self._read(image, at, is_mean=True)
        raise Unfusable(f"Triton's kernels do not know the node {node}")

    def _tap(self, image: int, border: Border, at: Offset, offset: Offset) -> int:
        end, is_zero = moved(at, offset), border.outside is Outside.ZERO
        if border.outside is Outside.WRAP or not (is_zero or border.closed_axis is None):
            raise Unfusable(f"Triton's kernels do not know the border {border}")
        if image in self.stored:
            value = self._read(image, end, mirrors=is_mirrored(border, offset))
        else:
            value = self._found[image, end] if is_zero else self._nearest(image, at, end)
        for axis in range(len(at)) if is_zero else ():
            # A flux on a closed axis needs the pixels on both sides of its face.
            for distance in range(end[axis], end[axis] + 1 + (border.closed_axis == axis)):
                value = self._if_inside(axis, distance, at[axis], value, self._add(Constant(0.0)))
        return value

    def _nearest(self, image: int, at: Offset, end: Offset, chosen: Offset = ()) -> int:
        """A computed field at the last pixel in the image on the way from `at` to `end`."""
        if (axis := len(chosen)) == len(at):
            return self._found[image, chosen]
        first, *others = _way(at[axis], end[axis])
        value = self._nearest(image, at, end, (*chosen, first))
        for distance in others:
            farther = self._nearest(image, at, end, (*chosen, distance))
            value = self._if_inside(axis, distance, first, farther, value)
        return value

    def _if_inside(self, axis: int, distance: int, known: int, then: int, otherwise: int) -> int:
        """The thread's first pixel is inside, and so is the one at `known`."""
        if distance in _way(0, known) or then == otherwise:
            return then
        return self._add(Pointwise(WHERE, (self._input(Inside(axis, distance)), then, otherwise)))

    def _read(self, buffer: int, at: Offset, is_mean: bool = False, mirrors: bool = False) -> int:
        return self._input(Read(_numbered(self.sources, (buffer, is_mean)), at, mirrors))

    def _input(self, what: Read | Inside) -> int:
        return self._add(Input(_numbered(self.inputs, what)))

    def _add(self, node: Node) -> int:
        return _numbered(self.nodes, node)


def _numbered(known: dict, key: object) -> int:
    return known.setdefault(key, len(known))


def _way(start: int, end: int) -> range:
    """With both ends."""
    return range(start, end + 1) if end >= start else range(start, end - 1, -1)
