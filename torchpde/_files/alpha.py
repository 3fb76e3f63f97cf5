"""Whether the fourth channel of a bare array is opacity, or one more band."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._files.picture import Picture
from torchpde._noise.neighbours import extremes
from torchpde._noise.sampling import Sample, evenly_spread

_PLANES = 3
# Opacity is drawn or computed. Where it varies smoothly, its finest detail is below this share of
# its range, and at most this share of its varying pixels stand out alone.
_SMOOTH, _LONELY = 0.004, 0.06


def with_guessed_alpha(picture: Picture) -> Picture:
    """For a picture whose colour samples nothing describes: RGBA, or else four bands."""
    if picture.length("S") != 4 or picture.data.dtype.kind not in "iuf":
        return picture
    picture = replace(picture, alpha_is_guessed=True)
    if looks_like_opacity(picture.transposed("SYX").data[..., 3, :, :]):
        return replace(picture, alpha=True)
    axes = picture.axes if "C" in picture.axes else picture.axes.replace("S", "C")
    return replace(picture, axes=axes, alpha=False)


def looks_like_opacity(planes: Any) -> bool:
    """Whether (..., H, W) values reach opaque, and are free of noise. Only a sample is read."""
    stack, sample = planes.shape[:-2], Sample(1, planes.shape[-2:])
    count = int(np.prod(stack))
    chosen = [np.unravel_index(n, stack) for n in evenly_spread(count, 1, min(count, _PLANES))]
    taken = [sample.take(planes[index][None]).astype(np.float64) for index in chosen]
    windows = torch.cat([sample.windows(torch.from_numpy(plane)) for plane in taken])
    whites = [2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 32)]
    if planes.dtype.kind == "f":
        whites.append(1.0)
    highest = float(windows.nan_to_num().max())
    return any(abs(highest / white - 1) < 1e-4 for white in whites) and is_free_of_noise(windows)


def is_free_of_noise(windows: Tensor) -> bool:
    """Judge (N, 1, H, W) windows of one channel, apart from where it is blank or saturated."""
    if min(windows.shape[2:]) < 3:
        return True
    low, high = extremes(windows)
    around = F.unfold(windows.float(), 3).transpose(0, 1).flatten(1)
    around = around[:, around.isfinite().all(0)]
    centre, others = around[4], around[[0, 1, 2, 3, 5, 6, 7, 8]]
    least, most = around.amin(0), around.amax(0)
    varies = most > least
    stands_out = (centre > others.amax(0)) | (centre < others.amin(0))
    if stands_out.sum() > _LONELY * varies.sum():
        return False
    # Noise that the optics have blurred has few peaks, but still has fine detail.
    is_inside = (least > low) & (most < high)
    if is_inside.sum() <= varies.sum() / 2:
        return True
    detail = around.new_tensor([1, -2, 1, -2, 4, -2, 1, -2, 1]) / 6 @ around[:, is_inside]
    return float(detail.abs().median()) <= _SMOOTH * (high - low)
