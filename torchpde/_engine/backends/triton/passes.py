"""Cutting a program into passes over the image, each of which is one launch.

The pixels of a launch cannot wait for each other. So a pixel that needs a computed field at its
neighbour computes it there again, unless that costs more than storing the field in an earlier pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from torchpde._graph.border import Border
from torchpde._graph.node import (
    ChannelMean,
    Constant,
    Extend,
    Input,
    Node,
    Offset,
    Pointwise,
    Sum,
    Tap,
    Unfusable,
    Uniform,
)
from torchpde._graph.operations import WHERE
from torchpde._graph.program import Program
from torchpde._graph.schedule import Formula

# A launch, a store and a load cost roughly as much as this many additions.
_COST_OF_STORING = 160


class Move(NamedTuple):
    """A way along one axis, which ends inside the image."""

    offset: int
    outside: str
    """The name of the `Outside` that brings it back."""


Place = tuple[tuple[Move, ...], ...]
"""A pixel, as the moves along each axis that lead to it from the one being computed."""


class Read(NamedTuple):
    source: int
    """Which of the pass's sources."""
    place: Place


class Inside(NamedTuple):
    """1 if the neighbour of a pixel along an axis is in the image, and else 0."""

    axis: int
    moves: tuple[Move, ...]
    offset: int
    is_closed: bool
    """The last pixel then counts as outside."""


@dataclass(frozen=True)
class Body:
    """What a launch computes. It names no buffer, so equal passes compile once."""

    formula: Formula
    inputs: tuple[Read | Inside, ...]
    averaged: tuple[bool, ...]
    """For each source, whether it is a mean over the channels, and so has only one."""
    dims: int

    @cached_property
    def has_sums(self) -> bool:
        return any(isinstance(node, Sum) for node in self.formula.nodes)


@dataclass(frozen=True)
class Pass:
    body: Body
    sources: list[int]
    """The buffers that it reads."""
    targets: list[int]
    columns: list[int]
    """Where its uniforms and sums are in the table."""
    spent: list[int]
    """The buffers that nothing needs after it."""


@dataclass(frozen=True)
class Plan:
    """A buffer is known by the position of its node, so buffer i is input i."""

    passes: list[Pass]
    results: list[int]
    """The buffers of the evolving outputs."""


class _Inliner:
    """Writes nodes as one pointwise formula of the `stored` ones, read at several places."""

    def __init__(self, program: Program, stored: set[int], roots: Sequence[int]):
        self.program, self.stored = program, stored
        self.nodes: dict[Node, int] = {}
        self.inputs: dict[Read | Inside, int] = {}
        self.sources: dict[tuple[int, bool], int] = {}
        self.columns: dict[int, int] = {}
        self._found: dict[tuple[int, Place], int] = {}
        found = [(root, self._find(root)) for root in roots]
        self.outputs = tuple(node for root, node in found if root not in program.sums)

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
        reads = (read for read in self.inputs if isinstance(read, Read) and any(read.place))
        return any(buffers[read.source] >= self.program.inputs for read in reads)

    def body(self) -> Body:
        averaged = tuple(is_mean for _, is_mean in self.sources)
        formula = Formula(tuple(self.nodes), self.outputs)
        return Body(formula, tuple(self.inputs), averaged, self.program.dims)

    def _find(self, root: int) -> int:
        # No recursion: a long sum is deeper than Python's stack.
        first: tuple[int, Place] = (root, ((),) * self.program.dims)
        pending = [first]
        while pending:
            needs = self._needs(*pending[-1])
            if missing := [need for need in needs if need not in self._found]:
                pending += reversed(missing)
            else:
                done = pending.pop()
                self._found[done] = self._written(*done, [self._found[need] for need in needs])
        return self._found[first]

    def _needs(self, position: int, place: Place) -> list[tuple[int, Place]]:
        node = self.program.nodes[position]
        if position in self.stored:
            return []
        if isinstance(node, Tap):
            if isinstance(image := self.program.nodes[node.source], Extend):
                return [(image.source, _moved(place, node.offset, image.border))]
            return []
        return [(operand, place) for operand in node.operands]

    def _written(self, position: int, place: Place, operands: list[int]) -> int:
        node = self.program.nodes[position]
        if position in self.stored:
            return self._read(position, place, is_mean=False)
        match node:
            case Constant():
                return self._add(node)
            case Uniform(column):
                return self._add(Uniform(_numbered(self.columns, column), False))
            case Sum(_, column):
                return self._add(Sum(operands[0], _numbered(self.columns, column)))
            case Pointwise(operation):
                return self._add(Pointwise(operation, tuple(operands)))
            case Tap(source, offset):
                match self.program.nodes[source]:
                    case Extend(_, border):
                        return self._zero_outside(operands[0], place, offset, border)
                    case ChannelMean(image):
                        return self._read(image, place, is_mean=True)
        raise Unfusable(f"Triton's kernels do not know the node {node}")

    def _zero_outside(self, value: int, place: Place, offset: Offset, border: Border) -> int:
        for axis, (moves, distance) in enumerate(zip(place, offset, strict=True)):
            is_closed = border.closed_axis == axis
            if is_closed or (distance and border.outside.name == "ZERO"):
                inside = self._input(Inside(axis, moves, distance, is_closed))
                value = self._add(Pointwise(WHERE, (inside, value, self._add(Constant(0.0)))))
        return value

    def _read(self, buffer: int, place: Place, is_mean: bool) -> int:
        return self._input(Read(_numbered(self.sources, (buffer, is_mean)), place))

    def _input(self, what: Read | Inside) -> int:
        return self._add(Input(_numbered(self.inputs, what)))

    def _add(self, node: Node) -> int:
        return _numbered(self.nodes, node)


