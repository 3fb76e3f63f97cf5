"""`restrict_edges` and `prolong_edges`. A program takes a block of the coarse cells."""

import triton
import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.operators.library import planes_last
from torchpde._engine.backends.triton.operators import blocks
from torchpde._engine.backends.triton.operators.launching import (
    Cells,
    Sizes,
    inlined,
    kernel,
    precision_on,
)
from torchpde._numerics.levels import TransferInputs


def sizes(x: TransferInputs) -> Sizes:
    return Sizes(
        precision_on(x.fine.device), 2, features=x.fine.shape[1], coarse_features=x.coarse.shape[1]
    )


def restrict_edges(x: TransferInputs) -> Tensor:
    return _transfer(_restrict, x, x.weight.movedim(1, -1), x.coarse)


def prolong_edges(x: TransferInputs) -> Tensor:
    return _transfer(_prolong, x, x.weight, x.fine)


def _transfer(
    function: triton.JITFunction, x: TransferInputs, weight: Tensor, like: Tensor
) -> Tensor:
    result, fields = like.new_empty(like.movedim(1, -1).shape), map(planes_last, (x.fine, x.coarse))
    Cells(x.coarse, sizes(x)).launch(
        function, *fields, weight.contiguous(), x.bias.contiguous(), result, *x.fine.shape[2:]
    )
    return result.movedim(-1, 1)


@inlined
def _fine_cell(place: tl.tuple, corner: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tuple:
    """One of the four in each coarse cell, or else the nearest; and whether it exists."""
    image, _, y, x = place
    y, x = 2 * y + corner // 2, 2 * x + corner % 2
    nearest = (image * rows + tl.minimum(y, rows - 1)) * columns + tl.minimum(x, columns - 1)
    return nearest, (y < rows) & (x < columns)


@kernel
def _restrict(
    fine: tl.tensor, coarse: tl.tensor, weight: tl.tensor, bias: tl.tensor, result: tl.tensor,
    rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, (depth, height, width), S)
    feature, plane = blocks.planes(S.features), blocks.planes(S.coarse_features)
    e = blocks.load(coarse, cell, plane, S.coarse_features)
    e += blocks.vector(bias, plane, S.coarse_features)
    for corner in range(4):
        near, _ = _fine_cell(place, corner, rows, columns)
        active = blocks.rectified(blocks.load(fine, near, feature, S.features), S)
        weights = blocks.matrix(
            weight + corner * S.features,
            plane,
            S.coarse_features,
            feature,
            S.features,
            4 * S.features,
        )
        e = blocks.add_product(e, active, tl.trans(weights), S.precision.edges)
    blocks.store(result, cell, exists, plane, S.coarse_features, e)


@kernel
def _prolong(
    fine: tl.tensor, coarse: tl.tensor, weight: tl.tensor, bias: tl.tensor, result: tl.tensor,
    rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, (depth, height, width), S)
    feature, plane = blocks.planes(S.features), blocks.planes(S.coarse_features)
    active = blocks.rectified(blocks.load(coarse, cell, plane, S.coarse_features), S)
    for corner in range(4):
        near, is_inside = _fine_cell(place, corner, rows, columns)
        e = blocks.load(fine, near, feature, S.features)
        e += blocks.vector(bias + corner * S.features, feature, S.features)
        weights = blocks.matrix(
            weight + corner * S.features * S.coarse_features, feature, S.features, plane,
            S.coarse_features, S.coarse_features,
        )  # fmt: skip
        e = blocks.add_product(e, active, tl.trans(weights), S.precision.edges)
        blocks.store(result, near, exists & is_inside, feature, S.features, e)
