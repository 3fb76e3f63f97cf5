"""Train the shipped LearnedDiffusion weights. A killed run resumes when it is started again.

    python -m training.learned_diffusion learned-diffusion grey --grey DIR --colour DIR

Each of the two models has a grey and a colour network, so there are four runs. A run writes its
network into torchpde/weights/NAME.safetensors, and keeps the other one.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

import torchpde
from torchpde.models.learned_diffusion import LearnedDiffusion
from training import checkpoints
from training.soap import Soap


class Recipe(NamedTuple):
    size: dict[str, int]
    iterations: dict[str, int]


RECIPES = {
    "learned-diffusion": Recipe({}, {"grey": 56_000, "colour": 14_000}),
    "learned-diffusion-fast": Recipe(
        {"steps": 3, "stencils": 32, "features": 16}, {"grey": 16_000, "colour": 8_000}
    ),
}
BATCH, PATCH, LEARNING_RATE = 4, 64, 2.5e-3
HELD_OUT, REPORT_EVERY = 20, 2000


def read_folder(folder: Path, mode: str) -> list[Tensor]:
    paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".png", ".jpg"))
    arrays = [np.atleast_3d(np.array(Image.open(path).convert(mode))) for path in paths]
    return [torch.from_numpy(array).permute(2, 0, 1) for array in arrays]


def random_patch(images: list[Tensor]) -> Tensor:
    image = images[int(torch.randint(len(images), ()))]
    y, x = (int(torch.randint(size - PATCH + 1, ())) for size in image.shape[1:])
    patch = image[:, y : y + PATCH, x : x + PATCH].rot90(int(torch.randint(4, ())), (1, 2))
    return (patch.flip(2) if torch.rand(()) < 0.5 else patch) / 255


def random_noise_levels(clean: Tensor) -> Tensor:
    """From 1 to 78 grey levels. One patch in five has a map that follows place and brightness."""
    sigma = torch.empty(len(clean), 1, 1, 1).uniform_(1, 78**0.5) ** 2 / 255
    smooth = F.interpolate(torch.randn(len(clean), 1, 3, 3), PATCH, mode="bilinear")
    brightness = F.avg_pool2d(clean.mean(1, keepdim=True), 5, 1, 2, count_include_pad=False)
    variation = (0.3 * smooth).exp() * (0.1 + 2 * brightness) ** (0.5 * torch.rand_like(sigma))
    return sigma * torch.where(torch.rand_like(sigma) < 0.2, variation, 1)


def learning_rate(progress: float) -> float:
    return LEARNING_RATE * min(0.02 + 100 * progress, 1, (1 - progress) / 0.85)


@torch.no_grad()
def validate(model: torchpde.Diffusion, images: list[Tensor]) -> str:
    generator, scores = torch.Generator().manual_seed(1), []
    for sigma in (15 / 255, 25 / 255, 50 / 255):
        clean = torch.stack([image[:, :180, :180] / 255 for image in images])
        noisy = clean + sigma * torch.randn(clean.shape, generator=generator)
        scores.append(torchpde.metrics.psnr(model(noisy, sigma), clean).mean())
    return " / ".join(f"{score:.3f}" for score in scores) + " dB at sigma 15 / 25 / 50"


def export(name: str, kind: str, network: torch.nn.Module) -> None:
    path = checkpoints.WEIGHTS / f"{name}.safetensors"
    model = torchpde.load(path) if path.exists() else LearnedDiffusion(**RECIPES[name].size)
    getattr(model, kind).load_state_dict(network.state_dict())
    model.save(path)


def train(name: str, kind: str, sets: list[list[Tensor]], checkpoint: Path) -> None:
    torch.manual_seed(0)
    validation = sets[0][::HELD_OUT]
    sets = [[image for i, image in enumerate(images) if i % HELD_OUT] for images in sets]
    model = LearnedDiffusion(**RECIPES[name].size)
    network, iterations = getattr(model, kind), RECIPES[name].iterations[kind]
    optimiser = Soap(network.parameters(), LEARNING_RATE)
    done = checkpoints.resume(checkpoint, network, optimiser)

    for iteration in range(done + 1, iterations + 1):
        clean = torch.stack([random_patch(sets[i % len(sets)]) for i in range(BATCH)])
        sigma = random_noise_levels(clean)
        result = model(clean + sigma * torch.randn_like(clean), sigma)
        # The error grows about as sigma does, so this weighs all levels alike.
        loss = 100 * ((result - clean) ** 2 / sigma).mean()
        optimiser.zero_grad()
        loss.backward()
        for group in optimiser.param_groups:
            group["lr"] = learning_rate(iteration / iterations)
        optimiser.step()
        if iteration % REPORT_EVERY == 0:
            print(f"{name} {kind} {iteration}: {validate(model, validation)}", flush=True)
            checkpoints.save(checkpoint, iteration, network, optimiser)
    export(name, kind, network)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("kind", choices=["grey", "colour"])
    parser.add_argument("--grey", type=Path, required=True, help="the 400 grey BSD crops")
    parser.add_argument("--colour", type=Path, required=True, help="BSDS500's 200 training photos")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="a folder for checkpoints")
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    if args.kind == "grey":
        sets = [read_folder(args.grey, "L"), read_folder(args.colour, "L")]
    else:
        sets = [read_folder(args.colour, "RGB")]
    args.runs.mkdir(parents=True, exist_ok=True)
    train(args.name, args.kind, sets, args.runs / f"{args.name}-{args.kind}.pt")


if __name__ == "__main__":
    main()
