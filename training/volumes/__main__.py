"""Train learned-diffusion-3d. A killed run resumes when it is started again.

    python -m training.volumes DATA

It sees only synthetic volumes, and the CC0 photographs in DATA/cc0-train. On one core it takes
about an hour with bfloat16 arithmetic, and twice that without.
"""

import random
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchpde
from torchpde._numerics.steered import Operator, computed_by, steered_flux
from torchpde._util.atomic import atomic_path
from training import checkpoints
from training.pictures import parser, read_folder
from training.soap import Soap
from training.volumes import examples, scenes
from training.volumes.quick_flux import quick_flux


class Round(NamedTuple):
    """The learning rate rises and falls in each round, and each has volumes of its own."""

    volumes: int
    iterations: range
    learning_rate: float
    #: Small cubes teach quickly. From here on, larger ones show what lies far from a border.
    late_from: int
    #: Whether the optimiser and chance start anew, so that only the weights carry over.
    afresh: bool = False


SIZE = {"steps": 5, "stencils": 80, "features": 32}
ROUNDS = (
    Round(1000, range(1, 4401), 2e-3, 4100),
    Round(1500, range(4401, 11_001), 1.5e-3, 9000),
    Round(2500, range(11_001, 18_001), 1.1e-3, 16_000, afresh=True),
)
EARLY, LATE = (3, (24, 24, 24)), (2, (32, 32, 32))
THIN_EVERY, REPORT_EVERY = 12, 100
SHIPPED = checkpoints.WEIGHTS / "learned-diffusion-3d.safetensors"


def schedule(iteration: int, iterations: range) -> float:
    done = iterations.index(iteration) + 1
    return min(done / 150, 1, (1 - done / len(iterations)) / 0.55)


def synthesised(photos: Path, runs: Path, number: int) -> Tensor:
    if not (cache := runs / f"volumes-{number}.pt").exists():
        random.seed(number)
        torch.manual_seed(number)
        grey = [photo.mean(0) for photo in read_folder(photos)]
        drawn = [scenes.volume(grey).half() for _ in range(ROUNDS[number].volumes)]
        with atomic_path(cache) as draft:
            torch.save(torch.stack(drawn), draft)
    return torch.load(cache)


def loss_of(model: torchpde.Diffusion, batch: tuple[Tensor, ...], flux: Operator) -> Tensor:
    clean, noisy, sigma = batch
    with computed_by(flux):
        result = model(noisy, sigma)
    # The error grows about as sigma does, so this weighs all levels alike.
    return 100 * ((result - clean) ** 2 / sigma).mean()


def as_matrix(weight: Tensor) -> Tensor:
    """SOAP's work grows with the cube of a side, so a convolution's weights are made squarer."""
    if weight.shape[2:] != (3, 3, 3):
        return weight
    return weight.movedim(1, -1).reshape(3 * len(weight), -1)


def train(sets: list[Tensor], checkpoint: Path) -> torchpde.Diffusion:
    random.seed(1)
    torch.manual_seed(1)
    model = torchpde.LearnedDiffusion(**SIZE, spatial_dims=3, recompute=False)
    weights = list(model.to(memory_format=torch.channels_last_3d).parameters())
    matrices = [as_matrix(weight.detach()) for weight in weights]
    optimiser, total = Soap(matrices, 0, longest=1), 0.0
    done = checkpoints.resume(checkpoint, model, optimiser)

    for iteration in range(done + 1, ROUNDS[-1].iterations.stop):
        number = next(n for n, each in enumerate(ROUNDS) if iteration in each.iterations)
        (_, iterations, learning_rate, late_from, afresh), volumes = ROUNDS[number], sets[number]
        if afresh and iteration == iterations.start:
            optimiser.state.clear()
            random.seed(iteration)
            torch.manual_seed(iteration)
        if iteration % THIN_EVERY:
            count, shape = EARLY if iteration < late_from else LATE
            loss = loss_of(model, examples.batch(volumes, count, shape), quick_flux)
        else:
            # On thin volumes, torch's bfloat16 convolution gets the gradient of its weights wrong.
            shape = tuple(random.sample([random.randint(2, 7), 24, 24], 3))
            loss = loss_of(model, examples.batch(volumes, 14 // min(shape), shape), steered_flux)
        for matrix, gradient in zip(matrices, torch.autograd.grad(loss, weights), strict=True):
            matrix.grad = as_matrix(gradient)
        for group in optimiser.param_groups:
            group["lr"] = learning_rate * schedule(iteration, iterations)
        optimiser.step()
        total += loss.item()
        if iteration % REPORT_EVERY == 0:
            print(f"{iteration}: loss {total / REPORT_EVERY:.4f}", flush=True)
            checkpoints.save(checkpoint, iteration, model, optimiser)
            total = 0.0
    model.recompute = None
    return model.to(memory_format=torch.contiguous_format)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=Path, default=Path("runs"), help="for checkpoints")
    args = arguments.parse_args()
    torch.set_flush_denormal(True)
    args.runs.mkdir(parents=True, exist_ok=True)
    sets = [synthesised(args.data / "cc0-train", args.runs, n) for n in range(len(ROUNDS))]
    train(sets, args.runs / f"{SHIPPED.stem}.pt").save(SHIPPED)


if __name__ == "__main__":
    main()
