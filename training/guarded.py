"""Training within bounds, for models whose steps can overshoot.

`fit` keeps the weights with the least error, whatever the penalties say, and has no bounds. Here
the last weights count, and drawings go through the model with each batch. All values are in noise
deviations.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpde import Curve, Diffusion

Lesson = tuple[Diffusion, Tensor, Tensor]
"""The model on some grid, a batch of clean patches, and one of drawings."""

_NUDGE, _TOLERATED_GROWTH = 1e-3, 10


def train_guarded(
    model: Diffusion,
    lessons: Iterator[Lesson],
    iterations: int,
    bound: Callable[[Diffusion], None] = lambda model: None,
    caution: float = 1.0,
    rate: float = 0.12,
    peaks: float = 0.0,
) -> None:
    """Train `model` in place. `bound` puts its weights back.

    `caution` scales the penalties that level off for large faults, and `peaks` one that does not.
    """
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    # The large eps keeps weights that hardly matter from drifting.
    optimizer = torch.optim.Adam(weights, betas=(0.9, 0.97), eps=1e-6)
    usual = math.inf
    for done in range(iterations):
        with torch.no_grad():
            bound(model)
        optimizer.zero_grad()
        _loss(*next(lessons), caution, peaks).backward()
        norm = float(torch.nn.utils.clip_grad_norm_(weights, 2 * usual, error_if_nonfinite=True))
        usual = 0.9 * usual + 0.1 * min(norm, 2 * usual) if done else norm
        elapsed = (done + 0.5) / iterations
        factor = min(20 * elapsed, (1 + math.cos(math.pi * elapsed)) / 2)
        optimizer.param_groups[0]["lr"] = rate * factor
        optimizer.step()
    with torch.no_grad():
        bound(model)


def _loss(model: Diffusion, clean: Tensor, drawn: Tensor, caution: float, peaks: float) -> Tensor:
    noisy = clean + torch.randn_like(clean)
    nudged = noisy[:1] + _NUDGE * torch.randn_like(noisy[:1])
    ripple = 0.003 * 100 ** torch.rand(())
    batches = [noisy, nudged, ripple * torch.randn_like(nudged), drawn]
    results = 10 * model(torch.cat(batches) / 10, sigma=0.1)
    denoised, disturbed, calmed, redrawn = results.flatten(1).split([len(b) for b in batches])

    # The root weighs smooth and busy pictures more alike, as a mean of PSNRs does.
    error = (denoised - clean.flatten(1)).square().mean(1).sqrt().mean()
    growth = ((disturbed - denoised[:1]) / (_NUDGE * _TOLERATED_GROWTH)).square()
    unrest = (calmed.abs() / ripple - 0.5).relu()
    low, high = drawn.flatten(1).aminmax(dim=1, keepdim=True)
    beyond = torch.maximum(redrawn - high, low - redrawn).relu()
    overshoot = beyond / (0.5 + 0.01 * (high - low))
    highest = torch.linalg.vector_norm(beyond / (5 + high - low), 4, dim=1)
    curves = [part.raw for part in model.modules() if isinstance(part, Curve)]
    return (
        error
        + 0.02 * caution * (growth.square().log1p().mean() + unrest.square().log1p().mean())
        + 0.003 * caution * overshoot.square().sum(1).log1p().mean()
        + peaks * highest.mean()
        + 5e-5 * sum(raw.diff().square().mean() for raw in curves)
    )
