"""A wide step as pointwise formulas of shifted images, which need no stages and no borders.

A *wide* step weighs many or far neighbours of its image by maps, as `Propagation` does. Tiles would
be mostly halo, each channel would need its own copy of the maps, and the transposed stencil has a
term for every pixel that is read in place of the edge. So the image is padded in memory instead.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from torchpde._graph.adjoint import adjoint
from torchpde._graph.border import Border, Outside
from torchpde._graph.field import Field
from torchpde._graph.node import (
    ChannelMean,
    Constant,
    Extend,
    Graph,
    Input,
    Offset,
    Pointwise,
    Sum,
    Tap,
    with_operands,
)
from torchpde._graph.program import Program
from torchpde._graph.schedule import Formula

# Up to these, a step is better off in tiles, which take several steps at a time.
_MOST_EDGE_TERMS, _MOST_COPIED_MAPS = 200, 16
_FEWEST_MAPS = 4


class Image(NamedTuple):
    """One that a gather reads or writes."""

    number: int
    is_shared: bool
    """Whether it has one channel, which serves all. What is written to it is their sum."""
    is_padded: bool


@dataclass(frozen=True)
class Gather:
    """What one launch computes at each pixel."""

    formula: Formula
    reads: tuple[tuple[int, Offset], ...]
    """For each input of the formula, which of the `sources` it is, and at what offset."""
    sources: tuple[Image, ...]
    targets: tuple[Image, ...]
    adds: bool
    """Whether it adds to its targets."""
    dims: int

    @cached_property
    def margin(self) -> tuple[int, ...]:
        """That of each padded image, on both sides of each axis."""
        offsets = [(0,) * self.dims, *(offset for _, offset in self.reads)]
        return tuple(max(map(abs, along)) for along in zip(*offsets, strict=True))


@lru_cache(maxsize=256)
def is_wide(program: Program, channels: int) -> bool:
    """Whether the step suits gathers, and is quicker so."""
    nodes = [program.nodes[position] for position in program.live]
    for node in nodes:
        if isinstance(node, Extend) and node != Extend(0, Border(Outside.EDGE)):
            return False
        if isinstance(node, ChannelMean) or (isinstance(node, Pointwise) and node.operation.ahead):
            return False
    maps = sum(isinstance(node, Input) and node.index > 1 for node in nodes)
    terms = sum(math.prod(abs(d) + 1 for d in n.offset) for n in nodes if isinstance(n, Tap))
    has_many_maps = maps >= _FEWEST_MAPS and maps * channels > _MOST_COPIED_MAPS
    return program.evolving == [0] and (has_many_maps or (maps > 0 and terms > _MOST_EDGE_TERMS))


def forward_gather(program: Program, shared: Collection[int]) -> Gather:
    """From the padded image to the next. An image has the number of its input."""
    return _inline(program, [(Image(0, False, True), program.outputs[0])], shared, padded={0})


def backward_gathers(program: Program, shared: Collection[int]) -> tuple[Gather, Gather]:
    """The cotangent of the padded image, and then all the other gradients.

    Images are numbered as the inputs of the `adjoint`. The terms of the gradient of a uniform go to
    an image that is numbered −1 − its column.
    """
    nodes = [
        replace(node, border=Border(Outside.ZERO)) if isinstance(node, Extend) else node
        for node in program.nodes
    ]
    back, count = adjoint(replace(program, nodes=tuple(nodes))), program.inputs
    shared = {*shared, *(count + i for i in shared)}
    others = [(Image(i, i in shared, False), back.outputs[i]) for i in back.evolving if i > 0]
    sums = [node for position in back.sums if isinstance(node := back.nodes[position], Sum)]
    terms = [(Image(-1 - node.column, False, False), node.source) for node in sums]
    return (
        _inline(
            back, [(Image(0, False, False), back.outputs[0])], shared, padded=range(back.inputs)
        ),
        _inline(back, others + terms, shared, padded={count}, totals=range(1, count)),
    )


def _inline(
    program: Program,
    roots: Sequence[tuple[Image, int]],
    shared: Collection[int],
    padded: Collection[int],
    totals: Collection[int] = (),
) -> Gather:
    """Each target as the sum of its roots. Running `totals` are left to the launch to add."""
    graph, here = Graph(), (0,) * program.dims
    found: dict[tuple[int, Offset], int] = {}
    reads: dict[tuple[int, Offset], int] = {}
    sources: dict[Image, int] = {}
    # No recursion: a long sum is deeper than Python's stack.
    pending = [(root, here) for _, root in reversed(roots)]
    while pending:
        position, place = pending[-1]
        node = program.nodes[position]
        moved = place
        if isinstance(node, Tap):
            moved = tuple(a + b for a, b in zip(place, node.offset, strict=True))
        if missing := [
            (operand, moved) for operand in node.operands if (operand, moved) not in found
        ]:
            pending += reversed(missing)
            continue
        operands = {operand: found[operand, moved] for operand in node.operands}
        if isinstance(node, Tap | Extend):
            value = operands[node.source]
        elif not isinstance(node, Input):
            value = graph.add(with_operands(node, operands))
        elif position in totals:
            value = graph.add(Constant(0.0))
        else:
            image = Image(position, position in shared, position in padded)
            read = sources.setdefault(image, len(sources)), place
            value = graph.add(Input(reads.setdefault(read, len(reads))))
        found[pending.pop()] = value
    outputs: dict[Image, int] = {}
    for target, root in roots:
        term: Any = Field(graph, found[root, here])
        so_far = term + Field(graph, outputs[target]) if target in outputs else term
        outputs[target] = so_far.position
    formula = Formula(tuple(graph.nodes), tuple(outputs.values()))
    return Gather(formula, tuple(reads), tuple(sources), tuple(outputs), bool(totals), program.dims)
