"""Train the weights of nonlocal-diffusion. A killed run resumes when it is started again.

    python -m training.nonlocal_diffusion DATA

The grey network is trained first, and the colour one starts from it. On Linux, huge pages make it
half as fast again: set GLIBC_TUNABLES=glibc.malloc.hugetlb=1.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchpde
from torchpde import NonlocalDiffusion
from torchpde._util.atomic import atomic_path
from training.learned_diffusion import WEIGHTS
from training.nonlocal_diffusion.bfloat16 import in_bfloat16
from training.nonlocal_diffusion.colouring import start_from
from training.nonlocal_diffusion.examples import Examples
from training.pictures import centres, parser
from training.soap import Soap


class Stage(NamedTuple):
    network: str
    iterations: int
    learning_rate: float
    #: Whether some patches have an area without noise.
    blanks: bool


STAGES = {
    "grey": Stage("grey", 32_000, 4e-3, blanks=False),
    "blanks": Stage("grey", 3_000, 6e-4, blanks=True),
    "colour": Stage("colour", 5_000, 2e-3, blanks=True),
}
#: Patches, and their height and width. Large ones have less border, and odd ones partial windows.
BATCHES = [(8, 64, 64)] * 5 + [(3, 96, 96)] * 2 + [(6, 69, 42)]
REPORT_EVERY = 1000


def denoised(model: NonlocalDiffusion, f: Tensor, sigma: Tensor) -> Tensor:
    """The model's steps in bfloat16. Calling the model itself would switch that off."""
    _, *fields = state = model.initial(f)
    state, dt = (
        state._make([f, *(field.bfloat16() for field in fields)]),
        torch.tensor(float(model.dt)),
    )
    with in_bfloat16():
        for grey, colour in zip(model.grey, model.colour, strict=True):
            state = model.step(state, f, dt=dt, sigma=sigma, grey=grey, colour=colour)
    return state.u


def loss_of(result: Tensor, clean: Tensor, sigma: Tensor) -> Tensor:
    """Each patch's rms error, which is closer to mean PSNR than its square. All levels count."""
    error = (((result - clean) / sigma) ** 2).mean((1, 2, 3))
    return (10 * sigma.mean((1, 2, 3)) * (error + 0.02)).sqrt().mean()


def schedule(progress: float) -> float:
    return min(0.02 + 80 * progress, 1, (1 - progress) / 0.9)


@torch.no_grad()
def validate(model: NonlocalDiffusion, images: list[Tensor]) -> str:
    clean, sigma = centres(images, 160) / 255, 25 / 255
    noisy = clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(1))
    return f"{torchpde.metrics.psnr(model(noisy, sigma), clean).mean():.3f} dB at sigma 25"


def train(model: NonlocalDiffusion, name: str, data: Path, runs: Path) -> None:
    kind, iterations, learning_rate, blanks = STAGES[name]
    network, checkpoint = getattr(model, kind), runs / f"{name}.pt"
    torch.manual_seed(0)
    optimiser, done = Soap(network.parameters(), learning_rate, longest=1), 0
    if checkpoint.exists():
        done, weights, moments, random_state = torch.load(checkpoint)
        network.load_state_dict(weights)
        optimiser.load_state_dict(moments)
        torch.set_rng_state(random_state)
    if done == iterations:
        return
    examples = Examples(data, "L" if kind == "grey" else "RGB")
    for iteration in range(done + 1, iterations + 1):
        count, *size = BATCHES[iteration % len(BATCHES)]
        clean, noise, sigma = examples.batch(
            count if kind == "grey" else (count + 1) // 2, *size, blanks
        )
        optimiser.zero_grad()
        loss_of(denoised(model, clean + noise, sigma), clean, sigma).backward()
        for group in optimiser.param_groups:
            group["lr"] = learning_rate * schedule(iteration / iterations)
        optimiser.step()
        if iteration % REPORT_EVERY == 0:
            print(f"{name} {iteration}: {validate(model, examples.validation)}", flush=True)
            state = iteration, network.state_dict(), optimiser.state_dict(), torch.get_rng_state()
            with atomic_path(checkpoint) as draft:
                torch.save(state, draft)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--runs", type=Path, default=Path("runs/nonlocal"), help="for checkpoints"
    )
    args = arguments.parse_args()
    args.runs.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    model = NonlocalDiffusion()
    train(model, "grey", args.data, args.runs)
    start_from(model.grey, model.colour)
    train(model, "colour", args.data, args.runs)
    train(model, "blanks", args.data, args.runs)
    model.save(WEIGHTS / "nonlocal-diffusion.safetensors")


if __name__ == "__main__":
    main()
