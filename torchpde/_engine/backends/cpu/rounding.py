"""Quicker spellings, and when a float32 kernel may round otherwise than torch for their sake."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import cast

from torchpde._graph.node import Constant, Input, Node, Pointwise, with_operands
from torchpde._graph.operations import OPERATIONS, WHOLE_PART, Primitive
from torchpde._graph.program import Program

# No spelling knows these, and no compiler fuses them with a sum.
_EXACT: dict[Primitive, Primitive] = {
    operation: replace(operation, cpp=f"opaque_value({operation.cpp})")
    for operation in map(OPERATIONS.get, ("mul", "div", "sqrt"))
    if isinstance(operation, Primitive)
}


def operands_of(node: Node, name: str) -> tuple[int, ...]:
    """Those of `node`, if it is the operation of that name."""
    is_it = isinstance(node, Pointwise) and node.operation is OPERATIONS[name]
    return node.operands if is_it else ()


def _uses(nodes: Sequence[Node], position: int) -> int:
    return sum(node.operands.count(position) for node in nodes)


def may_be_quick(program: Program, asks_for_exactness: bool) -> bool:
    """A `Curve` takes a logarithm, whose last bits are never torch's, so it is always quick."""
    nodes = (program.nodes[position] for position in program.live)
    has_curve = any(isinstance(node, Pointwise) and node.operation is WHOLE_PART for node in nodes)
    return has_curve or not (asks_for_exactness or has_jumps(program))


def _is_test(node: Pointwise) -> bool:
    return node.operation.is_boolean or bool(operands_of(node, "sign"))


def with_exact_tests(program: Program) -> Program:
    """An adjoint that may be quick, but for what it compares, which rounds as it did forward."""
    nodes = list(program.nodes)
    tested: set[int] = set()
    for position in reversed(program.live):
        node = nodes[position]
        if isinstance(node, Pointwise) and (_is_test(node) or position in tested):
            nodes[position] = Pointwise(_EXACT.get(node.operation, node.operation), node.operands)
            tested.update(node.operands)
        elif position in tested:
            tested.update(node.operands)
    return replace(program, nodes=tuple(nodes))


def with_shared_inverses(program: Program) -> Program:
    """Several quotients of one divisor, or of its root, as products with one inverse.

    The chain rule divides again and again, and each division would wait for the one before.
    """
    nodes, new = program.nodes, list[Node]()
    quotients = {p: found for p in program.live if (found := operands_of(nodes[p], "div"))}
    roots = {operands_of(nodes[b], "sqrt"): b for _, b in quotients.values()}
    divisors = [roots.get((b,), b) for _, b in quotients.values()]
    moved: dict[int, int] = {}

    def add(node: Node) -> int:
        new.append(node)
        return len(new) - 1

    def apply(name: str, *operands: int) -> int:
        return add(Pointwise(cast(Primitive, OPERATIONS[name]), operands))

    @cache
    def inverse(b: int) -> int:
        if (b,) in roots:
            return apply("mul", *[inverse(roots[b,])] * 2)
        # The root itself may come later than the first quotient of its square.
        squares = [moved[square] for square in operands_of(nodes[b], "sqrt")]
        return apply("div", add(Constant(1.0)), apply("sqrt", *squares) if squares else moved[b])

    for position, node in enumerate(nodes):
        a, b = quotients.get(position, (position, position))
        if position not in quotients or divisors.count(roots.get((b,), b)) == 1:
            moved[position] = add(with_operands(node, moved))
        elif nodes[a] == Constant(1.0):
            moved[position] = inverse(b)
        else:
            moved[position] = apply("mul", moved[a], inverse(b))
    outputs = tuple(moved[output] for output in program.outputs)
    return replace(program, nodes=tuple(new), outputs=outputs)


def has_jumps(program: Program) -> bool:
    """Whether a change in the last bit could take a pixel across a threshold, and so grow large.

    A clamp is no jump, and nor is a test of what the kernel is only given, such as a mask.
    """
    nodes = program.nodes
    is_given = [
        not node.operands and not (isinstance(node, Input) and position in program.evolving)
        for position, node in enumerate(nodes)
    ]
    for node in (nodes[position] for position in program.live):
        if not all(is_given[operand] for operand in operands_of(node, "sign")):
            return True
        for operand in node.operands:
            test = nodes[operand]
            if isinstance(test, Pointwise) and test.operation.is_boolean:
                is_clamp = set(operands_of(node, "where")[1:]) == set(test.operands)
                if not is_clamp and not all(is_given[side] for side in test.operands):
                    return True
    return False


def spelling(nodes: Sequence[Node], node: Pointwise, quick: bool) -> tuple[str, tuple[int, ...]]:
    """The C++ of a node, and what fills its gaps. If `quick`, the last two bits may differ."""
    if operands := operands_of(node, "where"):
        test, bound, value = operands
        compared = operands_of(nodes[test], "lt") or operands_of(nodes[test], "le")
        if compared in ((value, bound), (bound, value)):
            return f"{'at_least' if compared[0] == value else 'at_most'}({{0}}, {{1}})", (
                value,
                bound,
            )
        if isinstance(comparison := nodes[test], Pointwise) and comparison.operation.is_boolean:
            form = comparison.operation.cpp.replace("T(1) : T(0)", "{2} : {3}")
            return form, (*comparison.operands, bound, value)
    terms = operands_of(node, "add") or operands_of(node, "sub")
    if quick and terms and all(operands_of(nodes[term], "mul") for term in terms):
        # Left to choose, a compiler may fuse one product at a tile's border, and the other inside.
        return node.operation.cpp.replace("{1}", "opaque_value({1})"), terms
    if quick and (operands := operands_of(node, "div")):
        a, b = operands
        root = operands_of(nodes[b], "sqrt")
        if nodes[a] == Constant(1.0):
            return ("inverse_root({0})", root) if root else ("inverse({0})", (b,))
        if root:
            return "over_root({0}, {1})", (a, *root)
    if quick and (operands := operands_of(node, "mul")):
        for inverse, other in (operands, operands[::-1]):
            one, b = operands_of(nodes[inverse], "div") or (inverse, inverse)
            if one != inverse and nodes[one] == Constant(1.0) and _uses(nodes, inverse) == 1:
                root = operands_of(nodes[b], "sqrt")
                return (
                    ("over_root({0}, {1})", (other, *root))
                    if root
                    else ("over({0}, {1})", (other, b))
                )
    return node.operation.cpp, node.operands
