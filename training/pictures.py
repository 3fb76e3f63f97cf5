"""For recipes and benchmarks: pictures from a folder, their noisy copies, and a model's score."""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchpde._fit.training_data import ImageFormat
from torchpde._fit.training_folders import FolderPairs
from torchpde.metrics import psnr
from torchpde.noise import Noise

Pairs = Sequence[tuple[Tensor, Tensor]]


def parser(description: str | None) -> argparse.ArgumentParser:
    """Start a recipe's command line, with the folder that holds the image sets."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("data", type=Path, help="the folder with nips2017, bsd68 and so on")
    return arguments


def read_folder(folder: Path, every: int = 1) -> list[Tensor]:
    """Every nth picture as (C, H, W) floats in 0..1, read as `fit` reads it."""
    pairs = FolderPairs(None, folder, ImageFormat(2, 1.0, torch.float32))
    return [torch.tensor(pairs[n][1]).contiguous() for n in range(0, len(pairs), every)]


def read(path: Path) -> Tensor:
    return read_folder(path)[0]


def as_bytes(photos: Iterable[Image.Image], mode: str) -> list[Tensor]:
    """Tensors of (C, H, W). `mode` is Pillow's: "L" or "RGB"."""
    arrays = (np.atleast_3d(np.array(photo.convert(mode))) for photo in photos)
    return [torch.from_numpy(array).permute(2, 0, 1) for array in arrays]


def centres(images: Iterable[Tensor], side: int) -> Tensor:
    """A batch of the squares in the middle of the images."""
    squares = []
    for image in images:
        top, left = ((length - side) // 2 for length in image.shape[-2:])
        squares.append(image[:, top : top + side, left : left + side])
    return torch.stack(squares)


def with_noise(images: Iterable[Tensor], noise: Noise, seed: int = 0) -> Pairs:
    generator = torch.Generator().manual_seed(seed)
    return [(noise(clean, generator), clean) for clean in images]


@torch.no_grad()
def mean_psnr(denoiser: Callable[[Tensor], Tensor], pairs: Pairs) -> float:
    """The mean over all images, which may come in batches; -inf if the denoiser diverged."""
    scores = [psnr(denoiser(noisy), clean).reshape(-1) for noisy, clean in pairs]
    mean = float(torch.cat(scores).mean())
    return -math.inf if math.isnan(mean) else mean


def print_row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    texts = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")
