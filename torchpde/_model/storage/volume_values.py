"""Shipped weights that have values of their own for volumes."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchpde._model.diffusion import Diffusion
from torchpde._model.storage.loading import load

WEIGHTS = Path(__file__).parents[2] / "weights"
VOLUME_WEIGHTS = WEIGHTS / "volumes"


def take_volume_values(model: Diffusion) -> None:
    """If `model` has shipped weights, unchanged, swap them for those learned on volumes.

    The weights are known by their values, so a name, an instance and a saved copy of it all fare
    alike, and whatever a user has tuned stays.
    """
    own = dict(model.named_parameters())
    for flat, solid in _shipped_pairs():
        if type(model) is type(flat) and _includes(own, dict(flat.named_parameters())):
            with torch.no_grad():
                for name, values in solid.named_parameters():
                    own[name].copy_(values)


@cache
def _shipped_pairs() -> list[tuple[Diffusion, Diffusion]]:
    """Both are 2D models, so their time steps shrink with a grid's stable limit in the same way."""
    paths = sorted(VOLUME_WEIGHTS.glob("*.safetensors"))
    return [(load(WEIGHTS / path.name), load(path)) for path in paths]


def _includes(own: Mapping[str, Tensor], shipped: Mapping[str, Tensor]) -> bool:
    return all(
        name in own
        and not own[name].is_meta
        and torch.equal(own[name].cpu(), values.to(own[name].dtype))
        for name, values in shipped.items()
    )
