"""The noise of medical scanners, and of other coherent imaging."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from training.simulation.noisy import (
    Noisy,
    add_noise,
    compress,
    correlate,
    filtered,
    frequencies,
    quantise,
    smooth_field,
    white_draws,
)
from training.simulation.sampling import blur, log_uniform, normal


def magnitude(image: np.ndarray, rng: Generator) -> Noisy:
    """An MRI's Rician noise, maybe interpolated, with air around the subject."""
    subject = (image - np.quantile(image, rng.uniform(0, 0.5))).clip(0)
    parts = [normal(image.shape, rng) for _ in range(2)]
    if interpolated := rng.random() < 0.3:
        parts = np.split(correlate(np.concatenate(parts, 2), 0.9, rng), 2, 2)
    sigma = log_uniform(2, 30, rng)
    noisy = np.hypot(subject + sigma * parts[0], sigma * parts[1])
    mean = _rician_mean(subject, sigma)
    return Noisy(noisy.round() if rng.random() < 0.6 else noisy, noisy - mean, not interpolated)


def scanner(image: np.ndarray, rng: Generator) -> Noisy:
    """A clinical MRI: filtered in k-space, with noise that varies by place and fades in the air."""
    size = len(image)
    down, across = (
        2 * np.abs(np.fft.fftfreq(size)) * log_uniform(0.85, 1.25, rng) for _ in range(2)
    )
    radius = (np.hypot if rng.random() < 0.7 else np.maximum)(down[:, None], across)
    shutter = 1 / (1 + np.exp((radius - rng.uniform(0.7, 1.25)) / log_uniform(0.03, 0.25, rng)))
    drawn = normal((size, size), rng) + 1j * normal((size, size), rng)
    parts = np.fft.ifft2(np.fft.fft2(drawn) * shutter)[..., None]

    coil, body = (blur(normal((size, size, 1), rng), size / 7) for _ in range(2))
    sigma = log_uniform(1.5, 16, rng) * np.exp(
        rng.uniform(0, 0.25) * (coil - coil.mean()) / coil.std()
    )
    inside = 1.0 * (body >= np.quantile(body, rng.choice([0, rng.uniform(0, 0.6)])))
    if rng.random() < 0.6:
        sigma = sigma * blur(inside, log_uniform(1, 5, rng)) ** 2
    subject = image * blur(inside, 0.8)
    noisy = np.abs(subject + sigma * parts / parts.real.std())
    return Noisy(
        noisy.round() if rng.random() < 0.8 else noisy, noisy - _rician_mean(subject, sigma)
    )


def zero_filled(image: np.ndarray, rng: Generator) -> Noisy:
    """An MRI whose outer k-space was not measured, with the uneven noise of parallel coils."""
    size, kept = len(image), rng.uniform(0.18, 0.45)
    down = np.abs(fft.fftfreq(size)) < kept
    across = np.abs(fft.fftfreq(size)) < rng.choice([kept, kept, rng.uniform(0.18, 0.6)])
    band = np.outer(down, across)[..., None]
    sigma = log_uniform(3, 40, rng) * np.exp(rng.uniform(0, 0.5) * smooth_field(size, 3, rng))
    subject = image * (smooth_field(size, 3, rng) > rng.choice([-9, rng.uniform(-1, 0.3)]))
    drawn = sigma * (normal(image.shape, rng) + 1j * normal(image.shape, rng))
    subject, noise = (
        fft.ifft2(fft.fft2(part, axes=(0, 1)) * band, axes=(0, 1)) for part in (subject, drawn)
    )
    noisy = np.abs(subject + noise)
    mean = _rician_mean(np.abs(subject), sigma * float(band.mean()) ** 0.5)
    return Noisy(noisy.round() if rng.random() < 0.6 else noisy, noisy - mean)


def tomography(image: np.ndarray, rng: Generator) -> Noisy:
    """A CT slice. Its noise has the ramp filter's spectrum, and streaks along the longest rays."""
    size = len(image)
    down, across = frequencies(size)
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    cutoff = 0.5 if rng.random() < 0.3 else log_uniform(0.16, 0.8, rng)
    window = np.cos(np.pi / 2 * (radius / cutoff).clip(max=0.999)) ** rng.choice([0.3, 1, 2, 2])
    amplitude = np.sqrt(radius + log_uniform(0.003, 0.05, rng)) * window * np.sinc(radius) ** 2
    streaks, first = rng.uniform(0, 1.2) ** 2, rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
    one, other = (
        filtered(normal(image.shape, rng), amplitude * np.exp(streaks * np.cos(2 * (angle - turn))))
        for turn in (first, first + rng.normal(0, 0.7))
    )
    mix = smooth_field(size, 2, rng)
    level = log_uniform(2, 35, rng) * np.exp(rng.uniform(0, 0.4) * smooth_field(size, 3, rng))
    noise = level * (np.cos(mix) * one + np.sin(mix) * other)
    return add_noise(blur(image, rng.uniform(0.15, 0.35) / cutoff), noise, rng)


