"""Random numbers and blurs that the scenes and the noises share."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy import ndimage

T = TypeVar("T")


def draw_from(shares: Mapping[T, float], rng: Generator) -> T:
    weights = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(weights), p=weights / weights.sum())]


def log_uniform(low: float, high: float, rng: Generator) -> float:
    """Draw evenly on a logarithmic scale."""
    return float(low * (high / low) ** rng.random())


def normal(shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def blur(image: np.ndarray, width: float) -> np.ndarray:
    """Blur each channel of an (H, W, C) image with a Gaussian."""
    return ndimage.gaussian_filter(image, (width, width, 0), truncate=3)
