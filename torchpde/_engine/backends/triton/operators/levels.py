"""`restrict_edges` and `prolong_edges`. A program takes a block of the coarse cells.

The backward passes store what the four fine cells in each give to the gradient of the weights.
"""

import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.operator_inputs import planes_last
from torchpde._engine.backends.triton.operators import blocks, weight_gradients
from torchpde._engine.backends.triton.operators.launching import (
    Cells,
    Inlined,
    Kernel,
    Sizes,
    precision_on,
)
from torchpde._numerics.levels import TransferInputs
from torchpde._numerics.operators import Backward


def sizes(x: TransferInputs) -> Sizes:
    return Sizes(
        precision_on(x.fine.device), 2, features=x.fine.shape[1], coarse_features=x.coarse.shape[1]
    )


def restrict_edges(x: TransferInputs) -> Tensor:
    return _launch(_restrict, x, x.weight.movedim(1, -1), x.bias, x.coarse)


def prolong_edges(x: TransferInputs) -> Tensor:
    return _launch(_prolong, x, x.weight, x.bias, x.fine)


def restrict_edges_backward(x: TransferInputs, given: Backward) -> dict[str, Tensor]:
    cells, d_result = Cells(x.coarse, sizes(x)), given.gradients[0].movedim(1, -1).contiguous()
    corners = cells.empty(4 * x.fine.shape[1])
    d_fine = _launch(_restrict_backward, x, x.weight.movedim(1, -1), d_result, x.fine, corners)
    d_weight = weight_gradients.of_matrix(cells, d_result, corners).unflatten(1, (2, 2, -1))
    of_weights = {"weight": d_weight.movedim(-1, 1), "bias": weight_gradients.of_bias(d_result)}
    return {"fine": d_fine, "coarse": given.gradients[0], **of_weights}


def prolong_edges_backward(x: TransferInputs, given: Backward) -> dict[str, Tensor]:
    cells, d_result = Cells(x.coarse, sizes(x)), given.gradients[0]
    corners = cells.empty(4 * x.fine.shape[1])
    d_coarse = _launch(_prolong_backward, x, x.weight, d_result.movedim(1, -1), x.coarse, corners)
    d_weight = weight_gradients.of_matrix(cells, corners, x.coarse.movedim(1, -1).contiguous())
    of_weights = {"weight": d_weight.view_as(x.weight), "bias": weight_gradients.of_bias(corners)}
    return {"fine": d_result, "coarse": d_coarse, **of_weights}


def _launch(
    function: Kernel, x: TransferInputs, weight: Tensor, given: Tensor, like: Tensor,
    *corners: Tensor,
) -> Tensor:  # fmt: skip
    """What is `given` is the bias, or the gradient of the result."""
    result, fields = like.new_empty(like.movedim(1, -1).shape), map(planes_last, (x.fine, x.coarse))
    arguments = *fields, weight.contiguous(), given.contiguous(), result, *corners
    Cells(x.coarse, sizes(x)).launch(function, *arguments, *x.fine.shape[2:])
    return result.movedim(-1, 1)


@Inlined
def _down_matrix(weight: tl.tensor, corner: tl.tensor, S: tl.constexpr) -> tl.tensor:
    feature, plane = blocks.planes(S.features), blocks.planes(S.coarse_features)
    weight += corner * S.features
    return blocks.matrix(weight, plane, S.coarse_features, feature, S.features, 4 * S.features)


@Inlined
def _up_matrix(weight: tl.tensor, corner: tl.tensor, S: tl.constexpr) -> tl.tensor:
    feature, plane = blocks.planes(S.features), blocks.planes(S.coarse_features)
    weight += corner * S.features * S.coarse_features
    return blocks.matrix(weight, feature, S.features, plane, S.coarse_features, S.coarse_features)


@Inlined
def _fine_cell(place: tl.tuple, corner: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tuple:
    """One of the four in each coarse cell, or else the nearest; and whether it exists."""
    image, _, y, x = place
    y, x = 2 * y + corner // 2, 2 * x + corner % 2
    nearest = (image * rows + tl.minimum(y, rows - 1)) * columns + tl.minimum(x, columns - 1)
    return nearest, (y < rows) & (x < columns)


@Kernel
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
        weights = _down_matrix(weight, corner, S)
        e = blocks.add_product(e, active, tl.trans(weights), S.precision.edges)
    blocks.store(result, cell, exists, plane, S.coarse_features, e)


@Kernel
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
        weights = _up_matrix(weight, corner, S)
        e = blocks.add_product(e, active, tl.trans(weights), S.precision.edges)
        blocks.store(result, near, exists & is_inside, feature, S.features, e)


@Kernel
def _restrict_backward(
    fine: tl.tensor, coarse: tl.tensor, weight: tl.tensor, d_result: tl.tensor, d_fine: tl.tensor,
    corners: tl.tensor, rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, (depth, height, width), S)
    feature, plane = blocks.planes(S.features), blocks.planes(S.coarse_features)
    by_result = blocks.load(d_result, cell, plane, S.coarse_features)
    for corner in range(4):
        near, is_inside = _fine_cell(place, corner, rows, columns)
        found = blocks.zeros(cell, feature)
        for other in range(corner, 4):  # At an odd side, it was read for those beyond it too.
            taken = tl.where(
                (_fine_cell(place, other, rows, columns)[0] == near)[:, None], by_result, 0
            )
            found = blocks.add_product(
                found, taken, _down_matrix(weight, other, S), S.precision.gradients
            )
        e = blocks.load(fine, near, feature, S.features)
        blocks.store(corners, 4 * cell + corner, exists, feature, S.features, e)
        blocks.store(
            d_fine, near, exists & is_inside, feature, S.features, tl.where(e > 0, found, 0)
        )


@Kernel
def _prolong_backward(
    fine: tl.tensor, coarse: tl.tensor, weight: tl.tensor, d_result: tl.tensor, d_coarse: tl.tensor,
    corners: tl.tensor, rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, (depth, height, width), S)
    feature, plane = blocks.planes(S.features), blocks.planes(S.coarse_features)
    found = blocks.zeros(cell, plane)
    for corner in range(4):
        near, is_inside = _fine_cell(place, corner, rows, columns)
        by_result = blocks.load_where(d_result, near, is_inside, feature, S.features)
        blocks.store(corners, 4 * cell + corner, exists, feature, S.features, by_result)
        found = blocks.add_product(
            found, by_result, _up_matrix(weight, corner, S), S.precision.gradients
        )
    found = tl.where(blocks.load(coarse, cell, plane, S.coarse_features) > 0, found, 0)
    blocks.store(d_coarse, cell, exists, plane, S.coarse_features, found)
