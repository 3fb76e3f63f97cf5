"""Cutting a program into pointwise stages, joined by buffers with ghost cells."""

from dataclasses import dataclass, field
from functools import lru_cache

from torchpde._graph.border import Border
from torchpde._graph.node import (
    ChannelMean,
    Constant,
    Extend,
    Input,
    Node,
    Pointwise,
    Sum,
    Tap,
    Uniform,
)
from torchpde._graph.operations import OPERATIONS, WHERE
from torchpde._graph.program import Program

Offset3D = tuple[int, int, int]
HERE: Offset3D = (0, 0, 0)


@dataclass(frozen=True)
class Formula:
    """A pointwise function, numbered so that equal stages compare equal and compile once."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]


@dataclass
class Stage:
    formula: Formula
    reads: list[tuple[int, Offset3D]]
    writes: list[int]
    columns: list[int]
    """Where the formula's uniforms and sums are in the table."""


@dataclass
class Fill:
    """Make a buffer ready for its taps: give it a border, or average it over the channels."""

    buffer: int
    border: Border | None
    """None takes the mean over the channels."""
    widths: list[int]
    """The ghost cells before and after each of three axes."""


@dataclass
class Schedule:
    """Buffer i starts as input i, and `results` are the buffers of the evolving outputs."""

    buffers: int
    steps: list[Stage | Fill] = field(default_factory=list)
    results: list[int] = field(default_factory=list)


class _Scheduler:
    def __init__(self, program: Program):
        self.program, self.nodes = program, program.nodes
        self.schedule = Schedule(program.inputs)
        self.buffer_of = {i: i for i in range(program.inputs)}
        self.fills: dict[int, Fill] = {}
        self.bordered: set[int] = set()
        # Each open or finished stage is the list of what it computes and what it stores.
        self.stages: list[tuple[list[int], list[tuple[int, int]], list[Fill]]] = [([], [], [])]
        self.stage_of: dict[int, int] = {}
        self.filled_after: dict[int, int] = {}

    def run(self) -> Schedule:
        early = []
        for position in self.program.live:
            node = self.nodes[position]
            if isinstance(node, Extend | ChannelMean):
                border = node.border if isinstance(node, Extend) else None
                fill = self._fill(position, node.source, border)
                if fill.buffer < self.program.inputs:
                    early.append(fill)
            elif isinstance(node, Tap):
                widths = self.fills[node.source].widths
                widths[:] = map(max, widths, [side * o for o in _offset(node) for side in (-1, 1)])
            elif isinstance(node, Sum):
                self._compute(position)
        for i in self.program.evolving:
            self.schedule.results.append(self._result(self.program.outputs[i]))
        self.schedule.steps += early
        for computed, stored, fills in self.stages:
            if stored or computed:
                self.schedule.steps += [self._stage(computed, stored), *fills]
        return self.schedule

    def _fill(self, position: int, source: int, border: Border | None) -> Fill:
        # A border that only writes ghost cells can share the buffer of the bare image.
        shares = border is not None and border.closed_axis is None and source not in self.bordered
        if shares and source < self.program.inputs:
            buffer, stage = source, -1
        else:
            stage = self._compute(source)
            buffer = self._stored(source) if shares else self._store(source, stage)
        if shares:
            self.bordered.add(source)
        fill = self.fills[position] = Fill(buffer, border, [0] * 6)
        if stage >= 0:
            self.stages[stage][2].append(fill)
        self.filled_after[position] = stage
        return fill

    def _result(self, node: int) -> int:
        stage = self._compute(node)
        if node < self.program.inputs or self.buffer_of.get(node) in self.schedule.results:
            return self._store(node, stage)
        return self._stored(node)

    def _compute(self, root: int) -> int:
        """Place `root` in a stage, with whatever it needs that no earlier stage computes."""
        if root in self.stage_of:
            return self.stage_of[root]
        needed, pending = set(), [root]
        while pending:
            position = pending.pop()
            if position not in needed and position not in self.stage_of:
                needed.add(position)
                if not isinstance(self.nodes[position], Tap):
                    pending += self.nodes[position].operands
        taps = [node.source for p in needed if isinstance(node := self.nodes[p], Tap)]
        if any(self.filled_after[source] == len(self.stages) - 1 for source in taps):
            self.stages.append(([], [], []))
        stage = len(self.stages) - 1
        for position in sorted(needed):
            if not self._is_cheap(position):
                self.stage_of[position] = stage
                self.stages[stage][0].append(position)
                for operand in self.nodes[position].operands:
                    if self.stage_of.get(operand, stage) < stage:
                        self._stored(operand)
        return stage

    def _is_cheap(self, position: int) -> bool:
        """Whether any stage can have it for less than a store: a leaf, or a plain difference."""
        node = self.nodes[position]
        if position in self.program.scalars or not isinstance(node, Pointwise):
            return not isinstance(node, Sum)
        if node.operation in (OPERATIONS["add"], OPERATIONS["sub"]):
            return all(map(self._is_at_hand, node.operands))
        if node.operation is OPERATIONS["mul"] and isinstance(
            self.nodes[node.operands[1]], Uniform
        ):
            image = self.nodes[node.operands[0]]
            if isinstance(image, Pointwise) and image.operation is OPERATIONS["sub"]:
                return self._is_cheap(node.operands[0])
        return self._is_at_hand(position)

    def _is_at_hand(self, position: int) -> bool:
        """A tap of an input, which stays in its buffer anyway, or a multiple of one."""
        node = self.nodes[position]
        if isinstance(node, Pointwise) and node.operation is OPERATIONS["mul"]:
            image, factor = (self.nodes[operand] for operand in node.operands)
            node = image if isinstance(factor, Uniform) else node
        return isinstance(node, Tap) and self.fills[node.source].buffer < self.program.inputs

    def _stored(self, node: int) -> int:
        if node not in self.buffer_of:
            stage = self.stage_of.get(node, len(self.stages) - 1)
            self.buffer_of[node] = self._store(node, stage)
        return self.buffer_of[node]

    def _store(self, node: int, stage: int) -> int:
        self.stages[stage][1].append((node, self.schedule.buffers))
        self.schedule.buffers += 1
        return self.schedule.buffers - 1

    def _stage(self, computed: list[int], stored: list[tuple[int, int]]) -> Stage:
        nodes: list[Node] = []
        local: dict[int, int] = {}
        reads: dict[tuple[int, Offset3D], int] = {}
        columns: dict[int, int] = {}

        def add(node: Node) -> int:
            nodes.append(node)
            return len(nodes) - 1

        def read(buffer: int, offset: Offset3D = HERE) -> int:
            if (buffer, offset) not in reads:
                reads[buffer, offset] = add(Input(len(reads)))
            return reads[buffer, offset]

        def leaf(position: int) -> int:
            match node := self.nodes[position]:
                case Constant():
                    return add(node)
                case Uniform(column):
                    return add(Uniform(columns.setdefault(column, len(columns)), False))
                case Tap(source):
                    return read(self.fills[source].buffer, _offset(node))
                case Sum(source, column):
                    # Ghost cells and halos must not count: see the inputs of an adjoint.
                    counted = read(self.program.inputs - 1), find(source), add(Constant(0.0))
                    total = add(Pointwise(WHERE, counted))
                    return add(Sum(total, columns.setdefault(column, len(columns))))
            return read(self.buffer_of[position])

        def find(position: int) -> int:
            if position not in local:
                node = self.nodes[position]
                here = position in computed or self._is_cheap(position)
                if here and isinstance(node, Pointwise):
                    operands = tuple(map(find, node.operands))
                    local[position] = add(Pointwise(node.operation, operands))
                else:
                    local[position] = leaf(position)
            return local[position]

        for position in sorted(computed):
            find(position)
        outputs = tuple(find(node) for node, _ in stored)
        writes = [buffer for _, buffer in stored]
        return Stage(Formula(tuple(nodes), outputs), list(reads), writes, list(columns))


