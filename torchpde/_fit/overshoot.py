"""Keeping tuned steps stable on pictures that are unlike the few that were trained on.

With values for each step, a model learns long steps that later ones make up for. That holds on the
training images, and may fail at another contrast. So training also sees hard patterns, on which the
result may not leave the input's range by more than it did at the start.
"""

import torch
from torch import Tensor, nn

from torchpde._fit.objective import Denoising
from torchpde._model import Diffusion, Learned, maps_of

_CONTRASTS = (0, 1.5, 3, 5, 7, 10, 14, 20, 30, 50, 100, 200)
"""In noise deviations."""
_TURNS = 6
"""An iteration sees one in so many patterns."""
_FREE, _TOLERATED = 0.03, 0.15
"""As shares of a pattern's range: the overshoot that costs nothing, and the most that is kept."""


def may_overshoot(model: nn.Module) -> bool:
    """Whether a model has no proven stable limit, and learns values for each step."""
    if not isinstance(model, Diffusion) or model.stable_dt() < torch.inf or maps_of(model):
        return False
    return learns_per_step(model)


def learns_per_step(model: nn.Module) -> bool:
    sources = (part.source if isinstance(part, Learned) else part for part in model.children())
    return any(getattr(source, "per_step", False) for source in sources)


class Overshoot:
    def __init__(self, objective: Denoising, channels: int):
        self._objective = objective
        weight = next(objective.model.parameters())
        patterns = objective.typical_sigma * _patterns(objective.spatial_dims, channels)
        self._patterns = patterns.to(
            weight.device, torch.promote_types(weight.dtype, torch.float32)
        )
        with torch.no_grad():
            self._at_start = self._measure(self._patterns).nan_to_num(torch.inf).clamp(min=0)

    def penalty(self, turn: int) -> Tensor:
        some = slice(turn % _TURNS, None, _TURNS)
        excess = self._measure(self._patterns[some]) - self._at_start[some] - _FREE
        return excess.relu().log1p().mean()

    def is_tolerable(self) -> bool:
        return bool((self._measure(self._patterns) <= self._at_start + _TOLERATED).all())

    def _measure(self, patterns: Tensor) -> Tensor:
        sigma = patterns.new_full((len(patterns),), self._objective.typical_sigma)
        result = self._objective.run(patterns, sigma).flatten(1)
        low, high = patterns.flatten(1).aminmax(dim=1)
        return torch.maximum(result.amax(1) - high, low - result.amin(1)) / (high - low)


def _patterns(dims: int, channels: int) -> Tensor:
    """A checkerboard, speckles, spots and hills at each contrast, with noise of deviation 1."""
    size, generator = [10 if dims == 3 else 32] * dims, torch.Generator().manual_seed(0)
    places = torch.stack(torch.meshgrid(*map(torch.arange, size), indexing="ij"))
    lots = torch.rand(size, generator=generator)
    hills = (1 + torch.sin(0.7 * places).prod(0)) / 2
    shapes = [places.sum(0) % 2, lots < 0.5, lots < 0.02, hills]
    clean = torch.stack([1.0 * contrast * shape for shape in shapes for contrast in _CONTRASTS])
    return clean[:, None] + torch.randn((len(clean), channels, *size), generator=generator)
