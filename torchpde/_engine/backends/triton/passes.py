"""Cutting a program into passes over the image, each of which is one launch.

The pixels of a launch cannot wait for each other. So a pixel that needs a computed field at its
neighbour computes it there again, unless that costs more than storing the field in an earlier pass.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from torchpde._engine.backends.triton.inlining import Body, Inliner, is_mirrored
from torchpde._graph.node import ChannelMean, Extend, Offset, Tap
from torchpde._graph.program import Program

# A launch, a store and a load cost roughly as much as this many additions.
_COST_OF_STORING = 160
# More rows share more work, until a thread runs out of registers.
_ROWS, _MOST_NODES = (4, 2), 1000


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


def _stored_fields(program: Program) -> list[list[int]]:
    """The nodes that get a buffer, in groups that one pass writes, and in the order of need."""
    nodes = program.nodes
    offsets: dict[int, set[Offset]] = defaultdict(set)
    needs_buffer = set()
    for tap in (nodes[position] for position in program.live):
        if isinstance(tap, Tap):
            image = nodes[tap.source]
            offsets[image.operands[0]].add(tap.offset)
            if not isinstance(image, Extend) or is_mirrored(image.border, tap.offset):
                needs_buffer.add(image.operands[0])
    stored = set(range(program.inputs))
    # Fields that read the same fields share a pass, and whatever work they have in common.
    groups: dict[frozenset[int], list[int]] = {}
    for position in sorted(offsets.keys() - stored):
        inlined, taps = Inliner(program, stored, [position], 1), len(offsets[position])
        is_costly = inlined.cost * (taps - 1) > _COST_OF_STORING
        # Every sweep of a solver gets a pass, so that their number never asks for a new kernel.
        is_sweep = taps > 2 and inlined.reads_neighbours_of_a_field
        if is_costly or is_sweep or position in needs_buffer:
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


def _in_most_rows(program: Program, stored: set[int], roots: list[int]) -> Inliner:
    for rows in _ROWS if program.dims > 1 else ():
        if len((inlined := Inliner(program, stored, roots, rows)).nodes) <= _MOST_NODES:
            return inlined
    return Inliner(program, stored, roots, 1)


@lru_cache(maxsize=256)
def plan(program: Program, with_factors: frozenset[int] = frozenset(), finishes: int = 0) -> Plan:
    """The passes of one step. Raises `Unfusable`.

    The inputs `with_factors` may come in the caller's units. See `Body` for `finishes`.
    """
    outputs = [program.outputs[i] for i in program.evolving]
    results = [len(program.nodes) + i for i in range(len(outputs))]
    groups = _stored_fields(program)
    stored = set(range(program.inputs)).union(*groups)
    needed_later = set(range(program.inputs))
    passes: list[Pass] = []
    each = zip([*groups, outputs], [*groups, results], _sums_by_pass(program, groups), strict=True)
    for roots, targets, sums in reversed(list(each)):
        stored.difference_update(targets)
        inlined = _in_most_rows(program, stored, roots + sums)
        sources = [buffer for buffer, _ in inlined.sources]
        spent = sorted(set(sources) - needed_later)
        needed_later.update(sources)
        if roots or sums:
            body = inlined.body(with_factors, finishes if targets is results else 0)
            passes.append(Pass(body, sources, targets, list(inlined.columns), spent))
    return Plan(passes[::-1], results)
