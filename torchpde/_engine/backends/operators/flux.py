"""`learned_flux` by `flux.cpp`."""

import torch
from torch import Tensor

from torchpde._engine.backends.operator_inputs import planes_last
from torchpde._engine.backends.operators import library, tiles
from torchpde._engine.backends.operators.library import Argument, empty_field
from torchpde._numerics.learned_flux import LEARNED_FLUX, SURE_EDGE, FluxInputs
from torchpde._numerics.operators import Backward

KERNEL = library.Kernel("flux.cpp", "learned_flux")
_WEIGHTS = "taps", "gather", "gather_bias", "spread", "spread_bias", "steer", "steer_bias", "stop"


def forward(x: FluxInputs) -> tuple[Tensor, Tensor]:
    tiling, next_edges = tiles.Tiling(x.u), empty_field(*x.edges.shape)
    sums = tiling.empty_sums()
    KERNEL.forward(tiling.count, _matrices(x), *tiling.fields, *_inputs(x), next_edges, sums)
    return tiling.fold(sums), next_edges


def backward(x: FluxInputs, given: Backward) -> dict[str, Tensor]:
    tiling, (d_flux, d_next_edges) = tiles.Tiling(x.u), given.gradients
    sums = tiling.empty_sums() if "u" in given.wanted else None
    fields = given.wanted & {"edges", "means"}
    found = {name: empty_field(*getattr(x, name).shape) for name in fields}
    d_precision = empty_field(len(x.u), 1, *x.edges.shape[2:])
    d_relative = x.u.new_empty(tiling.count, len(x.taps))
    d_weights = {name: torch.empty_like(getattr(x, name)) for name in _WEIGHTS}
    # The kernel spreads gradients by the transposed convolution, and finds the gradient of that.
    mirrored = list(range(2, x.spread.ndim))
    KERNEL.backward(
        tiling.count,
        _matrices(x._replace(spread=x.spread.transpose(0, 1).flip(mirrored))),
        None if given.wanted.isdisjoint(_WEIGHTS) else _matrices(x._replace(**d_weights)),  # type: ignore[arg-type]
        given.bfloat16,
        *(*tiling.fields, *_inputs(x), planes_last(given.results[1]), sums),
        *(d_flux.contiguous(), planes_last(d_next_edges)),
        *(found.get("edges"), d_precision, d_relative, found.get("means")),
    )
    found |= d_weights | {"spread": d_weights["spread"].transpose(0, 1).flip(mirrored)}
    if sums is not None:
        found["u"] = tiling.fold(sums)
    if "variance" in given.wanted:
        found["variance"] = tiles.variance_gradient(d_precision, x.variance)
    if x.relative_variance is not None:
        found["relative_variance"] = tiles.relative_gradient(d_relative, x.relative_variance)
    return found


def _parts(x: FluxInputs) -> int:
    return 1 if x.means is None else 2


def _inputs(x: FluxInputs) -> list[Argument]:
    sizes = len(x.taps), _parts(x), x.edges.shape[1], x.dilation, SURE_EDGE
    noise = tiles.cell_precisions(x.variance, x.edges), tiles.by_image(x.relative_variance, x.u)
    return [*sizes, x.u.contiguous(), planes_last(x.edges), *noise, planes_last(x.means)]


def _matrices(x: FluxInputs) -> list[Tensor]:
    """Views of the weights, as `FluxWeights` has them."""
    features, responses = x.edges.shape[1], (_parts(x), len(x.taps))
    return [
        tiles.stencil_matrix(x.taps),
        *(x.gather.view(features, *responses), x.gather_bias),
        *(x.spread.movedim((1, 0), (-2, -1)), x.spread_bias),
        *(x.steer.transpose(0, 1).view(features, *responses), x.steer_bias.view(responses)),
        x.stop.view(responses),
    ]


library.register(LEARNED_FLUX, forward, backward)
