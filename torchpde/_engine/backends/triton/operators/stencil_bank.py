"""A bank of stencils K and its transpose, as matrix products.

`mirror` lays an image out by cells, so that a cell's *patch*, the pixels under its stencils, is
quick to load. K is then a product of patches and taps. Kᵀ is the product of a flux and the taps,
which gives each cell's *shares* for the pixels of its patch, and `fold` adds those up.
"""

import math

import torch
import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.triton.operators import blocks
from torchpde._engine.backends.triton.operators.launching import Cells, inlined, kernel

TAPS = tl.constexpr(32)
"""Of one product."""
_COLUMNS = tl.constexpr(16)
"""Of the cells that a program folds."""


def tap_matrix(taps: Tensor) -> Tensor:
    """A row for each stencil. Its columns go by channel, by cell, and by pixel."""
    by_cell = taps.reshape(*taps.shape[:2], *[taps.shape[-1] // 2, 2] * (taps.ndim - 2))
    order = *range(2, by_cell.ndim, 2), *range(3, by_cell.ndim, 2)
    return by_cell.permute(0, 1, *order).contiguous()


def from_tap_matrix(matrix: Tensor, like: Tensor) -> Tensor:
    dims = like.ndim - 2
    by_cell = matrix.view(*like.shape[:2], *[like.shape[-1] // 2] * dims, *[2] * dims)
    order = (2 + axis + dims * within for axis in range(dims) for within in (0, 1))
    return by_cell.permute(0, 1, *order).reshape(like.shape)


def _pixel_sides(image: Tensor) -> tuple[int, ...]:
    return (1,) * (5 - image.ndim) + image.shape[2:]


def mirror(cells: Cells, image: Tensor) -> Tensor:
    S = cells.sizes
    mirrored = image.new_empty(
        *image.shape[:2], *(side + S.side - 1 for side in cells.shape[1:]), S.phases
    )
    values = math.prod(mirrored.shape[2:])
    grid = (len(image) * S.channels * -(-values // (cells.block(_mirror).cells * S.phases)),)
    cells.launch(
        _mirror,
        image.contiguous(),
        mirrored,
        *_pixel_sides(image),
        values,
        grid=grid,
        sizes=S.of_images,
    )
    return mirrored


@inlined
def _mirrored_pixel(
    cell: tl.tensor, phase: tl.tensor, size: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    index = 2 * cell + phase % 2 - (S.side - 1)
    index = tl.maximum(index, -1 - index) % (2 * size)
    return tl.minimum(index, 2 * size - 1 - index)


@kernel
def _mirror(
    image: tl.tensor, mirrored: tl.tensor,
    slices: tl.int32, rows: tl.int32, columns: tl.int32, values: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    tiles = (values // S.phases - 1) // BLOCK + 1
    plane = (tl.program_id(0) // tiles).to(tl.int64)
    cell = tl.program_id(0) % tiles * BLOCK + tl.arange(0, BLOCK)
    phase, line = tl.arange(0, S.phases)[None, :], cell[:, None] // (width + S.side - 1)
    pixel = _mirrored_pixel(line % (height + S.side - 1), phase // 2, rows, S)
    if S.dims == 3:
        pixel += rows * _mirrored_pixel(line // (height + S.side - 1), phase // 4, slices, S)
    pixel = pixel * columns + _mirrored_pixel(
        cell[:, None] % (width + S.side - 1), phase, columns, S
    )
    found = tl.load(image + plane * (slices * rows * columns) + pixel)
    index = cell[:, None] * S.phases + phase
    tl.store(mirrored + plane * values + index, found, index < values)


@inlined
def patches(
    mirrored: tl.tensor, place: tl.tuple, sides: tl.tuple, tap: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    """The pixels under some of the taps."""
    image, z, y, x = place
    depth, height, width = sides
    height, width = height + S.side - 1, width + S.side - 1
    line = tap // (S.side * S.phases)
    far = line // S.side
    if S.dims == 3:
        depth += S.side - 1
        far = far // S.side * depth + far % S.side
    corner = ((image.to(tl.int64) * (S.channels * depth) + z) * height + y) * width + x
    offset = (far * height + line % S.side) * width * S.phases + tap % (S.side * S.phases)
    pointers = (mirrored + corner * S.phases)[:, None] + offset[None, :]
    return tl.load(pointers, tap[None, :] < S.taps, 0)


@inlined
def responses(
    mirrored: tl.tensor, taps: tl.tensor, place: tl.tuple, sides: tl.tuple,
    STENCILS: tl.constexpr, PRECISION: tl.constexpr, S: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """K u."""
    stencil = blocks.planes(STENCILS)
    found = blocks.zeros(place[0], stencil)
    for first in range(0, S.taps, TAPS):
        tap = first + tl.arange(0, TAPS)
        weights = blocks.matrix(taps, stencil, STENCILS, tap, S.taps, S.taps)
        pixels = patches(mirrored, place, sides, tap, S)
        found = blocks.add_product(found, pixels, tl.trans(weights), PRECISION)
    return found


def empty_shares(cells: Cells) -> Tensor:
    S = cells.sizes
    shape = S.taps // S.phases, cells.count, S.phases
    return torch.empty(shape, dtype=torch.float32, device=cells.device)


@inlined
def store_shares(
    shares: tl.tensor, flux: tl.tensor, factor: tl.tensor, taps: tl.tensor,
    cell: tl.tensor, exists: tl.tensor, count: tl.tensor,
    STENCILS: tl.constexpr, PRECISION: tl.constexpr, S: tl.constexpr,
) -> None:  # fmt: skip
    """Those of ``factor · flux``, where the factor is one for each cell."""
    for first in range(0, S.taps, TAPS):
        tap = first + tl.arange(0, TAPS)
        weights = blocks.matrix(taps, blocks.planes(STENCILS), STENCILS, tap, S.taps, S.taps)
        found = blocks.add_product(blocks.zeros(cell, tap), flux, weights, PRECISION)
        offset = (tap // S.phases).to(tl.int64) * count * S.phases + tap % S.phases
        pointers = (shares + cell.to(tl.int64) * S.phases)[:, None] + offset[None, :]
        tl.store(pointers, found * factor, exists[:, None] & (tap < S.taps)[None, :])


def transposed(cells: Cells, gradient: Tensor, taps: Tensor, like: Tensor) -> Tensor:
    """Kᵀ of the gradient of its responses."""
    shares = empty_shares(cells)
    cells.launch(_share, gradient, taps, shares, STENCILS=len(taps))
    return fold(cells, shares, like)


@kernel
def _share(
    gradient: tl.tensor, taps: tl.tensor, shares: tl.tensor,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr, STENCILS: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    flux = blocks.load(gradient, cell, blocks.planes(STENCILS), STENCILS)
    store_shares(shares, flux, 1.0, taps, cell, exists, count, STENCILS, S.precision.gradients, S)


def fold(cells: Cells, shares: Tensor, like: Tensor) -> Tensor:
    """Each pixel gathers its shares, and those of its mirror images."""
    image, (depth, height, width) = like.new_empty(like.shape), cells.sides
    rows = cells.block(_fold).cells // _COLUMNS.value
    tiles = depth * -(-height // rows) * -(-width // _COLUMNS.value)
    grid = (math.prod(like.shape[:2]) * tiles,)
    cells.launch(_fold, shares, image, *_pixel_sides(like), grid=grid, sizes=cells.sizes.of_images)
    return image


@inlined
def _reflections(
    first: tl.tensor, CELLS: tl.constexpr, size: tl.tensor, S: tl.constexpr
) -> tl.tuple:
    """The range of the mirror images that stencils see of so many cells. 0 is the image itself."""
    most = (S.side + size - 1) // size
    at_start, at_end = 2 * first < S.side, 2 * (first + CELLS) > size - S.side
    is_narrow = size < S.side
    return tl.where(at_start | is_narrow, -most, 0), tl.where(at_end | is_narrow, most, 0) + 1


@inlined
def _reflected(
    pixel: tl.tensor, reflection: tl.tensor, size: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    """Where a pixel's mirror image is in the mirrored axis. It may lie beyond that."""
    return reflection * size + tl.where(reflection % 2 == 0, pixel, size - 1 - pixel) + S.side - 1


@inlined
def _shares_of(
    shares: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, count: tl.tensor, sides: tl.tuple,
    S: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The sum of all cells' shares for a pixel of the mirrored image."""
    depth, height, width = sides
    own = (((z >> 1) * height + (y >> 1)) * width + (x >> 1)) * S.phases
    pointers = shares + (own + (z & 1) * 4 + (y & 1) * 2 + (x & 1))
    found = tl.full(pointers.shape, 0, tl.float32)
    for line in tl.static_range(tl.constexpr(S.side ** (S.dims - 1))):
        dz, dy = line // S.side, line % S.side
        in_line = (z >= 2 * dz) & (z < 2 * (depth + dz)) & (y >= 2 * dy) & (y < 2 * (height + dy))
        for dx in tl.static_range(tl.constexpr(S.side)):
            cell = count.to(tl.int64) * (line * S.side + dx) - ((dz * height + dy) * width + dx)
            exists = in_line & (x >= 2 * dx) & (x < 2 * (width + dx))
            found += tl.load(pointers + cell * S.phases, exists, 0)
    return found


@kernel
def _fold(
    shares: tl.tensor, image: tl.tensor, slices: tl.int32, rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    ROWS: tl.constexpr = BLOCK // _COLUMNS
    down, across = (height - 1) // ROWS + 1, (width - 1) // _COLUMNS + 1
    tile = tl.program_id(0)
    left, top = tile % across * _COLUMNS, tile // across % down * ROWS
    front, plane = tile // (across * down) % depth, (tile // (across * down * depth)).to(tl.int64)
    lane = tl.arange(0, BLOCK * S.phases)
    cell, phase = lane // S.phases, lane % S.phases
    x = 2 * (left + cell % _COLUMNS) + phase % 2
    y = 2 * (top + cell // _COLUMNS) + phase // 2 % 2
    z = 2 * front + phase // 4
    first_cell = plane // S.channels * (depth * height * width)
    shares += (plane % S.channels * count * S.side**S.dims + first_cell) * S.phases

    z_first, z_stop = 0, 1
    if S.dims == 3:
        z_first, z_stop = _reflections(front, 1, slices, S)
    y_first, y_stop = _reflections(top, ROWS, rows, S)
    x_first, x_stop = _reflections(left, _COLUMNS, columns, S)
    found = tl.full(lane.shape, 0, tl.float32)
    for in_z in range(z_first, z_stop):
        at_z = _reflected(z, in_z, slices, S) if S.dims == 3 else z
        for in_y in range(y_first, y_stop):
            for in_x in range(x_first, x_stop):
                at_y, at_x = _reflected(y, in_y, rows, S), _reflected(x, in_x, columns, S)
                found += _shares_of(shares, at_z, at_y, at_x, count, (depth, height, width), S)
    pixel = plane * (slices * rows * columns) + ((z * rows + y) * columns + x)
    tl.store(image + pixel, found, (z < slices) & (y < rows) & (x < columns))
