"""Train the network that measures noise, on simulated noise alone.

    python -m training.noise_estimator PHOTOS...

PHOTOS are folders of clean photographs.
"""

import argparse
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpde._fit.loop import Recipe, train
from torchpde._noise.level_network import (
    MANY,
    WEIGHTS,
    LevelNetwork,
    LevelPrediction,
    PatchEvidence,
)
from torchpde._util.atomic import atomic_path
from training.noise_estimator.examples import MIXES, Example, Mix, example
from training.pictures import hold_out, read_photos
from training.recipes import decay, mixed_precision, report_every, set_up
from training.simulation.noises import NOISES
from training.simulation.scenes import SCENES, Photos
from training.soap import Soap

SHARD = 1000
#: Examples are padded to the first of these numbers of patches that holds them.
LENGTHS = (25, MANY)
BATCH = 128
#: For this share of the steps, an example shows only so many of its patches, at half the cost.
EARLY, FEW = 0.7, 56
RATE, WEIGHT_DECAY = 3e-3, 0.02
REPORT_EVERY = 1000
# In grey levels. Less makes no visible difference, and the photographs have as much themselves.
NEGLIGIBLE = 1.2
# Removing picture is worse than leaving noise. Coarse noise is the exception: it needs the level.
OVERESTIMATE = 1.5
# Beyond this error in the logarithm, the result gets worse than the input, and that costs more yet.
# Small crops are where it happens.
HARM, HARM_COST, HARM_COST_IN_CROPS = 0.3, 1, 4

_BY_PATCH = PatchEvidence._fields[:3]

Sets = list[Example]


def shard(photos: Photos, mix: Mix, seed: int, path: Path) -> Example:
    """Return padded examples, from the file if it was written before."""
    if not path.exists():
        rng = np.random.default_rng(seed)
        rows = [row for _ in range(SHARD) if (row := example(photos, mix, rng))]
        joined = {
            key: pad_sequence([torch.atleast_1d(r[key]) for r in rows], True) for key in rows[0]
        }
        with atomic_path(path) as temporary:
            temporary.write_bytes(save({key: values.squeeze(1) for key, values in joined.items()}))
    return load_file(path)


def by_length(shards: list[Example]) -> Sets:
    """Sort the examples into one set for each of `LENGTHS`, so that little work is on padding."""

    def pieces(number: int, key: str) -> Iterator[Tensor]:
        for rows in shards:
            counts = rows["mass"].sum(1).round()
            values = rows[key][torch.bucketize(counts, torch.tensor(LENGTHS)) == number]
            if key in _BY_PATCH:  # Negative padding cuts.
                later_axes = [0, 0] * (values.ndim - 2)
                values = F.pad(values, [*later_axes, 0, LENGTHS[number] - values.shape[1]])
            yield values

    return [
        {key: torch.cat(list(pieces(n, key))) for key in shards[0]} for n in range(len(LENGTHS))
    ]


def subsample(rows: Example) -> Example:
    """Keep a random `FEW` of each example's patches, and padding only where it has fewer."""
    present = rows["shares"].sum(-1)
    kept = (present + torch.rand_like(present)).topk(min(FEW, present.shape[1])).indices
    examples = torch.arange(len(kept))[:, None]
    return rows | {key: rows[key][examples, kept] for key in _BY_PATCH}


