"""A model's weight functions: their curves, and their values on an image."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._model import (
    Classic,
    Coefficient,
    Curve,
    Diffusion,
    Sigma,
    adapted,
    classic,
    default_of,
    part_names,
)
from torchpde._plots.canvas import Figure, panels, plane
from torchpde._util.extras import require


@torch.no_grad()
def curves(model: Diffusion) -> Figure:
    """Plot each weight function of `model` beside the classic one.

    The horizontal axis is the function's argument z, which the model's documentation defines.
    Curves that were learned per step are coloured by their step.
    """
    functions = _weight_functions(adapted(model).cpu().float())
    figure, all_axes = panels(functions, xscale="log", xlabel="z", ylim=(-0.02, 1.02))
    for axes, (name, function) in zip(all_axes, functions.items(), strict=True):
        original = _classic_form(model, name, function)
        z = original.span * torch.logspace(-4, 0, 200)
        axes.plot(z, original(z), "k--", label=f"classic ({original.name})", zorder=3)
        if isinstance(function, Curve) and len(function.raw) > 1:
            _plot_steps(axes, z, function)
        elif function is not original:
            axes.plot(z, function(z.view(1, 1, 1, -1)).flatten(), label="learned")
        axes.legend()
    return figure


@torch.no_grad()
def weight_maps(model: Diffusion, image: Tensor, sigma: Sigma = None, step: int = 0) -> Figure:
    """Show where each weight function of `model` is high and low, beside the image.

    A function that is evaluated for several directions or channels is shown as their mean.

    Parameters
    ----------
    model : Diffusion
        A 2D model.
    image : Tensor
        One image, as the model takes it.
    sigma : float or Tensor, optional
        The noise level to give the model.
    step : int
        The step to show, from 0; -1 is the last. The image is shown as that step finds it.
    """
    if not -model.steps <= step < model.steps:
        raise ValueError(f"step {step} is outside the model's {model.steps} steps")
    plane(image)  # A batch is refused before the run, not after it.
    # A fused step would never hold the weights as images.
    model = adapted(model, backend="conv")
    seen: dict[str, list[Tensor]] = {name: [] for name in _weight_functions(model)}
    trajectory, found = model.trajectory(image, sigma), image
    for _ in range(step % model.steps):
        found = next(trajectory)
    for name, values in seen.items():
        getattr(model, name).register_forward_hook(partial(_record, values))
    next(trajectory)

    figure, all_axes = panels(["image", *seen], xticks=[], yticks=[])
    all_axes[0].imshow(plane(found), cmap="gray")
    for axes, values in zip(all_axes[1:], seen.values(), strict=True):
        shown = axes.imshow(plane(torch.stack(values).mean(0)), vmin=0, vmax=1)
    figure.colorbar(shown, ax=all_axes, shrink=0.8)
    return figure


def _weight_functions(model: Diffusion) -> dict[str, nn.Module]:
    parts = {name: getattr(model, name) for name in part_names(model)}
    functions = {name: part for name, part in parts.items() if not isinstance(part, Coefficient)}
    if not functions:
        hint = "; try plot.stencils" if hasattr(model, "stencils") else ""
        raise ValueError(f"{type(model).__name__} has no weight function to plot{hint}")
    return functions


def _classic_form(model: Diffusion, name: str, function: nn.Module) -> Classic:
    if isinstance(function, Classic):
        return function
    if isinstance(function, Curve):
        return function.classic
    default = default_of(type(model), name)
    return classic(default if isinstance(default, str) else "rational")


def _plot_steps(axes: Any, z: Tensor, curve: Curve) -> None:
    steps = range(len(curve.raw))
    lines = require("matplotlib.collections", "plot").LineCollection(
        [torch.stack([z, curve(z, step)], 1).numpy() for step in steps], array=steps
    )
    bar = axes.figure.colorbar(axes.add_collection(lines), ax=axes, label="step")
    bar.ax.locator_params("y", integer=True)


def _record(values: list[Tensor], module: nn.Module, inputs: object, output: Tensor) -> None:
    values.append(output)
