"""Running the programs that were hoisted out of a step. See `_graph/hoisting.py`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchpde._engine.checkpointing import run_kernel
from torchpde._engine.kernel import Kernel
from torchpde._graph.trace import Trace


def guide_images(preludes: Sequence[tuple[Trace, Kernel, Tensor]], guide: Any) -> list[Tensor]:
    """The guide, and the outputs of each prelude, given its kernel and its table."""
    images = [guide]
    for part, kernel, table in preludes:
        first, *others = (images[i] for i in part.guide_images)
        planes = [max(a, b) for a, b in zip(first.shape[:2], table.shape[1:3], strict=True)]
        inputs = [first.expand(*planes, *first.shape[2:]), *others]
        images += _run(kernel, inputs, table, part.means)
    return images


def _run(
    kernel: Kernel, inputs: list[Tensor], table: Tensor, means: Sequence[bool]
) -> list[Tensor]:
    outputs = kernel.program.all_outputs(inputs, run_kernel(kernel, inputs, table, range(1)))
    return [u.mean(1, keepdim=True) if mean else u for u, mean in zip(outputs, means, strict=True)]
