"""The spectrum of the noise: how it goes on across slices, and what it says of neighbours.

It has equal bands from 0 to half a cycle per pixel along each axis, and is 1 for white noise. A
volume's is the product of the spectrum in its slices and one across them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpde._noise.bands import SIZE, powers
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.reading import Reading

_FEWEST_SLICES, _FEWEST_BLOCKS = 3, 4
# A band of the plane that holds less than this share of white noise's power says little.
_AUDIBLE = 0.5
# Across slices, noise is white unless the power falls by this factor towards the finest band.
_FALLS = 1.4
# The power that the blocks show may exceed the level's by this factor, before it is picture.
_SLACK = 1.3
#: Within this factor of 1 in every band, a spectrum is white.
_WHITE = 1.01


def spectrum_of(reading: Reading) -> Tensor | None:
    """Return the (C, C, *bands) cross spectra along the image's own axes, or None if white."""
    plane, axis = reading.nlf.spectrum, reading.windows.slice_axis
    if axis is None:
        return plane
    across = _across_slices(reading)
    if plane is None and across is None:
        return None
    if plane is None:
        plane = torch.eye(reading.patches.shape[1])[..., None, None].expand(-1, -1, SIZE, SIZE)
    spectrum = plane[..., None] if across is None else plane[..., None] * across
    return spectrum.movedim(-1, 2 + axis)


def stacked(tables: Sequence[FrozenArray | None]) -> Tensor | None:
    """Return the spectra of some channels as (C, *bands), or None if all of them are white."""
    if not any(tables):
        return None
    each = [table.tensor() if table else torch.ones((), device="cpu") for table in tables]
    return torch.stack(torch.broadcast_tensors(*each))


def is_white(spectrum: Tensor) -> bool:
    """Judge a spectrum without the terms between channels."""
    return bool(spectrum.max() < _WHITE * spectrum.min())


def along_axis(spectrum: Tensor, axis: int) -> Tensor:
    """Return the spectrum of the lines along an axis."""
    return spectrum.movedim(axis, 0).flatten(1).mean(1)


def neighbour_correlations(spectrum: Tensor) -> list[float]:
    """Return how far one channel's noise correlates with its next pixel's, along each axis."""
    lines = [along_axis(spectrum, axis).double() for axis in range(spectrum.ndim)]
    return [float(line @ _centres(len(line)).cos() / line.sum()) for line in lines]


def colour_correlation(cross_spectra: Tensor) -> float:
    """Return how far the noise of two channels correlates at one pixel, on average."""
    covariance = cross_spectra.flatten(2).mean(2)
    deviations = covariance.diagonal().sqrt()
    return float(covariance.triu(1).sum() / deviations.outer(deviations).triu(1).sum())


def _centres(bands: int) -> Tensor:
    return math.pi * (torch.arange(bands, dtype=torch.float64, device="cpu") + 0.5) / bands


def _across_slices(reading: Reading) -> Tensor | None:
    """Measure it on blocks of neighbouring slices, in the bands and blocks that noise rules."""
    blocks = _blocks_in_deviations(reading)
    if blocks is None:
        return None
    count, plane = blocks.shape[1], reading.nlf.spectrum
    expected = torch.ones(SIZE**2) if plane is None else plane.diagonal().mean(-1).flatten()
    cosines = torch.cos(torch.arange(count)[:, None] * _centres(count)).float()
    cosines = cosines / cosines.norm(dim=1, keepdim=True)
    audible = expected >= _AUDIBLE
    audible[0] = False  # A block's mean is the picture's.
    ratios = (powers(torch.einsum("kz,nzyx->nkyx", cosines, blocks)) / expected)[..., audible]
    by_band = ratios.mean(1).median(0).values
    ratios = ratios[..., by_band <= by_band.quantile(0.35)].mean(2)
    across = ratios[ratios.mean(1) <= ratios.mean(1).median()].mean(0)

    # What slices have in common is mostly picture, so the lowest bands prove nothing.
    if _FALLS * across[-1] > across[max(count // 4, 1)].clamp(max=_SLACK):
        return None
    ceilings = across.max() * torch.linspace(0, 1, 256)[1:, None]
    capped = torch.minimum(across, ceilings)
    across = capped[(capped.mean(1) - _SLACK).abs().argmin()]
    return across / across.mean()


def _blocks_in_deviations(reading: Reading) -> Tensor | None:
    """Return (N, slices, SIZE, SIZE) blocks less their means, if there are enough."""
    windows, nlf = reading.windows, reading.nlf
    if windows.runs.shape[1] < _FEWEST_SLICES or len(reading.patches) == 0 or nlf.sigma == 0:
        return None
    blocks, positions = windows.blocks()
    means = blocks.mean((1, 2, 3, 4))
    # The level is known only at the brightnesses that were read.
    is_known = (means > nlf.knots[0] - nlf.deviations[0]) & (means < nlf.knots[-1] + nlf.sigma)
    if is_known.sum() < _FEWEST_BLOCKS:
        return None
    blocks, deviations = blocks[is_known], nlf.deviations_at(means, positions)[is_known]
    deviations = deviations.clamp(min=1e-3 * nlf.sigma).view(-1, 1, 1, 1, 1)
    blocks = (blocks - blocks.mean((1, 3, 4), keepdim=True)) / deviations
    return blocks.transpose(1, 2).flatten(0, 1).float()
