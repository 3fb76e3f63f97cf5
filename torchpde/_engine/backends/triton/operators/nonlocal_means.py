"""`nonlocal_means`.

No cell is more like a cell than itself, so the softmax needs no running maximum. The likeness of
two cells is symmetric, so each cell can gather its whole gradient.
"""

from dataclasses import replace
from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.operator_inputs import planes_last
from torchpde._engine.backends.triton.operators import blocks, stencil_bank, weight_gradients
from torchpde._engine.backends.triton.operators.launching import (
    WHITE,
    Cells,
    Inlined,
    Kernel,
    Sizes,
    noise_of,
    precision_on,
    relative_gradient,
)
from torchpde._numerics.nonlocal_means import LONGEST_KEY, WINDOW, MeansInputs
from torchpde._numerics.operators import Backward

_LONGEST_KEY, _WINDOW = tl.constexpr(LONGEST_KEY), tl.constexpr(WINDOW)
# How many cells of a window a block is compared with at a time, forward and backward.
_OTHERS, _OTHERS_BACKWARD = tl.constexpr(64), tl.constexpr(16)


def sizes(x: MeansInputs) -> Sizes:
    return Sizes(
        precision_on(x.u.device), 2, x.u.shape[1], x.taps.shape[-1] // 2,
        features=x.edges.shape[1], stencils=len(x.taps), keys=len(x.key_taps),
        noise=noise_of(x.relative_variance),
    )  # fmt: skip


class _Described(NamedTuple):
    """What each cell offers to those like it."""

    cells: Cells
    mirrored: list[Tensor]
    """u, then f."""
    taps: list[Tensor]
    """The keys', then the values'."""
    edges: Tensor
    fields: tuple[Tensor, ...]
    """The keys, half their squared lengths, the values, and the shared edges."""


def _description(x: MeansInputs) -> _Described:
    cells, edges = Cells(x.edges, S := sizes(x)), x.edges.movedim(1, -1).contiguous()
    mirrored = [stencil_bank.mirror(cells, image) for image in (x.u, x.f)]
    taps = [stencil_bank.tap_matrix(cells, each) for each in (x.key_taps, x.taps)]
    # In half precision a value has a high and a low part, since means are compared with the noise.
    planes = S.keys, S.stencils * (1 + S.precision.is_rounded), S.features
    keys, *others = (cells.empty(n, S.precision.dtype) for n in planes)
    fields = keys, cells.empty(1), *others
    cells.launch(
        _describe,
        *mirrored,
        *taps,
        edges,
        *_weights(x),
        *fields,
        *cells.noise(x.variance, x.relative_variance),
    )
    return _Described(cells, mirrored, taps, edges, fields)


def _weights(x: MeansInputs) -> list[Tensor]:
    return [x.attend.contiguous(), x.attend_bias.contiguous(), x.share.contiguous()]


