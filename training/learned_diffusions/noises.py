"""The noise on a patch, and what `denoise` would state of it, in grey levels."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

from torchpde._noise.channel_noise import PhotonNoise, anscombe_moments
from torchpde._noise.interpolation import interpolate
from training.simulation import truth
from training.simulation.noises import NOISES, OF_COLOURS
from training.simulation.noisy import LUMA, Noisy, quantise, smooth_field
from training.simulation.sampling import log_uniform, normal

_BLANKS = 0.1


class Patch(NamedTuple):
    """The images are (H, W, C), and the level has one channel."""

    clean: np.ndarray
    noise: np.ndarray
    level: np.ndarray
    spectrum: np.ndarray
    #: Whether each use draws new white noise and a new level, of which these are only factors.
    is_redrawn: bool = False


def patch_of(kind: str, scene: np.ndarray, channels: int, rng: Generator) -> Patch:
    """Put the named noise on a scene in colour."""
    to_grey = LUMA[:, None] if rng.random() < 0.75 else np.eye(3, 1, -rng.integers(3), np.float32)
    if channels == 1 and kind not in OF_COLOURS:
        scene = scene @ to_grey
    if own := {"white": _white, "clipped": _clipped, "few_photons": _few_photons}.get(kind):
        return own(scene, rng)
    noisy = NOISES[kind](scene, rng)
    if channels == 1 and kind in OF_COLOURS:
        noisy = Noisy(noisy.image @ to_grey, noisy.noise @ to_grey)
    return _as_estimated(noisy, rng)


def _white(clean: np.ndarray, rng: Generator) -> Patch:
    """One in eight follows place and brightness."""
    level = np.ones_like(clean[..., :1])
    if rng.random() < 1 / 8:
        level *= np.exp(0.3 * smooth_field(len(clean), 3, rng))
        level *= (0.1 + _brightness(clean, 1).clip(0) / 128) ** rng.uniform(0, 0.5)
    noise = np.broadcast_to(level, clean.shape)
    if rng.random() < _BLANKS:
        area, filling = _blank(clean, rng)
        clean, noise = np.where(area, filling, clean), np.where(area, 0, noise)
    return Patch(clean, noise, level, truth.white_spectrum(clean.shape[2]), is_redrawn=True)


def _clipped(clean: np.ndarray, rng: Generator) -> Patch:
    """White noise in 8 bits. Its level is that before clipping."""
    level = np.full_like(clean[..., :1], log_uniform(8, 70, rng))
    noisy = quantise(clean + level * normal(clean.shape, rng))
    noise = truth.without_bias(Noisy(noisy, noisy - clean))
    return Patch(noisy - noise, noise, level, truth.white_spectrum(clean.shape[2]))


def _as_estimated(noisy: Noisy, rng: Generator) -> Patch:
    """An estimate errs towards an even level, and has no map over place unless that is plain."""
    noise, level, place_map, spectrum = truth.measure(noisy)
    if np.log(place_map).std() > rng.uniform(0, 0.25):
        level = level * place_map
    typical = np.sqrt(np.mean(level**2))
    level = typical * (level[..., None] / typical) ** rng.uniform(0.6, 1.1)
    return Patch(noisy.image - noise, noise, level.clip(0.5), spectrum)


class _Sparse(PhotonNoise):
    """The fewest photons are taught at less than `denoise` states, so that it errs on smoothing."""

    least_level = 0.0


def _few_photons(clean: np.ndarray, rng: Generator) -> Patch:
    """A few photons after Anscombe's transform. They are spikes, and look like stars."""
    light = log_uniform(0.02, 3, rng) * (clean.clip(0) + 2) / (clean.clip(0).mean() + 2)
    law, counts = _Sparse(float(light.mean() ** 0.5), 1, 0, 0), rng.poisson(light).astype("f")
    mean = law.unit * interpolate(torch.from_numpy(light), *anscombe_moments(0)[:2])
    noise = law.stabilise(torch.from_numpy(counts)) - mean
    level = law.levels(torch.from_numpy(_brightness(counts, law.radius)))
    images = (50 / law.level * each.numpy() for each in (mean, noise, level))
    return Patch(*images, truth.white_spectrum(clean.shape[2]))


def _brightness(image: np.ndarray, radius: int) -> np.ndarray:
    return _box_mean(_box_mean(image.mean(2, keepdims=True), radius), radius)


def _box_mean(image: np.ndarray, radius: int) -> np.ndarray:
    return ndimage.uniform_filter(image, 2 * radius + 1, axes=(0, 1))


def _blank(patch: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray | float]:
    """An area without noise, and what fills it: padding, a mask, a hole or a burnt highlight.

    A model that has seen none takes it for a sign of little noise, and leaves the noise around it.
    """
    size, lot, smooth = len(patch), rng.random(), _box_mean(patch, 3)
    if lot < 0.4:
        area = np.zeros((size, size, 1), bool)
        top, left = rng.integers(-size // 2, size - 4, 2)
        down, across = rng.integers(6, size + size // 2, 2)
        area[max(top, 0) : max(top + down, 4), max(left, 0) : max(left + across, 4)] = True
    else:
        tones = smooth.mean(2, keepdims=True) * rng.choice([-1, 1])
        field = smooth_field(size, 6, rng) if lot < 0.7 else tones
        area = field > np.quantile(field, rng.uniform(0.25, 0.95))
    inside = (patch * area).sum((0, 1)) / max(area.sum(), 1)
    fillings = [255.0 * rng.integers(2), rng.uniform(0, 255), inside, inside, smooth]
    return area, fillings[rng.integers(len(fillings))]
