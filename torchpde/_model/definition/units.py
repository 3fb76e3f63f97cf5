"""From the data's units to the papers' grey levels."""

import math
import numbers
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.problem import is_map
from torchpde._model.definition.shapes import align
from torchpde._util.checks import positive_number, warn
from torchpde._util.tensors import is_readable, on_device

WHITE = 255.0
_MOST_SAMPLES = 1024

Sigma = float | Sequence[float] | Tensor | None


def scalar_like(like: Tensor, number: float) -> Tensor:
    """As a factor the number stays a variable under `torch.compile`, where `full` would fix it."""
    return (
        like.new_ones(()) * number if torch.compiler.is_compiling() else like.new_full((), number)
    )


def noise_levels(sigma: Any, batch: Tensor) -> Tensor:
    """`sigma` as a tensor that broadcasts against `batch`."""
    if isinstance(sigma, numbers.Real):
        low = high = float(sigma)
        levels = scalar_like(batch, low)
    else:
        if isinstance(sigma, str):
            raise TypeError(f"sigma must be a number, or one per image, not {sigma!r}")
        levels = sigma if isinstance(sigma, Tensor) else torch.tensor(sigma, dtype=batch.dtype)
        known = is_readable(levels) and levels.numel()
        low, high = map(float, torch.aminmax(levels.detach())) if known else (0.0, 0.0)
        if not (batch.is_cpu or isinstance(sigma, Tensor)):
            levels = on_device(sigma, batch)
    if not 0 <= low <= high < math.inf:
        raise ValueError(
            f"sigma must be finite and not negative, but is {low if low < 0 else high}"
        )
    return align("sigma", levels.to(batch.device, batch.dtype), batch)


def root_mean_square(levels: Tensor, dims: Sequence[int]) -> Tensor:
    """One noise level for many: the one with the same power."""
    return torch.linalg.vector_norm(levels, dim=tuple(dims), keepdim=True) / math.sqrt(
        math.prod([levels.shape[dim] for dim in dims])
    )


def per_plane(levels: Tensor) -> Tensor:
    """Reduce a map of noise levels to one for each image and channel."""
    if is_map(levels, levels.ndim - 2):
        return root_mean_square(levels, range(2, levels.ndim))
    return levels


def unit_spacing(spacing: Any, spatial_dims: int) -> tuple[float, ...] | None:
    """Check `spacing`, and return it as plain numbers."""
    if spacing is None:
        return None
    if not hasattr(spacing, "__len__") or len(spacing) != spatial_dims:
        raise ValueError(
            f"spacing needs {spatial_dims} values for spatial_dims={spatial_dims}, one per axis, "
            f"not {spacing!r}"
        )
    return tuple(positive_number("spacing", float(h)) for h in spacing)


def check_range(batch: Tensor, data_range: float, name: str = "the input") -> None:
    """Warn of 0..255 data in a model that expects 0..1, from a sample that costs nothing."""
    if not is_readable(batch) or batch.numel() == 0:
        return
    # As few of torch's calls as can be: with cold caches, each takes as long as a step at 512².
    sample = batch.detach() if batch.requires_grad else batch
    if sample.numel() > _MOST_SAMPLES:
        sample = sample.as_strided(*_sample_layout(batch.shape, batch.stride()))
    # Normalised images and feature maps stay well below this.
    if torch.linalg.vector_norm(sample, math.inf).item() > 40 * data_range:
        warn(
            f"{name} is far brighter than data_range={data_range:g}, the value of white: "
            "for 0..255 data, build the model with data_range=255"
        )


@lru_cache(maxsize=64)
def _sample_layout(shape: Sequence[int], strides: Sequence[int]) -> tuple[list[int], list[int]]:
    """The shape and strides of a few images and channels, and of some pixels along each axis."""
    counts = [4, 4, *[16] * (len(shape) - 2)]
    skips = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
    return (
        [-(-size // skip) for size, skip in zip(shape, skips, strict=True)],
        [stride * skip for stride, skip in zip(strides, skips, strict=True)],
    )


def check_contrast(k: float, data_range: float) -> None:
    """Warn of a threshold that was meant for a 0..1 image."""
    if k < 0.5 and data_range == 1:
        warn(
            f"k={k:g} is in grey levels of 0..255, whatever the data_range, so hardly anything "
            f"will diffuse: for {k:g} of the full range, pass k={k * WHITE:g}"
        )
