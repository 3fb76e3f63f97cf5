"""A noisy picture in grey levels, and the steps that many kinds of noise share."""

import io
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage

from training.simulation.sampling import blur, normal

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Noisy(NamedTuple):
    image: np.ndarray
    noise: np.ndarray
    #: Whether the noise is known to be independent from value to value.
    white: bool = False


def white_draws(shape: tuple[int, ...], others: float, rng: Generator) -> np.ndarray:
    """White noise of deviation 1. With the chance `others` it is not Gaussian, but mostly even."""
    if rng.random() >= others:
        return normal(shape, rng)
    draws = rng.uniform(-1.73, 1.73, shape) if rng.random() < 0.8 else rng.laplace(0, 0.707, shape)
    return draws.astype(np.float32)


def correlate(noise: np.ndarray, widest: float, rng: Generator) -> np.ndarray:
    """Correlate the noise, in a scanner along the rows only, and give it a deviation of 1."""
    width = rng.uniform(0.35, widest)
    noise = ndimage.gaussian_filter(noise, (width * (rng.random() < 0.75), width, 0))
    if rng.random() < 0.2:
        noise = noise - rng.uniform(0, 0.8) * blur(noise, 2)
    return noise / (noise.std() + 1e-9)


def compress(image: np.ndarray, quality: float, rng: Generator) -> np.ndarray:
    file = io.BytesIO()
    picture = Image.fromarray(quantise(image).astype(np.uint8).squeeze())
    picture.save(file, "JPEG", quality=round(quality), subsampling=int(rng.integers(3)))
    return np.atleast_3d(Image.open(file)).astype(np.float32)


def add_noise(image: np.ndarray, noise: np.ndarray, rng: Generator, white: bool = False) -> Noisy:
    noisy = quantise(image + noise) if rng.random() < 0.65 else image + noise
    return Noisy(noisy, noisy - image, white)


def quantise(image: np.ndarray) -> np.ndarray:
    return image.round().clip(0, 255)


def frequencies(size: int) -> tuple[np.ndarray, np.ndarray]:
    """In cycles per pixel, down and across, as `filtered` takes them."""
    down, across = fft.fftfreq(size)[:, None, None], fft.rfftfreq(size)[:, None]
    return down.astype(np.float32), across.astype(np.float32)


def filtered(noise: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Scale each frequency of (H, W, C) noise, and give it a deviation of 1."""
    noise = fft.irfft2(fft.rfft2(noise, axes=(0, 1)) * amplitude, noise.shape[:2], axes=(0, 1))
    return noise / (noise.std() + 1e-12)


def smooth_field(size: int, points: int, rng: Generator) -> np.ndarray:
    """A (size, size, 1) field through so many normal values along each side."""
    coarse = Image.fromarray(normal((points, points), rng))
    return np.asarray(coarse.resize((size, size), Image.Resampling.BICUBIC))[..., None]
