"""`learned_flux`. Each response is in units of its own σ here, which bounds the flux by 10."""

from typing import NamedTuple

import torch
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
from torchpde._numerics.learned_flux import SURE_EDGE, FluxInputs
from torchpde._numerics.operators import Backward

_SURE_EDGE = tl.constexpr(SURE_EDGE)
# The backward pass holds many fields of the stencils at once, so it takes only so many.
_STENCILS = tl.constexpr(16)


def sizes(x: FluxInputs) -> Sizes:
    return Sizes(
        precision_on(x.u.device), x.u.ndim - 2, x.u.shape[1], x.taps.shape[-1] // 2,
        features=x.edges.shape[1], stencils=len(x.taps), parts=1 if x.means is None else 2,
        noise=noise_of(x.relative_variance),
    )  # fmt: skip


class _Gathered(NamedTuple):
    """The first half of the work, after which cells need their neighbours' results."""

    cells: Cells
    mirrored: Tensor
    taps: Tensor
    spread: Tensor
    edges: Tensor
    active: Tensor
    """The edges, rectified."""
    cell_inputs: tuple[Tensor | int | None, ...]
    """The responses, their means, and the noise."""


def _first_half(x: FluxInputs) -> _Gathered:
    cells = Cells(x.edges, S := sizes(x))
    mirrored, taps = stencil_bank.mirror(cells, x.u), stencil_bank.tap_matrix(cells, x.taps)
    spread = x.spread.new_empty(S.features, *[3] * S.dims, S.features, dtype=S.precision.dtype)
    spread.copy_(x.spread.movedim(1, -1))
    edges, active = cells.empty(S.features), cells.empty(S.features, S.precision.dtype)
    # Their difference from the means may be far smaller than they are.
    responses = cells.empty(S.stencils, S.precision.dtype if x.means is None else torch.float32)
    inputs = responses, planes_last(x.means), *cells.noise(x.variance, x.relative_variance)
    weights = x.gather.contiguous(), x.gather_bias.contiguous()
    cells.launch(_gather, mirrored, taps, planes_last(x.edges), *weights, edges, active, *inputs)
    return _Gathered(cells, mirrored, taps, spread, edges, active, inputs)


def _steering(x: FluxInputs) -> list[Tensor]:
    return [x.steer.contiguous(), x.steer_bias.contiguous(), x.stop.contiguous()]


def forward(x: FluxInputs) -> tuple[Tensor, Tensor]:
    cells, _, taps, spread, edges, active, inputs = _first_half(x)
    next_edges, shares = torch.empty_like(edges), stencil_bank.empty_shares(cells, active.dtype)
    weights = spread, x.spread_bias.contiguous(), *_steering(x), taps
    cells.launch(_conduct, edges, active, *weights, next_edges, shares, *inputs, x.dilation)
    return stencil_bank.fold(cells, shares, x.u), next_edges.movedim(-1, 1)


