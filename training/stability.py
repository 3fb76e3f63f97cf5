"""Losses against what the error on noisy photographs does not see. Values are in noise deviations.

Left alone, training finds cliffs in the curves, which blow rounding errors up a thousandfold, and
steps so long that they ripple in flat regions and overshoot on line art.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchpde import Curve, Diffusion
from torchpde._fit.loop import Recipe, warm_cosine

Batch = tuple[Diffusion, Tensor, Tensor]
"""The model on some grid, clean patches, and drawings."""

_PERTURBATION = 1e-3


def stability_penalty(model: Diffusion, noisy: Tensor, sigma: Tensor) -> Tensor:
    """A term to add to the loss of `fit`, from the corners of a few of its patches."""
    photos = (noisy / sigma.view(-1, 1, 1, 1))[:3, :, :24, :24]
    photos = photos - photos.mean((2, 3), keepdim=True)
    ripple, contrast = torch.tensor([[0.01, 0.05, 0.2], [3, 15, 100]]).view(2, 3, 1, 1, 1)
    nearby = photos + _PERTURBATION * torch.randn_like(photos)
    flat, line_art = ripple * torch.randn_like(photos), contrast * torch.randn_like(photos).sign()
    result, nearby, flat, line_art = _denoise(model, photos, nearby, flat, line_art)
    overshoot = (line_art.abs() - contrast).relu().amax(-1)
    instability = _instability(nearby - result, 2, flat / ripple) + _cauchy(3 * overshoot)
    return 0.02 * instability + 3e-4 * _roughness(model)


def constrained_recipe(
    model: Diffusion,
    batch: Callable[[int], Batch],
    iterations: int,
    *,
    project: Callable[[], None],
    rate: float,
    penalty: float,
    peak_penalty: float,
) -> Recipe:
    """Projected gradient descent, for models whose steps can overshoot.

    `fit` keeps the weights with the least error, whatever a penalty says. Here the last weights
    count, and `project` puts them back within their bounds after each step. `penalty` weighs the
    terms that level off for large faults, and `peak_penalty` one that does not.
    """
    with torch.no_grad():
        project()
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    return Recipe(
        model,
        # The large eps keeps weights that hardly matter from drifting.
        torch.optim.Adam(weights, rate, betas=(0.9, 0.97), eps=1e-6),
        iterations,
        batch,
        loss=partial(_loss_with_drawings, penalty, peak_penalty),
        schedule=partial(warm_cosine, iterations),
        max_spike=2,
        after_step=lambda factor: project(),
    )


def _loss_with_drawings(penalty: float, peak_penalty: float, batch: Batch) -> Tensor:
    model, clean, drawings = batch
    noisy = clean + torch.randn_like(clean)
    nearby = noisy[:1] + _PERTURBATION * torch.randn_like(noisy[:1])
    ripple = 0.003 * 100 ** torch.rand(())
    results = _denoise(model, noisy, nearby, ripple * torch.randn_like(nearby), drawings)
    result, nearby, flat, redrawn = (images.flatten(1) for images in results)

    # The root weighs smooth and busy pictures more alike, as a mean of PSNRs does.
    error = (result - clean.flatten(1)).square().mean(1).sqrt().mean()
    low, high = drawings.flatten(1).aminmax(dim=1, keepdim=True)
    beyond = torch.maximum(redrawn - high, low - redrawn).relu()
    overshoot = beyond / (0.5 + 0.01 * (high - low))
    highest = torch.linalg.vector_norm(beyond / (5 + high - low), 4, dim=1)
    return (
        error
        + 0.02 * penalty * _instability(nearby - result[:1], 10, flat / ripple)
        + 0.003 * penalty * overshoot.square().sum(1).log1p().mean()
        + peak_penalty * highest.mean()
        + 5e-5 * _roughness(model)
    )


def _denoise(model: Diffusion, *batches: Tensor) -> list[Tensor]:
    """The results for several batches, from one call."""
    results = 10 * model(torch.cat(batches) / 10, sigma=0.1)
    return list(results.split([len(batch) for batch in batches]))


def _instability(change: Tensor, tolerated_growth: float, ripple_left: Tensor) -> Tensor:
    """How far the perturbation has grown, and how much more than half of a ripple is left."""
    growth = (change / (_PERTURBATION * tolerated_growth)).square()
    return _cauchy(growth) + _cauchy((ripple_left.abs() - 0.5).relu())


def _cauchy(excess: Tensor) -> Tensor:
    return excess.square().log1p().mean()


def _roughness(model: Diffusion) -> Tensor | float:
    curves = [part.raw for part in model.modules() if isinstance(part, Curve)]
    return sum(raw.diff().square().mean() for raw in curves)
