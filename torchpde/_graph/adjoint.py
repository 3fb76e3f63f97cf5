"""A step's backward pass as another program, so that no model or back end writes a derivative.

It is reverse-mode differentiation, in which a cotangent stays a linear combination for as long as
it passes through a stencil's sums and products. So one image is read at all offsets of the
transposed stencil, and each pixel is written once.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any

from torchpde._graph.field import Field
from torchpde._graph.linear import Term, signed_total, total
from torchpde._graph.node import (
    ChannelMean,
    Constant,
    Extend,
    Graph,
    Input,
    Node,
    Offset,
    Pointwise,
    Sum,
    Tap,
    Uniform,
    with_operands,
)
from torchpde._graph.operations import OPERATIONS, SOLVES
from torchpde._graph.program import Program
from torchpde._graph.transpose import transpose

_ADD, _SUB, _MUL = (OPERATIONS[name] for name in ("add", "sub", "mul"))


def cotangent_count(program: Program) -> int:
    return max(program.inputs, len(program.outputs))


@lru_cache(maxsize=256)
def adjoint(program: Program) -> Program:
    """The program that takes the cotangents one step back.

    Its inputs are the cotangents, then the inputs of `program`, and last a mask of the pixels that
    count in a `Sum`, for a back end that computes others too. Cotangent i is that of the evolving
    output i on the way in, and of input i on the way out. That of an input which stays, such as f,
    is a running total. Those that no gradient reaches do not evolve.
    """
    return _Differentiator(program).run()


def _is_solve(node: Node, program: Program) -> bool:
    is_note = isinstance(node, Pointwise) and node.operation is SOLVES
    return is_note and node.operands[0] in program.live


class _OfConstants(Graph):
    """The numbers in a derivative never change, and have no column in the table of uniforms."""

    def lift(self, value: Any) -> int:
        return self.add(Constant(float(value)))


class _Differentiator:
    def __init__(self, program: Program):
        self.program, self.graph = program, _OfConstants(program.dims)
        self.count = cotangent_count(program)
        for i in range(self.count + program.inputs + 1):
            self.graph.add(Input(i))
        # By a node's position in `program`: its copy here, and whether a gradient passes it.
        self.copies: dict[int, int] = {}
        self.varying: set[int] = set()
        self.cotangents: dict[int, list[Term]] = defaultdict(list)
        self.stencils: dict[int, dict[Offset, list[Term]]] = defaultdict(dict)
        self.sums: set[Sum] = set()

    def run(self) -> Program:
        program, graph = self.program, self.graph
        solves = [p for p, node in enumerate(program.nodes) if _is_solve(node, program)]
        needed = program.upstream([*program.outputs, *solves])
        for position in needed:
            self._copy(position)
        for i in program.evolving:
            self._pass_to(program.outputs[i], [Term(i)])
        for position in reversed(needed):
            if position >= program.inputs:
                self._pull_back(position)
        outputs = list(range(self.count))
        for i in range(program.inputs):
            if i in program.evolving or self.cotangents[i]:
                so_far = [] if i in program.evolving else [Term(i)]
                gradient = total(graph, so_far + self.cotangents[i])
                # Even a cotangent that passes unchanged has to evolve.
                outputs[i] = (gradient.detach() if gradient.position == i else gradient).position
        inputs = self.count + program.inputs + 1
        return Program(tuple(graph.nodes), inputs, tuple(outputs), program.dims)

    def _copy(self, position: int) -> None:
        node = self.program.nodes[position]
        varies = not self.varying.isdisjoint(node.operands)
        match node:
            case Input(index):
                node, varies = Input(self.count + index), True
            case Uniform(_, needs_gradient):
                varies = needs_gradient
            case Pointwise(operation):
                varies = varies and operation.derivative is not None
        self.copies[position] = self.graph.add(with_operands(node, self.copies))
        if varies:
            self.varying.add(position)

    def _value(self, position: int) -> Any:
        return Field(self.graph, self.copies[position])

    def _pass_to(self, position: int, terms: list[Term]) -> None:
        if position not in self.varying:
            return
        if isinstance(node := self.program.nodes[position], Uniform):
            # At once, while its operands are at hand.
            share = total(self.graph, terms)
            while Sum(share.position, node.column) in self.sums:  # Equal nodes are made once.
                share = share.detach()
            self.sums.add(added := Sum(share.position, node.column))
            self.graph.add(added)
        else:
            self.cotangents[position] += terms

    def _pull_back(self, position: int) -> None:
        """Hand a node's cotangent on to its operands."""
        terms, stencil = self.cotangents.get(position), self.stencils.get(position)
        match node := self.program.nodes[position]:
            case Tap(source, offset) if terms:
                self.stencils[source][offset] = terms
            case Extend(source, border) if stencil:
                self._pass_to(source, [self._term(transpose(self.graph, stencil, border))])
            case ChannelMean(source) if stencil:
                mean = total(self.graph, *stencil.values()).channel_mean()
                self._pass_to(source, [self._term(mean)])
            case Pointwise(operation, (z, b, applied)) if operation is SOLVES:
                if terms := self.cotangents.pop(z, None):
                    solution = [Term(self._repeat(b, z, total(self.graph, terms).position))]
                    self._pass_to(b, solution)
                    self._pass_to(applied, solution)
            case Pointwise() if terms:
                if len(terms) > 1 and not self._is_weighted_tap(node):
                    terms = [signed_total(self.graph, terms)]
                self._through_operation(position, node, terms)

    def _repeat(self, start: int, end: int, image: int) -> int:
        """What the nodes from `start` to `end` make of another image."""
        nodes, moved, changed = self.program.nodes, self.copies | {start: image}, {start}
        for position in self.program.upstream([end]):
            if not changed.isdisjoint(nodes[position].operands):
                moved[position] = self.graph.add(with_operands(nodes[position], moved))
                changed.add(position)
        return moved[end]

    def _is_weighted_tap(self, node: Pointwise) -> bool:
        """Several stencils may share such a node, and each needs its own cotangent back."""
        first, last = node.operands[0], node.operands[-1]
        is_tap = isinstance(self.program.nodes[first], Tap)
        return node.operation is _MUL and is_tap and last in self.program.scalars

    def _through_operation(self, position: int, node: Pointwise, terms: list[Term]) -> None:
        a, b = node.operands[0], node.operands[-1]
        if node.operation in (_ADD, _SUB):
            self._pass_to(a, terms)
            self._pass_to(b, [term.times(1 if node.operation is _ADD else -1) for term in terms])
        elif node.operation is _MUL and a == b:
            self._pass_to(a, [self._product(term, a).times(2) for term in terms])
        elif node.operation is _MUL and not self.program.scalars.isdisjoint((a, b)):
            image, scalar = (a, b) if b in self.program.scalars else (b, a)
            self._pass_to(image, [term.times(1, self.copies[scalar]) for term in terms])
            self._pass_to(scalar, [self._product(term, image) for term in terms])
        else:
            assert node.operation.derivative
            image, sign, _ = signed_total(self.graph, terms)
            values = map(self._value, (position, *node.operands))
            shares = node.operation.derivative(Field(self.graph, image), *values)
            for operand, share in zip(node.operands, shares, strict=True):
                if share is not None:
                    self._pass_to(operand, [self._term(share).times(sign)])

    def _product(self, term: Term, position: int) -> Term:
        return term._replace(image=(self._value(position) * Field(self.graph, term.image)).position)

    def _term(self, field: Field) -> Term:
        """The minus sign of ``0 - x`` costs nothing in a later sum."""
        node = self.graph.nodes[field.position]
        is_difference = isinstance(node, Pointwise) and node.operation is _SUB
        if is_difference and self.graph.nodes[node.operands[0]] == Constant(0.0):
            return Term(node.operands[1], -1)
        return Term(field.position)
