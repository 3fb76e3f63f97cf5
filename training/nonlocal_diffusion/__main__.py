"""Train the weights of nonlocal-diffusion.

    python -m training.nonlocal_diffusion DATA

The colour network starts from the grey one as it is halfway through its first round, so from then
on `--only colour` can run beside `--only grey`. On Linux, huge pages make both half as fast again:
set GLIBC_TUNABLES=glibc.malloc.hugetlb=1.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpde
from torchpde import NonlocalDiffusion
from torchpde._fit.loop import Recipe, train
from torchpde._fit.progress import Status
from training.nonlocal_diffusion.examples import Examples
from training.nonlocal_diffusion.noises import Example, plain_noise
from training.nonlocal_diffusion.objective import objective
from training.nonlocal_diffusion.warm_start import start_from
from training.pictures import centres, parser, validation_psnr
from training.recipes import decay, report_every, set_up, trapezoid
from training.soap import Soap


class Round(NamedTuple):
    """The learning rate rises to its peak and falls to zero in each round."""

    iterations: int
    peak: float
    #: Whether the optimiser forgets the round before, whose weights are then all that it needs.
    afresh: bool = False
    #: Whether each iteration also learns from a `SECOND_BATCH`.
    doubled: bool = False


ROUNDS = {
    "grey": [
        Round(36_000, 4.5e-3),
        Round(18_000, 1.7e-3, afresh=True),
        Round(15_000, 2.6e-3, afresh=True, doubled=True),
    ],
    "colour": [Round(10_000, 3.5e-3), Round(8_000, 2e-3)],
}
#: Patches, and their height and width. Large ones have less border, and odd ones partial windows.
BATCHES = [(8, 64, 64), (3, 96, 96)] * 3 + [(8, 64, 64), (6, 69, 42)]
#: The commonest case: large patches with plain noise.
SECOND_BATCH = (2, 128, 128)
WEIGHT_DECAY = 0.04
REPORT_EVERY = 1000


def relative_rate(weight: Tensor) -> float:
    """A layer with more inputs takes shorter steps, so that all outputs change alike."""
    return (64 / weight[0].numel()) ** 0.5 if weight.ndim > 1 else 1


def recipe(
    model: NonlocalDiffusion, kind: str, optimizer: Soap, examples: Examples, number: int
) -> Recipe:
    iterations, peak, _, doubled = ROUNDS[kind][number]
    weights = getattr(model, kind).named_parameters()
    matrices = [weight for name, weight in weights if name.endswith("weight")]

    def batch(done: int) -> list[Example]:
        rng = np.random.default_rng([number, done])
        count, height, width = BATCHES[(done + 1) % len(BATCHES)]
        first = examples.batch(count if kind == "grey" else (count + 1) // 2, height, width, rng)
        return [first, examples.batch(*SECOND_BATCH, rng, plain_noise)] if doubled else [first]

    return Recipe(
        model,
        optimizer,
        iterations,
        batch,
        loss=lambda batches: sum(objective(model, each) for each in batches),
        schedule=lambda done: peak * trapezoid(iterations, 1 / 80, 0.9, done),
        after_step=partial(decay, matrices, WEIGHT_DECAY),
        seed=number,
    )


def train_network(kind: str, data: Path, runs: Path) -> torch.nn.Module:
    torch.manual_seed(0)
    model, halfway = NonlocalDiffusion(recompute=False), runs / "grey-halfway.safetensors"
    if kind == "colour":
        if not halfway.exists():
            raise SystemExit("the grey network is not yet halfway through its first round")
        start_from(torchpde.load(halfway).grey, model.colour)
    network, examples = getattr(model, kind), Examples(data, "L" if kind == "grey" else "RGB")
    optimizer = Soap(network.parameters(), 1, longest=1)
    for group in optimizer.param_groups:
        group["lr"] = relative_rate(group["params"][0])
    validation = centres(examples.validation, 160) / 255
    report = report_every(REPORT_EVERY, partial(validation_psnr, model, validation, 25))

    def report_and_save(status: Status) -> None:
        report(status)
        if status.iteration == ROUNDS["grey"][0].iterations // 2:
            model.save(halfway)

    for number, this_round in enumerate(ROUNDS[kind]):
        if this_round.afresh:
            optimizer.state.clear()
        train(
            recipe(model, kind, optimizer, examples, number),
            runs / f"nonlocal-diffusion-{kind}-{number}",
            report_and_save if (kind, number) == ("grey", 0) else report,
        )
    return network


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=ROUNDS, help="train one network, and ship nothing")
    args = set_up(arguments)
    shipped = NonlocalDiffusion()
    for kind in [args.only] if args.only else ROUNDS:
        setattr(shipped, kind, train_network(kind, args.data, args.runs))
    if not args.only:
        shipped.save(args.out / "nonlocal-diffusion.safetensors")


if __name__ == "__main__":
    main()