def _offset(tap: Tap) -> Offset3D:
    z, y, x = (*HERE, *tap.offset)[-3:]
    return z, y, x


@lru_cache(maxsize=256)
def schedule(program: Program) -> Schedule:
    return _Scheduler(program).run()


def reuse_buffers(schedule: Schedule, program: Program) -> list[int]:
    """A slot for each buffer, shared where lifetimes allow, so that a tile stays in the cache."""
    # A stage may write over what it reads, unless it reads the neighbours too.
    free_from = {}
    for time, step in enumerate(schedule.steps):
        if isinstance(step, Fill):
            free_from[step.buffer] = time + 1
        else:
            shifted = [buffer for buffer, offset in step.reads if offset != HERE]
            free_from.update({buffer: time for buffer, _ in step.reads})
            free_from.update(dict.fromkeys(shifted + step.writes, time + 1))
    replaced = dict(zip(schedule.results, program.evolving, strict=True))
    slots = {i: i for i in range(program.inputs)}
    holders: dict[int, int] = {}
    count = program.inputs
    for time, step in enumerate(schedule.steps):
        for buffer in step.writes if isinstance(step, Stage) else ():
            if buffer in replaced:
                old = replaced[buffer]
                choices = [old] if old < program.inputs and free_from.get(old, 0) <= time else []
            else:
                choices = [slot for slot, held in holders.items() if free_from[held] <= time]
            slots[buffer], count = (choices[0], count) if choices else (count, count + 1)
            if buffer not in replaced:
                holders[slots[buffer]] = buffer
    return [slots[buffer] for buffer in range(schedule.buffers)]
