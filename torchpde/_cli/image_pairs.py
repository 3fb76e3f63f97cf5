"""Noisy and clean images from files: clean ones with added noise, or two files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchpde import _files as files
from torchpde._cli.scoring import ImagePair
from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale
from torchpde.noise import Noise


@dataclass(frozen=True)
class Images:
    """The separate images or volumes of one file, as ``(N, C, *space)``."""

    path: Path
    stack: np.ndarray
    white: float
    """The largest integer of the type; floats are judged by their values."""
    layout: Layout

    @classmethod
    def read(cls, path: Path) -> "Images":
        picture = files.read(path)
        picture.check_axes()
        layout = Layout.of(picture)
        stack = layout.arrange(picture.data).reshape(-1, layout.channels, *layout.space)
        if count := np.count_nonzero(~np.isfinite(stack)):
            raise ValueError(f"{path} has {count} NaN or infinite values, which have no score")
        white = picture.white or Scale.of(stack, None).range
        return cls(path, stack, white, layout)

    def normalise(self, white: float) -> Iterator[torch.Tensor]:
        return (torch.from_numpy(Scale(0.0, white).normalise(image)) for image in self.stack)


def with_noise(
    clean: Images, white: float, noise: Noise, seed: int, *, blind: bool
) -> Iterator[ImagePair]:
    generator = torch.Generator().manual_seed(seed)
    for image in clean.normalise(white):
        sigma = None if blind else float(noise.level(image[None]))
        yield ImagePair(
            noise(image, generator),
            image,
            sigma,
            clean.layout.is_rgb,
            clean.layout.spacing,
            noise.clip,
        )


def from_files(
    clean: Images, white: float, noisy: Images, sigma: float | None, *, clip: bool
) -> Iterator[ImagePair]:
    """`white` is in the units of the clean file, and `sigma` in those of the noisy one."""
    if noisy.stack.shape != clean.stack.shape:
        raise ValueError(
            f"{noisy.path} and {clean.path} differ in their images, channels or size: "
            f"{noisy.stack.shape} and {clean.stack.shape}"
        )
    noisy_white = white * _unit_ratio(noisy, clean)
    for pair in zip(noisy.normalise(noisy_white), clean.normalise(white), strict=True):
        level = None if sigma is None else sigma / noisy_white
        yield ImagePair(*pair, level, clean.layout.is_rgb, clean.layout.spacing, clip)


def _unit_ratio(noisy: Images, clean: Images) -> float:
    """A mean of many shots may have another type than each shot, in the same units or its own."""
    if noisy.stack.dtype == clean.stack.dtype:
        return 1.0
    noisy_mean, clean_mean = (images.stack.mean(dtype=np.float64) for images in (noisy, clean))
    ratios = 1.0, noisy.white / clean.white
    return min(ratios, key=lambda ratio: abs(noisy_mean - ratio * clean_mean))
