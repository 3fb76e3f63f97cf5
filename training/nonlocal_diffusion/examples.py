"""What the model learns from: patches of photographs and of drawn scenes, and their noise."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image, ImageDraw
from torch import Tensor

from training.noise_reader import scenes
from training.noise_reader.chance import between, blur

HELD_OUT, _SIDE = 20, 128
#: The shares of the patches, with the number of scenes that are drawn beforehand.
_PHOTOS = {"train400": 0.37, "colour-train": 0.36, "cc0-train": 0.09}
_FACADES, _DRAWINGS = (0.09, 1500), (0.09, 1500)
_BLANKS = 0.2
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
        self._shares = torch.tensor([*_PHOTOS.values(), _FACADES[0], _DRAWINGS[0]])

    def batch(
        self, count: int, height: int, width: int, blanks: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Clean patches in 0..1, their noise, and its stated level."""
        chosen = torch.multinomial(self._shares, count, replacement=True).tolist()
        clean = torch.stack([_patch(self._sets[n], height, width) for n in chosen]) / 255
        sigma = _levels(clean)
        noise = sigma * torch.stack([_unit_noise(clean.shape[1:]) for _ in clean])
        for patch, its_noise in zip(clean, noise, strict=True):
            if blanks and torch.rand(()) < _BLANKS:
                _blank_out(patch, its_noise)
        return clean, noise, sigma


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


def _patch(images: list[Tensor], height: int, width: int) -> Tensor:
    image = images[int(torch.randint(len(images), ()))]
    image = image.mT if torch.rand(()) < 0.5 else image
    top, left = (
        int(torch.randint(n - m + 1, ()))
        for n, m in zip(image.shape[1:], (height, width), strict=True)
    )
    patch = image[:, top : top + height, left : left + width]
    return patch.flip([dim for dim in (1, 2) if torch.rand(()) < 0.5])


def _levels(clean: Tensor) -> Tensor:
    """From 1 to 78 grey levels, most often 12 to 45. One in eight follows place and brightness."""
    root = torch.rand(len(clean), 1, 1, 1)
    usual = torch.rand_like(root) < 0.45
    sigma = torch.where(usual, 12 * (45 / 12) ** root, (1 + (78**0.5 - 1) * root) ** 2) / 255
    smooth = F.interpolate(torch.randn(len(clean), 1, 3, 3), clean.shape[2:], mode="bilinear")
    brightness = F.avg_pool2d(clean.mean(1, keepdim=True), 5, 1, 2, count_include_pad=False)
    variation = (0.3 * smooth).exp() * (0.1 + 2 * brightness) ** (0.5 * torch.rand_like(sigma))
    return sigma * torch.where(torch.rand_like(sigma) < 1 / 8, variation, 1)


def _blank_out(patch: Tensor, noise: Tensor) -> None:
    """Give a patch an area without noise: padding, a mask, a filled hole or a burnt highlight.

    A model that has seen none takes it for a sign of little noise, and leaves the noise around it.
    """
    (height, width), lot = patch.shape[1:], torch.rand(())
    smooth = F.avg_pool2d(patch[None], 7, 1, 3, count_include_pad=False)[0]
    if lot < 0.4:
        area = torch.zeros(height, width, dtype=torch.bool)
        top, left = (int(torch.randint(-n // 2, n - 4, ())) for n in (height, width))
        down, across = (int(torch.randint(6, n + n // 2, ())) for n in (height, width))
        area[max(top, 0) : max(top + down, 4), max(left, 0) : max(left + across, 4)] = True
    else:
        blobs = F.interpolate(torch.randn(1, 1, 4, 4), (height, width), mode="bicubic")[0, 0]
        field = blobs if lot < 0.7 else smooth.mean(0) * torch.randn(()).sign()
        area = field > field.quantile(0.25 + 0.7 * torch.rand(()))
    inside = patch[:, area].mean(1).nan_to_num()[:, None, None]
    fillings = [torch.rand(()).round(), torch.rand(()), inside, inside, smooth]
    patch.copy_(torch.where(area, fillings[int(torch.randint(len(fillings), ()))], patch))
    noise.masked_fill_(area, 0)


def _unit_noise(shape: torch.Size) -> Tensor:
    """White noise, or one time in twelve, noise that is correlated between pixels and colours.

    Its spectrum is then nowhere above 1: `denoise` states the white noise that covers the spectrum.
    """
    noise = torch.randn(shape)
    if torch.rand(()) > 1 / 12:
        return noise
    squares = torch.fft.fftfreq(shape[1])[:, None] ** 2 + torch.fft.rfftfreq(shape[2]) ** 2
    grey = noise.mean(0, keepdim=True)
    parts = []
    for part, widest in ((grey, 1.1), (noise - grey, 2.5)):
        width, floor = 0.3 + (widest - 0.3) * torch.rand(()), 0.5 * torch.rand(()) ** 2
        gain = floor + (1 - floor) * torch.exp(-2 * (torch.pi * width) ** 2 * squares)
        parts.append(torch.fft.irfft2(gain * torch.fft.rfft2(part), shape[1:]))
    return parts[0] + torch.rand(()).sqrt() * parts[1]
