"""Train the network that measures noise, on simulated noise alone.

python -m training.noise_reader WORK PHOTOS..., for folders of clean photographs. The
examples and checkpoints go into the folder WORK, from which a run that was stopped goes on.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm import trange

from torchpde._noise.reader import MANY, WEIGHTS, Ballot, Reader, Reading
from torchpde._util.atomic import atomic_path
from training.noise_reader.examples import MIXES, Example, Mix, example, read_photos
from training.noise_reader.noises import NOISES
from training.noise_reader.scenes import SCENES, Photos
from training.precision import HAS_BFLOAT16
from training.soap import Soap

SHARD = 1000
#: Examples are padded to the first of these numbers of patches that holds them.
LENGTHS = (25, MANY)
BATCH = 128
#: For this share of the steps, an example shows only so many of its patches, at half the cost.
EARLY, FEW = 0.7, 56
RATE = 3e-3
# In grey levels. Less makes no visible difference, and the photographs have as much themselves.
NEGLIGIBLE = 1.2
# Removing picture is worse than leaving noise. Coarse noise is the exception: it needs the level.
OVERESTIMATE = 1.5
# Beyond this error in the logarithm, the result gets worse than the input, and that costs more yet.
# Small crops are where it happens.
HARM, HARM_COST, HARM_COST_IN_CROPS = 0.3, 1, 4

_BY_PATCH = Ballot._fields[:3]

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


def thinned(rows: Example) -> Example:
    """Keep a random `FEW` of each example's patches, and padding only where it has fewer."""
    present = rows["shares"].sum(-1)
    kept = (present + torch.rand_like(present)).topk(min(FEW, present.shape[1])).indices
    examples = torch.arange(len(kept))[:, None]
    return rows | {key: rows[key][examples, kept] for key in _BY_PATCH}


def errors(reader: Reader, rows: Example) -> tuple[Tensor, Tensor]:
    """Return each example's loss, and its error in the logarithm of the level."""
    ballot = Ballot(*(rows[key] for key in Ballot._fields))
    # The report is in float32, as the network is used.
    with torch.autocast("cpu", enabled=HAS_BFLOAT16 and torch.is_grad_enabled()):
        reading = reader(ballot._replace(statistics=ballot.statistics.float()))
    reading = Reading(*(values.float() for values in reading))
    # The noisier parts of an image hold more of what there is to gain.
    weights = rows["mass"] * (rows["variances"] + NEGLIGIBLE**2).sqrt()
    weights = weights / weights.sum(1, keepdim=True)

    def error(found_grain: Tensor, true_grain: Tensor) -> Tensor:
        found = 2 * (reading.deviations + found_grain[:, None])
        found = torch.logaddexp(found, torch.tensor(NEGLIGIBLE**2).log())
        return (
            found - (rows["variances"] * (2 * true_grain[:, None]).exp() + NEGLIGIBLE**2).log()
        ) / 2

    def cost(error: Tensor) -> Tensor:
        # The absolute value makes clear cases exact, and the square hedges in unclear ones.
        size = torch.hypot(error, torch.tensor(0.03)) - 0.03 + 0.5 * error.clamp(-3, 3) ** 2
        harmful = (error > 0) & (rows["grain"][:, None] < 0.3)
        steepness = HARM_COST_IN_CROPS if ballot.contrast.shape[1] == LENGTHS[0] else HARM_COST
        harm = OVERESTIMATE * size + steepness * (error - HARM).clamp(min=0)
        return (weights * torch.where(harmful, harm, size)).sum(1)

    level, none = error(reading.grain, rows["grain"]), torch.zeros_like(rows["grain"])
    miss = (weights * level.abs()).sum(1).detach()
    doubt = miss / (reading.doubt + 0.01) + (reading.doubt + 0.01).log()
    return cost(level) + 0.3 * cost(error(none, none)) + 0.01 * doubt, miss


def train(sets: Sets, held_out: Sets, steps: int, checkpoint: Path) -> Reader:
    torch.manual_seed(0)
    reader, first = Reader(), 0
    optimiser = Soap(reader.parameters(), RATE, longest=1)
    if checkpoint.exists():
        first, weights, moments = torch.load(checkpoint)
        reader.load_state_dict(weights)
        optimiser.load_state_dict(moments)
    sizes = [len(rows["mass"]) for rows in sets]
    for step in trange(first, steps, desc="training", disable=None):
        torch.manual_seed(step)
        rate = RATE * min((step + 1) / 100, 1, 1.4 * (1 - step / steps))
        optimiser.zero_grad()
        for rows, size in zip(sets, sizes, strict=True):
            chosen = torch.randint(size, (round(BATCH * size / sum(sizes)),))
            batch = {key: values.index_select(0, chosen) for key, values in rows.items()}
            losses, _ = errors(reader, thinned(batch) if step < EARLY * steps else batch)
            (losses.sum() / BATCH).backward()
        torch.nn.utils.clip_grad_norm_(reader.parameters(), 1)
        for group in optimiser.param_groups:
            group["lr"] = rate
        optimiser.step()
        with torch.no_grad():
            torch._foreach_mul_(list(reader.parameters()), 1 - 0.02 * rate)
        if (step + 1) % 1000 == 0:
            with atomic_path(checkpoint) as path:
                torch.save((step + 1, reader.state_dict(), optimiser.state_dict()), path)
            report(f"step {step + 1}", reader, held_out)
    return reader


@torch.no_grad()
def report(title: str, reader: Reader, sets: Sets) -> None:
    """Print the mean error in the logarithm of the level, by noise and by scene."""
    misses = torch.cat([errors(reader, rows)[1] for rows in sets])
    print(f"{title}: {misses.mean():.3f}")
    for key, names in (("noise", NOISES), ("scene", SCENES)):
        kinds = torch.cat([rows[key] for rows in sets])
        print(
            *(f" {name} {misses[kinds == n].mean():.3f}" for n, name in enumerate(names)),
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("photos", type=Path, nargs="+")
    parser.add_argument("--shards", type=int, default=36, help=f"of {SHARD} examples")
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--out", type=Path, default=WEIGHTS)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    photos = read_photos(args.photos)
    unseen, seen = photos[::10], [photo for n, photo in enumerate(photos) if n % 10]

    def shards(photos: Photos, first: int, count: int) -> Sets:
        return by_length(
            [
                shard(photos, mix, seed, args.work / f"examples-{seed}")
                for n, mix in enumerate(MIXES)
                for seed in range(1000 * n + first, 1000 * n + first + math.ceil(count * mix.share))
            ]
        )

    held_out, sets = shards(unseen, 0, 2), shards(seen, 2, args.shards)
    reader = train(sets, held_out, args.steps, args.work / f"checkpoint-{args.shards}-{args.steps}")
    with atomic_path(args.out) as path:
        path.write_bytes(save(reader.state_dict()))


if __name__ == "__main__":
    main()
