"""Printing a whole 2D step as one loop, which keeps its fields in registers and a few rows."""

from itertools import chain
from typing import NamedTuple

from torchpde._engine.backends.cpu.loop_plan import HERE, LoopPlan, Place, furthest, plan_loop
from torchpde._engine.backends.cpu.rounding import operands_of, spelling
from torchpde._graph.border import Outside
from torchpde._graph.node import Constant, Extend, Input, Pointwise, Sum, Tap, Uniform
from torchpde._graph.operations import WHERE
from torchpde._graph.program import Program

_WIDEST_VECTOR, _MOST_ROWS_IN_REGISTERS = 16, 10
_ADD_TO_ROW = "((double*)sums)[{0}] += sum(total{0});"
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


class _Circle(NamedTuple):
    """Rows that are used in turn, as C++."""

    start: str
    rows: str
    place: str
    """That of row {y} among them."""

    def cell(self, y: str) -> str:
        return f"{self.start} + ({self.place.format(y=y)}) * pitch"


def one_loop(name: str, program: Program, quick: bool, interleaved: bool) -> OneLoop | None:
    """None if the step does not suit."""
    plan = plan_loop(program, interleaved)
    return _Printer(name, plan, quick).print() if plan else None


class _Printer:
    def __init__(self, name: str, plan: LoopPlan, quick: bool):
        self.name, self.plan, self.quick, self.program = name, plan, quick, plan.program
        # The statements that run once, for each row, and for each vector. The keys are names.
        self.once: dict[str, str] = {}
        self.by_row: dict[str, str] = {}
        self.by_vector: dict[str, str] = {}
        self.rows: dict[str, int] = {}
        self.abreast, self.number, self.at_border = plan.abreast(), 0, True
        self.pixel = "WIDTH" if plan.interleaved else "1"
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
        one, several = self._body(1, at_border=True), self._body(self.abreast, at_border=False)
        lag, behind = (max(map(of, range(program.inputs))) for of in (plan.lead, plan.behind))
        ghost = self.ahead.vectors * _WIDEST_VECTOR
        ghost += self.beside * (_WIDEST_VECTOR if plan.interleaved else 1)
        source = self._source(one, several)
        return OneLoop(source, [*self.shifts.values()], self.ring, lag, behind, ghost)

    def _body(self, count: int, at_border: bool) -> str:
        """The code for so many vectors from x on. Their statements take turns."""
        self.at_border = at_border
        statements = list(chain(*zip(*map(self._vector, range(count)), strict=True)))
        for field, length in self.queues.items():
            for age in range(length, 0, -1):
                name = _queued(field, -age)
                self.by_row[name] = f"V {name} = {{}};"
                statements.append(f"{name} = {_queued(field, count - age)};")
        return "\n      ".join(statements)

    def _vector(self, number: int) -> list[str]:
        """The statements for the vector that is so many after that at x."""
        plan, program, self.number = self.plan, self.program, number
        self.by_vector = {"here": f"T* const here{number} = opaque(ring + x + {number} * WIDTH);"}
        for position in sorted([*plan.fronts, *program.sums]):
            if isinstance(node := program.nodes[position], Sum):
                self._add_up(node, plan.pinned[position])
            else:
                self._compute(position)
        results = [self._value(program.outputs[i], HERE) for i in program.evolving]
        ends = []
        for r, ((i, shift), result) in enumerate(zip(self.shifts.items(), results, strict=True)):
            circle = self._buffer(f"results[{r}]", i, shift)
            ends.append(f"store({self._row(circle, 0, above='pitch')}, {result});")
        return [*self.by_vector.values(), *ends]

    def _source(self, one: str, several: str) -> str:
        once, by_row = "\n  ".join(self.once.values()), "\n    ".join(self.by_row.values())
        (rows, vectors), beside = self.ahead, f"{self.beside} * {self.pixel}"
        offset = "Index" if len(self.rows) <= _MOST_ROWS_IN_REGISTERS else "int&"
        # Offsets that are in registers leave their place free for those of the next row.
        early = offset == "Index"
        add = "((V*)sums)[{0}] = total{0};" if self.plan.interleaved else _ADD_TO_ROW
        return f"""
EXPORT LOOP({self.name}) {{
  const Index pitch = band.pitch, height = band.height, width = band.width;
  const bool alike = {"band.shares_uniforms" if self.plan.interleaved else "true"};
  const Box own = {"band.own" if self.columns else "{0, height, 0, width}"};
  if (!band.first) EACH(x, 0, width) store(ring + x, V{{}});
  {once}
  const Index first = band.first ? band.first : -{rows};
  Rows<{len(self.rows) or 1}> rows;
  {" ".join(f"rows.set({k}, {arguments});" for arguments, k in self.rows.items())}
  // Within these bounds no statement meets a border, or a pixel that does not count in a sum.
  const Index left = (most(own.left, {beside}) + WIDTH - 1) / WIDTH * WIDTH;
  const Index right = own.right - {vectors + self.abreast} * WIDTH - {beside} + 1;
  const Index top = most(own.top, {self.above}), bottom = own.bottom - {self.below};
  if ({early:d}) rows.move_to(first, pitch);
  for (Index y = first; y < band.end; ++y) {{
    if (!{early:d}) rows.move_to(y, pitch);
    {" ".join(f"const {offset} row{k} = rows.now.each[{k}];" for k in self.rows.values())}
    if ({early:d}) rows.move_to(y + 1, pitch);
    {by_row}
    const Index far = y >= top && y < bottom ? right : 0;
    for (Index x = -{vectors} * WIDTH; x < width; x += WIDTH) {{
      if (x == left)
        for (constexpr bool at_border = false; x < far; x += {self.abreast} * WIDTH) {{
          {several}
        }}
      constexpr bool at_border = true;
      {one}
    }}
  }}
  {" ".join(map(add.format, sorted(self.columns)))}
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
        name = _queued(field, self.number)
        self.by_vector[name] = f"const V {name} = opaque_value({value});"
        if field in self.rings:
            row = self._row(self._ring(field), front.rows)
            self.by_vector[f"to{field}"] = f"store({row} + {front.vectors} * WIDTH, {name});"

    def _add_up(self, node: Sum, place: Place) -> None:
        total, nodes, term = f"total{node.column}", self.opaque, node.source
        self.columns.add(node.column)
        self.once[total] = f"V {total} = {{}};"
        added = "{total} + {0}"
        # Without the sign in between, a product and its addition are one instruction.
        zero, negated = operands_of(nodes[term], "sub") or (term, term)
        if nodes[zero] == Constant(0.0):
            term, added = negated, "{total} - {0}"
        # A term that is zero but where a test holds is one masked addition.
        test, chosen, other = operands_of(nodes[term], "where") or (term, term, term)
        if nodes[other] == Constant(0.0) and (sides := operands_of(nodes[test], "eq")):
            left, right = (self._value(side, place) for side in sides)
            term, added = chosen, f"{left} == {right} ? {added} : {{total}}"
        value = self._value(term, place)
        own = f"lanes_within(own, y + {place.rows}, x + {place.vectors} * WIDTH)"
        counted = f"at_border ? ({own} ? {value} : V{{}}) : {value}"
        name = f"counted{term}_{place.rows}_{place.vectors}_{self.number}"
        self.by_vector.setdefault(name, f"const V {name} = {counted};")
        self.by_vector[repr(node)] = f"{total} = {added.format(name, total=total)};"

    def _buffer(self, pointer: str, i: int, shift: int = 0) -> _Circle:
        """Where input i lies, or a result that lands `shift` rows above it."""
        top = f"band.top - band.step * {self.shifts.get(i, 0)} - {shift}"
        return _Circle(f"({pointer} - ring)", "(band.mask + 1)", f"({top} + {{y}}) & band.mask")

    def _ring(self, field: int) -> _Circle:
        first, depth = self.rings[field]
        place = f"unsigned({{y}} + {depth * self.ahead.rows + depth * depth}) % {depth}"
        return _Circle(f"{first} * pitch", str(depth), place)

    def _row(self, circle: _Circle, ahead: int, above: str = "", below: str = "") -> str:
        """The address of the vector at x. Beyond the tile, the edge repeats by default."""
        # A field has its own rows below the tile.
        is_field = circle.rows.isdigit()
        bounds = "1 << 30" if is_field else "height", circle.start, f"{circle.rows} * pitch"
        below = "0" if is_field else below or circle.cell("height - 1")
        cells = circle.cell(f"first + {ahead}"), above or circle.cell("0"), below
        k = self.rows.setdefault(", ".join([str(ahead), *bounds, *cells]), len(self.rows))
        return f"here{self.number} + row{k}"

    def _load(self, field: int, row: int, vectors: int, dx: int) -> str:
        """From a row of an input, of an `Extend` of one, or of a field in the ring."""
        if field in self.rings:
            circle = self._ring(field)
        else:
            i = field if field < self.program.inputs else self.plan.holder(field)
            circle = self._buffer(f"slots[{i}]", i)
        beyond = "" if self.plan.border(field).outside is Outside.EDGE else "0"
        here = self._row(circle, row, beyond, beyond)
        return f"load({here} + {vectors} * WIDTH + {dx} * {self.pixel})"

    def _value(self, position: int, place: Place) -> str:
        node = self.program.nodes[position]
        if position in self.program.scalars:
            name, statements = f"v{position}", self.once
        else:
            name = f"v{position}_{place.rows}_{place.vectors}_{self.number}"
            statements = self.by_vector
        if name not in statements:
            match node:
                case Uniform(column) if self.plan.interleaved:
                    value = f"load(uniforms + {column} * WIDTH)"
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
            if not self.at_border:
                return self._value(node.operands[1], place)
            inside, outside = (self._value(operand, place) for operand in node.operands[1:])
            return self._if_inside(place, test.offset[0], test.offset[1], inside, outside)
        form, operands = spelling(self.opaque, node, self.quick)
        names, ahead = [self._value(operand, place) for operand in operands], f"ahead{position}"
        if node.operation.ahead:
            self.once[ahead] = f"const auto {ahead} = {node.operation.ahead.format(*names)};"
        return form.format(*names, ahead=ahead)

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
        offset = f"({place.vectors} * WIDTH + {dx} * {self.pixel})"
        test = f">= Integer(-{offset})" if dx < 0 else f"< Integer(width - {offset})"
        return f"(at_border ? (lane_numbers(x) {test} ? {inside} : {outside}) : {inside})"

    def _from_registers(self, field: int, age: int, dx: int) -> str:
        """A field's last few vectors wait in a queue, where `age` 0 is the newest."""
        if self.plan.interleaved:
            age, dx = age - dx, 0
        earlier = age + (dx < 0)
        self.queues[field] = max(self.queues[field], earlier)
        if dx == 0:
            return _queued(field, self.number - age)
        lanes = dx if dx > 0 else f"WIDTH - {-dx}"
        first, second = (_queued(field, self.number - earlier + n) for n in (0, 1))
        return f"shift_lanes<{lanes}>({first}, {second})"


def _queued(field: int, number: int) -> str:
    """The name of a field's vector, which is negative if it is left from an earlier turn."""
    return f"f{field}_{number}" if number >= 0 else f"f{field}_before{-number}"
