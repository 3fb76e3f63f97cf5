"""The last round, which teaches the spectrum. It is made for a GPU."""

import random
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpde import LearnedDiffusion
from torchpde._fit.loop import Recipe
from torchpde.metrics import psnr
from training.recipes import Batch, mixed_precision, rms_error, trapezoid
from training.soap import Soap
from training.volumes import scenes
from training.volumes.spectral_examples import Examples

ITERATIONS, BATCH, PEAK_RATE = 8000, 16, 1.2e-3
#: The volumes of a shard, and the iterations after which one more volume is in use.
SHARD, PER_VOLUME = 10, 3
#: Those that the first iteration draws from.
FIRST_VOLUMES = 160
#: Along each axis, a slab of so few slices is cut from every other cube. Each has this weight.
THIN_SLICES, THIN_WEIGHT = (3, 5, 2), 0.025


def volume_count(iterations: int) -> int:
    return FIRST_VOLUMES + iterations // PER_VOLUME


def draw_shard(photos: Sequence[Tensor], seed: int) -> np.ndarray:
    random.seed(f"shard {seed}")
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(random.getrandbits(32))
        return torch.stack([scenes.volume(photos).half() for _ in range(SHARD)]).numpy()


def recipe(model: LearnedDiffusion, examples: Examples, iterations: int) -> Recipe:
    return Recipe(
        model,
        Soap(model.parameters(), 1, longest=1),
        iterations,
        batch=lambda done: examples.batch(BATCH, volume_count(done)),
        loss=partial(objective, model),
        schedule=lambda done: PEAK_RATE * trapezoid(iterations, 1 / 40, 0.8, done),
        max_spike=3,
        seed=3,
    )


def objective(model: LearnedDiffusion, batch: Batch) -> Tensor:
    def error(clean: Tensor, noisy: Tensor, sigma: Tensor, spectrum: Tensor) -> Tensor:
        with mixed_precision():
            return rms_error(model(noisy, sigma, spectrum=spectrum), clean, sigma)

    loss = error(*batch)
    for axis, slices in enumerate(THIN_SLICES, start=2):
        *cubes, spectrum = (part[axis % 2 :: 2] for part in batch)
        slabs = (cube.narrow(axis, 8, slices).contiguous() for cube in cubes)
        loss = loss + THIN_WEIGHT * error(*slabs, spectrum)
    return loss


def report(model: LearnedDiffusion, white: Batch, coloured: Batch) -> str:
    """The mean PSNR on volumes that are not trained on."""
    scores = (
        psnr(model(noisy, sigma, spectrum=spectrum), clean, spatial_dims=3).mean()
        for clean, noisy, sigma, spectrum in (white, coloured)
    )
    return "{:.3f} dB with white noise, {:.3f} dB with coloured".format(*scores)
