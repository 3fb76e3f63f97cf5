"""Running a program with torch's own operations, which can be differentiated again."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.kernel import Kernel, Units
from torchpde._graph.node import ChannelMean, Constant, Extend, Input, Pointwise, Tap, Uniform
from torchpde._graph.program import Program
from torchpde._numerics.stencils import shifted


class ReplayKernel(Kernel):
    """The plainest kernel, for any device: it evaluates the nodes one by one."""

    def __init__(self, program: Program):
        super().__init__(program)
        self.nodes = [(p, program.nodes[p]) for p in program.live if p not in program.sums]
        self.outputs = tuple(program.outputs[i] for i in program.evolving)

    def replay(self, images: Sequence[Tensor], row: Tensor) -> list[Tensor]:
        """One step, with one row of the table of uniforms."""
        like = images[0]
        values: dict[int, Any] = {}
        for position, node in self.nodes:
            if isinstance(node, Input):
                value: Any = images[node.index]
            elif isinstance(node, Uniform):
                value = row[(..., node.column, *[None] * (like.ndim - 2))]
            elif isinstance(node, Constant):
                value = like.new_full((), node.value)
            elif isinstance(node, Extend):
                value = values[node.source].expand_as(like), node.border
            elif isinstance(node, ChannelMean):
                value = values[node.source].expand_as(like).mean(1, keepdim=True), None
            elif isinstance(node, Tap):
                value, border = values[node.source]
                if border is not None:
                    (value,) = shifted(value, [node.offset], border)
            elif isinstance(node, Pointwise):
                value = node.operation.in_torch(*[values[operand] for operand in node.operands])
            values[position] = value
        return [values[output].expand_as(like).contiguous() for output in self.outputs]

    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        results: list[Tensor] = []
        for step in steps:
            if results:
                images = self.program.next_inputs(images, results)
            results = self.replay(images, table[step % len(table)])
        return results

    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        """By autograd, so that it is a check on the adjoint too."""
        evolving = self.program.evolving
        inputs = [tensor.detach().requires_grad_() for tensor in (table, *images)]
        with torch.enable_grad():
            results = self.advance(inputs[1:], inputs[0], steps)
        given = [cotangents[i] for i in evolving]
        by_table, *by_image = vector_jacobian(results, inputs, given, create_graph=False)
        gradients = {}
        for i, share in enumerate(by_image):
            if i in wanted and share is not None:
                so_far = None if i in evolving else cotangents[i]
                gradients[i] = share if so_far is None else so_far + share
        by_table = torch.zeros_like(table) if by_table is None else by_table
        return gradients, by_table[steps.start % len(table) :][: len(steps)]


def vector_jacobian(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
    create_graph: bool,
) -> list[Tensor | None]:
    """`torch.autograd.grad`, where outputs and inputs need not all be part of the graph."""
    pairs = [
        (y, g)
        for y, g in zip(outputs, cotangents, strict=True)
        if y.requires_grad and g is not None
    ]
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    found = iter(
        torch.autograd.grad(
            [output for output, _ in pairs],
            wanted,
            [cotangent for _, cotangent in pairs],
            create_graph=create_graph,
            allow_unused=True,
        )
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
