"""The flux of a learned diffusion: stencils whose diffusivities an edge field sets."""

import itertools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.operators import Operator
from torchpde._numerics.stencil_bank import (
    apply_stencils,
    apply_transposed,
    fold_phases,
    mirror_pad,
    phases,
)
from torchpde._numerics.stencils import exact_convolution
from torchpde._util.tensors import is_ordinary, is_transformed

SURE_EDGE = 400
"""From this z on, a response is no noise, whatever was learned. It bounds the flux."""
# The most cells along each axis of a box, whose responses then take 6 MB.
_BOX = (24, 24, 32)


class FluxInputs(NamedTuple):
    """The image, the fields on its cells of 2 pixels a side, and the weights of one step."""

    u: Tensor
    edges: Tensor
    variance: Tensor
    """Of the noise. It broadcasts against the responses of the stencils."""
    means: Tensor | None
    """The responses' nonlocal means. With them, each stencil has two diffusivities: g, then h."""
    taps: Tensor
    """The stencils K. Each sums to zero in each channel."""
    gather: Tensor
    gather_bias: Tensor
    spread: Tensor
    spread_bias: Tensor
    steer: Tensor
    steer_bias: Tensor
    stop: Tensor
    dilation: int
    relative_variance: Tensor | None = None
    """For each image, or for all, a factor on the variance of each stencil. None is 1."""


def learned_flux(x: FluxInputs) -> tuple[Tensor, Tensor]:
    """Return ``Kᵀ(g ⊙ K u + h ⊙ (K u − means))``, and the next edge field."""
    if x.u.ndim == 5 and x.means is None and not (is_transformed() or torch.is_grad_enabled()):
        return _box_by_box(x)
    response = apply_stencils(x.u, x.taps)
    if x.means is None:
        flux, e = _conduct(response, x)
    else:
        both, e = _conduct(torch.cat([response, response - x.means], 1), x)
        flux = torch.add(*both.chunk(2, 1))
    return apply_transposed(flux, x.taps, x.u), e


LEARNED_FLUX = Operator(learned_flux, FluxInputs, results=2)


def _conduct(response: Tensor, x: FluxInputs) -> tuple[Tensor, Tensor]:
    """Return ``g ⊙ response``, and the next edge field."""
    convolve = F.conv2d if response.ndim == 4 else _conv3d
    stop = x.stop.view(-1, *[1] * (response.ndim - 2))
    z = response * response / x.variance
    if x.relative_variance is not None:
        relative = x.relative_variance.repeat(1, 1 if x.means is None else 2)
        z = z / relative[:, :, *[None] * (response.ndim - 2)]
    contrast = torch.log(1 + z)
    e = x.edges + convolve(contrast, x.gather, x.gather_bias)
    e = e + convolve(F.relu(e), x.spread, x.spread_bias, 1, x.dilation, x.dilation)
    odds = convolve(F.relu(e), x.steer, x.steer_bias) - stop * contrast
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


def _box_by_box(x: FluxInputs) -> tuple[Tensor, Tensor]:
    """`learned_flux` in a fifth of the memory: only one box of a volume has its responses."""
    u, e, width, size = x.u, x.edges, x.taps.shape[-1], x.edges.shape[2:]
    blocks, taps = phases(mirror_pad(u, width)), phases(x.taps)
    total, next_e = torch.zeros_like(blocks), torch.empty_like(e)
    variance, extra = x.variance.expand(len(u), -1, *size), taps.shape[-1] - 1
    together = max(math.prod(_BOX) // max(math.prod(size), 1), 1)
    # A GPU has no cache to keep to, and many small boxes would leave it idle: it takes eight.
    longest = _BOX if u.is_cpu else map(max, _BOX, ((side + 1) // 2 for side in size))
    boxes = itertools.product(*map(_spans, size, longest))
    for first, spans in itertools.product(range(0, len(u), together), boxes):
        planes = slice(first, first + together), slice(None)
        core, near, inner = zip(*(_around(*span, x.dilation) for span in spans), strict=True)
        read, written = ([slice(s.start, s.stop + extra) for s in box] for box in (near, core))
        response = (_conv3d if u.is_cpu else exact_convolution)(blocks[*planes, *read], taps)
        box = x._replace(edges=e[*planes, *near], variance=variance[*planes, *near])
        if x.relative_variance is not None:
            box = box._replace(relative_variance=x.relative_variance.expand(len(u), -1)[planes])
        flux, edges = _conduct(response, box)
        total[*planes, *written] += F.conv_transpose3d(flux[:, :, *inner], taps)
        next_e[*planes, *core] = edges[:, :, *inner]
    return fold_phases(total, u, width), next_e


def _spans(size: int, longest: int) -> list[tuple[int, int]]:
    count = -(-size // longest)
    return list(itertools.pairwise(size * n // count for n in range(count + 1)))


def _around(start: int, stop: int, margin: int) -> tuple[slice, slice, slice]:
    """A span, the same with a margin, and where the first lies in the second."""
    low = max(start - margin, 0)
    return slice(start, stop), slice(low, stop + margin), slice(start - low, stop - low)
