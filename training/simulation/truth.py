"""What a perfect estimate would say of a simulated noise. Images are (H, W, C) grey levels."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from training.simulation.noisy import Noisy

BANDS = 16
_KNOTS, _PLACES = 5, 3
#: In grey levels: the deviation of rounding.
_LEAST = 0.3


class Truth(NamedTuple):
    #: Without the bias that clipping or a tone curve gives it, which belongs to the picture.
    noise: np.ndarray
    #: Its (H, W) deviation is the product of a level by brightness and a factor by place.
    level: np.ndarray
    place_map: np.ndarray
    #: Of the noise over its deviation, as (C, C, BANDS, BANDS).
    spectrum: np.ndarray


def measure(noisy: Noisy) -> Truth:
    noise = without_bias(noisy)
    power = np.square(noise).mean(2)
    brightness = ndimage.uniform_filter(ndimage.uniform_filter(noisy.image.mean(2), 3), 3)
    # In a flat picture, the brightness of a few pixels is noise, and says nothing of its level.
    by_clean = _shares(ndimage.uniform_filter((noisy.image - noise).mean(2), 3), brightness)
    variances = (power.ravel() @ by_clean[0] + power.mean()) / (by_clean[0].sum(0) + 1)
    variance = (by_clean[1] @ variances).reshape(power.shape) + _LEAST**2
    hats = _hats(np.linspace(0, _PLACES - 1, len(power), dtype=np.float32), _PLACES)
    means = hats / hats.sum(0)
    unevenness = hats @ (means.T @ ((power + _LEAST**2) / variance) @ means) @ hats.T
    even = noise / np.sqrt(variance * unevenness)[..., None]
    spectrum = white_spectrum(noise.shape[2]) if noisy.white else spectrum_of(even)
    return Truth(noise, np.sqrt(variance), np.sqrt(unevenness), spectrum)


def without_bias(noisy: Noisy) -> np.ndarray:
    """The noise, less what each channel's clean values predict of it."""
    planes = []
    for seen, noise in zip(*(np.moveaxis(each, 2, 0) for each in noisy[:2]), strict=True):
        clean = seen - noise
        basis = _shares(clean, clean)[0]
        normal_matrix = basis.T @ basis + np.eye(_KNOTS, dtype=np.float32)
        bias = basis @ np.linalg.solve(normal_matrix, noise.ravel() @ basis)
        planes.append(noise - bias.reshape(noise.shape))
    return np.dstack(planes).astype(np.float32)


def white_spectrum(channels: int) -> np.ndarray:
    return np.eye(channels, dtype=np.float32)[..., None, None].repeat(BANDS, 2).repeat(BANDS, 3)


def spectrum_of(noise: np.ndarray) -> np.ndarray:
    """The mean cross power of the cosine transforms of blocks, scaled to a mean of 1."""
    blocks = np.lib.stride_tricks.sliding_window_view(noise, (BANDS, BANDS), (0, 1))
    # An odd step meets every phase of a colour mosaic, of JPEG's blocks and of an enlargement.
    cosines = fft.dctn(blocks[::11, ::11], axes=(-2, -1), norm="ortho")
    cosines = cosines.reshape(-1, noise.shape[2], BANDS * BANDS).transpose(2, 1, 0)
    power = cosines @ cosines.transpose(0, 2, 1)
    power /= np.einsum("fcc->fc", power).mean() + 1e-12
    return power.transpose(1, 2, 0).reshape(*power.shape[1:], BANDS, BANDS).astype(np.float32)


def _shares(values: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much each of both belongs to each knot. The knots span the first."""
    knots = np.quantile(values[::3, ::3], np.linspace(0.02, 0.98, _KNOTS))
    knots += np.arange(_KNOTS)
    places = (np.interp(each.ravel(), knots, np.arange(_KNOTS)) for each in (values, others))
    first, second = (_hats(place.astype(np.float32), _KNOTS) for place in places)
    return first, second


def _hats(places: np.ndarray, count: int) -> np.ndarray:
    return np.maximum(1 - np.abs(np.arange(count, dtype=np.float32)[:, None] - places), 0).T
