"""Printing a pass as a Triton function of one tile of one image and channel."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from torchpde._engine.backends.triton.passes import Body, Inside, Move, Place
from torchpde._graph.node import Constant, Input, Node, Pointwise, Sum, Unfusable, Uniform

# A row of a tile is a warp's 32 threads, so their loads fall side by side.
TILES = {1: (256,), 2: (8, 32), 3: (1, 8, 32)}

# From an index {i} that may be anywhere, to one of the {n} pixels along the axis.
_BROUGHT_BACK = {
    "EDGE": ["tl.minimum(tl.maximum({i}, 0), {n} - 1)"],
    "MIRROR": ["tl.maximum({i}, -1 - {i}) % (2 * {n})", "tl.minimum({i}, 2 * {n} - 1 - {i})"],
}


class Source(NamedTuple):
    """A function named `one_pass`. No size or value is compiled into it."""

    text: str
    parameters: tuple[tuple[str, str], ...]
    """Each one's name and type. "*" is a pointer to numbers of the kernel's dtype."""


class _Printer:
    def __init__(self, body: Body):
        self.body, self.axes = body, "zyx"[-body.dims :]
        self.lines: list[str] = []
        self._names: dict[object, str] = {}
        self._find_pixels()
        for i, is_mean in enumerate(body.averaged):
            self.lines.append(f"start{i} = {'image' if is_mean else 'plane'} * pixels")

    def _find_pixels(self) -> None:
        """Lanes beyond the image compute its last pixel, so that no load needs a mask."""
        tile = TILES[self.body.dims]
        self.lines += ["rest = tl.program_id(0)", f"lane = tl.arange(0, {math.prod(tile)})"]
        for axis, name in reversed(list(enumerate(self.axes))):
            side, inner = tile[axis], math.prod(tile[axis + 1 :])
            self.lines += [
                f"tiles = (size_{name} + {side - 1}) // {side}",
                f"{name} = rest % tiles * {side} + lane // {inner} % {side}",
                "rest = rest // tiles",
            ]
        self.lines += [
            "live = " + " & ".join(f"({name} < size_{name})" for name in self.axes),
            *(f"{name} = tl.minimum({name}, size_{name} - 1)" for name in self.axes),
            "pixels = " + " * ".join(f"size_{name}" for name in self.axes),
            "plane = rest.to(tl.int64)",
            "image = (rest // channels).to(tl.int64)",
            "uniforms = table + (row + image * per_image + rest % channels * per_channel)",
            "one = tl.full((), 1, T)",
        ]

    def _coordinate(self, axis: int, moves: tuple[Move, ...]) -> str:
        letter = self.axes[axis]
        if moves and (axis, moves) not in self._names:
            before, (offset, outside) = self._coordinate(axis, moves[:-1]), moves[-1]
            if outside not in _BROUGHT_BACK:
                raise Unfusable(f"Triton's kernels do not know the border {outside.lower()!r}")
            name = self._names[axis, moves] = f"{letter}{len(self._names)}"
            self.lines.append(f"{name} = {before} + {offset}")
            for formula in _BROUGHT_BACK[outside]:
                self.lines.append(f"{name} = " + formula.format(i=name, n=f"size_{letter}"))
        return self._names.get((axis, moves), letter)

    def index(self, place: Place | None = None) -> str:
        """Where a pixel is in its plane. By default it is the lane's own."""
        place = place or ((),) * self.body.dims
        if place not in self._names:
            index = self._coordinate(0, place[0])
            for axis in range(1, len(place)):
                along = self._coordinate(axis, place[axis])
                index = f"({index}) * size_{self.axes[axis]} + {along}"
            self._names[place] = f"at{len(self._names)}"
            self.lines.append(f"{self._names[place]} = {index}")
        return self._names[place]

    def _input(self, index: int) -> str:
        what = self.body.inputs[index]
        if isinstance(what, Inside):
            neighbour = f"{self._coordinate(what.axis, what.moves)} + {what.offset}"
            end = f"size_{self.axes[what.axis]}" + " - 1" * what.is_closed
            return f"({neighbour} >= 0) & ({neighbour} < {end})"
        return f"tl.load(source{what.source} + start{what.source} + {self.index(what.place)})"

    def _value(self, node: Node) -> str:
        match node:
            case Input(index):
                return self._input(index)
            case Uniform(column):
                return f"tl.load(uniforms + column{column})"
            case Constant(number):
                return f"tl.full((), {number!r}, T)"
            case Pointwise(operation, operands) if operation.triton:
                return operation.triton.format(*(f"v{operand}" for operand in operands))
        raise Unfusable(f"Triton's kernels do not know the node {node}")

    def print(self) -> Source:
        formula, totals = self.body.formula, defaultdict(list)
        for position, node in enumerate(formula.nodes):
            if isinstance(node, Sum):
                totals[node.column].append(f"v{node.source}")
            else:
                self.lines.append(f"v{position} = {self._value(node)}")
        here = self.index()
        for i, output in enumerate(formula.outputs):
            self.lines.append(f"tl.store(target{i} + plane * pixels + {here}, v{output}, live)")
        # Each tile has a row of `sums` to itself, so the order of no addition is left to chance.
        for column, values in totals.items():
            address = f"sums + tl.program_id(0).to(tl.int64) * columns + column{column}"
            total = f"sum_(tl.where(live, {' + '.join(values)}, 0))"
            self.lines.append(f"tl.store({address}, tl.load({address}) + {total})")
        parameters = self._parameters()
        header = f"def one_pass({', '.join(name for name, _ in parameters)}):"
        return Source("\n    ".join([header, *self.lines]) + "\n", parameters)

    def _parameters(self) -> tuple[tuple[str, str], ...]:
        body = self.body
        columns = {node.column for node in body.formula.nodes if isinstance(node, Uniform | Sum)}
        return (
            *_several("source", len(body.averaged), "*"),
            *_several("target", len(body.formula.outputs), "*"),
            *_several("column", len(columns), "i32"),
            ("table", "*"),
            *((name, "i64") for name in ("row", "per_image", "per_channel")),
            *((name, "i32") for name in ("channels", *(f"size_{a}" for a in self.axes))),
            *((("sums", "*"), ("columns", "i32")) if body.has_sums else ()),
        )


def _several(name: str, count: int, kind: str) -> Iterator[tuple[str, str]]:
    return ((f"{name}{i}", kind) for i in range(count))


def pass_source(body: Body) -> Source:
    return _Printer(body).print()
