"""The gradient of a layer's weights: the sum over all cells of its output's, times its input.

Each program sums a run of cells into a matrix of its own, so the result is the same on every run.
"""

import torch
import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.triton.operators import blocks, stencil_bank
from torchpde._engine.backends.triton.operators.launching import Cells, Kernel, Sizes

# Enough to fill a large GPU, and the taps of each.
_PROGRAMS, _TAPS = 2048, tl.constexpr(64)


def of_taps(cells: Cells, gradient: Tensor, mirrored: Tensor) -> Tensor:
    """As a `tap_matrix`."""
    taps = cells.sizes.taps
    return _summed(cells, gradient, mirrored, "patches", taps, -(-taps // _TAPS.value))


def of_matrix(cells: Cells, gradient: Tensor, field: Tensor) -> Tensor:
    """Of a layer that reads each cell of a field, rectified."""
    return _summed(cells, gradient, field, "cells", field.shape[-1], 1)


def of_convolution(cells: Cells, gradient: Tensor, active: Tensor, dilation: int) -> Tensor:
    """Of a layer that reads each cell's neighbours in the rectified edge field."""
    S = cells.sizes
    found = _summed(
        cells, gradient, active, "neighbours", 3**S.dims * S.features, 3**S.dims, dilation
    )
    return found.view(S.features, *[3] * S.dims, S.features).movedim(-1, 1)


def of_bias(gradient: Tensor) -> Tensor:
    return gradient.flatten(0, -2).sum(0)


def _summed(
    cells: Cells,
    gradient: Tensor,
    source: Tensor,
    reads: str,
    inputs: int,
    groups: int,
    dilation: int = 1,
) -> Tensor:
    runs, outputs = (
        min(-(-cells.programs(_sum_products) // 4), _PROGRAMS // groups),
        gradient.shape[-1],
    )
    S = cells.sizes
    sizes = Sizes(S.precision, S.dims, S.channels, S.side, S.features)  # Steps share kernels.
    sums = torch.empty(runs, outputs, inputs, dtype=torch.float32, device=cells.device)
    cells.launch(
        _sum_products, gradient, source, sums, dilation, grid=(groups, runs), sizes=sizes,
        READS=reads, OUTPUTS=outputs, INPUTS=inputs,
    )  # fmt: skip
    return sums.sum(0)


@Kernel
def _sum_products(
    gradient: tl.tensor, source: tl.tensor, sums: tl.tensor, dilation: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
    READS: tl.constexpr, OUTPUTS: tl.constexpr, INPUTS: tl.constexpr,
) -> None:  # fmt: skip
    sides = depth, height, width
    group, run = tl.program_id(0), tl.program_id(1)
    if READS == "patches":
        column = group * _TAPS + tl.arange(0, _TAPS)
    elif READS == "neighbours":
        feature = blocks.planes(S.features)
        column = tl.where(feature < S.features, group * S.features + feature, INPUTS)
    else:
        column = blocks.planes(INPUTS)
    output = blocks.planes(OUTPUTS)
    found = blocks.zeros(output, column)
    for block in range(run, (count + BLOCK - 1) // BLOCK, tl.num_programs(1)):
        cell, exists = blocks.block_of_cells(block, count, BLOCK)
        place = blocks.place_of(cell, sides, S)
        if READS == "patches":
            read = stencil_bank.patches(source, place, sides, column, S)
        elif READS == "neighbours":
            near, is_inside = blocks.neighbour(cell, place, sides, group, dilation, S)
            read = blocks.load_where(source, near, is_inside, feature, S.features)
        else:
            read = tl.maximum(blocks.load(source, cell, column, INPUTS), 0)
        by_output = blocks.load_where(gradient, cell, exists, output, OUTPUTS)
        found = blocks.add_product(found, tl.trans(by_output), read, S.precision.gradients)
    blocks.store(sums, run * OUTPUTS + output, output < OUTPUTS, column, INPUTS, found)
