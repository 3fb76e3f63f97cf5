"""Quicker spellings, and when a float32 kernel may round otherwise than torch for their sake."""

from collections.abc import Sequence

from torchpde._graph.node import Constant, Input, Node, Pointwise
from torchpde._graph.operations import OPERATIONS
from torchpde._graph.program import Program


def _operands_of(node: Node, name: str) -> tuple[int, ...]:
    """Those of `node`, if it is the operation of that name."""
    is_it = isinstance(node, Pointwise) and node.operation is OPERATIONS[name]
    return node.operands if is_it else ()


def _uses(nodes: Sequence[Node], position: int) -> int:
    return sum(node.operands.count(position) for node in nodes)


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
        if not all(is_given[operand] for operand in _operands_of(node, "sign")):
            return True
        for operand in node.operands:
            test = nodes[operand]
            if isinstance(test, Pointwise) and test.operation.is_boolean:
                is_clamp = set(_operands_of(node, "where")[1:]) == set(test.operands)
                if not is_clamp and not all(is_given[side] for side in test.operands):
                    return True
    return False


def _of_squared_sine(nodes: Sequence[Node], node: Node) -> tuple[int, ...]:
    """The c and z of sin²(c·√z), if `node` is that, and nothing else needs the sine."""
    sines = _operands_of(node, "mul")
    if len(set(sines)) == 1 and (angle := _operands_of(nodes[sines[0]], "sin")):
        factors = _operands_of(nodes[angle[0]], "mul")
        if (
            factors
            and _uses(nodes, sines[0]) == 2
            and (z := _operands_of(nodes[factors[1]], "sqrt"))
        ):
            return factors[0], *z
    return ()


def spelling(nodes: Sequence[Node], node: Pointwise, quick: bool) -> tuple[str, tuple[int, ...]]:
    """The C++ of a node, and what fills its gaps. If `quick`, the last two bits may differ."""
    if operands := _operands_of(node, "where"):
        test, bound, value = operands
        compared = _operands_of(nodes[test], "lt") or _operands_of(nodes[test], "le")
        if compared in ((value, bound), (bound, value)):
            return f"{'at_least' if compared[0] == value else 'at_most'}({{0}}, {{1}})", (
                value,
                bound,
            )
        if isinstance(comparison := nodes[test], Pointwise) and comparison.operation.is_boolean:
            form = comparison.operation.cpp.replace("T(1) : T(0)", "{2} : {3}")
            return form, (*comparison.operands, bound, value)
    if quick and (operands := _operands_of(node, "div")):
        a, b = operands
        root = _operands_of(nodes[b], "sqrt")
        if nodes[a] == Constant(1.0):
            return ("inverse_root({0})", root) if root else ("inverse({0})", (b,))
        if root:
            return "over_root({0}, {1})", (a, *root)
    if quick and (operands := _of_squared_sine(nodes, node)):
        return "squared_sine_of_root_({0}, {1})", operands
    if quick and (operands := _operands_of(node, "mul")):
        for inverse, other in (operands, operands[::-1]):
            one, b = _operands_of(nodes[inverse], "div") or (inverse, inverse)
            if one != inverse and nodes[one] == Constant(1.0) and _uses(nodes, inverse) == 1:
                root = _operands_of(nodes[b], "sqrt")
                return (
                    ("over_root({0}, {1})", (other, *root))
                    if root
                    else ("over({0}, {1})", (other, b))
                )
    return node.operation.cpp, node.operands
