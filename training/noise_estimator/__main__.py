"""Train the network that measures noise, on simulated noise alone.

    python -m training.noise_estimator DATA --device cuda --workers 12

DATA holds the folders of `training.photographs`. The long first round runs on `--device`. A short
second one, on the CPU, adds the textures and the noise that are most easily taken for each other.
A third adds rarer kinds of noise, and holds the network to what it says of the others.
"""

import argparse
import copy
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from torchpde._fit.loop import Recipe
from torchpde._noise.level_network import MANY, WEIGHTS, LevelNetwork
from torchpde._util.atomic import atomic_path
from training.noise_estimator.examples import BY_PATCH, NOISES, SCENES, Examples, draw_examples
from training.noise_estimator.mixes import LOOKALIKES, MIXES, RARITIES, Mix
from training.noise_estimator.objective import Errors, Objective
from training.photographs import Photographs, read_photographs
from training.recipes import decay, drawn_by, report_every, run, set_up
from training.soap import Soap

SHARD = 250
#: One shard in so many shows the photographs that are held out.
HELD_OUT_EVERY = 25
WEIGHT_DECAY = 0.03
REPORT_EVERY = 2000


class Round(NamedTuple):
    mixes: tuple[Mix, ...]
    #: The numbers of its shards, which are their seeds.
    shards: range
    steps: int
    batch: int
    rate: float
    #: Whether the network, as the round finds it, is the teacher of the noises that it knows.
    has_teacher: bool = False


FIRST = Round(MIXES, range(1400), 18000, 256, 3e-3)
SECOND = Round((*MIXES, LOOKALIKES), range(2000, 2061), 1200, 64, 3e-4)
THIRD = Round((*MIXES, LOOKALIKES, RARITIES), range(3000, 3200), 3000, 64, 5e-4, True)
#: The share of a later round's change that is kept. With all of it, more of the first is lost.
KEPT = 0.7


class Pool:
    """Examples on a device. Their patches lie in one table, without padding."""

    def __init__(self, shards: list[Examples]):
        self.rows = {
            key: torch.cat([shard.pop(key) for shard in shards]) for key in list(shards[0])
        }
        counts = self.rows["count"]
        self.starts, self.size, self.device = counts.cumsum(0) - counts, len(counts), counts.device

    def take(self, numbers: Tensor) -> Examples:
        slots, counts = torch.arange(MANY, device=self.device), self.rows["count"][numbers, None]
        places = self.starts[numbers, None] + slots % counts
        taken = {key: v[places if key in BY_PATCH else numbers] for key, v in self.rows.items()}
        return taken | {"present": slots < counts}

    def batch(self, size: int) -> Examples:
        """Some of them lose some of their patches, which are stored in a random order."""
        rows = self.take(torch.randint(self.size, (size,), device=self.device))
        chances = torch.rand(size, 1 + MANY, device=self.device)
        is_kept = chances[:, 1:] < 0.45 + chances[:, :1]
        is_kept[:, :9] = True
        return rows | {"present": rows["present"] & is_kept}


def write_shard(photographs: Photographs, folder: Path, number: int) -> Path:
    """Return its file, which a resumed run finds written."""
    path = folder / f"noise-examples-{number}"
    if not path.exists():
        photos = photographs.training if number % HELD_OUT_EVERY else photographs.validation
        mixes = next(plan.mixes for plan in (FIRST, SECOND, THIRD) if number in plan.shards)
        with atomic_path(path) as temporary:
            temporary.write_bytes(save(draw_examples(photos, mixes, SHARD, number)))
    return path


def recipe(objective: Objective, pool: Pool, plan: Round) -> Recipe:
    weights = list(objective.network.parameters())
    return Recipe(
        objective.network,
        Soap(weights, 1, longest=1),
        plan.steps,
        lambda done: pool.batch(plan.batch),
        loss=lambda rows: objective(rows).loss.mean(),
        schedule=lambda done: plan.rate * min((done + 1) / 100, 1, 1.4 * (1 - done / plan.steps)),
        max_norm=1,
        after_step=partial(decay, weights, WEIGHT_DECAY),
        identity={"number of examples": pool.size},
    )


def report(objective: Objective, seen: Pool, unseen: Pool) -> str:
    """The mean errors of the level and the spectrum: overall, by noise and by scene."""

    def errors(pool: Pool) -> Errors:
        numbers = torch.arange(min(pool.size, unseen.size), device=pool.device)
        parts = [objective(pool.take(some)) for some in numbers.split(64)]
        return Errors(*(torch.cat(field).cpu() for field in zip(*parts, strict=True)))

    def means(found: Errors, chosen: Tensor | slice = slice(None)) -> str:
        return f"{found.level[chosen].mean():.3f}/{found.spectrum[chosen].mean():.3f}"

    found = errors(unseen)
    lines = [f"loss {found.loss.mean():.3f}, {means(found)}, in training {means(errors(seen))}"]
    for key, names in (("noise", NOISES), ("scene", SCENES)):
        kinds = unseen.rows[key].cpu()
        lines.append(
            "  ".join(f"{name} {means(found, kinds == n)}" for n, name in enumerate(names))
        )
    return "\n".join(lines)


def train_round(
    network: LevelNetwork,
    plan: Round,
    paths: Iterator[Path],
    device: torch.device,
    checkpoint: Path,
) -> None:
    shards: dict[bool, list[Examples]] = {False: [], True: []}
    for number in plan.shards:
        shards[number % HELD_OUT_EVERY == 0].append(load_file(next(paths), str(device)))
    seen, unseen = map(Pool, shards.values())
    if device.type == "cuda":
        torch.cuda.empty_cache()
        # The other library's solver waits for the GPU, which a graph cannot.
        torch.backends.cuda.preferred_linalg_library("cusolver")
    teacher = copy.deepcopy(network).to(device) if plan.has_teacher else None
    objective = Objective(network.to(device), device, teacher)
    reports = report_every(min(REPORT_EVERY, plan.steps), partial(report, objective, seen, unseen))
    run(recipe(objective, seen, plan), checkpoint, reports)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path)
    args = set_up(arguments, WEIGHTS.parent)
    write, network = partial(write_shard, read_photographs(args.data), args.runs), LevelNetwork()
    paths = drawn_by(args.workers, write, [*FIRST.shards, *SECOND.shards, *THIRD.shards])
    train_round(network, FIRST, paths, args.device, args.runs / "noise-estimator")
    for name, plan in {"second": SECOND, "third": THIRD}.items():
        before = {key: weight.to("cpu", copy=True) for key, weight in network.state_dict().items()}
        train_round(
            network, plan, paths, torch.device("cpu"), args.runs / f"noise-estimator-{name}"
        )
        after = network.state_dict()
        network.load_state_dict({key: before[key].lerp(after[key], KEPT) for key in before})
    with atomic_path(args.out / WEIGHTS.name) as path:
        path.write_bytes(save(network.state_dict()))


if __name__ == "__main__":
    main()
