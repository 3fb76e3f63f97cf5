"""The arguments `noise` and `sigma`: checked, and laid out like the image."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.device_array import Array, DeviceArray, extremes_of, to_host
from torchpde._denoise.estimate import NoiseEstimate
from torchpde._denoise.layout import Layout
from torchpde._denoise.statistics import ImageStatistics
from torchpde._noise.specification import NoiseSpec
from torchpde._util.messages import Message, Option

_SIGMA = Option("sigma")


def check_noise(noise: Any, sigma: Any) -> NoiseSpec | ImageStatistics:
    """Return what is known of the noise. If `sigma` is given, that stands in for its levels."""
    if isinstance(noise, NoiseEstimate):
        if sigma is not None:
            raise ValueError("an estimate has its own level: leave sigma out, or pass strength")
        return noise._statistics
    spec = NoiseSpec.of(noise)
    if sigma is None:
        return spec
    if spec.has_numbers:
        remedy = ": leave that out, or name just the kind"
        raise ValueError(Message("the noise has its level already, and takes no ", _SIGMA, remedy))
    if spec.kind == "speckle":
        remedy = ": give speckle:VARIANCE, or in Python torchpde.noise.Speckle(variance)"
        raise ValueError(Message("speckle has no one level, and takes no ", _SIGMA, remedy))
    return replace(spec, kind=spec.kind or "gaussian", sigma=(math.nan,))


def broadcastable_sigma(sigma: Any, layout: Layout) -> Any:
    """Return `sigma` as an array with the image's own axes, of their length or of 1."""
    levels = _check_levels(sigma)
    given = levels.shape
    shape = [*[1] * (len(layout.shape) - levels.ndim), *given]
    if levels.ndim == 1 and levels.size > 1:
        shape = _shape_of_list(levels.size, layout)
    elif given == tuple(layout.shape[axis] for axis in sorted(layout.spatial_axes)):
        shape = [n if axis in layout.spatial_axes else 1 for axis, n in enumerate(layout.shape)]
    allowed = [{1, n} for n in layout.shape]
    if layout.channel_axis is not None:
        allowed[layout.channel_axis].add(layout.channels)
    if len(shape) != len(allowed) or any(n not in ok for n, ok in zip(shape, allowed, strict=True)):
        raise ValueError(
            f"sigma has the shape {given}, which does not fit an image of shape {layout.shape}: "
            "pass a number, one for each image or channel, or a map with the image's axes"
        )
    return levels.reshape(shape)


def rms_over_space(levels: Array, layout: Layout) -> np.ndarray:
    """Return one level for each channel of (..., channels, *space) levels."""
    space = tuple(range(-layout.spatial_dims, 0))
    if isinstance(levels, DeviceArray):
        exact = levels.tensor.to(torch.float32 if levels.tensor.is_mps else torch.float64)
        return to_host(exact.square().mean(space, keepdim=True).sqrt()).double().numpy()
    return np.sqrt(np.square(levels).mean(space, keepdims=True))


def sigma_of_image(levels: Array | None, index: tuple[int, ...]) -> Array | None:
    """Return the (C, *space) levels of one image of the stack."""
    if levels is None:
        return None
    return levels[tuple(i if n > 1 else 0 for i, n in zip(index, levels.shape, strict=False))]


def _check_levels(sigma: Any) -> Array:
    is_map = isinstance(sigma, Tensor) and sigma.is_floating_point() and sigma.ndim > 1
    if is_map and not sigma.is_cpu and sigma.numel():
        ((lowest, highest),) = extremes_of([sigma.detach()])
        if 0 <= lowest <= highest < math.inf:  # Any other map is refused below.
            return DeviceArray(sigma.detach())
    levels = (
        sigma.detach().cpu().double().numpy() if isinstance(sigma, Tensor) else np.asarray(sigma)
    )
    if levels.dtype.kind not in "iuf":
        raise TypeError(f"sigma must be a number, an array of them or None, not {sigma!r}")
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(f"sigma must be finite and not negative, but is {sigma}")
    return levels.astype(np.float64)


def _shape_of_list(count: int, layout: Layout) -> list[int]:
    """A list is one level per image if there are several, else one per channel."""
    if math.prod(layout.stack) == count:
        return [n if axis in layout.stack_axes else 1 for axis, n in enumerate(layout.shape)]
    if layout.channel_axis is None:
        return []
    return [count if axis == layout.channel_axis else 1 for axis in range(len(layout.shape))]
