"""Train learned-diffusion-3d.

    python -m training.volumes DATA

It sees only synthetic volumes, and the CC0 photographs in DATA/cc0-train.
"""

import random
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde import LearnedDiffusion
from torchpde._fit.loop import Recipe, train
from torchpde._util.atomic import atomic_path
from training.pictures import parser, read_folder
from training.recipes import mixed_precision, mse_over_sigma, set_up
from training.soap import Soap
from training.volumes import examples, scenes


class Round(NamedTuple):
    """The learning rate rises and falls in each round, and each has volumes of its own."""

    volumes: int
    iterations: int
    learning_rate: float
    #: Small cubes teach quickly. From here on, larger ones show what lies far from a border.
    late_from: int
    #: Whether the optimiser forgets the round before, so that only the weights carry over.
    afresh: bool = False


SIZE = {"steps": 5, "stencils": 80, "features": 32}
ROUNDS = (
    Round(1000, 4400, 2e-3, 4100),
    Round(1500, 6600, 1.5e-3, 4600),
    Round(2500, 7000, 1.1e-3, 5000, afresh=True),
)
EARLY, LATE = (3, (24, 24, 24)), (2, (32, 32, 32))
THIN_EVERY = 12


def synthesise(photos: Path, number: int, cache: Path) -> Tensor:
    """The volumes of a round, from the file if it was written before."""
    if not cache.exists():
        random.seed(number)
        torch.manual_seed(number)
        grey = [photo.mean(0) for photo in read_folder(photos)]
        drawn = [scenes.volume(grey).half() for _ in range(ROUNDS[number].volumes)]
        with atomic_path(cache) as draft:
            torch.save(torch.stack(drawn), draft)
    return torch.load(cache)


def recipe(model: LearnedDiffusion, optimizer: Soap, volumes: Tensor, number: int) -> Recipe:
    _, iterations, learning_rate, late_from, _ = ROUNDS[number]

    def batch(done: int) -> tuple[Tensor, ...]:
        random.seed(f"{number} {done}")
        if (done + 1) % THIN_EVERY == 0:
            shape = tuple(random.sample([random.randint(2, 7), 24, 24], 3))
            return examples.batch(volumes, 14 // min(shape), shape)
        return examples.batch(volumes, *(EARLY if done + 1 < late_from else LATE))

    def loss(batch: tuple[Tensor, ...]) -> Tensor:
        with mixed_precision():
            return mse_over_sigma(model, batch)

    def schedule(done: int) -> float:
        return learning_rate * min((done + 1) / 150, 1, (1 - (done + 1) / iterations) / 0.55)

    return Recipe(model, optimizer, iterations, batch, loss, schedule, seed=number)


def main() -> None:
    args = set_up(parser(__doc__))
    model = LearnedDiffusion(**SIZE, spatial_dims=3, recompute=False)
    optimizer = Soap(model.parameters(), 1, longest=1)
    for number, this_round in enumerate(ROUNDS):
        if this_round.afresh:
            optimizer.state.clear()
        volumes = synthesise(args.data / "cc0-train", number, args.runs / f"volumes-{number}.pt")
        checkpoint = args.runs / f"learned-diffusion-3d-{number}"
        train(recipe(model, optimizer, volumes, number), checkpoint)
    model.recompute = None
    model.save(args.out / "learned-diffusion-3d.safetensors")


if __name__ == "__main__":
    main()
