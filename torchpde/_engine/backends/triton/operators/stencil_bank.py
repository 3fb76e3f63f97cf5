"""A bank of stencils K and its transpose, as matrix products.

`mirror` lays an image out by cells, so that a cell's *patch*, the pixels under its stencils, is
quick to load. K is then a product of patches and taps. Kᵀ is the product of a flux and the taps,
which gives each cell's *shares* for the pixels of its patch, and `fold` adds those up.
"""

import math
from dataclasses import replace

import torch
import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.triton.operators import blocks
from torchpde._engine.backends.triton.operators.launching import (
    THREE_HALF,
    Cells,
    Inlined,
    Kernel,
)

# Pixels are split into halves in this unit. Beyond its range, a float32 rounds away the noise.
_SPLIT_UNIT = tl.constexpr(4096.0)
_TAPS = tl.constexpr(32)
"""Of one product."""
_COLUMNS = tl.constexpr(16)
"""Of the cells that a program folds."""


def tap_matrix(cells: Cells, taps: Tensor) -> Tensor:
    """A row for each stencil, with columns by channel, cell and pixel. Low parts may follow."""
    is_split = cells.sizes.precision.stencils == THREE_HALF.value
    dtype = torch.float16 if is_split else torch.float32
    matrix = taps.new_empty(1 + is_split, len(taps), cells.sizes.taps, dtype=dtype)
    sizes = replace(cells.sizes.of_images, precision=cells.sizes.precision)
    grid = (-(-len(taps) // cells.block(_arrange).cells),)
    cells.launch(_arrange, taps.contiguous(), matrix, len(taps), grid=grid, sizes=sizes)
    return matrix


@Kernel
def _arrange(
    taps: tl.tensor, matrix: tl.tensor, stencils: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    column = blocks.planes(S.taps)
    cell, phase = column // S.phases, column % S.phases
    tap = cell // S.side**S.dims
    if S.dims == 3:
        tap = (tap * S.side + cell // S.side**2 % S.side) * 2 + phase // 4
    tap = (tap * S.side + cell // S.side % S.side) * 2 + phase // 2 % 2
    tap = (tap * S.side + cell % S.side) * 2 + phase % 2
    stencil, exists = blocks.block_of_cells(tl.program_id(0), stencils, BLOCK)
    value = blocks.load(taps, stencil, tap, S.taps)
    blocks.store(matrix, stencil, exists, column, S.taps, value)
    if S.precision.stencils == THREE_HALF:
        low = value - value.to(tl.float16)
        blocks.store(matrix, stencils + stencil, exists, column, S.taps, low)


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


@Inlined
def _mirrored_pixel(
    cell: tl.tensor, phase: tl.tensor, size: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    index = 2 * cell + phase % 2 - (S.side - 1)
    index = tl.maximum(index, -1 - index) % (2 * size)
    return tl.minimum(index, 2 * size - 1 - index)


@Kernel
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


@Inlined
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


@Inlined
def responses(
    mirrored: tl.tensor, taps: tl.tensor, place: tl.tuple, sides: tl.tuple,
    STENCILS: tl.constexpr, PRECISION: tl.constexpr, S: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """K u."""
    stencil = blocks.planes(STENCILS)
    found = blocks.zeros(place[0], stencil)
    for first in range(0, S.taps, _TAPS):
        tap = first + tl.arange(0, _TAPS)
        weights = tl.trans(blocks.matrix(taps, stencil, STENCILS, tap, S.taps, S.taps))
        pixels = patches(mirrored, place, sides, tap, S)
        if PRECISION == THREE_HALF:
            low = blocks.matrix(taps + STENCILS * S.taps, stencil, STENCILS, tap, S.taps, S.taps)
            pixels = blocks.bounded(pixels * (1 / _SPLIT_UNIT), S)
            high = pixels.to(tl.float16)
            found = tl.dot((pixels - high).to(tl.float16), weights, found)
            found = tl.dot(high, weights, tl.dot(high, tl.trans(low), found))
        else:
            found = blocks.add_product(found, pixels, weights, PRECISION)
    return found * _SPLIT_UNIT if PRECISION == THREE_HALF else found


def empty_shares(cells: Cells, dtype: torch.dtype = torch.float32) -> Tensor:
    S = cells.sizes
    return torch.empty(S.taps // S.phases, cells.count, S.phases, dtype=dtype, device=cells.device)


@Inlined
def store_shares(
    shares: tl.tensor, chunks: tl.tuple, factor: tl.tensor, taps: tl.tensor,
    cell: tl.tensor, exists: tl.tensor, count: tl.tensor,
    STENCILS: tl.constexpr, PRECISION: tl.constexpr, S: tl.constexpr,
) -> None:  # fmt: skip
    """Those of a flux, given in `chunks` of its stencils, times a `factor` for each cell."""
    WIDTH: tl.constexpr = chunks[0].shape[1]
    for first in range(0, S.taps, _TAPS):
        tap = first + tl.arange(0, _TAPS)
        found = blocks.zeros(cell, tap)
        for n in tl.static_range(len(chunks)):
            stencil = tl.arange(0, WIDTH) + n * WIDTH
            weights = blocks.matrix(taps, stencil, STENCILS, tap, S.taps, S.taps)
            found = blocks.add_product(found, chunks[n], weights, PRECISION)
        found *= factor
        if shares.dtype.element_ty == tl.float16:
            found = blocks.bounded(found * (1 / blocks.GREY_LEVELS), S)
        offset = (tap // S.phases).to(tl.int64) * count * S.phases + tap % S.phases
        pointers = (shares + cell.to(tl.int64) * S.phases)[:, None] + offset[None, :]
        tl.store(pointers, found, exists[:, None] & (tap < S.taps)[None, :])


def transposed(cells: Cells, gradient: Tensor, taps: Tensor, like: Tensor) -> Tensor:
    """Kᵀ of the gradient of its responses."""
    shares = empty_shares(cells)
    cells.launch(_share, gradient, taps, shares, STENCILS=gradient.shape[-1])
    return fold(cells, shares, like)


@Kernel
def _share(
    gradient: tl.tensor, taps: tl.tensor, shares: tl.tensor,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr, STENCILS: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    flux = blocks.load(gradient, cell, blocks.planes(STENCILS), STENCILS)
    store_shares(
        shares, (flux,), 1.0, taps, cell, exists, count, STENCILS, S.precision.gradients, S
    )


def fold(cells: Cells, shares: Tensor, like: Tensor) -> Tensor:
    """Each pixel gathers its shares, and those of its mirror images."""
    image, (depth, height, width) = like.new_empty(like.shape), cells.sides
    unit = blocks.GREY_LEVELS.value if shares.dtype == torch.float16 else 1.0
    rows = cells.block(_fold).cells // _COLUMNS.value
    tiles = depth * -(-height // rows) * -(-width // _COLUMNS.value)
    grid = (math.prod(like.shape[:2]) * tiles,)
    cells.launch(
        _fold, shares, image, *_pixel_sides(like), grid=grid, sizes=cells.sizes.of_images, UNIT=unit
    )
    return image


@Inlined
def _reflections(
    first: tl.tensor, CELLS: tl.constexpr, size: tl.tensor, S: tl.constexpr
) -> tl.tuple:
    """The range of the mirror images that stencils see of so many cells. 0 is the image itself."""
    most = (S.side + size - 1) // size
    at_start, at_end = 2 * first < S.side, 2 * (first + CELLS) > size - S.side
    is_narrow = size < S.side
    return tl.where(at_start | is_narrow, -most, 0), tl.where(at_end | is_narrow, most, 0) + 1


@Inlined
def _reflected(
    pixel: tl.tensor, reflection: tl.tensor, size: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    """Where a pixel's mirror image is in the mirrored axis. It may lie beyond that."""
    return reflection * size + tl.where(reflection % 2 == 0, pixel, size - 1 - pixel) + S.side - 1


@Inlined
def _shares_of(
    shares: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, count: tl.tensor, sides: tl.tuple,
    S: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The sum of all cells' shares for a pixel of the mirrored image."""
    depth, height, width = sides
    own = (((z >> 1) * height + (y >> 1)) * width + (x >> 1)) * S.phases
    pointers = shares + (own + (z & 1) * 4 + (y & 1) * 2 + (x & 1))
    found = tl.full(pointers.shape, 0, tl.float32)
    in_x = ()
    next_tap = (count.to(tl.int64) - 1) * S.phases
    for dx in tl.static_range(tl.constexpr(S.side)):
        in_x = in_x + ((x >= 2 * dx) & (x < 2 * (width + dx)),)  # type: ignore  # noqa: RUF005
    for dz in tl.static_range(tl.constexpr(S.side ** (S.dims - 2))):
        in_z = (z >= 2 * dz) & (z < 2 * (depth + dz))
        for dy in tl.static_range(tl.constexpr(S.side)):
            in_line = in_z & (y >= 2 * dy) & (y < 2 * (height + dy))
            first = count.to(tl.int64) * ((dz * S.side + dy) * S.side) - (dz * height + dy) * width
            tap = pointers + first * S.phases
            for dx in tl.static_range(tl.constexpr(S.side)):
                found += tl.load(tap, in_line & in_x[dx], 0)
                tap += next_tap
    return found


@Kernel
def _fold(
    shares: tl.tensor, image: tl.tensor, slices: tl.int32, rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr, UNIT: tl.constexpr,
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
    tl.store(image + pixel, found * UNIT, (z < slices) & (y < rows) & (x < columns))
