"""Denoising an image whose clean form is known, and measuring how well that went."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpde import metrics
from torchpde._denoise.denoiser import Denoiser
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.layout import Layout
from torchpde._denoise.report import warnings_of
from torchpde._denoise.values import Scale
from torchpde._files import Picture, read
from torchpde._fit.training_folders import stack_of
from torchpde._util.checks import warn
from torchpde._util.messages import as_options


@dataclass(frozen=True)
class ImagePair:
    """A noisy and a clean image, each ``(C, *space)`` with white at 1."""

    noisy: Tensor
    clean: Tensor
    sigma: float | None
    """What the model is told of the noise."""
    layout: Layout
    clip: bool = False

    def score(self, denoiser: Denoiser) -> tuple[Tensor, str | None, dict[str, float]]:
        """The result, the name of the default model if that ran, and the scores."""
        data, start = self.noisy.numpy(), time.perf_counter()
        image = InputImage(Picture(data, "?" * data.ndim), self.layout)
        (result,) = replace(denoiser, sigma=self.sigma, data_range=1.0)([image])
        seconds = time.perf_counter() - start
        for warning in (*result.notes, *warnings_of(result.reports)):
            warn(as_options(warning))
        values = self._clip(torch.from_numpy(result.values))
        return values, result.default, self._scores(values, seconds)

    def score_noisy(self) -> dict[str, float]:
        return self._scores(self._clip(self.noisy), 0.0)

    def _clip(self, image: Tensor) -> Tensor:
        return image.clamp(0, 1) if self.clip else image

    def _scores(self, result: Tensor, seconds: float) -> dict[str, float]:
        pair, dims = (result, self.clean), self.clean.ndim - 1
        has_gradient = self.clean[0].numel() > 1
        return {
            "psnr": float(metrics.psnr(*pair, spatial_dims=dims)),
            "ssim": float(metrics.ssim(*pair, spatial_dims=dims)),
            "isnr": float(metrics.isnr(*pair, self.noisy, spatial_dims=dims)),
            "gradient_psnr": (
                float(metrics.gradient_psnr(*pair, spatial_dims=dims)) if has_gradient else math.nan
            ),
            "mse": float(metrics.mse(*pair, data_range=1 / 255, spatial_dims=dims)),
            "seconds": seconds,
        }


@dataclass(frozen=True)
class Images:
    """The separate images or volumes of one file, as ``(N, C, *space)``."""

    stack: np.ndarray
    white: float
    """The largest integer of the type; floats are judged by their values."""
    layout: Layout
    """Of each one."""

    @classmethod
    def read(cls, path: Path) -> "Images":
        picture = read(path)
        whole = Layout.of(picture)
        stack = stack_of(picture, whole, path)
        space = tuple(range(1, stack.ndim - 1))
        layout = Layout(stack.shape[1:], space, 0, whole.spacing, is_rgb=whole.is_rgb)
        return cls(stack, picture.white or Scale.of(stack, None).range, layout)

    def normalise(self, white: float) -> Iterator[Tensor]:
        return (torch.from_numpy(Scale(0.0, white).normalise(image)) for image in self.stack)

    def unit_ratio(self, clean: "Images") -> float:
        """A mean of many shots may have another type than each, in the same units or its own."""
        if self.stack.dtype == clean.stack.dtype:
            return 1.0
        own, other = (images.stack.mean(dtype=np.float64) for images in (self, clean))
        return min(1.0, self.white / clean.white, key=lambda ratio: abs(own - ratio * other))
