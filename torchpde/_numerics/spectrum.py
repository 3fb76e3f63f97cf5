"""Noise with a spectrum: the variance that it gives each stencil, and its colour in a few numbers.

A spectrum has equal bands from 0 to half a cycle per pixel along each axis, and is even in each
frequency. Here it has the shape (images, channels, channels, *bands), and white noise is the
identity in every band. Only its excess over white is summed, so white noise is not rounded.
"""

import math

import torch
from torch import Tensor

from torchpde._numerics.stencil_bank import WIDTHS
from torchpde._numerics.stencils import exact_convolution

FLOOR = 1 / 400
"""The least relative variance. No estimate tells less from none, and a step divides by it."""
# Far more than a spectrum with a mean of 1 gives. A flux in units of σ then fits half precision.
_CEILING = 1e6

# Bands are pooled in four groups along each axis. Of 16 bands they have 1, 3, 5 and 7.
_GROUPS = 4
_FEWEST_BANDS = _GROUPS**2
# The groups that describe a spectrum: from low to high frequency, then stripes and direction.
_IN_A_PLANE = [
    *[(0, 0), (1, 1), (2, 2), (3, 3)],
    *[(0, 2), (2, 0), (1, 3), (3, 1), (0, 1), (1, 0), (2, 3), (3, 2)],
]
_IN_A_VOLUME = [
    *[(0, 0, 0), (1, 1, 1), (2, 2, 2), (3, 3, 3)],
    *[(3, 1, 1), (1, 3, 1), (1, 1, 3), (0, 2, 2), (2, 0, 2), (2, 2, 0), (1, 3, 3), (2, 0, 0)],
]


def excess_over_white(spectrum: Tensor) -> Tensor:
    """The spectrum less the identity. Wide bands are split, since a stencil would resolve them."""
    for dim in range(3, spectrum.ndim):
        if (bands := spectrum.shape[dim]) < _FEWEST_BANDS:
            spectrum = spectrum.repeat_interleave(math.ceil(_FEWEST_BANDS / bands), dim)
    white = torch.eye(spectrum.shape[1], dtype=spectrum.dtype, device=spectrum.device)
    return spectrum - white.view(*white.shape, *[1] * (spectrum.ndim - 3))


def patch_covariance(excess: Tensor, *, halved: bool = False) -> Tensor:
    """The covariance matrix of the pixels under a stencil, less the identity, in units of σ².

    With `halved`, it is that of the means of 2×2 pixels, in units of σ²/4.
    """
    (images, channels, _, *bands), dims = excess.shape, excess.ndim - 3
    width = WIDTHS[dims]
    place = torch.arange(width, device=excess.device)
    pairs = _along_axes(excess, [_waves(count, width, halved, excess) for count in bands])
    distance = (place[:, None] - place).abs().flatten()
    for dim in range(3, excess.ndim):
        pairs = pairs.index_select(dim, distance)
    pairs = pairs.reshape(images, channels, channels, *[width] * (2 * dims))
    rows, columns = range(3, pairs.ndim, 2), range(4, pairs.ndim, 2)
    size = channels * width**dims
    return pairs.permute(0, 1, *rows, 2, *columns).reshape(images, size, size)


def relative_variance(taps: Tensor, covariance: Tensor) -> Tensor:
    """``mean((K n)²)/(σ²‖K‖²)`` for each image and stencil, from a `patch_covariance`."""
    taps = taps.flatten(1)
    # It is a matrix product, in which TF32 would drown the quiet bands.
    products = exact_convolution(covariance[..., None], taps[..., None, None])[..., 0]
    lengths = (taps * taps).sum(1).clamp(min=1e-12)
    return (1 + (products * taps).sum(2) / lengths).clamp(FLOOR, _CEILING)


def noise_colour(excess: Tensor) -> Tensor:
    """Twelve numbers for each image, within about ±1: the logarithm of the pooled spectrum.

    They are 0 for white noise. For RGB, eight are of the luminance and four of the chrominance.
    """
    channels, bands = excess.shape[1], excess.shape[3:]
    pooled = _along_axes(excess, [_pools(count, excess) for count in bands])
    own = [excess[:, c, c] for c in range(channels)]
    luminance = pooled.sum((1, 2)) / channels
    picked = [luminance[:, *at] for at in (_IN_A_PLANE if len(bands) == 2 else _IN_A_VOLUME)]
    if channels == 3:
        chrominance = (pooled[:, 0, 0] + pooled[:, 1, 1] + pooled[:, 2, 2] - luminance) / 2
        picked[-_GROUPS:] = [chrominance[:, *at] for at in _IN_A_PLANE[:_GROUPS]]
    mean = (1 + torch.stack(own, 1).flatten(1).mean(1, keepdim=True)).clamp(min=FLOOR)
    return ((1 + torch.stack(picked, 1)) / mean).clamp(min=FLOOR).log() / 4


def _waves(bands: int, lags: int, halved: bool, like: Tensor) -> Tensor:
    """The matrix from the bands along an axis to the autocovariance."""
    angle = math.pi * _centres(bands, like)
    step = 2 if halved else 1
    waves = torch.cos(torch.arange(0, step * lags, step, device=like.device)[:, None] * angle)
    # The sum of two pixels has the gain 2 + 2·cos, and twice the variance if it is white.
    return (waves * (1 + angle.cos()) if halved else waves) / bands


def _pools(bands: int, like: Tensor) -> Tensor:
    """The matrix from the bands along an axis to the means of their groups."""
    group = (_GROUPS * _centres(bands, like).sqrt()).floor()
    members = (group == torch.arange(_GROUPS, device=like.device)[:, None]).to(like.dtype)
    return members / members.sum(1, keepdim=True)


def _centres(bands: int, like: Tensor) -> Tensor:
    """As fractions of the highest frequency."""
    return (torch.arange(bands, dtype=like.dtype, device=like.device) + 0.5) / bands


def _along_axes(spectrum: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each axis of bands by its matrix, in a way that TF32 and autocast leave alone."""
    for matrix in matrices:
        spectrum = (spectrum.movedim(3, -1)[..., None, :] * matrix).sum(-1)
    return spectrum
