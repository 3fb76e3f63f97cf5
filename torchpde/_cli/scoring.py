"""Denoising an image whose clean form is known, and measuring how well that went."""

import math
import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpde import metrics
from torchpde._denoise.denoiser import Denoiser
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.layout import Layout
from torchpde._denoise.report import warnings_of
from torchpde._files import Picture
from torchpde._util.checks import warn
from torchpde._util.messages import as_options


@dataclass(frozen=True)
class ImagePair:
    """A noisy and a clean image, each ``(C, *space)`` with white at 1."""

    noisy: Tensor
    clean: Tensor
    sigma: float | None
    """What the model is told of the noise."""
    is_rgb: bool
    spacing: tuple[float, ...] | None = None
    clip: bool = False

    def score(self, denoiser: Denoiser) -> tuple[Tensor, str | None, dict[str, float]]:
        """The result, the name of the default model if that ran, and the scores."""
        data, start = self.noisy.numpy(), time.perf_counter()
        layout = Layout(data.shape, tuple(range(1, data.ndim)), 0, self.spacing, is_rgb=self.is_rgb)
        image = InputImage(Picture(data, "?" * data.ndim), layout)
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
