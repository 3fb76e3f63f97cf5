"""`restrict` and `prolong` of images, and their transposes. Each pixel gathers."""

from dataclasses import replace

import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.triton.operators import blocks
from torchpde._engine.backends.triton.operators.launching import (
    Cells,
    Inlined,
    Kernel,
    Precision,
    Sizes,
)
from torchpde._numerics.levels import ProlongInputs, RestrictInputs
from torchpde._numerics.operators import Backward
from torchpde._numerics.stencil_bank import cells

_MEANS_OF_ZEROS, _MEANS, _BILINEAR = map(tl.constexpr, range(3))
_SIZES = Sizes(Precision(), dims=2)


def sizes(x: RestrictInputs | ProlongInputs) -> Sizes:
    """Each kind is a kernel of its own, and so gets its own self-test."""
    return replace(_SIZES, kind=x.repeats if isinstance(x, RestrictInputs) else _BILINEAR.value)


def restrict(x: RestrictInputs) -> Tensor:
    return _resampled(x.image, x.image.shape[2:], x.repeats, to_fine=False)


def prolong(x: ProlongInputs) -> Tensor:
    return _resampled(x.flux, (x.height, x.width), _BILINEAR.value, to_fine=True)


def restrict_backward(x: RestrictInputs, given: Backward) -> dict[str, Tensor]:
    return {"image": _resampled(given.gradients[0], x.image.shape[2:], x.repeats, to_fine=True)}


def prolong_backward(x: ProlongInputs, given: Backward) -> dict[str, Tensor]:
    (gradient,) = given.gradients
    return {"flux": _resampled(gradient, gradient.shape[2:], _BILINEAR.value, to_fine=False)}


def _resampled(source: Tensor, fine: tuple[int, ...], kind: int, to_fine: bool) -> Tensor:
    size = fine if to_fine else tuple(map(cells, fine))
    target = source.new_empty(*source.shape[:2], *size)
    Cells(target.view(-1, 1, *size), _SIZES).launch(
        _resample, source.contiguous(), target, *fine, KIND=int(kind), TO_FINE=int(to_fine)
    )
    return target


@Inlined
def _weight(fine: tl.tensor, coarse: tl.tensor, size: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    """Between two pixels, along an axis with so many fine ones."""
    is_own, is_alone = fine >> 1 == coarse, (fine == size - 1) & (size % 2 == 1)
    if KIND == _BILINEAR:
        beside = tl.minimum(tl.maximum((fine >> 1) + 2 * (fine & 1) - 1, 0), (size - 1) // 2)
        weight = tl.where(is_own, 0.75 + is_alone, 0) + tl.where(beside == coarse, 0.25, 0)
    else:
        weight = tl.where(is_own, tl.where(is_alone & (KIND == _MEANS), 1, 0.5), 0)
    return tl.where((fine >= 0) & (fine < size), weight, 0)


@Inlined
def _tap(
    place: tl.tensor, n: tl.constexpr, size: tl.tensor, KIND: tl.constexpr, TO_FINE: tl.constexpr
) -> tl.tuple:
    """Where a pixel's nth source lies along an axis, and its weight."""
    if TO_FINE:
        source = ((place - (KIND == _BILINEAR)) >> 1) + n
        weight = _weight(place, source, size, KIND)
    else:
        source = 2 * place - (KIND == _BILINEAR) + n
        weight = _weight(source, place, size, KIND)
    return source, weight


@Kernel
def _resample(
    source: tl.tensor, target: tl.tensor, rows: tl.int32, columns: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr, KIND: tl.constexpr, TO_FINE: tl.constexpr,
) -> None:  # fmt: skip
    TAPS: tl.constexpr = (2 - TO_FINE) * (1 + (KIND == _BILINEAR))
    pixel, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    plane, _, y, x = blocks.place_of(pixel, (depth, height, width), S)
    down, across = (rows + TO_FINE) >> TO_FINE, (columns + TO_FINE) >> TO_FINE
    found = tl.full((BLOCK,), 0, tl.float32)
    for i in tl.static_range(TAPS):
        row, in_y = _tap(y, i, rows, KIND, TO_FINE)
        for j in tl.static_range(TAPS):
            column, in_x = _tap(x, j, columns, KIND, TO_FINE)
            pointers = source + ((plane * down + row) * across + column)
            found += in_y * in_x * tl.load(pointers, in_y * in_x > 0, 0)
    tl.store(target + pixel, found, exists)