@Inlined
def _driving(
    response: tl.tensor, means: tl.tensor, cell: tl.tensor, stencil: tl.tensor, sigma: tl.tensor,
    PART: tl.constexpr, S: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """What g or h multiplies, and its contrast."""
    if PART == 1:
        response -= blocks.load(means, cell, stencil, S.stencils) / sigma
    return response, blocks.log(1 + response * response, S)


@Inlined
def _gather_matrix(
    gather: tl.tensor, stencil: tl.tensor, PART: tl.constexpr, S: tl.constexpr
) -> tl.tensor:
    feature, weights = blocks.planes(S.features), gather + PART * S.stencils
    return blocks.matrix(weights, feature, S.features, stencil, S.stencils, S.parts * S.stencils)


@Inlined
def _steer_matrix(
    steer: tl.tensor, stencil: tl.tensor, PART: tl.constexpr, S: tl.constexpr
) -> tl.tensor:
    feature, weights = blocks.planes(S.features), steer + PART * S.stencils * S.features
    return blocks.matrix(weights, stencil, S.stencils, feature, S.features, S.features)


@Inlined
def _spread_matrix(spread: tl.tensor, n: tl.tensor, S: tl.constexpr) -> tl.tensor:
    feature, weights = blocks.planes(S.features), spread + n * S.features
    return blocks.matrix(weights, feature, S.features, feature, S.features, 3**S.dims * S.features)


@Inlined
def _log_odds(
    active: tl.tensor, contrast: tl.tensor, steering: tl.tuple, stencil: tl.tensor,
    PART: tl.constexpr, S: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    steer, bias, stop = steering
    odds = blocks.vector(bias + PART * S.stencils, stencil, S.stencils)
    odds -= blocks.vector(stop + PART * S.stencils, stencil, S.stencils) * contrast
    weights = tl.trans(_steer_matrix(steer, stencil, PART, S))
    return blocks.add_product(odds, active, weights, S.precision.edges)


@Kernel
def _gather(
    mirrored: tl.tensor, taps: tl.tensor, edges: tl.tensor, gather: tl.tensor, bias: tl.tensor,
    gathered: tl.tensor, rectified: tl.tensor, responses: tl.tensor, means: tl.tensor,
    relative: tl.tensor, variance: tl.tensor, run: tl.int32, variances: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``e + gather(log(1 + z))``, and the responses."""
    sides = depth, height, width
    feature = blocks.planes(S.features)
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, sides, S)
    stencil = blocks.planes(S.stencils)
    sigma = blocks.deviations(variance, run, variances, cell)
    response = stencil_bank.responses(
        mirrored, taps, place, sides, S.stencils, S.precision.stencils, S
    )
    own_sigma = blocks.by_stencil(sigma, relative, cell, sides, stencil, S.stencils, S)
    response *= 1 / own_sigma
    stored = blocks.bounded(response, S) if S.parts == 1 else response
    blocks.store(responses, cell, exists, stencil, S.stencils, stored)
    e = blocks.load(edges, cell, feature, S.features) + blocks.vector(bias, feature, S.features)
    for part in tl.static_range(tl.constexpr(S.parts)):
        _, contrast = _driving(response, means, cell, stencil, own_sigma, part, S)
        weights = tl.trans(_gather_matrix(gather, stencil, part, S))
        e = blocks.add_product(e, contrast, weights, S.precision.edges)
    blocks.store(gathered, cell, exists, feature, S.features, e)
    blocks.store(rectified, cell, exists, feature, S.features, blocks.rectified(e, S))


@Kernel
def _conduct(
    gathered: tl.tensor, rectified: tl.tensor, spread: tl.tensor, spread_bias: tl.tensor,
    steer: tl.tensor, steer_bias: tl.tensor, stop: tl.tensor, taps: tl.tensor,
    next_edges: tl.tensor, shares: tl.tensor, responses: tl.tensor, means: tl.tensor,
    relative: tl.tensor, variance: tl.tensor, run: tl.int32, variances: tl.int32,
    dilation: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``e + spread(e)``, and the shares of the flux that it steers."""
    sides = depth, height, width
    feature = blocks.planes(S.features)
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, sides, S)
    e = blocks.load(gathered, cell, feature, S.features)
    e += blocks.vector(spread_bias, feature, S.features)
    for n in range(3**S.dims):
        near, is_inside = blocks.neighbour(cell, place, sides, n, dilation, S)
        theirs = blocks.load_where(rectified, near, is_inside, feature, S.features)
        e = blocks.add_product(e, theirs, tl.trans(_spread_matrix(spread, n, S)), S.precision.edges)
    blocks.store(next_edges, cell, exists, feature, S.features, e)

    sigma, active = blocks.deviations(variance, run, variances, cell), blocks.rectified(e, S)
    chunks = ()
    for first in tl.static_range(0, tl.constexpr(S.stencils), blocks.chunk(S.stencils)):
        stencil = tl.arange(0, blocks.chunk(S.stencils)) + first
        response = blocks.load(responses, cell, stencil, S.stencils).to(tl.float32)
        own_sigma = blocks.by_stencil(sigma, relative, cell, sides, stencil, S.stencils, S)
        flux = blocks.zeros(cell, stencil)
        for part in tl.static_range(tl.constexpr(S.parts)):
            driving, contrast = _driving(response, means, cell, stencil, own_sigma, part, S)
            odds = _log_odds(active, contrast, (steer, steer_bias, stop), stencil, part, S)
            flux += driving / ((1 + tl.exp(-odds)) * (1 + driving * driving * (1 / _SURE_EDGE)))
        flux = blocks.by_stencil(flux, relative, cell, sides, stencil, S.stencils, S)
        chunks = chunks + (flux,)  # type: ignore  # noqa: RUF005
    stencil_bank.store_shares(
        shares, chunks, sigma, taps, cell, exists, count, S.stencils, S.precision.edges, S
    )


def backward(x: FluxInputs, given: Backward) -> dict[str, Tensor]:
    cells, mirrored, taps, spread, _, active, inputs = _first_half(x)
    S, steering = cells.sizes, _steering(x)
    next_edges = given.results[1].movedim(1, -1).contiguous()
    d_mirrored = stencil_bank.mirror(cells, given.gradients[0])
    d_flux, d_next, d_edges = (cells.empty(n) for n in (S.stencils, S.features, S.features))
    cells.launch(_respond, d_mirrored, taps, d_flux)
    cells.launch(
        _conduct_backward,
        next_edges,
        *steering,
        d_flux,
        planes_last(given.gradients[1]),
        d_next,
        *inputs,
    )
    flux, d_responses, d_variance = (cells.empty(n) for n in (S.stencils, S.stencils, 1))
    contrast, d_odds = (cells.empty(S.parts * S.stencils) for _ in range(2))
    d_means = None if x.means is None else cells.empty(S.stencils)
    d_relative = None if x.relative_variance is None else cells.empty(S.stencils)
    d_stop = flux.new_empty(cells.programs(_gather_backward), S.parts * S.stencils)
    cells.launch(
        _gather_backward, active, next_edges, spread, x.gather.contiguous(), *steering,
        d_flux, d_next, flux, contrast, d_edges, d_odds, d_stop, d_responses, d_means, d_variance,
        d_relative, *inputs, x.dilation,
    )  # fmt: skip

    def of_taps() -> Tensor:
        both = weight_gradients.of_taps(cells, flux, d_mirrored)
        both += weight_gradients.of_taps(cells, d_responses, mirrored)
        return stencil_bank.from_tap_matrix(both, x.taps)

    gradients = {
        "u": lambda: stencil_bank.transposed(cells, d_responses, taps, x.u),
        "edges": lambda: d_edges.movedim(-1, 1),
        "variance": lambda: d_variance.movedim(-1, 1).sum_to_size(x.variance.shape),
        "relative_variance": lambda: relative_gradient(d_relative, x.relative_variance),
        "means": lambda: d_means.movedim(-1, 1),  # type: ignore[union-attr]
        "taps": of_taps,
        "gather": lambda: weight_gradients.of_matrix(cells, d_edges, contrast).view_as(x.gather),
        "gather_bias": lambda: weight_gradients.of_bias(d_edges),
        "spread": lambda: weight_gradients.of_convolution(cells, d_next, active, x.dilation),
        "spread_bias": lambda: weight_gradients.of_bias(d_next),
        "steer": lambda: weight_gradients.of_matrix(cells, d_odds, next_edges).view_as(x.steer),
        "steer_bias": lambda: weight_gradients.of_bias(d_odds),
        "stop": lambda: d_stop.sum(0),
    }
    return {name: gradients[name]() for name in given.wanted}


@Kernel
def _respond(
    mirrored: tl.tensor, taps: tl.tensor, responses: tl.tensor,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    sides = depth, height, width
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, sides, S)
    found = stencil_bank.responses(
        mirrored, taps, place, sides, S.stencils, S.precision.gradients, S
    )
    blocks.store(responses, cell, exists, blocks.planes(S.stencils), S.stencils, found)


@Inlined
def _diffusivity(
    driving: tl.tensor, odds: tl.tensor, d_flux: tl.tensor, sigma: tl.tensor
) -> tl.tuple:
    """g or h, the factor that bounds the flux, and the gradient of the log odds."""
    gate, bound = blocks.sigmoid(odds), 1 / (1 + driving * driving * (1 / _SURE_EDGE))
    return gate * bound, bound, d_flux * sigma * driving * bound * gate * (1 - gate)


@Kernel
def _conduct_backward(
    next_edges: tl.tensor, steer: tl.tensor, steer_bias: tl.tensor, stop: tl.tensor,
    d_flux: tl.tensor, d_result: tl.tensor, d_next: tl.tensor,
    responses: tl.tensor, means: tl.tensor,
    relative: tl.tensor, variance: tl.tensor, run: tl.int32, variances: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The whole gradient of the next edge field: as a result, and as what steers the flux."""
    sides = depth, height, width
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    feature, sigma = blocks.planes(S.features), blocks.deviations(variance, run, variances, cell)
    active = blocks.rectified(blocks.load(next_edges, cell, feature, S.features), S)
    d_active = blocks.zeros(cell, feature)
    for first in range(0, S.stencils, _STENCILS):
        stencil = first + tl.arange(0, _STENCILS)
        response = blocks.load(responses, cell, stencil, S.stencils).to(tl.float32)
        own_sigma = blocks.by_stencil(sigma, relative, cell, sides, stencil, S.stencils, S)
        by_flux = blocks.load(d_flux, cell, stencil, S.stencils)
        for part in tl.static_range(tl.constexpr(S.parts)):
            driving, contrast = _driving(response, means, cell, stencil, own_sigma, part, S)
            odds = _log_odds(active, contrast, (steer, steer_bias, stop), stencil, part, S)
            by_odds = _diffusivity(driving, odds, by_flux, own_sigma)[2]
            weights = _steer_matrix(steer, stencil, part, S)
            d_active = blocks.add_product(d_active, by_odds, weights, S.precision.gradients)
    found = blocks.load(d_result, cell, feature, S.features) + tl.where(active > 0, d_active, 0)
    blocks.store(d_next, cell, exists, feature, S.features, found)


@Kernel
def _gather_backward(
    rectified: tl.tensor, next_edges: tl.tensor, spread: tl.tensor, gather: tl.tensor,
    steer: tl.tensor, steer_bias: tl.tensor, stop: tl.tensor, d_flux: tl.tensor, d_next: tl.tensor,
    fluxes: tl.tensor, contrasts: tl.tensor, d_edges: tl.tensor, d_odds: tl.tensor,
    d_stop: tl.tensor, d_responses: tl.tensor, d_means: tl.tensor, d_variance: tl.tensor,
    d_relative: tl.tensor, responses: tl.tensor, means: tl.tensor,
    relative: tl.tensor, variance: tl.tensor, run: tl.int32, variances: tl.int32,
    dilation: tl.int32,
    count: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    S: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of all other fields, and what those of the weights are made of."""
    sides = depth, height, width
    feature = blocks.planes(S.features)
    cell, exists = blocks.block_of_cells(tl.program_id(0), count, BLOCK)
    place = blocks.place_of(cell, sides, S)
    by_edges = blocks.zeros(cell, feature)
    for n in range(3**S.dims):
        near, is_inside = blocks.neighbour(cell, place, sides, n, -dilation, S)
        theirs = blocks.load_where(d_next, near, is_inside, feature, S.features)
        by_edges = blocks.add_product(
            by_edges, theirs, _spread_matrix(spread, n, S), S.precision.gradients
        )
    by_edges = tl.where(blocks.load(rectified, cell, feature, S.features) > 0, by_edges, 0)
    by_edges += blocks.load(d_next, cell, feature, S.features)
    blocks.store(d_edges, cell, exists, feature, S.features, by_edges)

    sigma = blocks.deviations(variance, run, variances, cell)
    active = blocks.rectified(blocks.load(next_edges, cell, feature, S.features), S)
    by_log_variance = tl.full((BLOCK, 1), 0, tl.float32)
    d_stop += tl.program_id(0).to(tl.int64) * (S.parts * S.stencils)
    for first in range(0, S.stencils, _STENCILS):
        stencil = first + tl.arange(0, _STENCILS)
        response = blocks.load(responses, cell, stencil, S.stencils).to(tl.float32)
        own_sigma = blocks.by_stencil(sigma, relative, cell, sides, stencil, S.stencils, S)
        by_flux = blocks.load(d_flux, cell, stencil, S.stencils)
        flux, by_response = blocks.zeros(cell, stencil), blocks.zeros(cell, stencil)
        by_log_relative = blocks.zeros(cell, stencil)
        for part in tl.static_range(tl.constexpr(S.parts)):
            driving, contrast = _driving(response, means, cell, stencil, own_sigma, part, S)
            odds = _log_odds(active, contrast, (steer, steer_bias, stop), stencil, part, S)
            g, bound, by_odds = _diffusivity(driving, odds, by_flux, own_sigma)
            by_contrast = -by_odds * blocks.vector(stop + part * S.stencils, stencil, S.stencils)
            weights = _gather_matrix(gather, stencil, part, S)
            by_contrast = blocks.add_product(by_contrast, by_edges, weights, S.precision.gradients)
            z = driving * driving
            by_z = by_contrast / (1 + z)
            by_z -= by_flux * own_sigma * driving * g * bound * (1 / _SURE_EDGE)
            by_driving = by_flux * g + 2 * by_z * driving / own_sigma
            flux += g * driving * own_sigma
            by_response += by_driving
            by_log_variance -= blocks.total(by_z * z, 1)[:, None]
            by_log_relative -= by_z * z
            if part == 1:
                blocks.store(d_means, cell, exists, stencil, S.stencils, -by_driving)
            row = cell * S.parts + part
            blocks.store(contrasts, row, exists, stencil, S.stencils, contrast)
            blocks.store(d_odds, row, exists, stencil, S.stencils, by_odds)
            by_stop = blocks.total(tl.where(exists[:, None], -by_odds * contrast, 0), 0)
            tl.store(d_stop + part * S.stencils + stencil, by_stop, stencil < S.stencils)
        blocks.store(fluxes, cell, exists, stencil, S.stencils, flux)
        blocks.store(d_responses, cell, exists, stencil, S.stencils, by_response)
        if S.noise != WHITE:
            blocks.store(d_relative, cell, exists, stencil, S.stencils, by_log_relative)
    tl.store(d_variance + cell, blocks.total(by_log_variance / (sigma * sigma), 1), exists)
