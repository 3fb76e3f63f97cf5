"""Printing a pass as a Triton function of one tile of one image and channel."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from torchpde._engine.backends.triton.inlining import Body, Inside, Read, row_offsets
from torchpde._graph.node import Constant, Input, Node, Offset, Pointwise, Unfusable, Uniform
from torchpde._graph.operations import OPERATIONS

THREADS = 128
"""Of a tile. They follow each other along the rows, so their loads fall side by side."""


class Factor(IntEnum):
    """Which of the factors of `Units` a launch applies."""

    NONE = 0
    SCALE = 1
    UNIT = 2


class Source(NamedTuple):
    """A function named `one_pass`. No size or value is compiled into it."""

    text: str
    parameters: tuple[tuple[str, str], ...]
    """Each one's name and type. "*" is a pointer to numbers of the kernel's dtype."""
    is_quick: bool = False
    """Whether its last two bits may differ from torch's. `times_` rounds as torch does anyway."""


def tiles_in_plane(size: Sequence[int], rows: int) -> int:
    threads = size[0] if len(size) == 1 else math.prod(size) // size[-2] * -(-size[-2] // rows)
    return -(-threads // THREADS)


class _Printer:
    def __init__(self, body: Body):
        self.body, self.axes = body, "zyx"[-body.dims :]
        self.lines: list[str] = []
        self._names: dict[str, str] = {}
        self._gates = _gates(body)
        self._find_pixels()
        self._load_sums()
        for i, (is_mean, has_factor) in enumerate(body.sources):
            self.lines.append(f"source{i} += {'image' if is_mean else 'plane'} * pixels")
            if has_factor:
                self.lines.append(
                    f"times{i} = tl.load(factors + (factor{i} - 1), factor{i} > 0, 1)"
                )

    def _find_pixels(self) -> None:
        """Threads beyond the image compute one of its pixels, so that no load needs a mask."""
        first, others = self.axes[0], self.axes[1:]
        rows = {name: self.body.rows if name == "y" else 1 for name in self.axes}
        self.lines += [
            "plane = tl.program_id(0) // tiles",
            f"rest = tl.program_id(0) % tiles * {THREADS} + tl.arange(0, {THREADS})",
        ]
        for name in reversed(others):
            self.lines += [
                f"count = (size_{name} + {rows[name] - 1}) // {rows[name]}",
                f"{name} = rest % count * {rows[name]}",
                "rest = rest // count",
            ]
        self.lines += [
            f"live = rest * {rows[first]} < size_{first}",
            f"{first} = tl.minimum(rest * {rows[first]}, size_{first} - 1)",
            "pixels = " + " * ".join(f"size_{name}" for name in self.axes),
            "image = (plane // channels).to(tl.int64)",
            "uniforms = table + (row + image * per_image + plane % channels * per_channel)",
            "plane = plane.to(tl.int64)",
            "factors += 2 * plane",
            "one = tl.full((), 1, T)",
        ]

    def _named(self, formula: str) -> str:
        if formula not in self._names:
            self._names[formula] = f"at{len(self._names)}"
            self.lines.append(f"{self._names[formula]} = {formula}")
        return self._names[formula]

    def _coordinate(self, name: str, offset: int, mirrors: bool) -> str:
        if not offset:
            return name
        if not mirrors:
            bounded = f"minimum({{}}, size_{name} - 1)" if offset > 0 else "maximum({}, 0)"
            return self._named("tl." + bounded.format(f"{name} + {offset}"))
        # The mirrored axis repeats. Stepping round its period is quicker than a remainder.
        last, place = self._named(f"2 * size_{name} - 1"), name
        for _ in range(abs(offset)):
            end, start, step = (last, 0, 1) if offset > 0 else (0, last, -1)
            place = self._named(f"tl.where({place} == {end}, {start}, {place} + {step})")
        return self._named(f"tl.minimum({place}, {last} - {place})")

    def _index(self, offset: Offset, mirrors: bool = False) -> str:
        """Where a pixel is in its plane."""
        index = self._coordinate(self.axes[0], offset[0], mirrors)
        for name, distance in zip(self.axes[1:], offset[1:], strict=True):
            along = self._coordinate(name, distance, mirrors)
            index = self._named(f"{self._named(f'{index} * size_{name}')} + {along}")
        return index

    def _is_inside(self, axis: int, offset: int) -> str:
        name = self.axes[axis]
        return self._named(f"{name} + {offset} " + (f"< size_{name}" if offset >= 0 else ">= 0"))

    def _value(self, node: Node) -> str:
        match node:
            case Input(index):
                if isinstance(what := self.body.inputs[index], Inside):
                    return self._is_inside(*what)
                i, has_factor = what.source, self.body.sources[what.source].has_factor
                address = f"source{i} + {self._index(what.offset, what.mirrors)}"
                if not has_factor:
                    return f"tl.load({address})"
                is_needed = " & ".join(f"(v{gate} != 0)" for gate in sorted(self._gates[i]))
                mask = f", {is_needed}, 0" if is_needed else ""
                return f"times_(tl.load({address}{mask}), times{i})"
            case Uniform(column):
                return f"tl.load(uniforms + column{column})"
            case Constant(number):
                return f"tl.full((), {number!r}, T)"
            case Pointwise(operation, operands) if operation.triton:
                return operation.triton.format(*(f"v{operand}" for operand in operands))
        raise Unfusable(f"Triton's kernels do not know the node {node}")

    def print(self) -> Source:
        nodes = self.body.nodes
        for position in sorted(range(len(nodes)), key=lambda p: type(nodes[p]) is not Uniform):
            self.lines.append(f"v{position} = {self._value(nodes[position])}")
        self._store_outputs()
        self._store_sums()
        parameters = self._parameters()
        header = f"def one_pass({', '.join(name for name, _ in parameters)}):"
        return Source("\n    ".join([header, *self.lines]) + "\n", parameters)

    def _store_outputs(self) -> None:
        body = self.body
        places = [self._index(offset) for offset in row_offsets(body.dims, body.rows)]
        masks = ["live", *(f"live & (y + {row} < size_y)" for row in range(1, body.rows))]
        values = [[f"v{node}" for node in rows] for rows in body.outputs]
        if body.finishes:
            values[0] = self._finished(values[: body.finishes], places)
        for i, rows in enumerate(values):
            self.lines.append(f"target{i} += plane * pixels")
            for place, value, mask in zip(places, rows, masks, strict=True):
                self.lines.append(f"tl.store(target{i} + {place}, {value}, {mask})")

    def _finished(self, outputs: list[list[str]], places: list[str]) -> list[str]:
        """The first output, which the last launch takes back to the caller's units."""
        names = [f"result{row}" for row in range(len(places))]
        for name, value in zip(names, outputs[0], strict=True):
            self.lines.append(f"{name} = tl.broadcast({value}, live)[0]")
        self.lines += [
            "if finish > 0:",
            "    inward = tl.load(factors + (finish - 1))",
            "    outward = tl.load(factors + (2 - finish))",
        ]
        for name, place, *terms in zip(names, places, *outputs, strict=True):
            self.lines += [
                f"    given = tl.load(original + plane * pixels + {place})",
                f"    {name} = given + ({' + '.join(terms)} - times_(given, inward)) * outward",
            ]
        return names

    def _load_sums(self) -> None:
        """Each tile has its own place in `sums`, so the order of no addition is left to chance."""
        if self.body.sums:
            tile = "plane * sum_tiles + tl.program_id(0) % tiles"
            self.lines.append(f"sums += sum_start + ({tile}) * columns")
        for column in dict(self.body.sums):  # Now, so that the end does not wait for them.
            self.lines.append(f"so_far{column} = tl.load(sums + column{column})")

    def _store_sums(self) -> None:
        shares = defaultdict(list)
        for column, node in self.body.sums:
            shares[column].append(f"v{node}")
        for column, values in shares.items():
            total = f"sum_(tl.where(live, {' + '.join(values)}, 0))"
            self.lines.append(f"tl.store(sums + column{column}, so_far{column} + {total})")

    def _parameters(self) -> tuple[tuple[str, str], ...]:
        body = self.body
        columns = {node.column for node in body.nodes if isinstance(node, Uniform)}
        columns |= {column for column, _ in body.sums}
        scaled = (i for i, source in enumerate(body.sources) if source.has_factor)
        return (
            *_several("source", range(len(body.sources)), "*"),
            *_several("target", range(len(body.outputs)), "*"),
            *_several("factor", scaled, "i32"),
            *_several("column", range(len(columns)), "i32"),
            *(("tiles", "i32"), ("row", "i64"), ("sum_start", "i64"), ("finish", "i32")),
            *((name, "*") for name in ("table", "factors", "original", "sums")),
            *((name, "i64") for name in ("per_image", "per_channel")),
            *((name, "i32") for name in ("sum_tiles", "columns", "channels")),
            *_several("size_", self.axes, "i32"),
        )


def _gates(body: Body) -> dict[int, frozenset[int]]:
    """For each source, the uniforms whose being 0 cancels it. So ``lam = 0`` spares reading f."""
    results = (*itertools.chain(*body.outputs), *(node for _, node in body.sums))
    gates: dict[int, frozenset[int]] = dict.fromkeys(results, frozenset())
    of_sources: dict[int, frozenset[int]] = {}
    for position, node in reversed(list(enumerate(body.nodes))):
        own, operation = gates.setdefault(position, frozenset()), getattr(node, "operation", None)
        if operation is OPERATIONS["mul"]:
            own |= {other for other in node.operands if isinstance(body.nodes[other], Uniform)}
        elif operation not in (OPERATIONS["add"], OPERATIONS["sub"]):
            own = frozenset()
        for operand in node.operands:
            gates[operand] = gates.get(operand, own) & own
        if isinstance(node, Input) and isinstance(read := body.inputs[node.index], Read):
            of_sources[read.source] = of_sources.get(read.source, gates[position]) & gates[position]
    return of_sources


def _several(name: str, suffixes: Iterable[object], kind: str) -> Iterator[tuple[str, str]]:
    return ((f"{name}{suffix}", kind) for suffix in suffixes)


def pass_source(body: Body, is_quick: bool = False) -> Source:
    return _Printer(body).print()._replace(is_quick=is_quick)
