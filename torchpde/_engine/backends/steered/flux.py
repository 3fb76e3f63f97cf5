"""Laying out weights and images for `flux.cpp`, and running it."""

import ctypes
import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._engine.backends.cpu import threads
from torchpde._engine.backends.steered import library
from torchpde._engine.backends.steered.library import GROUP, TAPS, addresses, grouped
from torchpde._numerics.steered import SURE_EDGE, Steering, steered_flux
from torchpde._numerics.stencil_bank import MARGIN, SIZE, STRIDE

_WIDEST = 256
# A band of rows repeats the work of a few of its neighbours', so it should not be thin.
_FEWEST_ROWS = 24


class _Flux(ctypes.Structure):
    _fields_ = (
        ("tasks", library.Tasks),
        ("sizes", ctypes.c_int64 * 5),
        ("weights", ctypes.c_void_p * 9),
        ("sure_edge", ctypes.c_float),
        ("inputs", library.Inputs),
        ("arrays", ctypes.c_void_p * 4),
    )


def run(u: Tensor, e: Tensor, variance: Tensor, weights: Steering) -> tuple[Tensor, Tensor]:
    """Compute `steered_flux`. What the kernel is not made for goes to that function itself."""
    if not fits(u, e, variance, weights, len(weights.taps)):
        return steered_flux(u, e, variance, weights)
    return launch(u, e, variance, weights)


def fits(u: Tensor, e: Tensor, variance: Tensor, weights: Steering, responses: int) -> bool:
    features = e.shape[1]
    shapes = [
        (len(weights.taps), u.shape[1], SIZE, SIZE),
        *((features, responses, 1, 1), (features,), (features, features, 3, 3), (features,)),
        *((responses, features, 1, 1), (responses,), (responses,)),
    ]
    tensors = zip(weights[:-1], shapes, strict=True)
    return u.ndim == 4 and weights.dilation <= 2 and library.fits(u, e, variance, tensors)


def launch(
    u: Tensor,
    e: Tensor,
    variance: Tensor,
    weights: Steering,
    means: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """With the `means` of similar cells, the flux has the second part of `nonlocal_flux`."""
    (batch, channels, *sizes), (features, down, across) = u.shape, e.shape[1:]
    arrays, inputs, lag = _packed(weights), library.Inputs.of(u, e, variance), weights.dilation
    stencils, responses = GROUP * len(arrays[0]), len(arrays[-2])
    indices = inputs.tensors[:2]
    flux = library.empty_with_slack(batch, channels, *map(len, indices))
    edges = library.empty_with_slack(*e.shape)
    workers = min(threads.available(), max(batch * down // _FEWEST_ROWS, 1))
    tiles = _tiles(batch, down, across, lag, workers)
    job = _Flux(
        sizes=(channels, stencils, responses, features, lag),
        weights=addresses(arrays),
        sure_edge=SURE_EDGE,
        inputs=inputs,
        arrays=(None if means is None else means.data_ptr(), *addresses([flux, edges, tiles])),
    )
    rings = (4 + TAPS + 2 * lag) * responses + (4 + 3 * lag) * features + 4 * (TAPS + 2) * channels
    library.launch(library.kernels("flux").steered_flux, job, len(tiles), rings, workers)
    return _folded(flux, indices, sizes), edges


def _packed(weights: Steering) -> list[Tensor]:
    """The arrays of flux.cpp's `Weights`, with stencils of zeros to fill the last group."""
    extra = -len(weights.taps) % GROUP

    def filled(tensor: Tensor, axis: int = 0) -> Tensor:
        return F.pad(tensor, [0, 0] * (tensor.ndim - 1 - axis) + [0, extra]) if extra else tensor

    bank = F.pixel_unshuffle(filled(weights.taps), STRIDE)
    arrays = [
        grouped(bank),
        *(grouped(filled(weights.gather, 1)), weights.gather_bias),
        *(grouped(weights.spread), weights.spread_bias),
        *(grouped(filled(weights.steer)), filled(weights.steer_bias)),
        filled(weights.stop),
        grouped(bank.transpose(0, 1)),
    ]
    return [array.contiguous() for array in arrays]


def _tiles(batch: int, down: int, across: int, dilation: int, workers: int) -> Tensor:
    """flux.cpp's `Tile`s, in a number that the workers can share evenly."""
    overlap = TAPS - 1 + 2 * dilation
    columns = 1 if across <= _WIDEST else math.ceil(across / (_WIDEST - overlap))
    bands = min(workers // math.gcd(workers, batch * columns), down)
    spans = _spans(down, bands, dilation), _spans(across, columns, dilation)
    rows = [(image, *y, *x) for image, y, x in itertools.product(range(batch), *spans)]
    return torch.tensor(rows, dtype=torch.int64, device="cpu")


def _spans(cells: int, count: int, dilation: int) -> list[tuple[int, int, int, int]]:
    spans = []
    for start, stop in itertools.pairwise(cells * n // count for n in range(count + 1)):
        first, end = max(start - (TAPS - 1) - dilation, 0), min(stop + dilation, cells)
        spans.append((first, end - first, start - first, stop - first))
    return spans


def _folded(flux: Tensor, indices: list[Tensor], sizes: list[int]) -> Tensor:
    """Add what fell outside the image to the pixels that it mirrors, in place."""
    for dim, index, size in zip((2, 3), indices, sizes, strict=True):
        before, inside, after = flux.tensor_split([MARGIN, MARGIN + size], dim)
        inside.index_add_(dim, index[:MARGIN], before.clone())
        flux = inside.index_add_(dim, index[MARGIN + size :], after.clone())
    return flux
