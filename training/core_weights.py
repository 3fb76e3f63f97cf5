"""Learn the weights of the classic and hybrid models on train400, into torchpde/weights.

The models that `fit` trains go on after a kill. To start afresh, delete the --runs folder.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchpde
from torchpde import Curve, Diffusion, Learn
from torchpde._model import learnable
from training.checkpoints import WEIGHTS
from training.drawings import drawings
from training.guarded import Lesson, train_guarded
from training.pictures import parser, read_folder
from training.taming import tame

SIGMAS = (12, 18, 25, 25, 30, 35, 45, 60)

_each = partial(Learn, per_step=True)
STARTS: dict[str, Callable[..., Diffusion]] = {
    "heat": partial(torchpde.Heat, 12, Learn(0.03)),
    "perona-malik": partial(torchpde.PeronaMalik, 12, 0.15, k=20, lam=0.1),
    "total-variation": partial(torchpde.TotalVariation, 12, 1.3, lam=0.02, eps=_each(30)),
    "isotropic-tv": partial(
        torchpde.IsotropicTV, 12, 0.22, lam=0.1, eps=_each(1), k=0.5, reference_sigma=3
    ),
    "fusion": partial(torchpde.Fusion, 12, 0.2, lam=0.05, k=70, xi=100, eps=_each(3), decay=0.3),
    "adaptive-threshold": partial(
        torchpde.AdaptiveThreshold, 16, 0.2, 0.05, 40, ex=1, threshold=0.01, hard=False, eps=2
    ),
    "dlhpde": partial(torchpde.DLHPDE, 12, 0.4, k=3, alpha=0.1, eps=Learn(600), presmooth=0.85),
    "coupled-pde": partial(
        torchpde.CoupledPDE, 10, 1.5, lam=0.03, k=2.5, psi=1.3, xi=0.45, phi=0.7
    ),
}


class Stage(NamedTuple):
    iterations: int
    caution: float = 1.0
    longest_step: float = 1 / 3
    rate: float = 0.12
    side: int = 40
    sigmas: tuple[int, ...] = SIGMAS[:-1]
    peaks: float = 0.0


GUARDED = {
    "isotropic-tv": [Stage(600)],
    "fusion": [
        Stage(1100, 0.5, 0.3),
        Stage(500, 0.4, 0.3, 0.05, side=56, sigmas=(20, 25, 30)),
        Stage(3500, 0.15, 0.3, 0.08, sigmas=(15, 20, 25, 30), peaks=0.25),
    ],
    # A stage against its peaks harms it at faint noise, or costs it 0.03 dB on photographs.
    "adaptive-threshold": [Stage(1300, 0.15)],
    "coupled-pde": [Stage(500)],
}
"""The models that take a one-pixel checkerboard for flat, and so are trained within bounds."""


def start(name: str) -> Diffusion:
    frozen = STARTS[name](**{"reference_sigma": 25, **STARTS[name].keywords})
    if name == "heat":
        return frozen
    model = learnable(frozen, per_step=True, curves=True)
    if name == "coupled-pde":
        # These set how many sweeps the implicit steps take, and would grow without end.
        model.dt, model.psi, model.phi = map(float, (frozen.dt, frozen.psi, frozen.phi))
        model.diffusivity = Curve(per_step=True, start="leaky")
    if name == "adaptive-threshold":
        # A curve here turns the expanded Perona–Malik term into strong backward diffusion.
        model.diffusivity = "rational"
        # μ starts as s²/(s² + edge²), which rises at edges as the paper's text has it. It can
        # come close to 1 only while ex stays at 1.
        z, edge = _knots(model.weight) + 0.02, torch.logspace(1.4, 0.7, model.steps)[:, None]
        model.weight.raw.data = (z / edge).square().log().clamp(min=-5)
        model.ex.raw.requires_grad_(False)
    return model


def _knots(curve: Curve) -> Tensor:
    """The z of each knot of a curve."""
    return (401 ** torch.linspace(0, 1, curve.knots) - 1) * curve.classic.span / 400


def bound(model: Diffusion, longest_step: float) -> None:
    """Keep each step close to a mean of neighbours, where it takes a pattern for flat."""
    if isinstance(model, torchpde.CoupledPDE):
        # The explicit half turns a checkerboard over, and enlarges it if g is above 1/3.
        classic = model.diffusivity.classic(_knots(model.diffusivity))
        model.diffusivity.raw.clamp_(max=math.log(0.45) - classic.logit())
    else:
        model.dt.raw.clamp_(max=math.log(longest_step / model.dt.nominal))
    if isinstance(model, torchpde.Fusion):
        # The backward diffusion across edges grows with the curve's factor.
        model.diffusivity.raw.clamp_(max=0.6)


def _lessons(model: Diffusion, photos: Tensor, stage: Stage) -> Iterator[Lesson]:
    side, sigmas = stage.side, torch.tensor(stage.sigmas) / 255
    drawn = drawings(2048, (side, side))
    while True:
        corners = torch.randint(photos.shape[-1] - side + 1, (16, 2)).tolist()
        chosen = torch.randint(len(photos), [len(corners)]).tolist()
        places = zip(chosen, corners, strict=True)
        clean = torch.stack([photos[n, :, y : y + side, x : x + side] for n, (y, x) in places])
        clean = clean / sigmas[torch.randint(len(sigmas), (len(clean), 1, 1, 1))]
        yield model, clean - clean.mean((2, 3), keepdim=True), drawn[torch.randint(2048, [8])]


def take_stage(model: Diffusion, photos: Tensor, stage: Stage) -> None:
    torch.manual_seed(0)
    # "auto" changes its route when that pays, and the routes round differently.
    model.backend = "fused"
    bounds = partial(bound, longest_step=stage.longest_step)
    lessons = _lessons(model, photos, stage)
    train_guarded(model, lessons, stage.iterations, bounds, stage.caution, stage.rate, stage.peaks)
    model.backend = "auto"


def _fit(name: str, model: Diffusion, clean: Tensor, checkpoint: Path) -> None:
    torch.manual_seed(0)
    sigma = torch.tensor(SIGMAS).repeat(len(clean))[: len(clean)] / 255
    noisy = clean + sigma.view(-1, 1, 1, 1) * torch.randn_like(clean)
    model.register_forward_pre_hook(tame)
    # Blur only harms at low noise and in texture, whose squared errors would rule Heat's time.
    used = sigma > 20 / 255 if name == "heat" else slice(None)
    torchpde.fit(
        model,
        noisy[used],
        clean[used],
        sigma=sigma[used],
        loss="l1" if name == "heat" else "mse",
        iterations=200 if name == "heat" else 800,
        patch_size=48,
        checkpoint=checkpoint,
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=STARTS, help="the models (default: all)")
    arguments.add_argument("--runs", type=Path, default=Path("runs/core"), help="for checkpoints")
    args = arguments.parse_args()
    args.runs.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)

    clean = torch.stack(read_folder(args.data / "train400"))
    for name in args.names:
        model = start(name)
        if name in GUARDED:
            for stage in GUARDED[name]:
                take_stage(model, clean, stage)
        else:
            _fit(name, model, clean, args.runs / name)
        model.save(WEIGHTS / f"{name}.safetensors")
        print(name, model, flush=True)


if __name__ == "__main__":
    main()
