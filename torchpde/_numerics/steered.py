"""The flux of a learned diffusion: stencils whose diffusivities an edge field steers."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.replaceable import Replaceable
from torchpde._numerics.stencil_bank import extended, folded, phases, responses, transposed
from torchpde._numerics.stencils import exact_convolution
from torchpde._util.tensors import is_ordinary, is_transformed

SURE_EDGE = 400
"""From this z on, a response is no noise, whatever was learned. It bounds the flux."""
# The most cells along each axis of a box, whose responses then take 6 MB.
_BOX = (24, 24, 32)


class Steering(NamedTuple):
    """The weights of one step."""

    taps: Tensor
    gather: Tensor
    gather_bias: Tensor
    spread: Tensor
    spread_bias: Tensor
    steer: Tensor
    steer_bias: Tensor
    stop: Tensor
    dilation: int


Operator = Callable[[Tensor, Tensor, Tensor, Steering], tuple[Tensor, Tensor]]


def steered_flux(u: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    """Return ``Kᵀ(g ⊙ K u)``, and the next edge field."""
    if u.ndim == 5 and not (is_transformed() or torch.is_grad_enabled()):
        return _box_by_box(u, e, variance, w)
    flux, e = conducted(responses(u, w.taps), e, variance, w)
    return transposed(flux, w.taps, u), e


def conducted(response: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    """Return ``g ⊙ response``, and the next edge field."""
    convolve = F.conv2d if e.ndim == 4 else _conv3d
    stop = w.stop.view(-1, *[1] * (e.ndim - 2))
    z = response * response / variance
    contrast = torch.log(1 + z)
    e = e + convolve(contrast, w.gather, w.gather_bias)
    e = e + convolve(F.relu(e), w.spread, w.spread_bias, 1, w.dilation, w.dilation)
    odds = convolve(F.relu(e), w.steer, w.steer_bias) - stop * contrast
    g = torch.sigmoid(odds) / (1 + z / SURE_EDGE)
    return g * response, e


def _conv3d(
    x: Tensor, weight: Tensor, bias: Tensor | None = None,
    stride: int = 1, padding: int = 0, dilation: int = 1,
) -> Tensor:  # fmt: skip
    """For one small volume, torch would pass over oneDNN for a route that is ten times as slow."""
    is_plain = x.is_cpu and x.dtype == torch.float32 and is_ordinary(x) and len(x) == 1
    mkldnn = torch.backends.mkldnn
    if is_plain and not torch.is_grad_enabled() and mkldnn.is_available() and mkldnn.enabled:
        settings = ([n] * 3 for n in (padding, stride, dilation))
        return torch.ops.aten.mkldnn_convolution(x, weight, bias, *settings, 1)
    return F.conv3d(x, weight, bias, stride, padding, dilation)


def _box_by_box(u: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    """`steered_flux` in a fifth of the memory: only one box of a volume has its responses."""
    width, size = w.taps.shape[-1], e.shape[2:]
    blocks, taps = phases(extended(u, width)), phases(w.taps)
    total, next_e = torch.zeros_like(blocks), torch.empty_like(e)
    variance, extra = variance.expand(len(u), 1, *size), taps.shape[-1] - 1
    together = max(math.prod(_BOX) // max(math.prod(size), 1), 1)
    boxes = itertools.product(*map(_spans, size, _BOX))
    for first, spans in itertools.product(range(0, len(u), together), boxes):
        planes = slice(first, first + together), slice(None)
        core, near, inner = zip(*(_around(*span, w.dilation) for span in spans), strict=True)
        read, written = ([slice(s.start, s.stop + extra) for s in box] for box in (near, core))
        response = (_conv3d if u.is_cpu else exact_convolution)(blocks[*planes, *read], taps)
        flux, edges = conducted(response, e[*planes, *near], variance[*planes, *near], w)
        total[*planes, *written] += F.conv_transpose3d(flux[:, :, *inner], taps)
        next_e[*planes, *core] = edges[:, :, *inner]
    return folded(total, u, width), next_e


def _spans(size: int, longest: int) -> list[tuple[int, int]]:
    count = -(-size // longest)
    return list(itertools.pairwise(size * n // count for n in range(count + 1)))


def _around(start: int, stop: int, margin: int) -> tuple[slice, slice, slice]:
    """A span, the same with a margin, and where the first lies in the second."""
    low = max(start - margin, 0)
    return slice(start, stop), slice(low, stop + margin), slice(start - low, stop - low)


operator = Replaceable(steered_flux)
"""What a model calls: `steered_flux`, or the kernel that a back end has put in its place."""
computed_by = operator.computed_by
