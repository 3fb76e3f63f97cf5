"""What the model learns from: patches of photographs and of drawn scenes, and their noise."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw
from torch import Tensor

from training.nonlocal_diffusion.noises import Example, correlated_noise, photon_noise, white_noise
from training.pictures import as_bytes, as_photo, hold_out, random_square, read_photos
from training.simulation import scenes
from training.simulation.sampling import blur, log_uniform

Noise = Callable[[Tensor, Generator], Example]

_SIDE = 128
#: The shares of the patches, with the number of scenes that are drawn beforehand.
_PHOTOS = {"train400": 0.41, "colour-train": 0.37, "cc0-train": 0.08}
_FACADES, _DRAWINGS = (0.08, 1500), (0.06, 1500)
_NOISES = {
    "L": {white_noise: 0.91, correlated_noise: 0.06, photon_noise: 0.03},
    "RGB": {white_noise: 0.86, correlated_noise: 0.12, photon_noise: 0.02},
}
_DRAWN = (
    scenes.text, scenes.screen, scenes.screen, scenes.line_art, scenes.pattern, scenes.stars,
    scenes.leaves, scenes.phantom, scenes.anatomy,
)  # fmt: skip


class Examples:
    def __init__(self, data: Path, mode: str):
        """`mode` is Pillow's: "L" or "RGB"."""
        splits = {name: hold_out(read_photos(data / name)) for name in _PHOTOS}
        self.validation = as_bytes(splits["colour-train"][1], mode)
        photos = {name: trained for name, (trained, _) in splits.items()}
        rng, colourful = np.random.default_rng(0), photos["colour-train"] + photos["cc0-train"]
        facades = [facade(colourful, _SIDE, rng) for _ in range(_FACADES[1])]
        drawings = [_DRAWN[n % len(_DRAWN)](colourful, _SIDE, rng) for n in range(_DRAWINGS[1])]
        if mode == "RGB":
            photos["train400"] = photos["colour-train"]
        drawn = [map(as_photo, kind) for kind in (facades, drawings)]
        self._sets = [as_bytes(each, mode) for each in (*photos.values(), *drawn)]
        self._shares, self._noises = [*_PHOTOS.values(), _FACADES[0], _DRAWINGS[0]], _NOISES[mode]

    def batch(
        self, count: int, height: int, width: int, rng: Generator, noise: Noise | None = None
    ) -> Example:
        """Without `noise`, each patch draws a kind of its own."""
        examples = [self._example(height, width, rng, noise) for _ in range(count)]
        return Example._make(map(torch.stack, zip(*examples, strict=True)))

    def _example(self, height: int, width: int, rng: Generator, noise: Noise | None) -> Example:
        images = self._sets[rng.choice(len(self._sets), p=self._shares)]
        clean = random_square(images, max(height, width))
        kinds, shares = zip(*self._noises.items(), strict=True)
        noise = noise or kinds[rng.choice(len(kinds), p=shares)]
        return Example._make(part[:, :height, :width] for part in noise(clean, rng))


def facade(photos: Sequence[Image.Image], size: int, rng: Generator) -> np.ndarray:
    """A motif that repeats in perspective, with the shading and the stains of a photograph."""
    width, height = (2 * int(log_uniform(4, 40, rng)) for _ in range(2))
    square = scenes.photograph(photos, max(width, height), rng, log_uniform(0.3, 3, rng))
    motif = as_photo(square[:height, :width])
    for _ in range(rng.integers(6)):
        corners = np.sort(rng.uniform(-0.4, 1.4, (2, 2)), 0) * (width, height)
        tone = rng.uniform(0, 255) + rng.uniform(0, 30) * rng.standard_normal(3)
        ImageDraw.Draw(motif).rectangle(
            corners.ravel().tolist(), tuple(tone.clip(0, 255).astype(int))
        )

    y, x = np.indices((2 * size, 2 * size)) - size
    skew = np.eye(2) + rng.choice([0.01, 0.1, 0.4]) * rng.standard_normal((2, 2))
    tilt = rng.uniform(-0.25, 0.25, 2) * rng.random() / size
    down, across = np.tensordot(skew, [y, x], 1) / (1 + tilt[0] * y + tilt[1] * x)
    wall = np.asarray(motif)[
        np.floor(down).astype(int) % height, np.floor(across).astype(int) % width
    ]
    wall = blur(np.asarray(Image.fromarray(wall).reduce(2), np.float32), rng.uniform(0.3, 0.8))
    photo = scenes.photograph(photos, size, rng)
    stained = wall + log_uniform(0.04, 0.5, rng) * (photo - photo.mean((0, 1)))
    hidden = blur(photo[..., 1:2], 3) > np.quantile(photo[..., 1], rng.uniform(0.5, 1.0))
    return np.where(hidden & (rng.random() < 0.4), photo, stained)
