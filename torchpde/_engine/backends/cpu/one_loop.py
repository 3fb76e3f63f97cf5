"""Printing a whole 2D step as one loop, which keeps its fields in registers and a few rows.

The loop walks along each row of the result. Each field that is read at an offset is computed just
far enough ahead, at its *front*. Its neighbours in that row are still in registers, and those in
earlier rows are in a small ring. So a flux is computed once, for both of its pixels.
"""

from collections import defaultdict
from typing import NamedTuple

from torchpde._engine.backends.cpu.rounding import spelling
from torchpde._graph.border import Border, Outside
from torchpde._graph.node import Constant, Extend, Input, Pointwise, Tap, Uniform
from torchpde._graph.program import Program

_MOST_ROWS_AHEAD, _MOST_OPERATIONS = 4, 400
_FURTHEST_IN_A_ROW = 2
"""The shortest vector has as many lanes."""
_WIDEST_VECTOR = 16
_SPARE_ROWS = 2
"""The ring starts with a row of zeros, and one for results above the tile."""


class Place(NamedTuple):
    """How far a value is ahead of the result."""

    rows: int
    vectors: int


class OneLoop(NamedTuple):
    source: str
    shifts: list[int]
    """By how many rows each result lands above the input that it overwrites."""
    ring: int
    """The rows in the ring."""
    lag: int
    """How many rows it has to stay behind the step before it."""
    behind: int
    """How many rows before its own it reads or overwrites."""
    ghost: int
    """How many cells it may write beyond either end of a row."""


def one_loop(program: Program, quick: bool) -> OneLoop | None:
    """None if the step does not suit: its chain of stencils is long, or it is no plain 2D one."""
    if program.dims != 2 or program.mixes_channels:
        return None
    plan = _Plan(program)
    return _Printer(plan, quick).printed() if plan.is_worthwhile() else None


class _Plan:
    """Where each node is needed, worked out from the results backwards."""

    def __init__(self, program: Program):
        self.program, nodes = program, program.nodes
        self.places: dict[int, set[Place]] = defaultdict(set)
        # For each `Extend` and `Input`: from where it is read, and at what offset.
        self.reads: dict[int, list[tuple[Place, int, int]]] = defaultdict(list)
        self.fronts: dict[int, Place] = {}
        for i in program.evolving:
            self.places[program.outputs[i]].add(Place(0, 0))
        for position in reversed(program.live):
            node, places = nodes[position], self.places[position]
            if isinstance(node, Tap):
                dy, dx = node.offset
                self.reads[self.holder(node.source)] += [(place, dy, dx) for place in places]
            elif isinstance(node, Input):
                self.reads[position] += [(place, 0, 0) for place in places]
            elif isinstance(node, Pointwise):
                for operand in node.operands:
                    self.places[operand] |= places
            elif isinstance(node, Extend) and (reads := self.reads[position]):
                front = self.fronts[position] = Place(
                    max(place.rows + max(dy, 0) for place, dy, _ in reads),
                    max(place.vectors + (dx > 0) for place, _, dx in reads),
                )
                self.places[node.source].add(front)

    def holder(self, extend: int) -> int:
        """An input whose edge repeats is read where it lies. Any other field is computed."""
        node = self.program.nodes[extend]
        assert isinstance(node, Extend)
        is_input = node.source < self.program.inputs and node.border == Border(Outside.EDGE)
        return node.source if is_input else extend

    def border(self, field: int) -> Border:
        node = self.program.nodes[field]
        assert isinstance(node, Extend)
        return node.border

    def oldest(self, holder: int) -> int:
        """The earliest row that is read."""
        return min((place.rows + min(dy, 0) for place, dy, _ in self.reads[holder]), default=0)

    def behind(self, i: int) -> int:
        """How far above the result the nearest row of an input lies that is not read again."""
        return 1 - min(self.oldest(i), 0)

    def lead(self, i: int) -> int:
        """How far below the result an input has to be ready: a row beyond those that are read."""
        return 1 + max([0, *(place.rows + dy for place, dy, _ in self.reads[i])])

    def is_worthwhile(self) -> bool:
        nodes = self.program.nodes
        counts = [len(self.places[p]) for p in self.program.live if isinstance(nodes[p], Pointwise)]
        # A value that is needed at two places is computed twice.
        return sum(counts) <= min(1.5 * len(counts), _MOST_OPERATIONS) and all(
            self.border(field).outside in (Outside.EDGE, Outside.ZERO)
            and front.rows <= _MOST_ROWS_AHEAD
            and all(abs(dx) <= _FURTHEST_IN_A_ROW for _, _, dx in self.reads[field])
            for field, front in self.fronts.items()
        )


