"""Train the weights of nonlocal-diffusion. A killed run resumes when it is started again.

    python -m training.nonlocal_diffusion DATA

The colour network starts from the grey one as it is halfway through its first round, so from then
on `--only colour` can run beside `--only grey`. On Linux, huge pages make both half as fast again:
set GLIBC_TUNABLES=glibc.malloc.hugetlb=1.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpde
from torchpde import NonlocalDiffusion
from training import checkpoints
from training.nonlocal_diffusion.colouring import start_from
from training.nonlocal_diffusion.examples import Examples
from training.nonlocal_diffusion.objective import objective
from training.nonlocal_diffusion.second_batch import SecondBatch
from training.pictures import centres, parser
from training.soap import Soap


class Round(NamedTuple):
    """The learning rate rises to its peak and falls to zero in each round."""

    iterations: int
    peak: float
    #: Whether the optimiser forgets the round before, whose weights are then all that it needs.
    afresh: bool = False
    #: Whether each iteration also learns from a `SecondBatch`.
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
WEIGHT_DECAY = 0.04
REPORT_EVERY = 1000


def schedule(rounds: list[Round]) -> Iterator[tuple[float, bool, bool]]:
    """Each iteration's learning rate, whether it starts afresh, and whether it is doubled."""
    for iterations, peak, afresh, doubled in rounds:
        for done in range(1, iterations + 1):
            progress = done / iterations
            rate = peak * min(0.02 + 80 * progress, 1, (1 - progress) / 0.9)
            yield rate, afresh and done == 1, doubled


def pace(weight: Tensor) -> float:
    """A layer with more inputs takes shorter steps, so that all outputs change alike."""
    return (64 / weight[0].numel()) ** 0.5 if weight.ndim > 1 else 1


@torch.no_grad()
def validate(model: NonlocalDiffusion, images: list[Tensor]) -> str:
    clean, sigma = centres(images, 160) / 255, 25 / 255
    noisy = clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(1))
    return f"{torchpde.metrics.psnr(model(noisy, sigma), clean).mean():.3f} dB at sigma 25"


def train(model: NonlocalDiffusion, kind: str, data: Path, runs: Path) -> None:
    plan, network = list(schedule(ROUNDS[kind])), getattr(model, kind)
    optimiser = Soap(network.parameters(), 0, longest=1)
    done = checkpoints.resume(runs / f"{kind}.pt", network, optimiser)
    if done == len(plan):
        return
    examples = Examples(data, "L" if kind == "grey" else "RGB")
    matrices = [weight for name, weight in network.named_parameters() if name.endswith("weight")]
    second_batch = SecondBatch(network, data)
    for iteration, (rate, afresh, doubled) in enumerate(plan[done:], done + 1):
        if doubled:
            second_batch.start(iteration)
        count, height, width = BATCHES[iteration % len(BATCHES)]
        count = count if kind == "grey" else (count + 1) // 2
        batch = examples.batch(count, height, width, np.random.default_rng(iteration))
        if afresh:
            optimiser.state.clear()
        optimiser.zero_grad()
        objective(model, batch).backward()
        if doubled:
            second_batch.add_gradient()
        for group in optimiser.param_groups:
            group["lr"] = rate * pace(group["params"][0])
        optimiser.step()
        with torch.no_grad():
            torch._foreach_mul_(matrices, 1 - rate * WEIGHT_DECAY)
        if kind == "grey" and iteration == ROUNDS["grey"][0].iterations // 2:
            checkpoints.save(runs / "grey-halfway.pt", iteration, network, optimiser)
        if iteration % REPORT_EVERY == 0:
            print(f"{kind} {iteration}: {validate(model, examples.validation)}", flush=True)
            checkpoints.save(runs / f"{kind}.pt", iteration, network, optimiser)


def untrained(kind: str, runs: Path) -> NonlocalDiffusion:
    torch.manual_seed(0)
    model = NonlocalDiffusion()
    if kind == "colour":
        if not checkpoints.resume(runs / "grey-halfway.pt", model.grey):
            raise SystemExit("the grey network is not yet halfway through its first round")
        start_from(model.grey, model.colour)
    return model


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--runs", type=Path, default=Path("runs/nonlocal"), help="for checkpoints"
    )
    arguments.add_argument("--only", choices=ROUNDS, help="train one network, and ship nothing")
    args = arguments.parse_args()
    args.runs.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    shipped = NonlocalDiffusion()
    for kind in [args.only] if args.only else ROUNDS:
        model = untrained(kind, args.runs)
        train(model, kind, args.data, args.runs)
        setattr(shipped, kind, getattr(model, kind))
    if not args.only:
        shipped.save(checkpoints.WEIGHTS / "nonlocal-diffusion.safetensors")


if __name__ == "__main__":
    main()
