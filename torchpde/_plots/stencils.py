"""The stencils that a `LearnedDiffusion` has learned."""

import math
from typing import Any

import torch

from torchpde._plots.canvas import Figure, panels
from torchpde.models.learned_diffusion import LearnedDiffusion


@torch.no_grad()
def stencils(model: LearnedDiffusion, colour: bool = False) -> Figure:
    """Show the stencils of each step of `model`, those for grey images or those for `colour`.

    Mid-grey is zero, and each stencil is scaled to its own largest tap. A stencil for volumes
    is shown as its six slices, side by side.
    """
    from torchvision.utils import make_grid

    if not isinstance(model, LearnedDiffusion):
        raise TypeError(
            'only a LearnedDiffusion, such as pretrained("learned-diffusion"), has learned '
            f"stencils; for a {type(model).__name__}, try plot.curves"
        )
    if colour and not model.mixes_colours:
        raise ValueError("a model for volumes has no stencils for colour")
    steps: list[Any] = list(model.colour if colour else model.grey)[: model.steps]
    figure, all_axes = panels((f"step {n}" for n in range(len(steps))), xticks=[], yticks=[])
    for axes, step in zip(all_axes, steps, strict=True):
        taps = step.stencils.taps.cpu().float()
        columns = math.ceil(len(taps) ** 0.5)
        if taps.ndim == 5:
            taps, columns = taps.transpose(2, 3).flatten(3), math.ceil(columns / 2.5)
        shades = 0.5 + 0.5 * taps / taps.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-30)
        mosaic = make_grid(shades, columns, padding=1, pad_value=1)
        axes.imshow(mosaic.permute(1, 2, 0).numpy(), interpolation="nearest")
    return figure