def _by_windows(cells: Cells, function: Kernel, shift: int, *arguments: Tensor | None) -> None:
    batch, down, across = cells.shape[0], *(-(-(n + shift) // WINDOW) for n in cells.shape[1:])
    block = cells.block(function, most=WINDOW**2)
    grid = (batch * down * across * WINDOW**2 // block.cells,)
    sizes = replace(cells.sizes, noise=WHITE.value)  # One kernel serves any noise.
    cells.launch(function, *arguments, shift, grid=grid, block=block, sizes=sizes)


def forward(x: MeansInputs) -> tuple[Tensor, Tensor]:
    cells, _, _, edges, fields = _description(x)
    means, next_edges = cells.empty(len(x.taps)), cells.empty(x.edges.shape[1])
    _by_windows(cells, _attend, x.shift, *fields, edges, means, next_edges)
    return means.movedim(-1, 1), next_edges.movedim(-1, 1)


@Inlined
def _attend_matrix(attend: tl.tensor, S: tl.constexpr) -> tl.tensor:
    key, feature = blocks.planes(S.keys), blocks.planes(S.features)
    return blocks.matrix(attend, key, S.keys, feature, S.features, S.features)


@Inlined
def _share_matrix(share: tl.tensor, S: tl.constexpr) -> tl.tensor:
    feature = blocks.planes(S.features)
    return blocks.matrix(share, feature, S.features, feature, S.features, S.features)


@Inlined
def _key_factors(
    mirrored: tl.tensor, key_taps: tl.tensor, active: tl.tensor, attend: tl.tensor, bias: tl.tensor,
    sigma: tl.tensor, place: tl.tuple, sides: tl.tuple, S: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """A key is their product: the responses, the attention, and what bounds its length."""
    key = blocks.planes(S.keys)
    response = stencil_bank.responses(
        mirrored, key_taps, place, sides, S.keys, S.precision.stencils, S
    )
    response *= 1 / sigma
    odds = blocks.zeros(place[0], key) + blocks.vector(bias, key, S.keys)
    odds = blocks.add_product(odds, active, tl.trans(_attend_matrix(attend, S)), S.precision.edges)
    attention = 2 * blocks.sigmoid(odds)
    length = blocks.total(attention * response * attention * response, 1)
    return response, attention, tl.rsqrt(1 + length * (1 / _LONGEST_KEY))[:, None]


@Inlined
def _value_row(cell: tl.tensor, S: tl.constexpr) -> tl.tensor:
    return 2 * cell if S.precision.is_rounded else cell


@Kernel
def _describe(
    mirrored_u: tl.tensor, mirrored_f: tl.tensor, key_taps: tl.tensor, taps: tl.tensor,
    edges: tl.tensor, attend: tl.tensor, bias: tl.tensor, share: tl.tensor,
    keys: tl.tensor, lengths: tl.tensor, values: tl.tensor, shared: tl.tensor,
    relative: tl.tensor, variance: tl.tensor, run: tl.int32, variances: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    sides = depth, height, width
    feature = blocks.planes(S.features)
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, sides, S)
    sigma = blocks.deviations(variance, run, variances, cell)
    active = blocks.rectified(blocks.load(edges, cell, feature, S.features), S)
    weights = tl.trans(_share_matrix(share, S))
    mixed = blocks.add_product(blocks.zeros(cell, feature), active, weights, S.precision.edges)
    blocks.store(shared, cell, exists, feature, S.features, blocks.bounded(mixed, S))

    own_sigma = blocks.by_stencil(sigma, relative, cell, sides, blocks.planes(S.keys), S.keys, S)
    response, attention, bound = _key_factors(
        mirrored_u, key_taps, active, attend, bias, own_sigma, place, sides, S
    )
    # The length is that of the key as it is stored, so that a cell's distance from itself is 0.
    key = (response * attention * bound).to(keys.dtype.element_ty).to(tl.float32)
    blocks.store(keys, cell, exists, blocks.planes(S.keys), S.keys, key)
    tl.store(lengths + cell, 0.5 * blocks.total(key * key, 1), exists)

    value = stencil_bank.responses(
        mirrored_f, taps, place, sides, S.stencils, S.precision.stencils, S
    )
    value = blocks.bounded(value * (1 / blocks.GREY_LEVELS), S)
    stencil = blocks.planes(S.stencils)
    blocks.store(values, _value_row(cell, S), exists, stencil, S.stencils, value)
    if S.precision.is_rounded:
        low = value - value.to(tl.float16)
        blocks.store(values, _value_row(cell, S) + 1, exists, stencil, S.stencils, low)


@Inlined
def _in_window(
    first: tl.tensor, COUNT: tl.constexpr, shift: tl.tensor, height: tl.tensor, width: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Cells of this program's window, and which of them are in the image."""
    window = tl.program_id(0) // (_WINDOW * _WINDOW // BLOCK)
    down, across = (height + shift - 1) // _WINDOW + 1, (width + shift - 1) // _WINDOW + 1
    n = first + tl.arange(0, COUNT)
    y = window // across % down * _WINDOW - shift + n // _WINDOW
    x = window % across * _WINDOW - shift + n % _WINDOW
    exists = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return tl.where(exists, (window // (across * down) * height + y) * width + x, 0), exists


@Inlined
def _own_cells(
    shift: tl.tensor, height: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr
) -> tl.tuple:
    first = tl.program_id(0) % (_WINDOW * _WINDOW // BLOCK) * BLOCK
    return _in_window(first, BLOCK, shift, height, width, BLOCK)


@Inlined
def _keys_of(
    keys: tl.tensor, lengths: tl.tensor, cell: tl.tensor, exists: tl.tensor, S: tl.constexpr
) -> tl.tuple:
    """A cell beyond the image is far from all others."""
    key = blocks.load_where(keys, cell, exists, blocks.planes(S.keys), S.keys)
    return key, tl.load(lengths + cell, exists, 1e4)


@Inlined
def _likeness(own: tl.tuple, others: tl.tuple, S: tl.constexpr) -> tl.tensor:
    """``exp(−|keyᵢ − keyⱼ|²/2)``, rounded as products take it, so that a row's sum is theirs."""
    lengths = -(own[1][:, None] + others[1][None, :])
    found = tl.exp(blocks.add_product(lengths, own[0], tl.trans(others[0]), S.precision.edges))
    return found.to(own[0].dtype).to(tl.float32)


@Kernel
def _attend(
    keys: tl.tensor, lengths: tl.tensor, values: tl.tensor, shared: tl.tensor,
    edges: tl.tensor, means: tl.tensor, next_edges: tl.tensor, shift: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = _own_cells(shift, height, width, BLOCK)
    stencil, feature = blocks.planes(S.stencils), blocks.planes(S.features)
    own = _keys_of(keys, lengths, cell, exists, S)
    weight = tl.where(exists, 0.0, 1.0)
    mean, e = blocks.zeros(cell, stencil), blocks.zeros(cell, feature)
    for first in range(0, _WINDOW * _WINDOW, _OTHERS):
        other, is_inside = _in_window(first, _OTHERS, shift, height, width, BLOCK)
        likeness = _likeness(own, _keys_of(keys, lengths, other, is_inside, S), S)
        weight += blocks.total(likeness, 1)
        for part in tl.static_range(tl.constexpr(1 + S.precision.is_rounded)):
            row = _value_row(other, S) + part
            theirs = blocks.load_where(values, row, is_inside, stencil, S.stencils)
            mean = blocks.add_product(mean, likeness, theirs, S.precision.edges)
        their_edges = blocks.load_where(shared, other, is_inside, feature, S.features)
        e = blocks.add_product(e, likeness, their_edges, S.precision.edges)
    blocks.store(
        means, cell, exists, stencil, S.stencils, mean * (1 / weight * blocks.GREY_LEVELS)[:, None]
    )
    e = blocks.load(edges, cell, feature, S.features) + e * (1 / weight)[:, None]
    blocks.store(next_edges, cell, exists, feature, S.features, e)


def backward(x: MeansInputs, given: Backward) -> dict[str, Tensor]:
    cells, (mirrored_u, mirrored_f), (key_taps, taps), edges, fields = _description(x)
    S, (d_means, d_next) = cells.sizes, map(planes_last, given.gradients)
    d_sums = cells.empty(S.stencils), cells.empty(S.features), cells.empty(1)
    results = map(planes_last, given.results)
    _by_windows(
        cells, _normalise_backward, x.shift, *fields[:2], edges, *results, d_means, d_next, *d_sums
    )
    d_keys, d_values, d_shared = (cells.empty(n) for n in (S.keys, S.stencils, S.features))
    _by_windows(cells, _attend_backward, x.shift, *fields, *d_sums, d_keys, d_values, d_shared)
    d_responses, d_odds, d_edges, d_variance = (
        cells.empty(n) for n in (S.keys, S.keys, S.features, 1)
    )
    d_relative = None if x.relative_variance is None else cells.empty(S.keys)
    cells.launch(
        _describe_backward, mirrored_u, key_taps, edges, *_weights(x), d_keys, d_shared, d_next,
        d_responses, d_odds, d_edges, d_variance, d_relative,
        *cells.noise(x.variance, x.relative_variance),
    )  # fmt: skip

    def of_taps(gradient: Tensor, mirrored: Tensor, like: Tensor) -> Tensor:
        return stencil_bank.from_tap_matrix(
            weight_gradients.of_taps(cells, gradient, mirrored), like
        )

    gradients = {
        "u": lambda: stencil_bank.transposed(cells, d_responses, key_taps, x.u),
        "f": lambda: stencil_bank.transposed(cells, d_values, taps, x.f),
        "edges": lambda: d_edges.movedim(-1, 1),
        "variance": lambda: d_variance.movedim(-1, 1).sum_to_size(x.variance.shape),
        "relative_variance": lambda: relative_gradient(d_relative, x.relative_variance),
        "taps": lambda: of_taps(d_values, mirrored_f, x.taps),
        "key_taps": lambda: of_taps(d_responses, mirrored_u, x.key_taps),
        "attend": lambda: weight_gradients.of_matrix(cells, d_odds, edges),
        "attend_bias": lambda: weight_gradients.of_bias(d_odds),
        "share": lambda: weight_gradients.of_matrix(cells, d_shared, edges),
    }
    return {name: gradients[name]() for name in given.wanted}


@Kernel
def _normalise_backward(
    keys: tl.tensor, lengths: tl.tensor, edges: tl.tensor, means: tl.tensor, next_edges: tl.tensor,
    d_means: tl.tensor, d_next: tl.tensor,
    d_value_sums: tl.tensor, d_edge_sums: tl.tensor, d_weights: tl.tensor, shift: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of the three sums in `_attend`."""
    cell, exists = _own_cells(shift, height, width, BLOCK)
    stencil, feature = blocks.planes(S.stencils), blocks.planes(S.features)
    own = _keys_of(keys, lengths, cell, exists, S)
    weight = tl.where(exists, 0.0, 1.0)
    for first in range(0, _WINDOW * _WINDOW, _OTHERS):
        other, is_inside = _in_window(first, _OTHERS, shift, height, width, BLOCK)
        weight += blocks.total(_likeness(own, _keys_of(keys, lengths, other, is_inside, S), S), 1)
    by_value = blocks.as_factor(
        blocks.load(d_means, cell, stencil, S.stencils) / weight[:, None], S
    )
    by_edges = blocks.as_factor(blocks.load(d_next, cell, feature, S.features) / weight[:, None], S)
    taken = blocks.load(next_edges, cell, feature, S.features) - blocks.load(
        edges, cell, feature, S.features
    )
    by_weight = blocks.total(by_value * blocks.load(means, cell, stencil, S.stencils), 1)
    tl.store(d_weights + cell, -by_weight - blocks.total(by_edges * taken, 1), exists)
    blocks.store(d_value_sums, cell, exists, stencil, S.stencils, by_value * blocks.GREY_LEVELS)
    blocks.store(d_edge_sums, cell, exists, feature, S.features, by_edges)


@Inlined
def _exchange_backward(
    by_likeness: tl.tensor, by_own: tl.tensor, likeness: tl.tensor, field: tl.tensor,
    d_sums: tl.tensor, cell: tl.tensor, other: tl.tensor, is_inside: tl.tensor,
    PLANES: tl.constexpr, ROWS: tl.constexpr, S: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Add the gradients through what cells take of a field from the others, and give to them."""
    plane = blocks.planes(PLANES)
    theirs = blocks.load_where(field, other * ROWS, is_inside, plane, PLANES)
    by_their_sums = blocks.load_where(d_sums, other, is_inside, plane, PLANES)
    own, by_own_sums = (
        blocks.load(field, cell * ROWS, plane, PLANES),
        blocks.load(d_sums, cell, plane, PLANES),
    )
    by_likeness = blocks.add_product(
        by_likeness, by_own_sums, tl.trans(theirs), S.precision.gradients
    )
    by_likeness = blocks.add_product(
        by_likeness, own, tl.trans(by_their_sums), S.precision.gradients
    )
    return by_likeness, blocks.add_product(by_own, likeness, by_their_sums, S.precision.gradients)


@Kernel
def _attend_backward(
    keys: tl.tensor, lengths: tl.tensor, values: tl.tensor, shared: tl.tensor,
    d_value_sums: tl.tensor, d_edge_sums: tl.tensor, d_weights: tl.tensor,
    d_keys: tl.tensor, d_values: tl.tensor, d_shared: tl.tensor, shift: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    cell, exists = _own_cells(shift, height, width, BLOCK)
    key, stencil, feature = (
        blocks.planes(S.keys),
        blocks.planes(S.stencils),
        blocks.planes(S.features),
    )
    own = _keys_of(keys, lengths, cell, exists, S)
    by_weight = tl.load(d_weights + cell)
    by_key, by_value, by_shared = (
        blocks.zeros(cell, key),
        blocks.zeros(cell, stencil),
        blocks.zeros(cell, feature),
    )
    pull = tl.full((BLOCK,), 0, tl.float32)
    for first in range(0, _WINDOW * _WINDOW, _OTHERS_BACKWARD):
        other, is_inside = _in_window(first, _OTHERS_BACKWARD, shift, height, width, BLOCK)
        theirs = _keys_of(keys, lengths, other, is_inside, S)
        likeness = _likeness(own, theirs, S)
        by_likeness = by_weight[:, None] + tl.load(d_weights + other, is_inside, 0)[None, :]
        by_likeness, by_value = _exchange_backward(
            by_likeness, by_value, likeness, values, d_value_sums, cell, other, is_inside,
            S.stencils, 1 + S.precision.is_rounded, S,
        )  # fmt: skip
        by_likeness, by_shared = _exchange_backward(
            by_likeness, by_shared, likeness, shared, d_edge_sums, cell, other, is_inside,
            S.features, 1, S,
        )  # fmt: skip
        # A cell's own term cancels, but for its rounding.
        pulls = tl.where(
            cell[:, None] == other[None, :], 0, blocks.as_factor(by_likeness * likeness, S)
        )
        by_key = blocks.add_product(by_key, pulls, theirs[0], S.precision.gradients)
        pull += blocks.total(pulls, 1)
    blocks.store(d_keys, cell, exists, key, S.keys, by_key - pull[:, None] * own[0])
    blocks.store(d_values, cell, exists, stencil, S.stencils, by_value * (1 / blocks.GREY_LEVELS))
    blocks.store(d_shared, cell, exists, feature, S.features, by_shared)


@Kernel
def _describe_backward(
    mirrored_u: tl.tensor, key_taps: tl.tensor, edges: tl.tensor,
    attend: tl.tensor, bias: tl.tensor, share: tl.tensor,
    d_keys: tl.tensor, d_shared: tl.tensor, d_next: tl.tensor,
    d_responses: tl.tensor, d_odds: tl.tensor, d_edges: tl.tensor, d_variance: tl.tensor,
    d_relative: tl.tensor,
    relative: tl.tensor, variance: tl.tensor, run: tl.int32, variances: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    sides = depth, height, width
    key, feature = blocks.planes(S.keys), blocks.planes(S.features)
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, sides, S)
    sigma = blocks.deviations(variance, run, variances, cell)
    active = blocks.rectified(blocks.load(edges, cell, feature, S.features), S)
    own_sigma = blocks.by_stencil(sigma, relative, cell, sides, blocks.planes(S.keys), S.keys, S)
    response, attention, bound = _key_factors(
        mirrored_u, key_taps, active, attend, bias, own_sigma, place, sides, S
    )
    unbounded, by_key = response * attention, blocks.load(d_keys, cell, key, S.keys)
    along = blocks.total(by_key * unbounded, 1)[:, None] * (1 / _LONGEST_KEY)
    by_unbounded = bound * (by_key - bound * bound * along * unbounded)
    by_odds = by_unbounded * unbounded * (1 - 0.5 * attention)
    blocks.store(d_responses, cell, exists, key, S.keys, by_unbounded * attention / own_sigma)
    blocks.store(d_odds, cell, exists, key, S.keys, by_odds)
    by_variance = blocks.total(by_unbounded * unbounded * (-0.5 / (sigma * sigma)), 1)
    tl.store(d_variance + cell, by_variance, exists)
    if S.noise != WHITE:
        blocks.store(d_relative, cell, exists, key, S.keys, -0.5 * by_unbounded * unbounded)

    by_shared, by_active = (
        blocks.load(d_shared, cell, feature, S.features),
        blocks.zeros(cell, feature),
    )
    by_active = blocks.add_product(
        by_active, by_odds, _attend_matrix(attend, S), S.precision.gradients
    )
    by_active = blocks.add_product(
        by_active, by_shared, _share_matrix(share, S), S.precision.gradients
    )
    found = blocks.load(d_next, cell, feature, S.features) + tl.where(active > 0, by_active, 0)
    blocks.store(d_edges, cell, exists, feature, S.features, found)
