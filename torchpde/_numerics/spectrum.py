"""Noise with a spectrum: the variance that it gives each stencil, and its colour in a few numbers.

A spectrum has equal bands from 0 to half a cycle per pixel along each axis, and is even in each
frequency. Here it has the shape (images, channels, channels, *bands), and white noise is the
identity in every band. Only its excess over white is summed, so white noise is not rounded.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._util.tensors import constant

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
    # In float32, a GPU may multiply in TF32, which would drown the quiet bands.
    spectrum = spectrum.double() if spectrum.is_cuda else spectrum
    for dim in range(3, spectrum.ndim):
        if (bands := spectrum.shape[dim]) < _FEWEST_BANDS:
            spectrum = spectrum.repeat_interleave((_FEWEST_BANDS + bands - 1) // bands, dim)
    return spectrum - constant(_white, spectrum, spectrum.shape[1], spectrum.ndim - 3)


def relative_variances(taps: Tensor, excess: Tensor, *, halved: bool = False) -> Tensor:
    """``mean((K n)²)/(σ²‖K‖²)``, with a row for each stencil and a column for each image.

    With `halved`, n is the means of 2×2 pixels, and σ² is a quarter.
    """
    (images, channels, _, *bands), width = excess.shape, taps.shape[-1]
    lags = _along_axes(excess, [constant(_waves, excess, n, width, halved) for n in bands])
    pairs = constant(_lag_of_pairs, excess, channels, width, len(bands))
    # For each image, the covariance matrix of the pixels under a stencil, less the identity.
    covariance = lags.flatten(1).index_select(1, pairs)
    unit = F.normalize(taps.flatten(1).to(excess.dtype))
    products = F.linear(unit, covariance.view(-1, unit.shape[1])).unflatten(1, (images, -1))
    return (1 + (products @ unit[..., None])[..., 0]).clamp(FLOOR, _CEILING)


def noise_colour(excess: Tensor) -> Tensor:
    """Twelve numbers for each image, within about ±1: the logarithm of the pooled spectrum.

    They are 0 for white noise. For RGB, eight are of the luminance and four of the chrominance.
    """
    channels, bands = excess.shape[1], excess.shape[3:]
    pooled = _along_axes(excess, [constant(_pools, excess, n) for n in bands])
    luminance = pooled.sum((1, 2)) / channels
    picked = [luminance[:, *at] for at in (_IN_A_PLANE if len(bands) == 2 else _IN_A_VOLUME)]
    if channels == 3:
        chrominance = (pooled.diagonal(0, 1, 2).sum(-1) - luminance) / 2
        picked[-_GROUPS:] = [chrominance[:, *at] for at in _IN_A_PLANE[:_GROUPS]]
    mean = 1 + excess.diagonal(0, 1, 2).mean(list(range(1, excess.ndim - 1)))
    return ((1 + torch.stack(picked, 1)) / mean[:, None].clamp(min=FLOOR)).clamp(
        min=FLOOR
    ).log() / 4


def _along_axes(spectrum: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each axis of bands by its matrix."""
    for matrix in matrices:
        spectrum = F.linear(spectrum.movedim(3, -1), matrix)
    return spectrum


def _white(like: Tensor, channels: int, dims: int) -> Tensor:
    return torch.eye(channels, dtype=like.dtype, device=like.device)[:, :, *[None] * dims]


def _waves(like: Tensor, bands: int, lags: int, halved: bool) -> Tensor:
    """The matrix from the bands along an axis to the autocovariance."""
    angle, step = math.pi * _centres(like, bands), 2 if halved else 1
    waves = torch.cos(torch.arange(0, step * lags, step, device=like.device)[:, None] * angle)
    # The sum of two pixels has the gain 2 + 2·cos, and twice the variance if it is white.
    return (waves * (1 + angle.cos()) if halved else waves) / bands


def _lag_of_pairs(like: Tensor, channels: int, width: int, dims: int) -> Tensor:
    """For each two values under a stencil, their place in the flattened autocovariance."""
    value = torch.arange(channels * width**dims, device=like.device)
    channel = value // width**dims
    index = channel[:, None] * channels + channel
    for dim in reversed(range(dims)):
        place = value // width**dim % width
        index = index * width + (place[:, None] - place).abs()
    return index.flatten()


def _pools(like: Tensor, bands: int) -> Tensor:
    """The matrix from the bands along an axis to the means of their groups."""
    group = (_GROUPS * _centres(like, bands).sqrt()).floor()
    members = (group == torch.arange(_GROUPS, device=like.device)[:, None]).to(like.dtype)
    return members / members.sum(1, keepdim=True)


def _centres(like: Tensor, bands: int) -> Tensor:
    """As fractions of the highest frequency."""
    return (torch.arange(bands, dtype=like.dtype, device=like.device) + 0.5) / bands
