"""Penalties for what the loss on noisy photographs does not see.

Left alone, training finds cliffs in the curves, which blow rounding errors up a thousandfold, and
steps so long that they ripple in flat regions and overshoot on line art.
"""

import torch
from torch import Tensor

from torchpde import Curve, Diffusion


def tame(model: Diffusion, inputs: tuple[Tensor, Tensor]) -> None:
    """A forward hook, which adds the gradient of the penalties to that of each batch."""
    if not model.training:
        return
    noisy, sigma = inputs
    photos = (noisy / sigma.view(-1, 1, 1, 1))[:3, :, :24, :24]
    found = _excesses(model, photos - photos.mean((2, 3), keepdim=True))
    curves = [part.raw for part in model.modules() if isinstance(part, Curve)]
    roughness = sum(raw.diff().square().mean() for raw in curves)
    (0.02 * sum(excess.square().log1p().mean() for excess in found) + 3e-4 * roughness).backward()


def _excesses(model: Diffusion, photos: Tensor) -> list[Tensor]:
    ripple, contrast = torch.tensor([[0.01, 0.05, 0.2], [3, 15, 100]]).view(2, 3, 1, 1, 1)
    nudged = _nudged(photos)
    flat, line_art = ripple * torch.randn_like(photos), contrast * torch.randn_like(photos).sign()
    growth, calmed, drawn = _responses(model, photos, nudged, flat, line_art)
    overshoot = (drawn.abs() - contrast).relu().amax(-1)
    return [growth, (calmed.abs() / ripple - 0.5).relu(), 3 * overshoot]


_NUDGE = 1e-3


def _nudged(photos: Tensor) -> Tensor:
    return photos + _NUDGE * torch.randn_like(photos)


def _responses(model: Diffusion, *batches: Tensor) -> list[Tensor]:
    """How much the nudge of the second batch grows, then the results for the further ones.

    All values are in noise deviations.
    """
    results = 10 * model.forward(torch.cat(batches) / 10, sigma=0.1)
    plain, disturbed, *others = results.split([len(batch) for batch in batches])
    return [((disturbed - plain) / (2 * _NUDGE)).square(), *others]
