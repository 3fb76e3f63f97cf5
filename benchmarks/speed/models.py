"""Each classic and hybrid model: against OpenCV, and fused against eager."""

import argparse
from functools import partial

import torch
from torch import Tensor

import torchpde
from benchmarks.speed.filters import opencv
from benchmarks.timing import noisy_photo, print_table, seconds
from torchpde._model import learnable

CORE = ["Heat", "PeronaMalik", "TotalVariation", "IsotropicTV"]
CORE += ["Fusion", "AdaptiveThreshold", "DLHPDE", "CoupledPDE"]


def inference(args: argparse.Namespace) -> None:
    image, steps = noisy_photo(1024, 1024), 20
    x = torch.from_numpy(image).to(args.device)
    jobs = {name: partial(getattr(torchpde, name)(steps, backend="fused"), x) for name in CORE}
    times = seconds(jobs | {"OpenCV": opencv(image, steps)})
    rows = [
        [
            f"`{name}`",
            f"{steps * image.size / times[name] / 1e6:,.0f}",
            f"{times['OpenCV'] / 3 / times[name]:.2f}",
        ]
        for name in CORE
    ]
    print_table("20 steps at 1024²", ["", "million pixel-steps a second", "÷ OpenCV"], rows)


def _train(model: torchpde.Diffusion, x: Tensor) -> tuple[Tensor, Tensor]:
    result = model(x)
    gradients = torch.autograd.grad(result.square().mean(), [x, *model.parameters()])
    return result.detach(), torch.cat([gradient.flatten() for gradient in gradients])


def training(args: argparse.Namespace) -> None:
    x = torch.from_numpy(noisy_photo(8, 1, 180, 180)).to(args.device).requires_grad_()
    rows = []
    for name in CORE:

        def make(steps: int, backend: str, name: str = name) -> torchpde.Diffusion:
            return learnable(getattr(torchpde, name)(steps, backend=backend)).to(args.device)

        jobs = {backend: partial(_train, make(10, backend), x) for backend in ("fused", "conv")}
        times = seconds(jobs | {"slices": partial(_train, make(10, "slices"), x)})
        (u, gradient), (exact, exact_gradient) = (_train(make(25, b), x[:2]) for b in jobs)
        rows.append(
            [
                f"`{name}`",
                *(f"{1e3 * times[route]:.0f}" for route in ("conv", "slices", "fused")),
                f"{min(times['conv'], times['slices']) / times['fused']:.1f}",
                f"{255 * (u - exact).abs().max():.0e}",
                f"{(gradient - exact_gradient).norm() / exact_gradient.norm():.0e}",
            ]
        )
    header = ["", "conv, ms", "slices, ms", "fused, ms", "speed-up", "result", "gradient"]
    print_table("Forward and backward, 10 steps on 8×180²; fused − conv after 25", header, rows)
