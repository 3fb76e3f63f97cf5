"""The noise of cameras and microscopes."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from training.simulation.noisy import (
    LUMA,
    Noisy,
    compress,
    correlate,
    quantise,
)
from training.simulation.sampling import blur, log_uniform, normal


def camera(image: np.ndarray, rng: Generator) -> Noisy:
    """A sensor's noise after demosaicing, colour correction, smoothing, sharpening and JPEG."""
    bayer = _bayer(len(image))
    saturation = rng.uniform(0.1, 0.6)
    correction = ((1 + 1.5 * saturation) * np.eye(3) - saturation / 2).astype(np.float32)
    gains = np.array([rng.uniform(1.4, 2.4), 1, rng.uniform(1.4, 2.4)], np.float32)

    light = (image / 255 + 0.055) ** 2.4
    raw = (light @ np.linalg.inv(correction).T / gains * bayer).sum(2).clip(0)
    noise = np.sqrt(raw + log_uniform(0.001, 0.05, rng)) * normal(raw.shape, rng) * (bayer @ gains)
    noise = _demosaic(noise, bayer, rng.choice([0, 1, 1])) @ correction.T
    luma = noise @ LUMA[:, None]
    chroma = _soften(noise - luma, 4, rng) * rng.uniform(0.5, 1.2)
    luma = _soften(luma, 1.4, rng)
    noise = luma + rng.uniform(0, 1) * (luma - blur(luma, 1.2)) + chroma
    # The slope of the tone curve, which cameras lower in the shadows.
    noise *= (light + log_uniform(0.001, 0.05, rng)) ** (1 / 2.4 - 1)
    noise /= noise.std()
    if rng.random() < 0.5:
        # Cameras smooth the flat places most, and leave grains that stand out.
        detail = blur(np.abs(image - blur(image, 2)).mean(2, keepdims=True), 1.5)
        rest = noise - blur(noise, 1.2)
        noise -= rng.uniform(0.3, 1) * rest * np.exp(-((detail / 4) ** 2) - rest**2 / 4)
    noisy = quantise(image + log_uniform(1.5, 16, rng) * noise / noise.std())
    if rng.random() < 0.85:
        noisy = compress(noisy, rng.choice([rng.uniform(70, 95), rng.uniform(90, 100)]), rng)
    return Noisy(noisy, noisy - image)


def dim_light(image: np.ndarray, rng: Generator) -> Noisy:
    """A small sensor's raw frame, developed without any denoising, as a phone's is at night."""
    size, (top, left) = len(image), rng.integers(2, size=2)
    bayer = _bayer(size + 1)[top : top + size, left : left + size]
    gains = np.array([rng.uniform(1.1, 2.3), 1, rng.uniform(1.2, 2.6)], np.float32)
    correction = _colour_correction(rng)
    sharpness, contrast = rng.choice([-1, 0, 1, 2, 2, 2]), rng.uniform(0, 1) * (rng.random() < 0.6)

    def develop(raw: np.ndarray) -> np.ndarray:
        raw = (raw * (bayer @ gains)).clip(max=1)
        colours = _bilinear(raw, bayer) if sharpness < 0 else _demosaic(raw, bayer, sharpness)
        light = (colours @ correction.T).clip(0, 1)
        tone = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
        return 255 * (tone + contrast * tone * (1 - tone) * (2 * tone - 1))

    exposure = log_uniform(0.025, 1, rng) if rng.random() < 0.6 else rng.uniform(0.4, 1.3)
    light = blur(exposure * (image.clip(0) / 255) ** 2.2, rng.uniform(0.3, 1.4))
    light += log_uniform(0.001, 0.03, rng)
    raw = (light @ np.linalg.inv(correction).T / gains * bayer).sum(2).clip(0)
    photon = (raw.mean() + 0.02) / log_uniform(4, 200, rng)
    read = normal(raw.shape, rng) + rng.choice([0, 0.05, 0.15]) * normal((len(raw), 1), rng)
    read *= log_uniform(0.3, 3, rng)
    measured = photon * (rng.poisson(raw / photon).astype(np.float32) + read)
    noisy = quantise(develop(measured.clip(0) if rng.random() < 0.8 else measured))
    if rng.random() < 0.15:
        noisy = compress(noisy, rng.uniform(75, 99), rng)
    return Noisy(noisy, noisy - develop(raw))


