"""Deblurring by deepinv's plug-and-play solver, with learned-diffusion and with its TV.

    python -m benchmarks.deblurring

Each denoiser's strength and step are chosen on one scikit-image sample, and measured on two others.
"""

import time
from collections.abc import Callable
from typing import Any

import deepinv
import skimage
import torch
from torch import Tensor, nn

import torchpde

NOISE, BLUR, ITERATIONS = 0.02, 1.5, 12

Setting = tuple[float, float]
"""The denoiser's strength and the solver's step."""


def denoisers(coarse: bool = False) -> dict[str, tuple[Callable[[], nn.Module], list[Setting]]]:
    """How to make each denoiser, and the settings to try."""
    steps = [16] if coarse else [4, 16, 64, 256]

    def grid(strength: Callable[[float], float]) -> list[Setting]:
        return [(factor * strength(step), step) for step in steps for factor in (0.7, 1, 1.4, 2)]

    # A longer step lets more noise through, which each denoiser answers in its own units.
    return {
        "torchpde": (
            lambda: torchpde.pretrained("learned-diffusion"),
            grid(lambda step: 0.02 * step**0.5),
        ),
        "deepinv's TV": (
            lambda: deepinv.models.TVDenoiser(n_it_max=50),
            grid(lambda step: 0.0015 * step),
        ),
    }


def blurred(clean: Tensor) -> tuple[Any, Tensor]:
    physics = deepinv.physics.BlurFFT(
        img_size=clean.shape[1:],
        filter=deepinv.physics.functional.gaussian_blur(sigma=(BLUR, BLUR)),
    )
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return physics, physics.A(clean) + NOISE * noise


@torch.no_grad()
def deblur(y: Tensor, physics: Any, denoiser: nn.Module, setting: Setting) -> Tensor:
    strength, step = setting
    solver = deepinv.optim.HQS(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.PnP(denoiser),
        stepsize=float(step),
        sigma_denoiser=strength,
        max_iter=ITERATIONS,
    )
    return solver(y, physics)


def sample(name: str) -> Tensor:
    image = torch.atleast_3d(torch.tensor(getattr(skimage.data, name)()))
    top, left = (size // 2 - 128 for size in image.shape[:2])
    return image[top : top + 256, left : left + 256].permute(2, 0, 1)[None] / 255


def measure(name: str, denoiser: nn.Module, setting: Setting) -> tuple[float, float]:
    clean = sample(name)
    physics, y = blurred(clean)
    start = time.perf_counter()
    result = deblur(y, physics, denoiser, setting)
    return float(torchpde.metrics.psnr(result, clean)), time.perf_counter() - start


def main() -> None:
    tests = ("camera", "astronaut")
    print("| denoiser | strength, step | " + " | ".join(tests) + " |\n|---|---|---|---|")
    inputs = [float(torchpde.metrics.psnr(blurred(sample(n))[1], sample(n))) for n in tests]
    print("| none | | " + " | ".join(f"{psnr:.2f} dB" for psnr in inputs) + " |")
    for label, (make, settings) in denoisers().items():
        best = max(settings, key=lambda s: measure("coins", make(), s)[0])
        cells = ["{:.2f} dB, {:.2f} s".format(*measure(name, make(), best)) for name in tests]
        print(f"| {label} | {best[0]:.3g}, {best[1]} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
