"""Train the shipped LearnedDiffusion weights.

    python -m training.learned_diffusion learned-diffusion grey --grey DIR --colour DIR

Each of the two models has a grey and a colour network, so there are four runs. A run writes its
network into NAME.safetensors, and keeps the other one.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpde
from torchpde import LearnedDiffusion
from torchpde._fit.loop import Recipe, train
from training.pictures import as_bytes, hold_out, random_square, read_photos, validation_psnr
from training.recipes import mse_over_sigma, report_every, set_up, trapezoid
from training.soap import Soap

SIZES = {
    "learned-diffusion": {},
    "learned-diffusion-fast": {"steps": 3, "stencils": 32, "features": 16},
}
ITERATIONS = {
    "learned-diffusion": {"grey": 56_000, "colour": 14_000},
    "learned-diffusion-fast": {"grey": 16_000, "colour": 8_000},
}
BATCH, PATCH, LEARNING_RATE = 4, 64, 2.5e-3
REPORT_EVERY = 2000


def random_noise_levels(clean: Tensor) -> Tensor:
    """From 1 to 78 grey levels. One patch in five has a map that follows place and brightness."""
    sigma = torch.empty(len(clean), 1, 1, 1).uniform_(1, 78**0.5) ** 2 / 255
    smooth = F.interpolate(torch.randn(len(clean), 1, 3, 3), PATCH, mode="bilinear")
    brightness = F.avg_pool2d(clean.mean(1, keepdim=True), 5, 1, 2, count_include_pad=False)
    variation = (0.3 * smooth).exp() * (0.1 + 2 * brightness) ** (0.5 * torch.rand_like(sigma))
    return sigma * torch.where(torch.rand_like(sigma) < 0.2, variation, 1)


def recipe(model: LearnedDiffusion, kind: str, sets: list[list[Tensor]], iterations: int) -> Recipe:
    def batch(done: int) -> tuple[Tensor, Tensor, Tensor]:
        clean = torch.stack([random_square(sets[n % len(sets)], PATCH) for n in range(BATCH)])
        sigma = random_noise_levels(clean)
        return clean, clean + sigma * torch.randn_like(clean), sigma

    schedule = partial(trapezoid, iterations, 0.01, 0.85)
    optimizer = Soap(getattr(model, kind).parameters(), LEARNING_RATE)
    return Recipe(model, optimizer, iterations, batch, partial(mse_over_sigma, model), schedule)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("name", choices=SIZES)
    arguments.add_argument("kind", choices=["grey", "colour"])
    arguments.add_argument("--grey", type=Path, required=True, help="the 400 grey BSD crops")
    arguments.add_argument("--colour", type=Path, required=True, help="BSDS500's training photos")
    args = set_up(arguments)
    name, kind = args.name, args.kind
    folders, mode = ([args.grey, args.colour], "L") if kind == "grey" else ([args.colour], "RGB")
    splits = [hold_out(as_bytes(read_photos(folder), mode)) for folder in folders]
    validation = torch.stack([image[:, :180, :180] / 255 for image in splits[0][1]])

    model = LearnedDiffusion(**SIZES[name])
    train(
        recipe(model, kind, [trained for trained, _ in splits], ITERATIONS[name][kind]),
        args.runs / f"{name}-{kind}",
        report_every(REPORT_EVERY, partial(validation_psnr, model, validation, 15, 25, 50)),
    )
    path = args.out / f"{name}.safetensors"
    shipped = torchpde.load(path) if path.exists() else model
    setattr(shipped, kind, getattr(model, kind))
    shipped.save(path)


if __name__ == "__main__":
    main()