def microscope(image: np.ndarray, rng: Generator) -> Noisy:
    """Few photons from a blurred specimen on a dark ground, with the detector's own noise."""
    glow = blur(image, rng.uniform(0, 1.5))
    glow = (glow - np.quantile(glow, rng.uniform(0, 0.6), (0, 1))).clip(0)
    glow = (glow / (glow.max() + 1e-6)) ** rng.uniform(1, 2)
    glow = glow * rng.uniform(60, 300) + log_uniform(0.5, 30, rng)
    gain = log_uniform(0.4, 20, rng)
    counts = rng.poisson(glow / gain)
    noise = counts * gain - glow
    # A photomultiplier gives each photon a gain of its own.
    variance = gain**2 * counts * rng.choice([0, 0.4]) + log_uniform(0.1, 30, rng)
    noise += np.sqrt(variance) * normal(glow.shape, rng)
    if smeared := rng.random() < 0.5:
        noise = noise.std() * correlate(noise, 0.9, rng)
    noisy = quantise(glow + noise)
    return Noisy(noisy, noisy - glow.clip(0, 255), not smeared)


def widefield(image: np.ndarray, rng: Generator) -> Noisy:
    """A hazy specimen under strong, coarse noise, of which little is sure but that it is even.

    Each step that a camera or its software may take is drawn by itself. From a narrow family, the
    network learns the family's own marks, and takes all other coarse noise for texture.
    """

    def sometimes(chance: float, amount: float) -> float:
        return float(amount) * (rng.random() < chance)

    size = len(image)
    haze = ndimage.uniform_filter(ndimage.uniform_filter(image, (29, 29, 1)), (29, 29, 1))
    glow = blur(image, log_uniform(0.6, 3, rng)) + rng.uniform(0, 1.5) * haze
    glow = (glow - glow.min()) / (np.ptp(glow) + 1e-6)
    glow = glow ** rng.uniform(1, 3) * log_uniform(10, 220, rng) + log_uniform(5, 90, rng)

    noise = (_of_a_mosaic if rng.random() < 0.45 else _of_any_spectrum)(size, rng)
    noise = noise + sometimes(0.4, rng.uniform(-0.5, 1.5)) * (noise - blur(noise, 1))
    noise /= noise.std()
    blotches = blur(normal(noise.shape, rng), log_uniform(1.2, 3, rng))
    noise += sometimes(0.35, rng.uniform(0, 0.7)) * blotches / blotches.std()
    noise += sometimes(0.6, rng.uniform(0, 0.6)) * normal(noise.shape, rng)
    noise += sometimes(0.15, rng.uniform(0, 0.3)) * normal((size, 1, 1), rng)
    noise /= noise.std()
    # Few photons skew it upwards, and a tone curve downwards.
    noise += sometimes(0.6, rng.uniform(-0.06, 0.11)) * (noise**2 - 1)
    noise *= log_uniform(3, 24, rng) * (glow / glow.mean()) ** rng.uniform(-0.1, 0.5)
    noisy = quantise(glow + noise)
    if rng.random() < 0.15:
        noisy = compress(noisy, rng.uniform(75, 98), rng)
    return Noisy(noisy, noisy - glow.clip(0, 255))


