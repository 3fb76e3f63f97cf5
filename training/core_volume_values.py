"""Learn values for volumes from the shipped 2D weights.

The volumes are synthetic, with slices from one to six times as thick as a pixel is wide.
"""

import argparse

import torch
from torch import Tensor

import torchpde
from torchpde import Diffusion
from torchpde._fit.loop import Recipe, train
from torchpde._model import adapted
from training.core_weights import CONSTRAINED, project
from training.drawings import drawings, random_field
from training.recipes import set_up
from training.stability import Batch, constrained_recipe

ITERATIONS = {
    "isotropic-tv": 240,
    "fusion": 1200,
    "adaptive-threshold": 1200,
    "dlhpde": 320,
    "coupled-pde": 80,
}
PEAK_PENALTIES = {"fusion": 0.5, "adaptive-threshold": 0.5, "dlhpde": 0.5}
THICKNESSES = (1, 2, 3, 6)

_SHAPE = (8, 20, 20)
_POOL = 128


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def phantom(thickness: int) -> Tensor:
    """Bodies and sheets with soft outlines, shading and grain, in noise deviations."""
    shape = (thickness * _SHAPE[0], *_SHAPE[1:])
    volume = 0.3 * random_field(shape, 16)
    for _ in range(3):
        scale = int(_uniform(5, 24))
        field = random_field(shape, scale) + 0.25 * random_field(shape, scale // 2)
        depth = field - _uniform(0, 1) if _uniform(0, 1) < 0.7 else 0.2 - field.abs()
        inside = torch.sigmoid(depth * scale * _uniform(1, 4))
        grain = _uniform(0, 0.3) * random_field(shape, int(_uniform(2, 5)))
        volume = volume.lerp(_uniform(-2, 2) + grain, inside)
    # A slice is the mean of its slab, or of a part of it if the scanner leaves gaps.
    measured = int(_uniform(thickness / 2 + 1, thickness + 1))
    slices = volume.unflatten(0, (-1, thickness))[:, :measured].mean(1)
    return (slices - slices.mean())[None] * 0.7 * 6 ** _uniform(0, 1)


def recipe(name: str, model: Diffusion) -> Recipe:
    drawn, sets = drawings(2 * _POOL, _SHAPE), []
    for thickness in THICKNESSES:
        on_grid = adapted(model, spatial_dims=3, spacing=(thickness, 1, 1), backend="fused")
        on_grid.load_state_dict(dict(model.named_parameters()), strict=False, assign=True)
        sets.append((on_grid, torch.stack([phantom(thickness) for _ in range(_POOL)])))

    def batch(done: int) -> Batch:
        on_grid, clean = sets[done % len(sets)]
        return on_grid, clean[torch.randint(_POOL, [5])], drawn[torch.randint(len(drawn), [2])]

    def project_for_volumes() -> None:
        # A volume has more of the patterns that a step beyond the stable limit enlarges.
        if name in CONSTRAINED:
            project(model, longest_step=1 / 4)

    return constrained_recipe(
        model,
        batch,
        ITERATIONS[name],
        project=project_for_volumes,
        rate=0.1,
        penalty=0.4,
        peak_penalty=PEAK_PENALTIES.get(name, 0),
    )


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", default=ITERATIONS, help="the models (default: all)")
    args = set_up(arguments)
    (args.out / "volumes").mkdir(exist_ok=True)
    for name in args.names:
        torch.manual_seed(0)
        model = torchpde.pretrained(name)
        if name == "adaptive-threshold":
            model.ex.raw.requires_grad_(False)
        train(recipe(name, model), args.runs / f"{name}-volumes")
        model.save(args.out / "volumes" / f"{name}.safetensors")
        print(name, model, flush=True)


if __name__ == "__main__":
    main()
