"""What the kernels of operators, on any device, ask of their inputs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpde._numerics.learned_flux import LEARNED_FLUX, FluxInputs
from torchpde._numerics.levels import (
    PROLONG,
    PROLONG_EDGES,
    RESTRICT,
    RESTRICT_EDGES,
    ProlongInputs,
    RestrictInputs,
    TransferInputs,
)
from torchpde._numerics.nonlocal_means import NONLOCAL_MEANS, WINDOW, MeansInputs
from torchpde._numerics.operators import Operator
from torchpde._numerics.stencil_bank import WIDTHS, cells


def planes_last(field: Tensor | None) -> Tensor | None:
    return None if field is None else field.movedim(1, -1).contiguous()


def _flux_fits(x: FluxInputs) -> bool:
    dims, features = x.u.ndim - 2, x.edges.shape[1]
    responses = len(x.taps) * (1 if x.means is None else 2)
    return _have_shapes(
        [
            *_input_shapes(x.u, x.edges, x.variance, x.taps),
            (x.relative_variance, _relative_shape(x.relative_variance, x.u, x.taps)),
            (x.means, (len(x.u), len(x.taps), *x.edges.shape[2:])),
            (x.gather, (features, responses, *[1] * dims)),
            (x.spread, (features, features, *[3] * dims)),
            (x.steer, (responses, features, *[1] * dims)),
            *((bias, (features,)) for bias in (x.gather_bias, x.spread_bias)),
            *((row, (responses,)) for row in (x.steer_bias, x.stop)),
        ]
    )


def _means_fit(x: MeansInputs) -> bool:
    keys, features = len(x.key_taps), x.edges.shape[1]
    shapes = [
        *_input_shapes(x.u, x.edges, x.variance, x.taps, x.key_taps),
        (x.relative_variance, _relative_shape(x.relative_variance, x.u, x.key_taps)),
        (x.f, x.u.shape),
        (x.attend, (keys, features)),
        (x.attend_bias, (keys,)),
        (x.share, (features, features)),
    ]
    return x.u.ndim == 4 and 0 <= x.shift < WINDOW and _have_shapes(shapes)


def _restriction_fits(x: RestrictInputs) -> bool:
    return x.image.ndim == 4 and _have_shapes([(x.image, x.image.shape)])


def _prolongation_fits(x: ProlongInputs) -> bool:
    return _have_shapes([(x.flux, (*x.flux.shape[:2], cells(x.height), cells(x.width)))])


def _edges_fit_down(x: TransferInputs) -> bool:
    return _transfer_fits(x, (x.coarse.shape[1], x.fine.shape[1], 2, 2))


def _edges_fit_up(x: TransferInputs) -> bool:
    return _transfer_fits(x, (4 * x.fine.shape[1], x.coarse.shape[1], 1, 1))


def _transfer_fits(x: TransferInputs, weight: tuple[int, ...]) -> bool:
    batch, _, *size = x.fine.shape
    fields = (x.fine, x.fine.shape), (x.coarse, (batch, x.coarse.shape[1], *map(cells, size)))
    return len(size) == 2 and _have_shapes([*fields, (x.weight, weight), (x.bias, weight[:1])])


def _input_shapes(
    u: Tensor, edges: Tensor, variance: Tensor, *banks: Tensor
) -> list[tuple[Tensor, Sequence[int]]]:
    """The shapes that a kernel takes. The variance is one for all stencils, and may be a map."""
    (batch, channels, *pixels), dims = u.shape, u.ndim - 2
    size = [cells(side) for side in pixels]
    is_map = any(side != 1 for side in variance.shape[2:])
    images = 1 if len(variance) == 1 else batch
    return [
        (u, u.shape),
        (edges, (batch, edges.shape[1], *size)),
        (variance, (images, 1, *(size if is_map else [1] * dims))),
        *((taps, (len(taps), channels, *[WIDTHS[dims]] * dims)) for taps in banks),
    ]


def _relative_shape(relative: Tensor | None, u: Tensor, taps: Tensor) -> Sequence[int]:
    """A relative variance has a row for each image, or one for all."""
    return 1 if relative is None or len(relative) == 1 else len(u), len(taps)


def _have_shapes(pairs: Iterable[tuple[Tensor | None, Sequence[int]]]) -> bool:
    """Whether all tensors are float32, on one device, and of their shapes, which are not empty.

    The kernels trust their sizes, so a step whose parts were exchanged must not reach them.
    """
    given = [(tensor, shape) for tensor, shape in pairs if tensor is not None]
    return len({t.device for t, _ in given}) == 1 and all(
        t.dtype == torch.float32 and t.shape == shape and 0 not in shape for t, shape in given
    )


FITS: dict[Operator[Any, Any], Callable[[Any], bool]] = {
    LEARNED_FLUX: _flux_fits,
    NONLOCAL_MEANS: _means_fit,
    RESTRICT: _restriction_fits,
    PROLONG: _prolongation_fits,
    RESTRICT_EDGES: _edges_fit_down,
    PROLONG_EDGES: _edges_fit_up,
}
"""For each operator, whether inputs have the shapes that its kernels take."""
