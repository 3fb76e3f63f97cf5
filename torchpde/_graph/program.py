"""A finished graph, and what follows from its shape."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchpde._graph.node import ChannelMean, Constant, Extend, Node, Pointwise, Sum, Tap, Uniform


@dataclass(frozen=True, eq=False)
class Program:
    """A map from images to images. When it is repeated, output i becomes input i.

    It holds no values, and equal programs are one object, so whatever is derived from it is cached.
    """

    nodes: tuple[Node, ...]
    inputs: int
    outputs: tuple[int, ...]
    dims: int

    @cached_property
    def live(self) -> list[int]:
        """The nodes that the outputs and the sums depend on."""
        return self.upstream([*self.outputs, *self.sums])

    @cached_property
    def sums(self) -> list[int]:
        return [position for position, node in enumerate(self.nodes) if isinstance(node, Sum)]

    @cached_property
    def scalars(self) -> set[int]:
        """The nodes that are the same at all pixels: numbers, and formulas of them."""
        found: set[int] = set()
        for position, node in enumerate(self.nodes):
            is_formula = isinstance(node, Pointwise) and found.issuperset(node.operands)
            if is_formula or isinstance(node, Uniform | Constant):
                found.add(position)
        return found

    @cached_property
    def learned(self) -> set[int]:
        """The columns of the uniforms that a gradient reaches."""
        reached = self.upstream(
            self.outputs,
            lambda node: not isinstance(node, Pointwise) or node.operation.derivative is not None,
        )
        nodes = (self.nodes[position] for position in reached)
        return {n.column for n in nodes if isinstance(n, Uniform) and n.needs_gradient}

    def upstream(
        self, roots: Iterable[int], passes: Callable[[Node], bool] = lambda node: True
    ) -> list[int]:
        """The nodes that `roots` depend on, by way of those that it `passes`."""
        needed = set(roots)
        for position in reversed(range(len(self.nodes))):
            if position in needed and passes(self.nodes[position]):
                needed.update(self.nodes[position].operands)
        return sorted(needed)

    @cached_property
    def evolving(self) -> list[int]:
        """The outputs that are more than their own input. Input i is node i."""
        return [i for i, node in enumerate(self.outputs) if node != i or i >= self.inputs]

    def next_inputs(self, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> list[Tensor]:
        """The inputs of the next step, given the `evolving` outputs of this one."""
        replaced = dict(zip(self.evolving, results, strict=True))
        return [replaced.get(i, image) for i, image in enumerate(inputs)]

    def all_outputs(self, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> list[Tensor]:
        """The outputs, given the inputs and those that are `evolving`."""
        evolved = dict(zip(self.evolving, results, strict=True))
        return [evolved[i] if i in evolved else inputs[i] for i in range(len(self.outputs))]

    @cached_property
    def mixes_channels(self) -> bool:
        return any(isinstance(node, ChannelMean) for node in self.nodes)

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """How far, along each axis, a pixel or a border affects the outputs."""
        return tuple(max(self._reach(axis, 1), self._reach(axis, -1)) for axis in range(self.dims))

    def _reach(self, axis: int, side: int) -> int:
        reach: dict[int, int] = {}
        for position in self.live:
            node = self.nodes[position]
            reach[position] = max((reach[operand] for operand in node.operands), default=0)
            if isinstance(node, Tap) and isinstance(extended := self.nodes[node.source], Extend):
                # The last face is closed: right at the image's border, wrong at a tile's.
                closed = side > 0 and extended.border.closed_axis == axis
                reach[position] = max(max(reach[position], closed) + side * node.offset[axis], 0)
        return max(reach[output] for output in self.outputs)
