"""Train nonlocal-diffusion, learned-diffusion and learned-diffusion-fast.

    python -m training.learned_diffusions DATA --device cuda --workers 12

Each has a grey and a colour network. `--only grey` and `--only colour` can run side by side, and a
last run without `--only` then finds their checkpoints and writes the files. A short second round of
learned-diffusion, on the CPU, teaches it to take the level of white noise as told.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde import LearnedDiffusion, NonlocalDiffusion
from torchpde._fit.loop import Recipe
from torchpde.metrics import psnr
from training.learned_diffusions.examples import Examples
from training.learned_diffusions.mismatch import with_mismatches
from training.learned_diffusions.objective import objective
from training.learned_diffusions.patches import draw_patches
from training.photographs import read_photographs
from training.pictures import as_bytes, centres, parser
from training.recipes import Batch, decay, drawn_by, report_every, run, set_up, trapezoid
from training.soap import Soap


class Plan(NamedTuple):
    make: Callable[..., LearnedDiffusion]
    #: Of the grey network, and of the colour one.
    iterations: tuple[int, int]
    peak_rate: float
    #: The same for a second round, if there is one.
    second: tuple[int, int] | None = None


PLANS = {
    "nonlocal-diffusion": Plan(NonlocalDiffusion, (30_000, 22_000), 5e-3),
    "learned-diffusion": Plan(LearnedDiffusion, (10_000, 8000), 5e-3, (1500, 1000)),
    "learned-diffusion-fast": Plan(
        partial(LearnedDiffusion, 3, stencils=32, features=16), (7000, 7000), 5e-3
    ),
}
CHANNELS = {"grey": 1, "colour": 3}
BATCH = 16
#: The patches of a shard, the shards of a kind, and the iterations after which one more is in use.
SHARD, SHARDS, PER_SHARD = 200, 300, 100
WEIGHT_DECAY = 0.04
REPORT_EVERY = 1000
#: The peak rate of a second round, and the numbers of its shards.
SECOND_RATE, SECOND_SHARDS = 7e-4, range(1000, 1060)


def relative_rate(weight: Tensor) -> float:
    """A layer with more inputs takes shorter steps, so that all outputs change alike."""
    return (64 / weight[0].numel()) ** 0.5 if weight.ndim > 1 else 1


def recipe(
    model: LearnedDiffusion,
    kind: str,
    examples: Examples,
    before: int,
    iterations: int,
    peak: float,
) -> Recipe:
    """`before` counts the iterations of the models that have used these examples already."""
    network = getattr(model, kind)
    optimizer = Soap(network.parameters(), 1, longest=1)
    for group in optimizer.param_groups:
        group["lr"] = relative_rate(group["params"][0])
    matrices = [weight for name, weight in network.named_parameters() if name.endswith("weight")]
    return Recipe(
        model,
        optimizer,
        iterations,
        batch=lambda done: examples.batch(BATCH, 2 + (before + done) // PER_SHARD),
        loss=partial(objective, model),
        schedule=lambda done: peak * trapezoid(iterations, 1 / 80, 0.9, done),
        max_spike=3,
        after_step=partial(decay, matrices, WEIGHT_DECAY),
    )


def second_round(
    model: LearnedDiffusion, kind: str, iterations: int, shards: list[list[np.ndarray]]
) -> Recipe:
    examples = Examples(iter(shards), len(shards), torch.device("cpu"))
    return replace(
        recipe(model.cpu(), kind, examples, 0, iterations, SECOND_RATE),
        batch=lambda done: with_mismatches(model, examples.batch(BATCH, len(shards))),
        schedule=lambda done: SECOND_RATE * trapezoid(iterations, 0.05, 0.9, done),
    )


def report(model: LearnedDiffusion, photos: Tensor, unseen: Batch) -> str:
    """The mean PSNR on other photographers' pictures: at sigma 25, and with all kinds of noise."""
    noise = torch.randn(photos.shape, generator=torch.Generator().manual_seed(0)).to(photos)
    white = psnr(model(photos + 25 / 255 * noise, 25 / 255), photos).mean()
    result = model(unseen.noisy, unseen.sigma, spectrum=unseen.spectrum)
    return f"{white:.3f} dB at sigma 25, {psnr(result, unseen.clean).mean():.3f} dB on all kinds"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=CHANNELS, help="train one kind, and ship nothing")
    arguments.add_argument("--share", type=float, default=1, help="of the iterations, for a trial")
    args = set_up(arguments)
    training, validation = read_photographs(args.data)
    kinds, count = [args.only] if args.only else list(CHANNELS), math.ceil(args.share * SHARDS)
    draws = {kind: partial(draw_patches, training, CHANNELS[kind], SHARD) for kind in kinds}
    shards = {kind: drawn_by(args.workers, draws[kind], range(count)) for kind in kinds}
    options = {"takes_spectrum": True, "recompute": False}
    models = {name: plan.make(**options).to(args.device) for name, plan in PLANS.items()}

    def length(iterations: tuple[int, int], kind: str) -> int:
        return math.ceil(args.share * iterations[kind != "grey"])

    for kind in kinds:
        examples, before = Examples(shards[kind], count, args.device), 0
        photos = centres(as_bytes(validation, "L" if kind == "grey" else "RGB"), 160) / 255
        torch.manual_seed(0)
        unseen = iter([draw_patches(validation, CHANNELS[kind], SHARD, 0)])
        held_out = photos.to(args.device), Examples(unseen, 1, args.device).batch(SHARD, 1)
        for name, plan in PLANS.items():
            model, iterations = models[name], length(plan.iterations, kind)
            print(f"{name}, {kind}", flush=True)
            run(
                recipe(model, kind, examples, before, iterations, plan.peak_rate),
                args.runs / f"{name}-{kind}",
                report_every(REPORT_EVERY, partial(report, model, *held_out)),
            )
            before += iterations
    seeds = SECOND_SHARDS[: math.ceil(args.share * len(SECOND_SHARDS))]
    for kind, (name, plan) in product(kinds, PLANS.items()):
        if plan.second:
            drawn, iterations = list(map(draws[kind], seeds)), length(plan.second, kind)
            run(
                second_round(models[name], kind, iterations, drawn),
                args.runs / f"{name}-{kind}-second",
            )
    if not args.only:
        save(models, args.out)


def save(models: dict[str, LearnedDiffusion], folder: Path) -> None:
    for name, model in models.items():
        model.recompute = None
        model.cpu().save(folder / f"{name}.safetensors")


if __name__ == "__main__":
    main()