def speckle(image: np.ndarray, rng: Generator) -> Noisy:
    """Factors with a mean of 1: even, Gaussian, or from echoes as in ultrasound and radar."""
    lot = rng.random()
    if lot < 0.4:
        draws = white_draws(image.shape, 0.6, rng)
        return add_noise(image, log_uniform(0.04, 0.5, rng) * image * draws, rng, white=True)
    widths = (
        log_uniform(0.3, 2.5, rng) * np.array([1, log_uniform(0.5, 2, rng), 0, 0]) * (lot > 0.52)
    )
    echoes = normal((*image.shape, 2 * int(rng.choice([1, 1, 1, 2, 4]))), rng)
    factor = np.square(ndimage.gaussian_filter(echoes, widths)).sum(3) ** rng.choice([0.5, 0.5, 1])
    return add_noise(image, image * (factor / factor.mean() - 1), rng, white=lot <= 0.52)


def coherence_tomography(image: np.ndarray, rng: Generator) -> Noisy:
    """OCT: echoes of light in decibels, above the finer noise of the detector."""
    size, per_decibel = len(image), rng.uniform(3, 8)
    widths = rng.uniform(0.2, 1.1), rng.uniform(0, 0.9)
    floor = np.quantile(image, rng.uniform(0, 0.5))
    mean = 10 ** ((blur(image, rng.uniform(0.5, 2)) - floor) / (10 * per_decibel))
    # Whole lines flicker, and some scatterers stay alike over several pixels.
    wander = rng.uniform(0, 1.2) * normal((1, size, 1), rng)
    wander = wander + rng.uniform(0, 2) * correlate(normal(image.shape, rng), 2.5, rng)
    tissue, looks = np.sqrt(mean) * 10 ** (wander / 20), []
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        detector = _echoes(image.shape, (rng.uniform(0, 1) * widths[0], 0), rng)
        looks.append(np.abs(tissue * _echoes(image.shape, widths, rng) + detector) ** 2)
    return _log_compressed(np.mean(looks, 0), mean + 1, per_decibel, rng)


def ultrasound(image: np.ndarray, rng: Generator) -> Noisy:
    """Echoes in decibels, whose speckle is wider than it is deep."""
    depth, per_decibel = log_uniform(0.5, 2, rng), rng.uniform(2, 5.5)
    widths = depth, min(depth * log_uniform(0.8, 3, rng), 4)
    mean = 10 ** (rng.uniform(0.4, 1) * blur(image, depth) / (10 * per_decibel))
    looks = [
        np.abs(_echoes(image.shape, widths, rng)) ** 2 for _ in range(rng.choice([1, 1, 2, 4]))
    ]
    return _log_compressed(mean * np.mean(looks, 0), mean, per_decibel, rng)


def _echoes(shape: tuple[int, ...], widths: tuple[float, float], rng: Generator) -> np.ndarray:
    """The sum of many waves, with a mean power of 1."""
    parts = ndimage.gaussian_filter(normal((2, *shape), rng), (0, *widths, 0))
    return (parts[0] + 1j * parts[1]) / (2**0.5 * parts.std())


def _log_compressed(
    power: np.ndarray, mean_power: np.ndarray, per_decibel: float, rng: Generator
) -> Noisy:
    noisy, clean = (10 * per_decibel * np.log10(each + 1e-9) for each in (power, mean_power))
    clean += (noisy - clean).mean()
    black = np.quantile(clean, 0.1) - rng.uniform(25, 130)
    noisy = quantise(noisy - black)
    if rng.random() < 0.15:
        noisy = compress(noisy, rng.uniform(70, 98), rng)
    return Noisy(noisy, noisy - (clean - black).clip(0, 255))


def _rician_mean(subject: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """Close to the mean of the Rician distribution, about which the noise scatters."""
    ratio = subject / np.maximum(sigma, 1e-6).astype(subject.dtype)
    return np.sqrt(subject**2 + sigma**2 * (1 + 0.571 * np.exp(-0.45 * ratio**2)))
