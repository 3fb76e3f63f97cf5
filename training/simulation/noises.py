"""All kinds of noise by name, and those that belong to no instrument.

Each kind takes a clean, square (H, W, C) scene in grey levels, and returns the noisy image and its
noise. Those of `OF_COLOURS` need three channels, and those of scanners take one.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from training.simulation import cameras, scanners
from training.simulation.noisy import (
    LUMA,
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


def clean(image: np.ndarray, rng: Generator) -> Noisy:
    """No noise but rounding."""
    return Noisy(quantise(image) if rng.random() < 0.85 else image, np.zeros_like(image), True)


def white(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise of one level, clipped or not, and now and then the same in all channels."""
    shape = (*image.shape[:2], 1) if rng.random() < 0.05 else image.shape
    sigma = log_uniform(4, 35, rng) if rng.random() < 0.6 else log_uniform(1, 100, rng)
    noise = np.broadcast_to(sigma * white_draws(shape, 0.08, rng), image.shape)
    noisy = quantise(image + noise) if rng.random() < 0.45 else image.round() + noise
    return Noisy(noisy, noise, shape == image.shape)


def signal_dependent(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise that grows as a power of brightness, from photon noise to speckle."""
    growth = ((image + rng.uniform(1, 20)) / 128) ** rng.uniform(0.5, 1)
    return add_noise(
        image,
        log_uniform(4, 40, rng) * growth * white_draws(image.shape, 0.3, rng),
        rng,
        white=True,
    )


def photons(image: np.ndarray, rng: Generator) -> Noisy:
    """Counts, maybe with read noise."""
    gain = (image.mean() + 1) / log_uniform(0.15, 200, rng)
    noise = gain * rng.poisson(image.clip(0) / gain).astype(np.float32) - image
    noise += (rng.random() < 0.4) * gain * log_uniform(0.1, 3, rng) * normal(image.shape, rng)
    return Noisy(image + noise, noise, True)


def unlike_colours(image: np.ndarray, rng: Generator) -> Noisy:
    """Independent noise with a level of its own in each channel."""
    levels = log_uniform(3, 35, rng) * np.exp(rng.uniform(0.15, 1.2) * rng.uniform(-1, 1, 3))
    return add_noise(image, levels.astype(np.float32) * normal(image.shape, rng), rng)


def wide_range(image: np.ndarray, rng: Generator) -> Noisy:
    """Linear light of up to six decades with speckle and photons, or its logarithm."""
    light = 100 * 10 ** (rng.uniform(1.5, 6) * blur(image.clip(0), rng.uniform(0.6, 1.5)) / 255)
    lot = rng.random()
    spread = log_uniform(0.02, 0.2, rng) * (lot < 0.7)
    gain = log_uniform(0.1, 4, rng) * (lot > 0.45)
    noisy = light + np.sqrt((spread * light) ** 2 + gain * light) * normal(image.shape, rng)
    if rng.random() < 0.4:
        light, noisy = (100 * np.log(each.clip(10)) for each in (light, noisy))
    return Noisy(noisy, noisy - light, True)


def interpolation(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise after interpolation or a reconstruction filter."""
    return add_noise(
        image, log_uniform(2, 16, rng) * correlate(normal(image.shape, rng), 1.2, rng), rng
    )


def jpeg(image: np.ndarray, rng: Generator) -> Noisy:
    """White noise after JPEG."""
    noise = log_uniform(4, 35, rng) * normal(image.shape, rng)
    noisy = compress(image + noise, rng.uniform(55, 98), rng)
    return Noisy(noisy, noisy - image)


def uneven(image: np.ndarray, rng: Generator) -> Noisy:
    """White noise whose level changes smoothly with place, by up to ten times."""
    field = smooth_field(len(image), int(rng.integers(2, 5)), rng)
    if rng.random() < 0.3:
        field = field.mean(int(rng.integers(2)), keepdims=True)
    share = 1 - rng.uniform(0.3, 0.9) * (field - field.min()) / (np.ptp(field) + 1e-9)
    noise = log_uniform(6, 50, rng) * share * normal(image.shape, rng)
    return add_noise(image, noise, rng, white=True)


def any_spectrum(image: np.ndarray, rng: Generator) -> Noisy:
    """Gaussian noise of one or two smooth spectra, each with colours of its own."""
    down, across = frequencies(len(image))
    channels, noise = image.shape[2], np.zeros_like(image)
    for number in range(rng.integers(1, 3)):
        stretch = log_uniform(0.4, 2.5, rng) if rng.random() < 0.35 else 1
        radius = np.hypot(down * stretch, across / stretch) / log_uniform(0.07, 0.5, rng)
        shapes = np.exp(-(radius**2)), 1 / (1 + radius ** rng.uniform(1, 4)), np.ones_like(radius)
        amplitude = shapes[rng.choice(3, p=[0.45, 0.35, 0.2])]
        if rng.random() < 0.2:
            amplitude = amplitude * (radius + log_uniform(0.1, 1, rng)) ** rng.uniform(0.3, 1)
        part = filtered(normal(image.shape, rng), amplitude)
        if rng.random() < 0.5:
            mixing = np.eye(channels) + rng.uniform(0, 0.4) * rng.normal(size=(channels, channels))
            part = part @ (mixing + rng.uniform(-0.25, 1) * (channels > 1)).astype(np.float32)
        noise += log_uniform(0.15, 2, rng) ** number * part / (part.std() + 1e-9)
    return add_noise(image, log_uniform(2, 32, rng) * noise / noise.std(), rng)


def stripes(image: np.ndarray, rng: Generator) -> Noisy:
    """White noise, and an offset for each column or row, as from a line or a thermal sensor."""
    size, noise = len(image), normal(image.shape, rng)
    channels = image.shape[2] if rng.random() < 0.5 else 1
    for shape in [[(1, size)], [(size, 1)], [(1, size), (size, 1)]][
        rng.choice(3, p=[0.5, 0.4, 0.1])
    ]:
        offsets = blur(normal((*shape, channels), rng), rng.choice([0, 0, rng.uniform(0.4, 1.5)]))
        noise += log_uniform(0.2, 1.6, rng) * offsets / offsets.std()
    return add_noise(image, log_uniform(3, 25, rng) * noise / noise.std(), rng)


def shared_grain(image: np.ndarray, rng: Generator) -> Noisy:
    """One grain in all colours: that of a toned print, or of a film."""
    tint = np.ones(3, np.float32)
    if is_toned := rng.random() < 0.7:
        tint = rng.uniform(0.55, 1, 3).astype(np.float32)
        image = image @ LUMA[:, None] * tint
    grain = blur(normal((*image.shape[:2], 1), rng), rng.choice([0, rng.uniform(0.3, 1.1)]))
    own = log_uniform(0.02, 0.5, rng) * (rng.random() < (0.4 if is_toned else 0.7))
    noise = tint * grain / grain.std() + own * normal(image.shape, rng)
    return add_noise(image, log_uniform(3, 30, rng) * noise, rng)


def enlargement(image: np.ndarray, rng: Generator) -> Noisy:
    """A picture with white noise, enlarged by any of the usual interpolations."""
    size = len(image)
    factor = rng.choice([2, 2, 3, 4, rng.uniform(1.2, 2), rng.uniform(1.2, 4)])
    method = Image.Resampling(int(rng.choice([0, 1, 2, 3, 3])))
    left, top = rng.uniform(0, 1, 2) + 3
    box = left, top, left + size / factor, top + size / factor
    small = _resized(image, int(size / factor) + 8, Image.Resampling.LANCZOS)
    noisy = add_noise(small, log_uniform(3, 35, rng) * normal(small.shape, rng), rng).image
    clean, noisy = (_resized(each, size, method, box) for each in (small, noisy))
    return add_noise(clean, noisy - clean, rng)


def registration(image: np.ndarray, rng: Generator) -> Noisy:
    """A picture with white noise, shifted by part of a pixel, and maybe turned."""
    turn, order = rng.normal(0, 0.1) * (rng.random() < 0.5), int(rng.choice([1, 1, 3]))
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    noise, shift = log_uniform(3, 35, rng) * normal(image.shape, rng), rng.uniform(-0.5, 0.5, 2)
    planes = [
        ndimage.affine_transform(plane, matrix, shift, order=order, mode="mirror")
        for plane in np.moveaxis(np.dstack([image, noise]), 2, 0)
    ]
    return add_noise(*np.split(np.dstack(planes), 2, 2), rng)


def _resized(
    image: np.ndarray, size: int, method: Image.Resampling, box: tuple[float, ...] | None = None
) -> np.ndarray:
    planes = (Image.fromarray(plane) for plane in np.moveaxis(image.astype(np.float32), 2, 0))
    return np.dstack([plane.resize((size, size), method, box) for plane in planes])


NOISES: dict[str, Callable[[np.ndarray, Generator], Noisy]] = {
    noise.__name__: noise
    for noise in (
        clean, white, signal_dependent, photons, interpolation, jpeg, uneven, any_spectrum, stripes,
        shared_grain, enlargement, registration, unlike_colours, wide_range,
        cameras.camera, cameras.dim_light, cameras.microscope, cameras.widefield,
        scanners.magnitude, scanners.scanner, scanners.zero_filled, scanners.tomography,
        scanners.speckle, scanners.coherence_tomography, scanners.ultrasound,
    )
}  # fmt: skip
OF_COLOURS = {"camera", "dim_light", "shared_grain", "unlike_colours"}