class _Printer:
    def __init__(self, plan: _Plan, quick: bool):
        self.plan, self.quick, self.program = plan, quick, plan.program
        # The statements that run once, for each row, and for each vector. The keys are names.
        self.once: dict[str, str] = {}
        self.by_row: dict[str, str] = {}
        self.by_vector: dict[str, str] = {}
        self.shifts = {
            i: plan.behind(i) if i < plan.program.inputs else 0 for i in plan.program.evolving
        }
        self.queues = dict.fromkeys(plan.fronts, 0)
        # For each field that needs any: its first row in the ring, and how many it has.
        self.rings: dict[int, tuple[int, int]] = {}
        self.ring = _SPARE_ROWS
        for field, front in plan.fronts.items():
            if (depth := front.rows - plan.oldest(field) + 1) > 1:
                self.rings[field] = self.ring, depth
                self.ring += depth

    def printed(self) -> OneLoop:
        plan, program = self.plan, self.program
        for field in sorted(plan.fronts):
            self._compute(field)
        results = [self._value(program.outputs[i], Place(0, 0)) for i in program.evolving]
        ends = []
        for (i, shift), result in zip(self.shifts.items(), results, strict=True):
            row = f"y < 0 ? ring + pitch : {self._in_buffer(i, f'y - {shift}')}"
            self.by_row[f"out{i}"] = f"T* const out{i} = {row};"
            ends.append(f"store(out{i} + x, {result});")
        for field, length in self.queues.items():
            for age in range(length, 0, -1):
                self.by_row[f"f{field}_{age}"] = f"V f{field}_{age} = {{}};"
                ends.append(f"f{field}_{age} = f{field}_{age - 1};")
        widths = [self._repeat_edges(i) for i in range(program.inputs)]
        rows, vectors = map(max, zip((0, 0), *plan.fronts.values(), strict=True))
        once, by_row, by_vector = (
            "\n  ".join(self.once.values()),
            "\n    ".join(self.by_row.values()),
            "\n      ".join([*self.by_vector.values(), *ends]),
        )
        source = f"""
EXPORT LOOP(loop0) {{
  const Index pitch = band.pitch, height = band.height, width = band.width;
  if (!band.first) EACH(x, 0, width) store(ring + x, V{{}});
  {once}
  for (Index y = band.first ? band.first : -{rows}; y < band.end; ++y) {{
    {by_row}
    const auto take = [&](Index x, const bool at_border) __attribute__((always_inline)) {{
      {by_vector}
    }};
    // Up to here, no field is read or computed beyond the tile.
    const Index margin = {vectors + 1} * WIDTH + {_FURTHEST_IN_A_ROW};
    const Index far = y + {rows + 1} < height ? width - margin : 0;
    for (Index x = -{vectors} * WIDTH; x < width; x += WIDTH) {{
      if ({int(bool(plan.fronts))} && x == WIDTH)
        for (; x < far; x += WIDTH) take(x, false);
      take(x, true);
    }}
  }}
}}
"""
        lag, behind = (max(map(of, range(program.inputs))) for of in (plan.lead, plan.behind))
        ghost = vectors * _WIDEST_VECTOR + max(widths)
        return OneLoop(source, list(self.shifts.values()), self.ring, lag, behind, ghost)

    def _repeat_edges(self, i: int) -> int:
        """Set the ghost cells of an input, a row before they are read. Returns how many."""
        reads = self.plan.reads[i]
        if width := max((abs(dx) for _, _, dx in reads), default=0):
            lead, ready = self.plan.lead(i), f"ready{i}"
            self.once[ready] = f"Index {ready} = band.first ? band.first + {lead} : 0;"
            self.by_row[ready] = (
                f"for (; {ready} < least(y + {lead + 1}, height); ++{ready}) "
                f"repeat_edges({self._in_buffer(i, ready)}, width, {width});"
            )
        return width

    def _compute(self, field: int) -> None:
        front, border = self.plan.fronts[field], self.plan.border(field)
        value = self._value(self.program.nodes[field].operands[0], front)
        is_closed = border.closed_axis == 0
        if is_closed or any(dy > 0 for _, dy, _ in self.plan.reads[field]):
            is_edge = border.outside is Outside.EDGE
            below = self._load(field, front.rows - 1, front.vectors, 0) if is_edge else "V{}"
            value = f"at_border && y + {front.rows + is_closed} >= height ? {below} : {value}"
        self.by_vector[f"f{field}_0"] = f"const V f{field}_0 = settled({value});"
        if field in self.rings:
            self.by_row[f"to{field}"] = f"T* const to{field} = {self._in_ring(field, front.rows)};"
            store = f"store(opaque(to{field} + x) + {front.vectors} * WIDTH, f{field}_0);"
            self.by_vector[f"to{field}"] = store

    def _in_buffer(self, i: int, row: str) -> str:
        shift = self.shifts.get(i, 0)
        self.once[f"top{i}"] = f"const Index top{i} = band.top - band.step * {shift};"
        return f"slots[{i}] + ((top{i} + {row}) & band.mask) * pitch"

    def _in_ring(self, field: int, row: int) -> str:
        first, depth = self.rings[field]
        return f"ring + ({first} + most(y + {row}, 0) % {depth}) * pitch"

    def _load(self, holder: int, row: int, vectors: int, dx: int) -> str:
        name = f"row{holder}_{row}".replace("-", "m")
        if holder < self.program.inputs:
            address = self._in_buffer(holder, f"least(most(y + {row}, 0), height - 1)")
        elif self.plan.border(holder).outside is Outside.EDGE:
            address = self._in_ring(holder, row)
        else:
            address = f"y + {row} < 0 ? ring : {self._in_ring(holder, row)}"
        self.by_row[name] = f"const T* const {name} = {address};"
        return f"load(opaque({name} + x) + {vectors} * WIDTH + {dx})"

    def _value(self, position: int, place: Place) -> str:
        node = self.program.nodes[position]
        if isinstance(node, Uniform | Constant):
            number = f"uniforms[{node.column}]" if isinstance(node, Uniform) else node.value
            self.once[f"v{position}"] = f"const V v{position} = all({number});"
            return f"v{position}"
        name = f"v{position}_{place.rows}_{place.vectors}"
        if name not in self.by_vector:
            if isinstance(node, Pointwise):
                form, operands = spelling(self.program.nodes, node, self.quick)
                value = form.format(*(self._value(operand, place) for operand in operands))
            elif isinstance(node, Tap):
                value = self._tap(self.plan.holder(node.source), place, *node.offset)
            else:
                value = self._load(position, *place, 0)
            self.by_vector[name] = f"const V {name} = {value};"
        return name

    def _tap(self, holder: int, place: Place, dy: int, dx: int) -> str:
        if holder < self.program.inputs:
            return self._load(holder, place.rows + dy, place.vectors, dx)
        front, border = self.plan.fronts[holder], self.plan.border(holder)
        if place.rows + dy < front.rows:
            value = self._load(holder, place.rows + dy, place.vectors, dx)
        else:
            value = self._from_registers(holder, front.vectors - place.vectors, dx)
        is_closed = border.closed_axis == 1
        if dx == 0 and not is_closed:
            return value
        offset = f"{place.vectors} * WIDTH - {dx}"
        inside = (
            f">= Integer(-{offset})" if dx < 0 else f"< Integer(width - {+is_closed} - {offset})"
        )
        is_edge = border.outside is Outside.EDGE
        outside = self._tap(holder, place, dy, dx + (1 if dx < 0 else -1)) if is_edge else "V{}"
        return f"(at_border ? (lane_numbers(x) {inside} ? {value} : {outside}) : {value})"

    def _from_registers(self, field: int, age: int, dx: int) -> str:
        """A field's last few vectors wait in a queue, where `age` 0 is the newest."""
        earlier = age + (dx < 0)
        self.queues[field] = max(self.queues[field], earlier)
        if dx == 0:
            return f"f{field}_{age}"
        lanes = dx if dx > 0 else f"WIDTH - {-dx}"
        return f"shifted<{lanes}>(f{field}_{earlier}, f{field}_{earlier - 1})"