def errors(network: LevelNetwork, rows: Example) -> tuple[Tensor, Tensor]:
    """Return each example's loss, and its error in the logarithm of the level."""
    evidence = PatchEvidence(*(rows[key] for key in PatchEvidence._fields))
    with mixed_precision():
        prediction = network(evidence._replace(statistics=evidence.statistics.float()))
    prediction = LevelPrediction(*(values.float() for values in prediction))
    # The noisier parts of an image hold more of what there is to gain.
    weights = rows["mass"] * (rows["variances"] + NEGLIGIBLE**2).sqrt()
    weights = weights / weights.sum(1, keepdim=True)

    def error(found_log: Tensor, true_log: Tensor) -> Tensor:
        found = 2 * (prediction.deviations + found_log[:, None])
        found = torch.logaddexp(found, torch.tensor(NEGLIGIBLE**2).log())
        return (
            found - (rows["variances"] * (2 * true_log[:, None]).exp() + NEGLIGIBLE**2).log()
        ) / 2

    def cost(error: Tensor) -> Tensor:
        # The absolute value makes clear cases exact, and the square hedges in unclear ones.
        size = torch.hypot(error, torch.tensor(0.03)) - 0.03 + 0.5 * error.clamp(-3, 3) ** 2
        harmful = (error > 0) & (rows["correlation"][:, None] < 0.3)
        steepness = HARM_COST_IN_CROPS if evidence.contrast.shape[1] == LENGTHS[0] else HARM_COST
        harm = OVERESTIMATE * size + steepness * (error - HARM).clamp(min=0)
        return (weights * torch.where(harmful, harm, size)).sum(1)

    level = error(prediction.correlation, rows["correlation"])
    miss = (weights * level.abs()).sum(1).detach()
    uncertainty = miss / (prediction.uncertainty + 0.01) + (prediction.uncertainty + 0.01).log()
    return cost(level) + 0.3 * cost(error(*torch.zeros(2, 1))) + 0.01 * uncertainty, miss


def recipe(network: LevelNetwork, sets: Sets, steps: int) -> Recipe:
    sizes = [len(rows["mass"]) for rows in sets]

    def batch(done: int) -> Sets:
        chosen = []
        for rows, size in zip(sets, sizes, strict=True):
            places = torch.randint(size, (round(BATCH * size / sum(sizes)),))
            some = {key: values.index_select(0, places) for key, values in rows.items()}
            chosen.append(subsample(some) if done < EARLY * steps else some)
        return chosen

    return Recipe(
        network,
        Soap(network.parameters(), 1, longest=1),
        steps,
        batch,
        loss=lambda chosen: sum(errors(network, rows)[0].sum() for rows in chosen) / BATCH,
        schedule=lambda done: RATE * min((done + 1) / 100, 1, 1.4 * (1 - done / steps)),
        max_norm=1,
        after_step=partial(decay, list(network.parameters()), WEIGHT_DECAY),
        identity={"number of examples": sum(sizes)},
    )


def report(network: LevelNetwork, sets: Sets) -> str:
    """The mean error in the logarithm of the level: overall, by noise and by scene."""
    misses = torch.cat([errors(network, rows)[1] for rows in sets])
    lines = [f"{misses.mean():.3f}"]
    for key, names in (("noise", NOISES), ("scene", SCENES)):
        kinds = torch.cat([rows[key] for rows in sets])
        means = (f" {name} {misses[kinds == n].mean():.3f}" for n, name in enumerate(names))
        lines.append(" ".join(means))
    return "\n".join(lines)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("photos", type=Path, nargs="+")
    arguments.add_argument("--shards", type=int, default=36, help=f"of {SHARD} examples")
    arguments.add_argument("--steps", type=int, default=6000)
    args = set_up(arguments, WEIGHTS.parent)
    seen, unseen = hold_out([photo for folder in args.photos for photo in read_photos(folder)], 10)

    def shards(photos: Photos, first: int, count: int) -> Sets:
        return by_length(
            [
                shard(photos, mix, seed, args.runs / f"noise-examples-{seed}")
                for n, mix in enumerate(MIXES)
                for seed in range(1000 * n + first, 1000 * n + first + math.ceil(count * mix.share))
            ]
        )

    held_out, sets = shards(unseen, 0, 2), shards(seen, 2, args.shards)
    network = LevelNetwork()
    train(
        recipe(network, sets, args.steps),
        args.runs / "noise-estimator",
        report_every(REPORT_EVERY, partial(report, network, held_out)),
    )
    with atomic_path(args.out / WEIGHTS.name) as path:
        path.write_bytes(save(network.state_dict()))


if __name__ == "__main__":
    main()
