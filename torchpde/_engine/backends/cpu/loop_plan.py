"""Planning a whole 2D step as one loop, which `one_loop.py` prints.

The loop walks along each row of the result. Each field that is read at an offset is computed just
far enough ahead, at its *front*. Its neighbours in that row are still in registers, and those in
earlier rows are in a small ring. So a flux is computed once, for both of its pixels.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

from torchpde._graph.border import Border, Outside
from torchpde._graph.node import Constant, Extend, Input, Pointwise, Sum, Tap
from torchpde._graph.program import Program

_MOST_ROWS_AHEAD, _MOST_OPERATIONS = 6, 900
_FURTHEST_IN_A_ROW = 2
"""The shortest vector has as many lanes."""
_COST_OF_KEEPING = 4
"""A value that costs more is kept like a field, and not computed again at another place."""
_COST_OF_A_CHAIN = 16
"""That of the cheapest logarithm or exponential."""


class Place(NamedTuple):
    """How far a value is ahead of the result."""

    rows: int
    vectors: int


HERE = Place(0, 0)


def furthest(places: Iterable[Place]) -> Place:
    return Place(*map(max, zip(HERE, *places, strict=True)))


def plan_loop(program: Program, interleaved: bool) -> "LoopPlan | None":
    """None if the step does not suit: its chain of stencils is long, or it is no plain 2D one."""
    if program.dims != 2 or program.mixes_channels:
        return None
    pin = partial(LoopPlan, program, interleaved)
    lazy = pin({})
    plans = [
        pin(plan.pinned | plan.places_for_sums()) for plan in (lazy, pin(lazy.common_fronts()))
    ]
    return min(filter(LoopPlan.is_worthwhile, plans), key=LoopPlan.cost, default=None)


class LoopPlan:
    """Where each node is needed, worked out from the results backwards.

    `pinned` has the place of each sum, and may move the front of a field further ahead.
    If planes are `interleaved`, the next pixel is the next vector, and not the next lane.
    """

    def __init__(self, program: Program, interleaved: bool, pinned: Mapping[int, Place]):
        self.program, self.pinned, nodes = program, dict(pinned), program.nodes
        self.interleaved = interleaved
        self.places: dict[int, set[Place]] = defaultdict(set)
        # For each field and input: from where it is read, and at what offset.
        self.reads: dict[int, list[tuple[Place, int, int]]] = defaultdict(list)
        self.fronts: dict[int, Place] = {}
        for i in program.evolving:
            self.places[program.outputs[i]].add(HERE)
        costs = self._costs()
        for position in reversed(program.live):
            node, places = nodes[position], self.places[position]
            if isinstance(node, Tap):
                dy, dx = node.offset
                self.reads[self.holder(node.source)] += [(place, dy, dx) for place in places]
            elif isinstance(node, Input) or (
                len(places) > 1 and costs[position] > _COST_OF_KEEPING
            ):
                self.reads[position] += [(place, 0, 0) for place in places]
            if isinstance(node, Sum) and position in pinned:
                places.add(pinned[position])
            elif self.reads[position] and node.operands and not self.is_mask(position):
                self.fronts[position] = self._front(position)
                places = self.places[position] = {self.fronts[position]}
            if not isinstance(node, Tap):
                for operand in node.operands:
                    self.places[operand] |= places

    def _costs(self) -> dict[int, int]:
        """What it takes to compute each node from taps."""
        costs: dict[int, int] = defaultdict(int)
        for position in self.program.live:
            node = self.program.nodes[position]
            if isinstance(node, Pointwise) and position not in self.program.scalars:
                costs[position] = node.operation.cost + sum(
                    map(costs.__getitem__, {*node.operands})
                )
        return costs

    def _front(self, field: int) -> Place:
        needs = [self.pinned.get(field, HERE)]
        for at, dy, dx in self.reads[field]:
            vectors = dx if self.interleaved else min(dx, 1)
            needs.append(Place(at.rows + max(dy, 0), at.vectors + max(vectors, 0)))
        return furthest(needs)

    def common_fronts(self) -> dict[int, Place]:
        """One front for all fields that are equally many stencils deep, so that they share work."""
        depths: dict[int, int] = {}
        by_depth: dict[int, list[int]] = defaultdict(list)
        for position in self.program.live:
            node = self.program.nodes[position]
            depths[position] = max((depths[operand] for operand in node.operands), default=0)
            if isinstance(node, Extend) and position in self.fronts:
                by_depth[depths[position]].append(position)
                depths[position] += 1
        return {
            field: furthest(map(self.fronts.__getitem__, fields))
            for fields in by_depth.values()
            for field in fields
        }

    def places_for_sums(self) -> dict[int, Place]:
        """Each goes where the last of its ingredients is computed anyway."""
        latest: dict[int, int] = {}
        for position in self.program.live:
            node = self.program.nodes[position]
            if isinstance(node, Tap) or position in self.program.scalars:
                continue
            if isinstance(node, Pointwise) and self.places[position]:
                latest[position] = position
            elif found := [latest[operand] for operand in node.operands if operand in latest]:
                latest[position] = max(found)
        return {s: max(self.places[latest[s]]) if s in latest else HERE for s in self.program.sums}

    def holder(self, extend: int) -> int:
        """An input is read where it lies, if its border is plain. Any other field is computed."""
        source = self.program.nodes[extend].operands[0]
        is_plain = self.border(extend) in (Border(Outside.EDGE), Border(Outside.ZERO))
        return source if source < self.program.inputs and is_plain else extend

    def is_mask(self, position: int) -> bool:
        """Whether it is ones with a border of zeros, whose taps tell what is inside the image."""
        nodes = self.program.nodes
        return (
            isinstance(node := nodes[position], Extend)
            and nodes[node.source] == Constant(1.0)
            and node.border == Border(Outside.ZERO)
        )

    def border(self, position: int) -> Border:
        node = self.program.nodes[position]
        return node.border if isinstance(node, Extend) else Border(Outside.EDGE)

    def oldest(self, holder: int) -> int:
        """The earliest row that is read."""
        return min((place.rows + min(dy, 0) for place, dy, _ in self.reads[holder]), default=0)

    def behind(self, i: int) -> int:
        """How far above the result the nearest row of an input lies that is not read again."""
        return 1 - min(self.oldest(i), 0)

    def lead(self, i: int) -> int:
        """How far below the result an input has to be ready."""
        return max([0, *(place.rows + dy for place, dy, _ in self.reads[i])])

    def cost(self) -> int:
        """Roughly, the operations for each vector."""
        nodes, scalars = self.program.nodes, self.program.scalars
        computed = (p for p in self.program.live if isinstance(nodes[p], Pointwise))
        return sum(len(self.places[p]) for p in computed if p not in scalars) + 2 * len(self.fronts)

    def abreast(self) -> int:
        """How many vectors to take at once. A core looks only some dozens of operations ahead, so
        it waits in a long chain of them, unless other chains stand beside it."""
        nodes = (self.program.nodes[position] for position in self.program.live)
        longest = max((n.operation.cost for n in nodes if isinstance(n, Pointwise)), default=0)
        counts, room = ((4, 2), 640) if longest >= _COST_OF_A_CHAIN else ((2,), 240)
        return next((count for count in counts if count * self.cost() <= room), 1)

    def is_worthwhile(self) -> bool:
        return self.cost() <= _MOST_OPERATIONS and all(
            self.border(field).outside in (Outside.EDGE, Outside.ZERO)
            and front.rows <= _MOST_ROWS_AHEAD
            and all(abs(dx) <= _FURTHEST_IN_A_ROW for _, _, dx in self.reads[field])
            for field, front in self.fronts.items()
        )
