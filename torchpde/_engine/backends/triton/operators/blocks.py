"""What a program does with a block of cells: find it, load and store it, and multiply it."""

import triton
import triton.language as tl
from triton.language.extra import libdevice

from torchpde._engine.backends.triton.operators.launching import (
    HALF,
    MANY_SPECTRA,
    ONE_SPECTRUM,
    TF32,
    Inlined,
)

_LARGEST_HALF = tl.constexpr(65504.0)
GREY_LEVELS = tl.constexpr(64.0)
"""The unit of what is stored in half precision, which then holds millions of them."""


@triton.constexpr_function
def padded(count: int) -> int:
    """A block's sides are powers of 2, and a product's at least 16."""
    return max(16, 1 << (count - 1).bit_length())


@triton.constexpr_function
def chunk(count: int) -> int:
    """How many planes to take at a time, so that few are padding and they need few registers."""
    return 16 if count % 32 else 32


@Inlined
def planes(COUNT: tl.constexpr) -> tl.tensor:
    return tl.arange(0, padded(COUNT))


@Inlined
def zeros(rows: tl.tensor, columns: tl.tensor) -> tl.tensor:
    return tl.full((rows.shape[0], columns.shape[0]), 0, tl.float32)


@Inlined
def total(values: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """`tl.sum`, which the interpreter can run only if it was on when Triton was imported."""
    return tl.reduce(values, AXIS, tl.standard._sum_combine)


@Inlined
def block_of_cells(block: tl.tensor, count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """Their numbers, and which exist. The others repeat the last, so no load needs a mask."""
    cell = block * BLOCK + tl.arange(0, BLOCK)
    return tl.minimum(cell, count - 1), cell < count


@Inlined
def place_of(cell: tl.tensor, sides: tl.tuple, S: tl.constexpr) -> tl.tuple:
    """The image, z, y and x."""
    depth, height, width = sides
    line = cell // width
    image = line // height
    z = tl.full(cell.shape, 0, tl.int32)
    if S.dims == 3:
        image, z = image // depth, image % depth
    return image, z, line % height, cell % width


@Inlined
def load(field: tl.tensor, cell: tl.tensor, plane: tl.tensor, PLANES: tl.constexpr) -> tl.tensor:
    """Planes beyond the last are zero."""
    pointers = (field + cell.to(tl.int64) * PLANES)[:, None] + plane[None, :]
    return tl.load(pointers, plane[None, :] < PLANES, 0)


@Inlined
def load_where(
    field: tl.tensor, cell: tl.tensor, exists: tl.tensor, plane: tl.tensor, PLANES: tl.constexpr
) -> tl.tensor:
    pointers = (field + cell.to(tl.int64) * PLANES)[:, None] + plane[None, :]
    return tl.load(pointers, exists[:, None] & (plane[None, :] < PLANES), 0)


@Inlined
def store(
    field: tl.tensor, cell: tl.tensor, exists: tl.tensor, plane: tl.tensor, PLANES: tl.constexpr,
    values: tl.tensor,
) -> None:  # fmt: skip
    pointers = (field + cell.to(tl.int64) * PLANES)[:, None] + plane[None, :]
    tl.store(pointers, values, exists[:, None] & (plane[None, :] < PLANES))


@Inlined
def matrix(
    weights: tl.tensor, row: tl.tensor, ROWS: tl.constexpr, column: tl.tensor,
    COLUMNS: tl.constexpr, STRIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Entries beyond the last row or column are zero."""
    exists = (row < ROWS)[:, None] & (column < COLUMNS)[None, :]
    return tl.load(weights + row[:, None] * STRIDE + column[None, :], exists, 0)


@Inlined
def vector(weights: tl.tensor, plane: tl.tensor, PLANES: tl.constexpr) -> tl.tensor:
    """A value for each plane, as a row."""
    return tl.load(weights + plane, plane < PLANES, 0)[None, :]


@triton.constexpr_function
def _name(precision: int) -> str:
    return ("ieee", "tf32x3", "tf32")[precision]


@Inlined
def add_product(to: tl.tensor, a: tl.tensor, b: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    if PRECISION == HALF:
        to = tl.dot(a.to(tl.float16), b.to(tl.float16), to)
    else:
        to = tl.dot(a.to(tl.float32), b.to(tl.float32), to, input_precision=_name(PRECISION))
    return to


@Inlined
def bounded(values: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """So that a factor of an edge field's product does not overflow."""
    if S.precision.is_rounded:
        values = tl.minimum(tl.maximum(values, -_LARGEST_HALF), _LARGEST_HALF)
    return values


@Inlined
def as_factor(values: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """A gradient as a product will take it, for a sum that has to cancel against that product."""
    if S.precision.gradients == TF32:
        bits = values.to(tl.int32, bitcast=True)
        values = ((bits + 0x1000) & -0x2000).to(tl.float32, bitcast=True)
    return values


@Inlined
def rectified(edges: tl.tensor, S: tl.constexpr) -> tl.tensor:
    edges = tl.maximum(edges, 0)
    if S.precision.is_rounded:
        edges = tl.minimum(edges, _LARGEST_HALF)
    return edges


@Inlined
def log(values: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """NVIDIA's quick one is still far finer than TF32."""
    return libdevice.fast_logf(values) if S.precision.gradients == TF32 else tl.log(values)


@Inlined
def sigmoid(values: tl.tensor) -> tl.tensor:
    return 1 / (1 + tl.exp(-values))


@Inlined
def deviations(variance: tl.tensor, run: tl.tensor, count: tl.tensor, cell: tl.tensor) -> tl.tensor:
    """σ of each cell, as a column."""
    return tl.sqrt(tl.load(variance + cell // run % count))[:, None]


@Inlined
def by_stencil(
    values: tl.tensor, relative: tl.tensor, cell: tl.tensor, sides: tl.tuple, stencil: tl.tensor,
    STENCILS: tl.constexpr, S: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The values, times the root of each stencil's relative variance."""
    if S.noise == ONE_SPECTRUM:
        values = values * tl.sqrt(tl.load(relative + stencil, stencil < STENCILS, 1))[None, :]
    if S.noise == MANY_SPECTRA:
        depth, height, width = sides
        rows = relative + (cell // (depth * height * width)).to(tl.int64) * STENCILS
        found = tl.load(rows[:, None] + stencil[None, :], stencil[None, :] < STENCILS, 1)
        values = values * tl.sqrt(found)
    return values


@Inlined
def neighbour(
    cell: tl.tensor, place: tl.tuple, sides: tl.tuple, n: tl.tensor, distance: tl.tensor,
    S: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The cell at tap n of a stencil of 3 a side, and whether it is in the image."""
    _, z, y, x = place
    depth, height, width = sides
    dy, dx = (n // 3 % 3 - 1) * distance, (n % 3 - 1) * distance
    exists = (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width)
    if S.dims == 3:
        dz = (n // 9 - 1) * distance
        exists &= (z + dz >= 0) & (z + dz < depth)
        dy += dz * height
    return cell + dy * width + dx, exists