def _of_a_mosaic(size: int, rng: Generator) -> np.ndarray:
    """The noise of a colour camera, in one channel or as grey."""
    bayer = _bayer(size)
    raw = normal((size, size), rng) * (bayer @ rng.uniform(0.6, 1.6, 3).astype(np.float32))
    if (lot := rng.random()) < 0.35:
        colours = _demosaic(raw, bayer, rng.choice([0, 1]))
    elif lot < 0.7:
        colours = _bilinear(raw, bayer)
    else:
        colours = blur(raw[..., None] * bayer, rng.uniform(0.6, 1.3))
    channel = np.roll([1, *rng.uniform(-0.3, 0.3, 2) * (rng.random() < 0.5)], rng.integers(3))
    mixture = [channel, LUMA, rng.dirichlet([1, 1, 1])][rng.integers(3)]
    return (colours @ mixture[:, None]).astype(np.float32)


def _of_any_spectrum(size: int, rng: Generator) -> np.ndarray:
    """Gaussian noise whose spectrum falls off, gently or sharply, as after any filter."""
    stretch = log_uniform(0.75, 1.33, rng) if rng.random() < 0.4 else 1
    frequency = np.hypot(fft.fftfreq(size)[:, None] * stretch, fft.rfftfreq(size) / stretch)
    fall = (frequency / log_uniform(0.11, 0.35, rng)) ** rng.uniform(1.5, 4)
    amplitude = np.exp(-0.7 * fall) if rng.random() < 0.5 else 1 / (1 + fall)
    spectrum = fft.rfft2(normal((size, size), rng)) * amplitude.astype(np.float32)
    return fft.irfft2(spectrum, (size, size))[..., None]


def _bayer(size: int) -> np.ndarray:
    bayer = np.zeros((size, size, 3), np.float32)
    bayer[::2, ::2, 0] = bayer[::2, 1::2, 1] = bayer[1::2, ::2, 1] = bayer[1::2, 1::2, 2] = 1
    return bayer


def _bilinear(raw: np.ndarray, bayer: np.ndarray) -> np.ndarray:
    """Fill each colour in from its nearest samples."""
    tent = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    total, weight = (
        ndimage.convolve(x, tent, mode="mirror") for x in (raw[..., None] * bayer, bayer)
    )
    return np.where(bayer == 1, raw[..., None], total / weight)


def _colour_correction(rng: Generator) -> np.ndarray:
    """From a sensor's colours to sRGB. Each row sums to 1, so that grey stays grey."""
    crosstalk = np.array([[0, 0.6, 0.1], [0.25, 0, 0.3], [0.05, 0.6, 0]])
    crosstalk *= rng.uniform(0, 1.1) ** 1.5 * rng.uniform(0.5, 1.5, (3, 3))
    return (np.diag(1 + crosstalk.sum(1)) - crosstalk).astype(np.float32)


def _demosaic(raw: np.ndarray, bayer: np.ndarray, sharpness: float) -> np.ndarray:
    """Interpolate green, with a correction for curvature, and then the colour differences.

    A sharpness of 1 is Malvar's green. With 2 it follows edges, as Hamilton and Adams's does.
    """
    tent = np.outer([1, 2, 1], [1, 2, 1]) / 4
    guesses, roughness = [], []
    for axis in (0, 1):
        between, slope, curvature = (
            ndimage.convolve1d(raw, taps, axis, mode="mirror")
            for taps in ([0.5, 0, 0.5], [1, 0, -1], [-1, 0, 2, 0, -1])
        )
        guesses.append(between + min(sharpness, 1) * curvature / 4)
        roughness.append(np.abs(slope) + np.abs(curvature))
    guess = np.where(np.less(*roughness), *guesses) if sharpness > 1 else np.mean(guesses, 0)
    green = np.where(bayer[..., 1] == 1, raw, guess)[..., None]
    differences = (raw[..., None] - green) * bayer
    return green + ndimage.convolve(differences, tent[..., None], mode="mirror")


def _soften(noise: np.ndarray, widest: float, rng: Generator) -> np.ndarray:
    """A camera's own denoising, which takes most of the fine grain and leaves the coarse."""
    kept = rng.uniform(0, 1) ** 3
    return kept * noise + (1 - kept) * blur(noise, rng.uniform(0.3, widest))