def _numbered(known: dict, key: object) -> int:
    return known.setdefault(key, len(known))


def _moved(place: Place, offset: Offset, border: Border) -> Place:
    if border.closed_axis is not None and border.outside.name != "ZERO":
        raise Unfusable(f"Triton's kernels do not know the border {border}")
    # Beyond a border of zeros, a real pixel is computed and then dropped.
    outside = "EDGE" if border.outside.name == "ZERO" else border.outside.name
    return tuple(
        (*moves, Move(distance, outside)) if distance else moves
        for moves, distance in zip(place, offset, strict=True)
    )


def _stored_fields(program: Program) -> list[list[int]]:
    """The nodes that get a buffer, in groups that one pass writes, and in the order of need."""
    nodes = program.nodes
    offsets: dict[int, set[Offset]] = {}
    averaged = set()
    for tap in (nodes[position] for position in program.live):
        if isinstance(tap, Tap):
            image = nodes[tap.source]
            offsets.setdefault(image.operands[0], set()).add(tap.offset)
            if isinstance(image, ChannelMean):
                averaged.add(image.source)
    stored = set(range(program.inputs))
    # Fields that read the same fields share a pass, and whatever work they have in common.
    groups: dict[frozenset[int], list[int]] = {}
    for position in sorted(offsets.keys() - stored):
        inlined, taps = _Inliner(program, stored, [position]), len(offsets[position])
        is_costly = inlined.cost * (taps - 1) > _COST_OF_STORING
        # Every sweep of a solver gets a pass, so that their number never asks for a new kernel.
        is_sweep = taps > 2 and inlined.reads_neighbours_of_a_field
        if is_costly or is_sweep or position in averaged:
            groups.setdefault(inlined.fields, []).append(position)
            stored.add(position)
    return list(groups.values())


def _sums_by_pass(program: Program, groups: list[list[int]]) -> list[list[int]]:
    """A sum goes into the first pass that finds all its fields, or that computes the last."""
    stored_by = {field: number for number, group in enumerate(groups) for field in group}
    first: dict[int, int] = {}
    for position in program.live:
        node = program.nodes[position]
        first[position] = max((first[operand] for operand in node.operands), default=0)
        first[position] = stored_by.get(position, first[position])
        if isinstance(node, Extend | ChannelMean) and node.source in stored_by:
            first[position] += 1
    return [[s for s in program.sums if first[s] == number] for number in range(len(groups) + 1)]


@lru_cache(maxsize=256)
def plan(program: Program) -> Plan:
    """The passes of one step. Raises `Unfusable`."""
    outputs = [program.outputs[i] for i in program.evolving]
    results = [len(program.nodes) + i for i in range(len(outputs))]
    groups = _stored_fields(program)
    stored = set(range(program.inputs)).union(*groups)
    needed_later = set(range(program.inputs))
    passes: list[Pass] = []
    each = zip([*groups, outputs], [*groups, results], _sums_by_pass(program, groups), strict=True)
    for roots, targets, sums in reversed(list(each)):
        stored.difference_update(targets)
        inlined = _Inliner(program, stored, roots + sums)
        sources = [buffer for buffer, _ in inlined.sources]
        spent = sorted(set(sources) - needed_later)
        needed_later.update(sources)
        if roots or sums:
            passes.append(Pass(inlined.body(), sources, targets, list(inlined.columns), spent))
    return Plan(passes[::-1], results)
