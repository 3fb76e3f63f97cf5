"""Learn the weights of the classic, hybrid and variational models on grey photographs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchpde
from torchpde import Curve, Diffusion, Learn
from torchpde._fit.hyperparameters import Hyperparameters
from torchpde._fit.loop import Recipe, train
from torchpde._fit.patches import PatchSampler
from torchpde._fit.tuning import Tuning
from torchpde._model import learnable
from training.drawings import drawings
from training.photographs import read_photographs
from training.pictures import as_bytes, centres, parser
from training.recipes import set_up
from training.stability import Batch, constrained_recipe, stability_penalty

SIGMAS = (12, 18, 25, 25, 30, 35, 45, 60)
ITERATIONS, HEAT_ITERATIONS, VARIATIONAL_ITERATIONS = 800, 200, 120
SIDE = 180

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
VARIATIONAL = {
    "rof": partial(torchpde.ROF, 50, lam=Learn(0.05)),
    "tgv": partial(torchpde.TGV, 100, lam=Learn(0.05), alpha=Learn(1.5)),
}
"""Only their energies' own weights are learned, so the results are still the minimisers."""


class Stage(NamedTuple):
    iterations: int
    penalty: float = 1.0
    longest_step: float = 1 / 3
    rate: float = 0.12
    side: int = 40
    sigmas: tuple[int, ...] = SIGMAS[:-1]
    peak_penalty: float = 0.0


CONSTRAINED = {
    "isotropic-tv": [Stage(600, 2.0, sigmas=(10, 18, 25, 25, 30, 35, 45))],
    "fusion": [
        Stage(1100, 0.5, 0.3),
        Stage(500, 0.4, 0.3, 0.05, side=56, sigmas=(20, 25, 30)),
        Stage(3500, 0.15, 0.3, 0.08, sigmas=(10, 15, 20, 25, 25, 30), peak_penalty=0.35),
    ],
    # Without the lowest level it leaves pictures with faint noise worse than they were.
    "adaptive-threshold": [
        Stage(4000, 0.1, sigmas=(6, 20, 25, 25, 25, 30, 35, 45), peak_penalty=0.04)
    ],
    "coupled-pde": [Stage(500, 2.0)],
}
"""The models that take a one-pixel checkerboard for flat, and so are trained within bounds."""


def start(name: str) -> Diffusion:
    if name in VARIATIONAL:
        return VARIATIONAL[name]()
    frozen = STARTS[name](**{"reference_sigma": 25, **STARTS[name].keywords})
    if name == "heat":
        return frozen
    model = learnable(frozen, per_step=True, curves=True)
    if name == "coupled-pde":
        # These set how many sweeps the implicit steps take, and would grow without end.
        model.dt, model.psi, model.phi = map(float, (frozen.dt, frozen.psi, frozen.phi))
        model.diffusivity = Curve(per_step=True, start="leaky")
        # The blur keeps the short stencil of its start, which is quicker and does nearly as well.
        model.xi._version = 1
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


def project(model: Diffusion, longest_step: float) -> None:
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


def read_grey(data: Path) -> list[Tensor]:
    """The training and the validation photographs. Their middles hold less sky and wall."""
    return [centres(as_bytes(photos, "L"), SIDE) / 255 for photos in read_photographs(data)]


def add_noise(
    sets: list[Tensor], levels: tuple[int, ...] = SIGMAS
) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """Each set as (noisy, clean), with each level in turn, and the levels of all the pictures."""
    sigmas = [torch.tensor(levels).repeat(len(clean))[: len(clean)] / 255 for clean in sets]
    pairs = [
        (clean + sigma.view(-1, 1, 1, 1) * torch.randn_like(clean), clean)
        for clean, sigma in zip(sets, sigmas, strict=True)
    ]
    return pairs, torch.cat(sigmas)


def stage_recipe(model: Diffusion, photos: Tensor, stage: Stage) -> Recipe:
    side, sigmas = stage.side, torch.tensor(stage.sigmas) / 255
    sampler, drawn = PatchSampler(2, side, flips=False), drawings(2048, (side, side))

    def batch(done: int) -> Batch:
        clean = torch.stack([sampler(photos[n]) for n in torch.randint(len(photos), [16])])
        clean = clean / sigmas[torch.randint(len(sigmas), (len(clean), 1, 1, 1))]
        return model, clean - clean.mean((2, 3), keepdim=True), drawn[torch.randint(2048, [8])]

    return constrained_recipe(
        model,
        batch,
        stage.iterations,
        project=partial(project, model, stage.longest_step),
        rate=stage.rate,
        penalty=stage.penalty,
        peak_penalty=stage.peak_penalty,
    )


def fit_recipe(model: Diffusion, sets: list[Tensor]) -> Recipe:
    """The recipe of `fit`, with a penalty on instability."""
    levels, loss, iterations = SIGMAS, "mse", ITERATIONS
    if isinstance(model, torchpde.Heat):
        # Blur only harms at low noise and in texture, whose squared errors would rule its time.
        levels, loss, iterations = SIGMAS[2:], "l1", HEAT_ITERATIONS
    pairs, sigma = add_noise(sets, levels)
    options = Hyperparameters(
        loss, pass_sigma=True, iterations=iterations, batch_size=8, patch_size=48,
        learning_rate=0.1, network_learning_rate=1e-3, validation=None, seed=0,
    )  # fmt: skip
    recipe = Tuning(model, pairs, None, sigma, options, checkpoint=None).recipe
    if isinstance(model, torchpde.Heat):
        # Any other time harms some patches, so validation would keep the start.
        recipe = replace(recipe, validate=None)

    def loss_with_penalty(batches: tuple[int, list]) -> Tensor:
        _, (batch,) = batches
        return recipe.loss(batches) + stability_penalty(model, batch.noisy, batch.sigma)

    return replace(recipe, loss=loss_with_penalty)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "names", nargs="*", default=[*STARTS, *VARIATIONAL], help="(default: all)"
    )
    args = set_up(arguments)
    sets = read_grey(args.data)
    for name in args.names:
        torch.manual_seed(0)
        model = start(name)
        if name in CONSTRAINED:
            for number, stage in enumerate(CONSTRAINED[name]):
                train(stage_recipe(model, sets[0], stage), args.runs / f"{name}-{number}")
        elif name in VARIATIONAL:
            (training, validation), sigma = add_noise(sets)
            torchpde.fit(
                model, *training, sigma=sigma, iterations=VARIATIONAL_ITERATIONS, patch_size=48,
                learning_rate=0.05, validation=validation, checkpoint=args.runs / name,
            )  # fmt: skip
        else:
            train(fit_recipe(model, sets), args.runs / name)
        model.save(args.out / f"{name}.safetensors")
        print(name, model, flush=True)


if __name__ == "__main__":
    main()
