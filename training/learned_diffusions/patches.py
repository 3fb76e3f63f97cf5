"""Which scenes and which noises the models learn from."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from training.learned_diffusions.noises import Patch, patch_of
from training.simulation import scenes
from training.simulation.noisy import compress
from training.simulation.sampling import blur, draw_from, log_uniform
from training.simulation.scenes import Photos

SIDE = 128

Scene = Callable[[Photos, int, Generator], np.ndarray]


def picture(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """A photograph at about its own scale, and often the more detailed of two.

    These were shrunk, so their colours are sharper than those of most pictures, which were a JPEG.
    """
    zoom = rng.choice([1, 1, 1, rng.uniform(0.6, 1), *rng.uniform(1, 1.4, 2), rng.uniform(1, 2.5)])
    squares = [scenes.photograph(photos, size, rng, zoom) for _ in range(rng.integers(1, 3))]
    square = max(squares, key=lambda each: np.abs(np.diff(each[::2, :, 1])).mean())
    return compress(square, rng.uniform(80, 98), rng) if rng.random() < 0.3 else square


def flawed(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """A regular or an empty scene with a few faint spots, which must not be taken for noise."""
    scene = draw_from({scenes.pattern: 2, scenes.facade: 1, scenes.phantom: 1}, rng)
    marks, (down, across) = np.zeros((size, size, 1), np.float32), np.indices((size, size, 1))[:2]
    for y, x in rng.uniform(0, size, (rng.integers(2, 16), 2)):
        radius = log_uniform(0.8, 4, rng)
        blob = np.exp(-((down - y) ** 2 + (across - x) ** 2) / (2 * radius**2))
        box = np.maximum(abs(down - y), abs(across - x)) < radius
        marks += rng.choice([-1, 1]) * log_uniform(8, 80, rng) * (blob, box)[rng.integers(2)]
    return scene(photos, size, rng) + marks


def close_up(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Print, cloth or plain objects, from so near that the lens softens them."""
    drawn = {
        scenes.text: 4,
        scenes.surface: 2,
        scenes.facade: 2,
        scenes.phantom: 3,
        scenes.screen: 2,
    }
    scene = blur(draw_from(drawn, rng)(photos, size, rng), rng.uniform(0.4, 1.6))
    shading = log_uniform(0.02, 0.3, rng) * scenes.close_up(photos, size, rng)
    return (rng.uniform(0.3, 1) * scene + shading).clip(0, 255)


_DRAWN: dict[Scene, float] = {
    scenes.facade: 8, flawed: 2, scenes.text: 1, scenes.screen: 1.5, scenes.line_art: 0.7,
    scenes.pattern: 0.5, scenes.stars: 0.8, scenes.leaves: 0.8, scenes.surface: 0.7,
    scenes.phantom: 0.5, scenes.anatomy: 1,
}  # fmt: skip
_ANYTHING = _DRAWN | {picture: 80, scenes.close_up: 3}
_FILMED = {scenes.close_up: 55, picture: 25, close_up: 18, scenes.stars: 1, flawed: 1}
_SCANNED = {scenes.anatomy: 35, scenes.close_up: 35, picture: 12, scenes.phantom: 12, flawed: 6}
_LAYERED = {scenes.strata: 55, scenes.close_up: 20, scenes.anatomy: 10, scenes.phantom: 15}
_MIXED = _DRAWN | {picture: 50, scenes.close_up: 25, scenes.anatomy: 5, scenes.phantom: 3}
#: For each noise: its shares of the grey and of the colour patches, and its scenes.
NOISES: dict[str, tuple[float, float, dict[Scene, float]]] = {
    "white": (58, 43, _ANYTHING),
    "clipped": (3, 3, _ANYTHING),
    "few_photons": (3, 2, _ANYTHING),
    "uneven": (1, 0.5, _MIXED),
    "any_spectrum": (5, 5, _MIXED),
    "stripes": (2, 1, _MIXED),
    "enlargement": (3, 2, _MIXED),
    "registration": (1, 0.5, _MIXED),
    "jpeg": (2, 3, _MIXED),
    "shared_grain": (0, 3, _MIXED),
    "speckle": (2, 1, _MIXED),
    "camera": (2, 14, _FILMED),
    "dim_light": (2, 22, _FILMED),
    "microscope": (2.5, 0, _FILMED),
    "widefield": (2, 0, _SCANNED),
    "magnitude": (1, 0, _SCANNED),
    "scanner": (1.5, 0, _SCANNED),
    "zero_filled": (2, 0, _SCANNED),
    "tomography": (2.5, 0, _SCANNED),
    "coherence_tomography": (2.5, 0, _LAYERED),
    "ultrasound": (2, 0, _LAYERED),
}


def draw_patches(photos: Photos, channels: int, count: int, seed: int) -> list[np.ndarray]:
    """The fields of so many `Patch`es, stacked, with the channels first and in half precision."""
    rng = np.random.default_rng([channels, seed])
    shares = {kind: entry[channels == 3] for kind, entry in NOISES.items()}
    patches: list[Patch] = []
    for _ in range(count):
        kind = draw_from(shares, rng)
        scene = draw_from(NOISES[kind][2], rng)(photos, SIDE, rng).clip(0, 255).astype(np.float32)
        patches.append(patch_of(kind, scene, channels, rng))
    *images, spectra, are_redrawn = zip(*patches, strict=True)
    planes = [np.stack([np.moveaxis(each, 2, 0) for each in field]) for field in images]
    halves = [np.ascontiguousarray(each, np.float16) for each in planes]
    return [*halves, np.stack(spectra), np.array(are_redrawn)]
