"""Printing a whole 2D step as one loop, which keeps its fields in registers and a few rows."""

from typing import NamedTuple

from torchpde._engine.backends.cpu.loop_plan import HERE, LoopPlan, Place, furthest, plan_loop
from torchpde._engine.backends.cpu.rounding import spelling
from torchpde._graph.border import Outside
from torchpde._graph.node import Constant, Extend, Input, Pointwise, Sum, Tap, Uniform
from torchpde._graph.operations import WHERE
from torchpde._graph.program import Program

_WIDEST_VECTOR = 16
_SPARE_ROWS = 2
"""The ring starts with a row of zeros, and one for results above the tile."""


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
    """How many cells it may touch beyond either end of a row."""


def one_loop(name: str, program: Program, quick: bool) -> OneLoop | None:
    """None if the step does not suit."""
    plan = plan_loop(program)
    return _Printer(name, plan, quick).print() if plan else None


class _Printer:
    def __init__(self, name: str, plan: LoopPlan, quick: bool):
        self.name, self.plan, self.quick, self.program = name, plan, quick, plan.program
        # The statements that run once, for each row, and for each vector. The keys are names.
        self.once: dict[str, str] = {}
        self.by_row: dict[str, str] = {}
        self.by_vector: dict[str, str] = {}
        self.shifts = {
            i: plan.behind(i) if i < plan.program.inputs else 0 for i in plan.program.evolving
        }
        self.queues = dict.fromkeys(plan.fronts, 0)
        self.columns: set[int] = set()
        # A spelling must not look through a kept value, whose operands are no longer at hand.
        self.opaque = [
            Input(0) if position in plan.fronts else node
            for position, node in enumerate(plan.program.nodes)
        ]
        self.ahead = furthest([*plan.fronts.values(), *plan.pinned.values()])
        # The rows and columns around the result in which a statement looks for a border.
        self.above, self.below, self.beside = 0, self.ahead.rows + 1, 1
        # For each field that needs any: its first row in the ring, and how many it has.
        self.rings: dict[int, tuple[int, int]] = {}
        self.ring = _SPARE_ROWS
        for field, front in plan.fronts.items():
            if (depth := front.rows - plan.oldest(field) + 1) > 1:
                self.rings[field] = self.ring, depth
                self.ring += depth

    def print(self) -> OneLoop:
        plan, program = self.plan, self.program
        for position in sorted([*plan.fronts, *program.sums]):
            if isinstance(node := program.nodes[position], Sum):
                self._add_up(node, plan.pinned[position])
            else:
                self._compute(position)
        results = [self._value(program.outputs[i], HERE) for i in program.evolving]
        ends = []
        for r, ((i, shift), result) in enumerate(zip(self.shifts.items(), results, strict=True)):
            row = self._in_buffer(f"results[{r}]", i, f"y - {shift}")
            self.by_row[f"out{i}"] = f"T* const out{i} = y < 0 ? ring + pitch : {row};"
            ends.append(f"store(out{i} + x, {result});")
        for field, length in self.queues.items():
            for age in range(length, 0, -1):
                self.by_row[f"f{field}_{age}"] = f"V f{field}_{age} = {{}};"
                ends.append(f"f{field}_{age} = f{field}_{age - 1};")
        lag, behind = (max(map(of, range(program.inputs))) for of in (plan.lead, plan.behind))
        ghost = self.ahead.vectors * _WIDEST_VECTOR + self.beside
        return OneLoop(self._source(ends), [*self.shifts.values()], self.ring, lag, behind, ghost)

    def _source(self, ends: list[str]) -> str:
        once, by_row, by_vector = (
            "\n  ".join(self.once.values()),
            "\n    ".join(self.by_row.values()),
            "\n      ".join([*self.by_vector.values(), *ends]),
        )
        rows, vectors = self.ahead
        return f"""
EXPORT LOOP({self.name}) {{
  const Index pitch = band.pitch, height = band.height, width = band.width;
  const Box own = {"band.own" if self.columns else "{0, height, 0, width}"};
  if (!band.first) EACH(x, 0, width) store(ring + x, V{{}});
  {once}
  // Within these bounds no statement meets a border, or a pixel that does not count in a sum.
  const Index left = (most(own.left, {self.beside}) + WIDTH - 1) / WIDTH * WIDTH;
  const Index right = own.right - {vectors + 1} * WIDTH - {self.beside};
  const Index top = most(own.top, {self.above}), bottom = own.bottom - {self.below};
  for (Index y = band.first ? band.first : -{rows}, end = band.end; y < end; ++y) {{
    {by_row}
    const auto take = [&](Index x, const bool at_border) __attribute__((always_inline)) {{
      {by_vector}
    }};
    const Index far = y >= top && y < bottom ? right : 0;
    for (Index x = -{vectors} * WIDTH; x < width; x += WIDTH) {{
      if (x == left)
        for (; x < far; x += WIDTH) take(x, false);
      take(x, true);
    }}
  }}
  {" ".join(f"sums[{column}] += sum(total{column});" for column in sorted(self.columns))}
}}
"""

    def _compute(self, field: int) -> None:
        front, border = self.plan.fronts[field], self.plan.border(field)
        node = self.program.nodes[field]
        if isinstance(node, Extend):
            value = self._value(node.source, front)
        else:
            value = self._formula(field, front)
        is_closed = border.closed_axis == 0
        if is_closed or any(dy > 0 for _, dy, _ in self.plan.reads[field]):
            is_edge = border.outside is Outside.EDGE
            below = self._load(field, front.rows - 1, front.vectors, 0) if is_edge else "V{}"
            value = f"at_border && y + {front.rows + is_closed} >= height ? {below} : {value}"
        self.by_vector[f"f{field}_0"] = f"const V f{field}_0 = opaque_value({value});"
        if field in self.rings:
            self.by_row[f"to{field}"] = f"T* const to{field} = {self._in_ring(field, front.rows)};"
            store = f"store(opaque(to{field} + x) + {front.vectors} * WIDTH, f{field}_0);"
            self.by_vector[f"to{field}"] = store

    def _add_up(self, node: Sum, place: Place) -> None:
        total, value = f"total{node.column}", self._value(node.source, place)
        self.columns.add(node.column)
        self.once[total] = f"V {total} = {{}};"
        own = f"own{place.rows}_{place.vectors}"
        lanes = f"lanes_within(own, y + {place.rows}, x + {place.vectors} * WIDTH)"
        self.by_vector.setdefault(own, f"const Bits {own} = {lanes};")
        added = f"at_border ? ({own} ? {total} + {value} : {total}) : {total} + {value}"
        self.by_vector[f"{total} += {value}"] = f"{total} = {added};"

    def _in_buffer(self, buffer: str, i: int, row: str) -> str:
        shift = self.shifts.get(i, 0)
        self.once[f"top{i}"] = f"const Index top{i} = band.top - band.step * {shift};"
        return f"{buffer} + ((top{i} + {row}) & band.mask) * pitch"

    def _in_ring(self, field: int, row: int) -> str:
        first, depth = self.rings[field]
        return f"ring + ({first} + unsigned(most(y + {row}, 0)) % {depth}) * pitch"

    def _load(self, field: int, row: int, vectors: int, dx: int) -> str:
        """From a row of an input, of an `Extend` of one, or of a field in the ring."""
        name, y = f"row{field}_{row}".replace("-", "m"), f"y + {row}"
        is_edge = self.plan.border(field).outside is Outside.EDGE
        if field in self.rings:
            address = self._in_ring(field, row)
            address = address if is_edge else f"{y} < 0 ? ring : {address}"
        else:
            i = field if field < self.program.inputs else self.plan.holder(field)
            inside = f"least(most({y}, 0), height - 1)" if is_edge else y
            address = self._in_buffer(f"slots[{i}]", i, inside)
            address = address if is_edge else f"{y} < 0 || {y} >= height ? ring : {address}"
        self.by_row[name] = f"const T* const {name} = {address};"
        return f"load(opaque({name} + x) + {vectors} * WIDTH + {dx})"

    def _value(self, position: int, place: Place) -> str:
        node = self.program.nodes[position]
        if position in self.program.scalars:
            name, statements = f"v{position}", self.once
        else:
            name, statements = f"v{position}_{place.rows}_{place.vectors}", self.by_vector
        if name not in statements:
            match node:
                case Uniform(column):
                    value = f"all(uniforms[{column}])"
                case Constant(number):
                    value = f"all({number})"
                case Tap(source, (dy, dx)):
                    value = self._tap(source, place, dy, dx)
                case Pointwise() if position not in self.plan.fronts:
                    value = self._formula(position, place)
                case _:
                    value = self._tap(position, place, 0, 0)
            statements[name] = f"const V {name} = {value};"
        return name

    def _formula(self, position: int, place: Place) -> str:
        nodes = self.program.nodes
        node = nodes[position]
        assert isinstance(node, Pointwise)
        test = nodes[node.operands[0]]
        if node.operation is WHERE and isinstance(test, Tap) and self.plan.is_mask(test.source):
            inside, outside = (self._value(operand, place) for operand in node.operands[1:])
            return self._if_inside(place, test.offset[0], test.offset[1], inside, outside)
        form, operands = spelling(self.opaque, node, self.quick)
        return form.format(*(self._value(operand, place) for operand in operands))

    def _tap(self, field: int, place: Place, dy: int, dx: int) -> str:
        if self.plan.is_mask(field):
            return self._if_inside(place, dy, dx, "all(1)", "V{}")
        front, border = self.plan.fronts.get(field), self.plan.border(field)
        if front is None or place.rows + dy < front.rows:
            value = self._load(field, place.rows + dy, place.vectors, dx)
        else:
            value = self._from_registers(field, front.vectors - place.vectors, dx)
        is_closed = border.closed_axis == 1
        if dx == 0 and not is_closed:
            return value
        is_edge = border.outside is Outside.EDGE
        outside = self._tap(field, place, dy, dx + (1 if dx < 0 else -1)) if is_edge else "V{}"
        return self._if_in_row(place, dx + (is_closed and dx >= 0), value, outside)

    def _if_inside(self, place: Place, dy: int, dx: int, inside: str, outside: str) -> str:
        """Choose by whether the neighbour at this offset is a pixel of the tile."""
        value, row = self._if_in_row(place, dx, inside, outside) if dx else inside, place.rows + dy
        if dy == 0:
            return value
        self.above, self.below = max(self.above, -row), max(self.below, row)
        is_beyond = f"y + {row} < 0" if dy < 0 else f"y + {row} >= height"
        return f"(at_border && {is_beyond} ? {outside} : {value})"

    def _if_in_row(self, place: Place, dx: int, inside: str, outside: str) -> str:
        self.beside = max(self.beside, abs(dx))
        offset = f"{place.vectors} * WIDTH - {dx}"
        test = f">= Integer(-{offset})" if dx < 0 else f"< Integer(width - {offset})"
        return f"(at_border ? (lane_numbers(x) {test} ? {inside} : {outside}) : {inside})"

    def _from_registers(self, field: int, age: int, dx: int) -> str:
        """A field's last few vectors wait in a queue, where `age` 0 is the newest."""
        earlier = age + (dx < 0)
        self.queues[field] = max(self.queues[field], earlier)
        if dx == 0:
            return f"f{field}_{age}"
        lanes = dx if dx > 0 else f"WIDTH - {-dx}"
        return f"shift_lanes<{lanes}>(f{field}_{earlier}, f{field}_{earlier - 1})"
