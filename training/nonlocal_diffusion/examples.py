"""What the model learns from: patches of photographs and of drawn scenes, and their noise."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw
from torch import Tensor

from training.noise_reader import scenes
from training.noise_reader.chance import between, blur
from training.nonlocal_diffusion.noises import Example, correlated, photons, white

Noise = Callable[[Tensor, Generator], Example]

HELD_OUT, _SIDE = 20, 128
#: The shares of the patches, with the number of scenes that are drawn beforehand.
_PHOTOS = {"train400": 0.41, "colour-train": 0.37, "cc0-train": 0.08}
_FACADES, _DRAWINGS = (0.08, 1500), (0.06, 1500)
_NOISES = {
    "L": {white: 0.91, correlated: 0.06, photons: 0.03},
    "RGB": {white: 0.86, correlated: 0.12, photons: 0.02},
}
_DRAWN = (
    scenes.text, scenes.screen, scenes.screen, scenes.line_art, scenes.pattern, scenes.stars,
    scenes.leaves, scenes.phantom, scenes.anatomy,
)  # fmt: skip


class Examples:
    def __init__(self, data: Path, mode: str):
        """`mode` is Pillow's: "L" or "RGB"."""
        folders = {name: _read(data / name) for name in _PHOTOS}
        self.validation = [_tensor(p, mode) for p in folders["colour-train"][::HELD_OUT]]
        photos = {
            name: [photo for n, photo in enumerate(folder) if n % HELD_OUT]
            for name, folder in folders.items()
        }
        rng, colourful = np.random.default_rng(0), photos["colour-train"] + photos["cc0-train"]
        facades = [facade(colourful, _SIDE, rng) for _ in range(_FACADES[1])]
        drawings = [_DRAWN[n % len(_DRAWN)](colourful, _SIDE, rng) for n in range(_DRAWINGS[1])]
        if mode == "RGB":
            photos["train400"] = photos["colour-train"]
        drawn = [[_picture(scene) for scene in kind] for kind in (facades, drawings)]
        self._sets = [[_tensor(p, mode) for p in each] for each in (*photos.values(), *drawn)]
        self._shares, self._noises = [*_PHOTOS.values(), _FACADES[0], _DRAWINGS[0]], _NOISES[mode]

    def batch(
        self, count: int, height: int, width: int, rng: Generator, noise: Noise | None = None
    ) -> Example:
        """Without `noise`, each patch draws a kind of its own."""
        examples = [self._example(height, width, rng, noise) for _ in range(count)]
        return Example._make(map(torch.stack, zip(*examples, strict=True)))

    def _example(self, height: int, width: int, rng: Generator, noise: Noise | None) -> Example:
        images = self._sets[rng.choice(len(self._sets), p=self._shares)]
        clean = _square(images[rng.integers(len(images))], max(height, width), rng) / 255
        kinds, shares = zip(*self._noises.items(), strict=True)
        noise = noise or kinds[rng.choice(len(kinds), p=shares)]
        return Example._make(part[:, :height, :width] for part in noise(clean, rng))


def facade(photos: Sequence[Image.Image], size: int, rng: Generator) -> np.ndarray:
    """A motif that repeats in perspective, with the shading and the stains of a photograph."""
    width, height = (2 * int(between(4, 40, rng)) for _ in range(2))
    square = scenes.photograph(photos, max(width, height), rng, between(0.3, 3, rng))
    motif = _picture(square[:height, :width])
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
    stained = wall + between(0.04, 0.5, rng) * (photo - photo.mean((0, 1)))
    hidden = blur(photo[..., 1:2], 3) > np.quantile(photo[..., 1], rng.uniform(0.5, 1.0))
    return np.where(hidden & (rng.random() < 0.4), photo, stained)


def _read(folder: Path) -> list[Image.Image]:
    paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".png", ".jpg", ".webp"))
    return [Image.open(path).convert("RGB") for path in paths]


def _picture(scene: np.ndarray) -> Image.Image:
    return Image.fromarray(scene.clip(0, 255).round().astype(np.uint8))


def _tensor(picture: Image.Image, mode: str) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(picture.convert(mode)))).permute(2, 0, 1)


def _square(image: Tensor, side: int, rng: Generator) -> Tensor:
    top, left = (rng.integers(length - side + 1) for length in image.shape[1:])
    patch = image[:, top : top + side, left : left + side].rot90(int(rng.integers(4)), (1, 2))
    return (patch.flip(2) if rng.random() < 0.5 else patch).contiguous()
