"""The noise of cameras, microscopes and scanners, in grey levels.

Each kind takes a clean (H, W, C) scene, and returns the noisy image and its noise.
"""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage

from training.simulation.sampling import blur, log_uniform, normal

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Noisy(NamedTuple):
    image: np.ndarray
    noise: np.ndarray
    #: Whether the noise is known to be independent from value to value.
    white: bool = False


def clean(image: np.ndarray, rng: Generator) -> Noisy:
    """No noise but rounding."""
    return Noisy(_quantise(image) if rng.random() < 0.85 else image, np.zeros_like(image), True)


def white(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise of one level, clipped or not, and now and then the same in all channels."""
    shape = (*image.shape[:2], 1) if rng.random() < 0.05 else image.shape
    sigma = log_uniform(4, 35, rng) if rng.random() < 0.6 else log_uniform(1, 100, rng)
    noise = np.broadcast_to(sigma * _draws(shape, 0.08, rng), image.shape)
    noisy = _quantise(image + noise) if rng.random() < 0.45 else image.round() + noise
    return Noisy(noisy, noise, shape == image.shape)


def signal_dependent(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise that grows as a power of brightness, from photon noise to speckle."""
    growth = ((image + rng.uniform(1, 20)) / 128) ** rng.uniform(0.5, 1)
    return _add_noise(
        image, log_uniform(4, 40, rng) * growth * _draws(image.shape, 0.3, rng), rng, white=True
    )


def photons(image: np.ndarray, rng: Generator) -> Noisy:
    """Counts, maybe with read noise."""
    gain = (image.mean() + 1) / log_uniform(0.15, 200, rng)
    noise = gain * rng.poisson(image.clip(0) / gain).astype(np.float32) - image
    noise += (rng.random() < 0.4) * gain * log_uniform(0.1, 3, rng) * normal(image.shape, rng)
    return Noisy(image + noise, noise, True)


def magnitude(image: np.ndarray, rng: Generator) -> Noisy:
    """An MRI's Rician noise, maybe interpolated, with air around the subject."""
    subject = (image - np.quantile(image, rng.uniform(0, 0.5))).clip(0)
    parts = [normal(image.shape, rng) for _ in range(2)]
    if interpolated := rng.random() < 0.3:
        parts = np.split(_correlate(np.concatenate(parts, 2), 0.9, rng), 2, 2)
    sigma = log_uniform(2, 30, rng)
    noisy = np.hypot(subject + sigma * parts[0], sigma * parts[1])
    mean = _rician_mean(subject, sigma)
    return Noisy(noisy.round() if rng.random() < 0.6 else noisy, noisy - mean, not interpolated)


def speckle(image: np.ndarray, rng: Generator) -> Noisy:
    """Factors with a mean of 1: even, Gaussian, or from echoes as in ultrasound and radar."""
    lot = rng.random()
    if lot < 0.4:
        draws = _draws(image.shape, 0.6, rng)
        return _add_noise(image, log_uniform(0.04, 0.5, rng) * image * draws, rng, white=True)
    widths = (
        log_uniform(0.3, 2.5, rng) * np.array([1, log_uniform(0.5, 2, rng), 0, 0]) * (lot > 0.52)
    )
    echoes = normal((*image.shape, 2 * int(rng.choice([1, 1, 1, 2, 4]))), rng)
    factor = np.square(ndimage.gaussian_filter(echoes, widths)).sum(3) ** rng.choice([0.5, 0.5, 1])
    return _add_noise(image, image * (factor / factor.mean() - 1), rng, white=lot <= 0.52)


def interpolation(image: np.ndarray, rng: Generator) -> Noisy:
    """Noise after interpolation or a reconstruction filter."""
    return _add_noise(
        image, log_uniform(2, 16, rng) * _correlate(normal(image.shape, rng), 1.2, rng), rng
    )


def jpeg(image: np.ndarray, rng: Generator) -> Noisy:
    """White noise after JPEG."""
    noise = log_uniform(4, 35, rng) * normal(image.shape, rng)
    noisy = _compress(image + noise, rng.uniform(55, 98), rng)
    return Noisy(noisy, noisy - image)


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
        noise = noise.std() * _correlate(noise, 0.9, rng)
    noisy = _quantise(glow + noise)
    return Noisy(noisy, noisy - glow.clip(0, 255), not smeared)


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
    noisy = _quantise(image + log_uniform(1.5, 13, rng) * noise / noise.std())
    if rng.random() < 0.85:
        noisy = _compress(noisy, rng.choice([rng.uniform(70, 95), rng.uniform(90, 100)]), rng)
    return Noisy(noisy, noisy - image)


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
    noisy = _quantise(glow + noise)
    if rng.random() < 0.15:
        noisy = _compress(noisy, rng.uniform(75, 98), rng)
    return Noisy(noisy, noisy - glow.clip(0, 255))


NOISES: dict[str, Callable[[np.ndarray, Generator], Noisy]] = {
    noise.__name__: noise
    for noise in (
        clean, white, signal_dependent, photons, magnitude, speckle, interpolation, jpeg,
        microscope, camera, scanner, widefield,
    )
}  # fmt: skip


def _rician_mean(subject: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """Close to the mean of the Rician distribution, about which the noise scatters."""
    ratio = subject / np.maximum(sigma, 1e-6).astype(subject.dtype)
    return np.sqrt(subject**2 + sigma**2 * (1 + 0.571 * np.exp(-0.45 * ratio**2)))


def _draws(shape: tuple[int, ...], others: float, rng: Generator) -> np.ndarray:
    """White noise of deviation 1. With the chance `others` it is not Gaussian, but mostly even."""
    if rng.random() >= others:
        return normal(shape, rng)
    draws = rng.uniform(-1.73, 1.73, shape) if rng.random() < 0.8 else rng.laplace(0, 0.707, shape)
    return draws.astype(np.float32)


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


def _demosaic(raw: np.ndarray, bayer: np.ndarray, sharpness: float) -> np.ndarray:
    """Interpolate green, with a correction for curvature, and then the colour differences."""
    tent = np.outer([1, 2, 1], [1, 2, 1]) / 4
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
    far = np.kron(cross, [[1, 0], [0, 0]])[:5, :5]
    curvature = raw - ndimage.convolve(raw, far, mode="mirror")
    between = ndimage.convolve(raw, cross, mode="mirror") + sharpness * curvature / 2
    green = np.where(bayer[..., 1] == 1, raw, between)[..., None]
    return green + ndimage.convolve(
        (raw[..., None] - green) * bayer, tent[..., None], mode="mirror"
    )


def _soften(noise: np.ndarray, widest: float, rng: Generator) -> np.ndarray:
    """A camera's own denoising, which takes most of the fine grain and leaves the coarse."""
    kept = rng.uniform(0, 1) ** 3
    return kept * noise + (1 - kept) * blur(noise, rng.uniform(0.3, widest))


def _correlate(noise: np.ndarray, widest: float, rng: Generator) -> np.ndarray:
    """Correlate the noise, in a scanner along the rows only, and give it a deviation of 1."""
    width = rng.uniform(0.35, widest)
    noise = ndimage.gaussian_filter(noise, (width * (rng.random() < 0.75), width, 0))
    if rng.random() < 0.2:
        noise = noise - rng.uniform(0, 0.8) * blur(noise, 2)
    return noise / (noise.std() + 1e-9)


def _compress(image: np.ndarray, quality: float, rng: Generator) -> np.ndarray:
    file = io.BytesIO()
    picture = Image.fromarray(_quantise(image).astype(np.uint8).squeeze())
    picture.save(file, "JPEG", quality=round(quality), subsampling=int(rng.integers(3)))
    return np.atleast_3d(Image.open(file)).astype(np.float32)


def _add_noise(image: np.ndarray, noise: np.ndarray, rng: Generator, white: bool = False) -> Noisy:
    noisy = _quantise(image + noise) if rng.random() < 0.65 else image + noise
    return Noisy(noisy, noisy - image, white)


def _quantise(image: np.ndarray) -> np.ndarray:
    return image.round().clip(0, 255)
