"""Noise that has a spectrum or changes with place, drawn by other code than that of training.

Each function takes a square grey picture, and returns a noisy image, its clean form, and the
pixels that are scored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from skimage.transform import iradon, radon


class Case(NamedTuple):
    noisy: np.ndarray
    clean: np.ndarray
    scored: Any = ...
    spatial_dims: int = 2

    def gain(self, result: np.ndarray) -> float:
        """In dB."""
        before, after = (
            np.mean((x - self.clean)[self.scored] ** 2) for x in (self.noisy, result.astype(float))
        )
        return float(10 * np.log10(before / after))

    @property
    def options(self) -> dict[str, int]:
        return {"spatial_dims": 3} if self.spatial_dims == 3 else {}


def blurred(picture: np.ndarray, rng: Generator, widths: Any) -> Case:
    return Case(picture + 12 * _grain(rng, picture.shape, widths), picture)


def stripes(picture: np.ndarray, rng: Generator) -> Case:
    return Case(rng.normal(picture, 7) + rng.normal(0, 6, (len(picture), 1)), picture)


def sepia(picture: np.ndarray, rng: Generator) -> Case:
    tint = np.array([1, 0.85, 0.65])
    return Case(rng.normal(picture, 14)[..., None] * tint, picture[..., None] * tint)


def enlarged(picture: np.ndarray, rng: Generator, factor: float, order: int) -> Case:
    small = picture[: round(len(picture) / factor), : round(len(picture) / factor)]
    zoom = partial(ndimage.zoom, zoom=factor, order=order, grid_mode=True, mode="reflect")
    return Case(zoom(rng.normal(small, 18)), zoom(small))


def registered(picture: np.ndarray, rng: Generator) -> Case:
    def turn(x: np.ndarray) -> np.ndarray:
        return ndimage.rotate(np.pad(x, 24), 7, reshape=False)

    return Case(turn(rng.normal(picture, 10)), turn(picture), turn(np.ones_like(picture)) > 0.9)


def vignetted(picture: np.ndarray, rng: Generator) -> Case:
    """Correcting a lens's falloff raises the noise towards the corners."""
    return Case(rng.normal(picture, 5 + 14 * _radius(picture) ** 2), picture)


def ct(picture: np.ndarray, rng: Generator) -> Case:
    """Filtered back-projection with a soft kernel, in Hounsfield units. An oval has streaks."""
    axis, angles = np.linspace(-1, 1, len(picture)), np.linspace(0, 180, 240, endpoint=False)
    body = np.hypot(axis / 0.9, axis[:, None] / 0.62) < 1
    water = 5 / len(picture)
    exact = radon(water * ndimage.gaussian_filter(body * (0.85 + picture / 800), 0.7), angles)
    measured = -np.log(rng.poisson(3e4 * np.exp(-exact)).clip(1) / 3e4)
    noisy, clean = (
        1000 * (iradon(sinogram, angles, filter_name="hamming") / water - 1)
        for sinogram in (measured, exact)
    )
    return Case(noisy, clean, body)


def mri(picture: np.ndarray, rng: Generator, kept: float, g_factor: float) -> Case:
    """A magnitude image, with a share of k-space `kept` along each axis. Air is not scored."""
    head, band = _radius(picture) < 0.75, np.abs(np.fft.fftfreq(len(picture))) <= kept / 2
    tissue = head * (50 + 0.6 * picture)
    level = 10 / kept * (1 + (g_factor - 1) * np.exp(-4 * _radius(picture) ** 2))
    noisy, clean = (
        np.abs(np.fft.ifft2(np.fft.fft2(x) * np.outer(band, band)))
        for x in (tissue + level * _complex(rng, picture.shape), tissue)
    )
    return Case(noisy, clean, head)


def ultrasound(picture: np.ndarray, rng: Generator) -> Case:
    """The envelope of the echoes, in decibels."""
    clean = 80 + 0.5 * ndimage.gaussian_filter(picture, 1.5)
    echoes = 20 * np.log10(np.abs(ndimage.gaussian_filter(_complex(rng, clean.shape), (0.9, 1.7))))
    return Case((clean + 3.5 * (echoes - echoes.mean())).clip(0, 255).round(), clean)


def blurred_volume(picture: np.ndarray, rng: Generator) -> Case:
    clean = _volume(picture)
    return Case(clean + 14 * _grain(rng, clean.shape, 1.2), clean, spatial_dims=3)


def deep_volume(picture: np.ndarray, rng: Generator) -> Case:
    """Correcting for absorption raises the noise with depth."""
    clean = _volume(picture)
    levels = np.geomspace(5, 30, len(clean))[:, None, None]
    return Case(rng.normal(clean, levels), clean, spatial_dims=3)


KINDS: dict[str, Callable[[np.ndarray, Generator], Case]] = {
    "blurred by 1 pixel": partial(blurred, widths=1),
    "blurred by 2 and 0.6 pixels": partial(blurred, widths=(2, 0.6)),
    "stripes": stripes,
    "sepia": sepia,
    "enlarged 2 times, nearest": partial(enlarged, factor=2, order=0),
    "enlarged 2.5 times, cubic": partial(enlarged, factor=2.5, order=3),
    "padded and turned": registered,
    "stronger in the corners": vignetted,
    "CT, soft kernel": ct,
    "MRI": partial(mri, kept=1, g_factor=1),
    "MRI, zero-filled and parallel": partial(mri, kept=0.6, g_factor=2.2),
    "ultrasound": ultrasound,
    "volume, blurred": blurred_volume,
    "volume, stronger with depth": deep_volume,
}


def best_by_hand(case: Case, denoise: Callable[..., np.ndarray]) -> float:
    """The gain at the best `sigma`, which is climbed to in steps of a fifth."""
    sigma, gains = float(np.std((case.noisy - case.clean)[case.scored])), dict[int, float]()

    def gain(step: int) -> float:
        if step not in gains:
            gains[step] = case.gain(denoise(case.noisy, sigma=sigma * 1.2**step, **case.options))
        return gains[step]

    step = 1
    while (best := max((step, step - 1, step + 1), key=gain)) != step:
        step = best
    return gains[step]


def _grain(rng: Generator, shape: tuple[int, ...], widths: Any) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return field / field.std()


def _complex(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _radius(picture: np.ndarray) -> np.ndarray:
    """From the middle, which is 1 at the middle of a side."""
    axis = np.linspace(-1, 1, len(picture))
    return np.hypot(axis, axis[:, None])


def _volume(picture: np.ndarray) -> np.ndarray:
    """A small copy of the picture, which turns a little from slice to slice."""
    small = ndimage.zoom(ndimage.gaussian_filter(picture, 1.5), 80 / len(picture))
    return np.stack([ndimage.rotate(small, z, reshape=False, mode="reflect") for z in range(24)])
