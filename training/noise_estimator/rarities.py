"""Rarer noise that passed for picture, and clean pictures that look like it, for round three."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training.simulation import noises, scenes
from training.simulation.noisy import Noisy, add_noise, quantise
from training.simulation.sampling import blur, draw_from, log_uniform, normal


def coarse_steps(image: np.ndarray, rng: Generator) -> Noisy:
    """White noise in few bits, of about the size of their step."""
    step = log_uniform(5, 30, rng)
    noisy = image + log_uniform(0.4, 1.2, rng) * step * normal(image.shape, rng)
    noisy = step * (noisy / step).round().clip(0 if rng.random() < 0.7 else -np.inf)
    return Noisy(noisy, noisy - image, True)


def posterised(image: np.ndarray, rng: Generator) -> Noisy:
    """Few bits, and no noise."""
    step = log_uniform(3, 30, rng)
    return Noisy(step * (image / step).round(), np.zeros_like(image), True)


def oblique(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise that is drawn out along any direction, as by a shear or a motion."""
    angle, length, width = rng.uniform(0, np.pi), rng.uniform(0.7, 2), rng.uniform(0.3, 0.6)
    y, x = np.mgrid[-4:5, -4:5]
    along, across = y * np.sin(angle) + x * np.cos(angle), y * np.cos(angle) - x * np.sin(angle)
    kernel = np.exp(-((along / length) ** 2 + (across / width) ** 2) / 2)
    noise = ndimage.convolve(normal(image.shape, rng), kernel[..., None], mode="wrap")
    return add_noise(image, log_uniform(4, 25, rng) * noise / noise.std(), rng)


def after_median(image: np.ndarray, rng: Generator) -> Noisy:
    """What a median filter has left of white noise."""
    noisy = quantise(image + log_uniform(10, 50, rng) * normal(image.shape, rng))
    clean, noisy = (ndimage.median_filter(each, (3, 3, 1)) for each in (image, noisy))
    return Noisy(noisy, noisy - clean)


def strong_stripes(image: np.ndarray, rng: Generator) -> Noisy:
    """Offsets of columns or rows, far above the white noise, as from a thermal sensor."""
    shape = (1, len(image), 1) if rng.random() < 0.6 else (len(image), 1, 1)
    noise = normal(shape, rng) + log_uniform(0.08, 0.6, rng) * normal(image.shape, rng)
    return add_noise(image, log_uniform(4, 20, rng) * noise, rng)


def film(image: np.ndarray, rng: Generator) -> Noisy:
    """A fine grain over the whole picture, and the same in all its colours."""
    grain = blur(normal((*image.shape[:2], 1), rng), rng.uniform(0.45, 1))
    noise = log_uniform(6, 32, rng) * grain / grain.std()
    return add_noise(image, np.broadcast_to(noise, image.shape), rng)


def multiplied_photons(image: np.ndarray, rng: Generator) -> Noisy:
    """Photons whose pulses differ in height, as from a photomultiplier."""
    gain, shape = (image.mean() + 1) / log_uniform(0.3, 10, rng), log_uniform(1, 8, rng)
    pulses = rng.gamma(shape * rng.poisson(image.clip(0) / gain) + 1e-9, gain / shape)
    noisy = pulses.astype(np.float32).round()
    return Noisy(noisy, noisy - image, True)


def beside_a_panel(image: np.ndarray, rng: Generator) -> Noisy:
    """A colour bar or a caption has no noise. As with padding, the level is that of the rest."""
    usual = {noises.white: 6, noises.signal_dependent: 1, noises.interpolation: 1, noises.jpeg: 1}
    noisy = draw_from(usual, rng)(image, rng)
    return noisy._replace(image=_with_panel(noisy.image, rng))


def clean_beside_a_panel(image: np.ndarray, rng: Generator) -> Noisy:
    return Noisy(_with_panel(quantise(image), rng), np.zeros_like(image), True)


def _with_panel(image: np.ndarray, rng: Generator) -> np.ndarray:
    size, channels = len(image), image.shape[2]
    if rng.random() < 0.7:
        angle = rng.choice([0, 0, np.pi / 2, rng.uniform(0, np.pi)])
        y, x = np.indices((size, size, 1))[:2] / size
        ramp = y * np.cos(angle) + x * np.sin(angle)
        ramp = (ramp - ramp.min()) / np.ptp(ramp)
        panel = 255 * (ramp if rng.random() < 0.5 else 1 - ramp) * np.ones(channels)
        if channels == 3 and rng.random() < 0.5:
            panel = 128 + 127 * np.sin(rng.uniform(2, 6, 3) * ramp + rng.uniform(0, 6, 3))
    else:
        panel = draw_from({scenes.text: 1, scenes.line_art: 1}, rng)([], size, rng)[..., :channels]
    across = np.indices((size, size, 1))[rng.integers(2)]
    across = across if rng.random() < 0.5 else size - across
    is_panel = across < size * rng.uniform(0.1, 0.35)
    return np.where(is_panel, quantise(panel), image).astype(np.float32)


NOISES = {
    noise.__name__: noise
    for noise in (
        coarse_steps, posterised, oblique, after_median, strong_stripes, film, multiplied_photons,
        beside_a_panel, clean_beside_a_panel,
    )
}  # fmt: skip
