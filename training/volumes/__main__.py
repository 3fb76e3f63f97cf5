"""Train learned-diffusion-3d.

    python -m training.volumes DATA --device cuda --workers 8

It sees only synthetic volumes, and the CC0 photographs in DATA/cc0-train. Three rounds with
small batches run on the CPU. The last, which adds noise of any spectrum, runs on `--device`.
"""

import math
import random
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde import LearnedDiffusion, load
from torchpde._fit.loop import Recipe, train
from torchpde._util.atomic import atomic_path
from training.photographs import read_colours
from training.pictures import as_bytes, parser
from training.recipes import drawn_by, mixed_precision, mse_over_sigma, report_every, run, set_up
from training.soap import Soap
from training.volumes import examples, scenes, spectral_round
from training.volumes.spectral_examples import Examples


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
HELD_OUT = 40


def grey_photographs(folder: Path) -> list[Tensor]:
    return [(photo / 255).mean(0) for photo in as_bytes(read_colours(folder).values(), "RGB")]


def synthesise(photos: Path, number: int, cache: Path) -> Tensor:
    """The volumes of a round, from the file if it was written before."""
    if not cache.exists():
        random.seed(number)
        torch.manual_seed(number)
        grey = grey_photographs(photos)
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


def first_rounds(model: LearnedDiffusion, data: Path, runs: Path) -> None:
    optimizer = Soap(model.parameters(), 1, longest=1)
    for number, this_round in enumerate(ROUNDS):
        if this_round.afresh:
            optimizer.state.clear()
        volumes = synthesise(data / "cc0-train", number, runs / f"volumes-{number}.pt")
        train(recipe(model, optimizer, volumes, number), runs / f"learned-diffusion-3d-{number}")


def last_round(model: LearnedDiffusion, args: Namespace) -> None:
    iterations = math.ceil(args.share * spectral_round.ITERATIONS)
    count = spectral_round.volume_count(iterations)
    grey = grey_photographs(args.data / "cc0-train")
    seeds = range(math.ceil((HELD_OUT + count) / spectral_round.SHARD))
    shards = drawn_by(args.workers, partial(spectral_round.draw_shard, grey), seeds)
    model.takes_spectrum, model.backend = True, "fused"
    model.to(args.device)

    torch.manual_seed(0)
    unseen = Examples(shards, HELD_OUT, args.device)
    held_out = [unseen.batch(HELD_OUT, HELD_OUT, coloured) for coloured in (0, 1)]
    report = partial(spectral_round.report, model, *held_out)
    with torch.no_grad():
        print(f"at the start: {report()}", flush=True)
    run(
        spectral_round.recipe(model, Examples(shards, count, args.device), iterations),
        args.runs / f"learned-diffusion-3d-{len(ROUNDS)}",
        report_every(max(iterations // 8, 1), report),
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--start", type=Path, help="weights, in place of the first three rounds")
    arguments.add_argument("--share", type=float, default=1, help="of the last round, for a trial")
    args = set_up(arguments)
    model = LearnedDiffusion(**SIZE, spatial_dims=3, recompute=False)
    if args.start:
        model.load_state_dict(load(args.start).state_dict())
    else:
        first_rounds(model, args.data, args.runs)
    last_round(model, args)
    model.recompute, model.backend = None, "auto"
    model.cpu().save(args.out / "learned-diffusion-3d.safetensors")


if __name__ == "__main__":
    main()
