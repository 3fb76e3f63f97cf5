"""The two fluxes of the model laid out for training, with the pointwise work in C++.

It needs g++. Inside, a field has its planes last, and is in bfloat16 if the processor has that.
"""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics import steered
from torchpde._numerics.nonlocal_flux import Matching, matched, nonlocal_flux
from torchpde._numerics.similar import WINDOW, similarities
from torchpde._numerics.steered import SURE_EDGE, Steering
from torchpde._numerics.stencil_bank import SIZE, STRIDE, extended, folded_back
from training.precision import HAS_BFLOAT16, QUICKEST


@contextmanager
def quick_fluxes() -> Iterator[None]:
    with (
        torch.autocast("cpu", torch.bfloat16, enabled=HAS_BFLOAT16),
        steered.computed_by(_steered_flux),
        nonlocal_flux.computed_by(_nonlocal_flux),
        similarities.computed_by(_Similarities.apply),
    ):
        yield


def _steered_flux(u: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    taps = w.taps.flatten(1).to(QUICKEST)
    flux, e = _conducted(_windows(u) @ taps.T, e, variance, w)
    return _overlapped(flux @ taps, u), e


def _nonlocal_flux(
    u: Tensor, e: Tensor, f: Tensor, variance: Tensor, w: Steering, match: Matching
) -> tuple[Tensor, Tensor]:
    taps, windows = w.taps.flatten(1).to(QUICKEST), _windows(u)
    response, keys, values = (
        windows @ taps.T,
        windows @ match.taps.flatten(1).T,
        _windows(f) @ taps.T,
    )
    if e.shape[2] % WINDOW == 0:
        # On so small a patch, shifted windows would be mostly empty. Odd patches have them.
        match = match._replace(shift=0)
    mean, e = matched(keys.movedim(3, 1), values.movedim(3, 1), e, variance, match)
    mean = mean.movedim(1, 3)
    flux, e = _conducted(torch.cat([response, response - mean], 3), e, variance, w)
    return _overlapped(flux @ taps.repeat(2, 1), u), e


def _conducted(response: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    precision = variance.reciprocal()[:, 0].expand(response.shape[:3]).contiguous()
    gathered = F.linear(_Contrast.apply(response, precision), w.gather.flatten(1), w.gather_bias)
    e = gathered.movedim(3, 1) + e.to(QUICKEST)
    e = e + F.conv2d(F.relu(e), w.spread, w.spread_bias, 1, w.dilation, w.dilation)
    steering = F.linear(F.relu(e).movedim(1, 3), w.steer.flatten(1), w.steer_bias)
    return _Conduct.apply(response, precision, steering.contiguous(), w.stop), e


def _windows(u: Tensor) -> Tensor:
    return _Cut.apply(extended(u, SIZE))


def _overlapped(windows: Tensor, like: Tensor) -> Tensor:
    return folded_back(_Paste.apply(windows), like, SIZE)


class _Cut(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, u: Tensor) -> Tensor:
        batch, channels, *sides = u.shape
        cells = [(side - SIZE) // STRIDE + 1 for side in sides]
        windows = torch.empty(batch, *cells, channels * SIZE**2, dtype=QUICKEST)
        _call("cut", u.contiguous(), windows, *u.shape)
        return windows

    @staticmethod
    def backward(context: Any, pull: Tensor) -> Tensor:
        return _Paste.apply(pull)


class _Paste(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, windows: Tensor) -> Tensor:
        batch, *cells, planes = windows.shape
        shape = batch, planes // SIZE**2, *((count - 1) * STRIDE + SIZE for count in cells)
        sums = torch.zeros(4, *shape)
        _call("paste", windows.contiguous(), sums, *shape)
        return sums.sum(0)

    @staticmethod
    def backward(context: Any, pull: Tensor) -> Tensor:
        return _Cut.apply(pull)


class _Contrast(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, response: Tensor, precision: Tensor) -> Tensor:
        context.save_for_backward(response, precision)
        contrast = torch.empty_like(response)
        _call("contrast", response, precision, contrast, precision.numel(), response.shape[3])
        return contrast

    @staticmethod
    def backward(context: Any, pull: Tensor) -> tuple[Tensor, None]:
        response, precision = context.saved_tensors
        result, sizes = torch.empty_like(response), (precision.numel(), response.shape[3])
        _call("contrast_back", response, precision, pull.contiguous(), result, *sizes)
        return result, None


class _Conduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *inputs: Tensor) -> Tensor:
        response, precision, _, stop = inputs
        context.save_for_backward(*inputs)
        flux = torch.empty_like(response)
        _call("conduct", *inputs, flux, SURE_EDGE, precision.numel(), len(stop))
        return flux

    @staticmethod
    def backward(context: Any, pull: Tensor) -> tuple[Tensor, None, Tensor, Tensor]:
        response, precision, steering, stop = inputs = context.saved_tensors
        pulls = torch.empty_like(response), torch.empty_like(steering), torch.zeros_like(stop)
        sizes = precision.numel(), len(stop)
        _call("conduct_back", *inputs, pull.contiguous(), *pulls, SURE_EDGE, *sizes)
        return pulls[0], None, *pulls[1:]


class _Similarities(torch.autograd.Function):
    """The exponents stay in float32: rounding them would spoil the keys' gradients."""

    @staticmethod
    def forward(context: Any, keys: Tensor, bias: Tensor) -> Tensor:
        weights = torch.empty(len(keys), WINDOW**2, WINDOW**2, dtype=QUICKEST)
        _call("similarities", keys.contiguous(), bias.contiguous(), weights, len(keys))
        context.save_for_backward(keys.contiguous(), weights)
        return weights

    @staticmethod
    def backward(context: Any, pull: Tensor) -> tuple[Tensor, Tensor]:
        keys, weights = context.saved_tensors
        pulls = torch.zeros_like(keys), torch.zeros(len(keys), WINDOW**2, 1)
        _call("similarities_back", keys, weights, pull.contiguous(), *pulls, len(keys))
        return pulls


def _call(name: str, *arguments: Tensor | int) -> None:
    getattr(_library(), name)(
        *(
            ctypes.c_void_p(a.data_ptr()) if isinstance(a, Tensor) else ctypes.c_int64(a)
            for a in arguments
        )
    )


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".cpp"), Path(folder, "passes.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-Wno-psabi"]
        flags += ["-DBFLOAT16"] if HAS_BFLOAT16 else []
        subprocess.run(["g++", *flags, source, "-o", built], check=True)
        return ctypes.CDLL(str(built))
