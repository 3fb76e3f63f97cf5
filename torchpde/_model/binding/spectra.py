"""A call's `spectrum`: checked, and turned into the tables that the model's steps ask for."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._model.binding.replicas import apply_pruning
from torchpde._model.definition.description import Description
from torchpde._util.tensors import full_precision, is_readable, without_metadata


def spectrum_tables(described: Description, spectrum: Any, x: Tensor) -> dict[str, Tensor]:
    """Each has its numbers in place of the channels, so that it is no map, and tiles share it."""
    if not described.model.takes_spectrum:
        raise TypeError(
            f"this {described.name} takes no spectrum: pass only a sigma that covers the noise, "
            "or use a learned diffusion that was trained with takes_spectrum=True"
        )
    apply_pruning(described.model)  # The values may depend on the weights.
    with full_precision(x.device):
        values = described.model.spectrum_values(_checked(spectrum, x), x)
    pixels = [None] * (x.ndim - 2)
    return {n: (v if v.ndim == 3 else v[None]).to(x.dtype)[..., *pixels] for n, v in values.items()}


def _checked(spectrum: Any, x: Tensor) -> Tensor:
    """With an axis for the images, and one or two for the channels."""
    if isinstance(spectrum, np.ndarray) and spectrum.dtype.kind == "f":
        spectrum = torch.tensor(spectrum.astype(np.float64))
    if not isinstance(spectrum, Tensor) or not spectrum.is_floating_point():
        kind = getattr(spectrum, "dtype", type(spectrum).__name__)
        raise TypeError(f"spectrum must be a floating-point tensor, not {kind}")
    given, dims = spectrum.shape, x.ndim - 2
    spectrum = without_metadata(spectrum)[(None,) * (x.ndim - spectrum.ndim)]
    images, *channels = spectrum.shape[:-dims]
    is_crossed = channels == [x.shape[1]] * 2
    has_channels = is_crossed or channels == [1] or channels == [x.shape[1]]
    has_images = images == 1 or images == x.shape[0]
    if not (has_images and has_channels and len(given) >= dims and 0 not in given[-dims:]):
        raise ValueError(
            f"spectrum has the shape {tuple(given)}, which does not fit a batch of shape "
            f"{tuple(x.shape)}: it needs (B or 1, C or 1), or (B or 1, C, C) for cross spectra, "
            f"and then {dims} axes of bands"
        )
    if is_readable(spectrum):
        powers = spectrum.diagonal(0, 1, 2) if is_crossed else spectrum
        if not (spectrum.isfinite().all() and (powers >= 0).all()):
            raise ValueError("spectrum must be finite, and no channel's power may be negative")
    return spectrum.to(x.device, x.dtype)
