"""`nonlocal_means` by `nonlocal_means.cpp`."""

import torch
from torch import Tensor

from torchpde._engine.backends.operator_inputs import planes_last
from torchpde._engine.backends.operators import library, tiles
from torchpde._engine.backends.operators.library import Argument, empty_field
from torchpde._numerics.nonlocal_means import LONGEST_KEY, NONLOCAL_MEANS, WINDOW, MeansInputs
from torchpde._numerics.operators import Backward

KERNEL = library.Kernel("nonlocal_means.cpp", "nonlocal_means")
_WEIGHTS = "taps", "key_taps", "attend", "attend_bias", "share"


def forward(x: MeansInputs) -> tuple[Tensor, Tensor]:
    windows = tiles.Tiling(x.u, (WINDOW, WINDOW), x.shift)
    results = empty_field(len(x.u), len(x.taps), *x.edges.shape[2:]), empty_field(*x.edges.shape)
    KERNEL.forward(windows.count, _matrices(x), *windows.fields, *_inputs(x), *results)
    return results


def backward(x: MeansInputs, given: Backward) -> dict[str, Tensor]:
    windows = tiles.Tiling(x.u, (WINDOW, WINDOW), x.shift)
    sums = {name: windows.empty_sums() for name in given.wanted & {"u", "f"}}
    d_edges, d_precision = empty_field(*x.edges.shape), empty_field(len(x.u), 1, *x.edges.shape[2:])
    d_relative = x.u.new_empty(windows.count, len(x.key_taps))
    d_weights = {name: torch.empty_like(getattr(x, name)) for name in _WEIGHTS}
    KERNEL.backward(
        windows.count,
        _matrices(x),
        None if given.wanted.isdisjoint(_WEIGHTS) else _matrices(x._replace(**d_weights)),  # type: ignore[arg-type]
        given.bfloat16,
        *(*windows.fields, *_inputs(x), *map(planes_last, given.gradients)),
        *(sums.get("u"), sums.get("f"), d_edges, d_precision, d_relative),
    )
    found = {"edges": d_edges, **d_weights, **{name: windows.fold(sums[name]) for name in sums}}
    if "variance" in given.wanted:
        found["variance"] = tiles.variance_gradient(d_precision, x.variance)
    if x.relative_variance is not None:
        found["relative_variance"] = tiles.relative_gradient(d_relative, x.relative_variance)
    return found


def _inputs(x: MeansInputs) -> list[Argument]:
    sizes = len(x.taps), len(x.key_taps), x.edges.shape[1], LONGEST_KEY
    noise = tiles.cell_precisions(x.variance, x.edges), tiles.by_image(x.relative_variance, x.u)
    return [*sizes, x.u.contiguous(), x.f.contiguous(), planes_last(x.edges), *noise]


def _matrices(x: MeansInputs) -> list[Tensor]:
    """Views of the weights, as `MeansWeights` has them."""
    banks = map(tiles.stencil_matrix, (x.taps, x.key_taps))
    return [*banks, x.attend.T, x.attend_bias, x.share.T]


library.register(NONLOCAL_MEANS, forward, backward)
