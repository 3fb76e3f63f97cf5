"""Denoising an image whose clean form is known, and measuring how well that went."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpde import metrics
from torchpde._denoise.defaults import default_for
from torchpde._denoise.denoise import denoise
from torchpde._denoise.layout import Layout
from torchpde._model import Diffusion


@dataclass(frozen=True)
class Trial:
    """A noisy and a clean image, each ``(C, *space)`` with white at 1."""

    noisy: Tensor
    clean: Tensor
    sigma: float | None
    """What the model is told of the noise."""
    spacing: tuple[float, ...] | None = None
    clip: bool = False

    @property
    def default_model(self) -> str:
        shape = tuple(self.noisy.shape)
        return default_for(Layout(shape, 0, len(shape) - 1, self.spacing, alpha=False)).name

    def run(self, model: Diffusion | None, device: torch.device) -> tuple[Tensor, dict[str, float]]:
        """The model's result and its scores. Without a model, those of the noisy image."""
        result, dims, start = self.noisy, self.clean.ndim - 1, time.perf_counter()
        if model is not None:
            result = denoise(
                self.noisy, model, sigma=self.sigma, channel_axis=0, spatial_dims=dims,
                spacing=self.spacing, data_range=1.0, device=device,
            )  # fmt: skip
        seconds = 0.0 if model is None else time.perf_counter() - start
        if self.clip:
            result = result.clamp(0, 1)
        pair, has_gradient = (result, self.clean), self.clean[0].numel() > 1
        return result, {
            "psnr": float(metrics.psnr(*pair, spatial_dims=dims)),
            "ssim": float(metrics.ssim(*pair, spatial_dims=dims)),
            "isnr": float(metrics.isnr(*pair, self.noisy, spatial_dims=dims)),
            "gradient_psnr": (
                float(metrics.gradient_psnr(*pair, spatial_dims=dims)) if has_gradient else math.nan
            ),
            "mse": float(metrics.mse(*pair, data_range=1 / 255, spatial_dims=dims)),
            "seconds": seconds,
        }
