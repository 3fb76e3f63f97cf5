"""`nonlocal_flux` as two kernels: `matching.cpp` finds the means, and `flux.cpp` does the rest."""

import ctypes

import torch.nn.functional as F
from torch import Tensor

from torchpde._engine.backends.cpu import threads
from torchpde._engine.backends.steered import flux, library
from torchpde._engine.backends.steered.library import GROUP, TAPS, addresses, grouped
from torchpde._numerics.nonlocal_flux import LONGEST_KEY, Matching, nonlocal_flux
from torchpde._numerics.similar import WINDOW
from torchpde._numerics.steered import Steering
from torchpde._numerics.stencil_bank import SIZE, STRIDE


class _Matching(ctypes.Structure):
    _fields_ = (
        ("tasks", library.Tasks),
        ("inputs", library.Inputs),
        ("sizes", ctypes.c_int64 * 5),
        ("arrays", ctypes.c_void_p * 8),
        ("longest_key", ctypes.c_float),
    )


def run(
    u: Tensor,
    e: Tensor,
    f: Tensor,
    variance: Tensor,
    w: Steering,
    match: Matching,
) -> tuple[Tensor, Tensor]:
    """Compute `nonlocal_flux`. What the kernels are not made for goes to that function itself."""
    if not _fits(u, e, f, variance, w, match):
        return nonlocal_flux.plain(u, e, f, variance, w, match)
    (batch, features, down, across), channels = e.shape, u.shape[1]
    stencils, keys, inputs = len(w.taps), len(match.taps), library.Inputs.of(u, e, variance)
    means = library.empty_with_slack(batch, stencils, down, across)
    edges = library.empty_with_slack(*e.shape)
    arrays = [
        *(grouped(F.pixel_unshuffle(taps, STRIDE)) for taps in (w.taps, match.taps)),
        *(grouped(match.attend), match.attend_bias.contiguous(), grouped(match.share)),
        *(f.contiguous(), means, edges),
    ]
    sizes = channels, stencils, keys, features, match.shift
    job = _Matching(inputs=inputs, sizes=sizes, arrays=addresses(arrays), longest_key=LONGEST_KEY)
    rows = batch * -(-(down + match.shift) // WINDOW)
    planes = 4 * TAPS * channels + 3 * (keys + stencils + features + GROUP) + WINDOW**2 + 2
    workers = min(threads.available(), rows)
    library.launch(library.kernels("matching").matched, job, rows, planes, workers)
    return flux.launch(u, edges, variance, w, means)


def _fits(u: Tensor, e: Tensor, f: Tensor, variance: Tensor, w: Steering, match: Matching) -> bool:
    keys, features = len(match.taps), e.shape[1]
    shapes = [(keys, u.shape[1], SIZE, SIZE), (keys, features), (keys,), (features, features)]
    return (
        flux.fits(u, e, variance, w, 2 * len(w.taps))
        and library.fits(u, e, variance, [(f, u.shape), *zip(match[:-1], shapes, strict=True)])
        and keys % GROUP == len(w.taps) % GROUP == 0
        and 0 <= match.shift < WINDOW
    )
