"""Models that are ready for a grid and a device.

To load a network and to copy it takes as long as a GPU takes for thirty megapixels. So the shipped
ones are kept, where no user can change them.
"""

import os
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import nn

from torchpde._model import Diffusion, adapted
from torchpde.models._pretrained import resolve, shipped_names

_shipped: dict[str, Diffusion] = {}


class NamedModel(NamedTuple):
    """An instance that was made from a name, which `denoise` is to treat as it would the name."""

    instance: Diffusion


def shared_model(model: str | os.PathLike[str] | Diffusion) -> Diffusion:
    """As `resolve`, but the result must be neither changed nor handed out."""
    if not isinstance(model, str):
        return resolve(model)
    if model not in _shipped and model in shipped_names():
        with torch.inference_mode(False):
            _shipped[model] = resolve(model)
    return _shipped[model] if model in _shipped else resolve(model)


def prepare(
    model: Diffusion,
    device: torch.device | None,
    spatial_dims: int,
    spacing: tuple[float, ...] | None,
    shared_edges: bool | None,
) -> Diffusion:
    """Return the model for inference with these settings, as a copy if that changes anything.

    Without a device it is for a Dask graph, which later changes of the model must not reach.
    """
    if device is None:
        return _copy(model, torch.device("cpu"), spatial_dims, spacing, shared_edges)
    if any(model is each for each in list(_shipped.values())):
        return _kept_copy(model, device, spatial_dims, spacing, shared_edges)
    is_ready = (
        (spatial_dims, spacing, shared_edges) == (model.spatial_dims, None, None)
        and not any(module.training and _may_heed_its_mode(module) for module in model.modules())
        and all(tensor.device == device for tensor in (*model.parameters(), *model.buffers()))
    )
    return model if is_ready else _copy(model, device, spatial_dims, spacing, shared_edges)


def _may_heed_its_mode(module: nn.Module) -> bool:
    """As dropout does. Our own modules and their convolutions run alike in training."""
    kind = type(module)
    return not (kind.__module__.partition(".")[0] == "torchpde" or kind in (nn.Conv2d, nn.Conv3d))


def _copy(
    model: Diffusion,
    device: torch.device,
    spatial_dims: int,
    spacing: tuple[float, ...] | None,
    shared_edges: bool | None,
) -> Diffusion:
    with torch.inference_mode(False):
        copy = adapted(model, spatial_dims=spatial_dims, spacing=spacing, shared_edges=shared_edges)
        return copy.to(device).eval()


_kept_copy = lru_cache(8, typed=True)(_copy)
