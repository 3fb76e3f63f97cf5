"""Parts of an image that are blank, or all but blank, and so say nothing about its noise."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_RUN, _BLOCK = 16, 4
# Below this share of the largest step in an image, a step does not make it worth a look.
_FAINT = 1e-6
# Below this share it is no measurement, and within two blocks a spline's ringing dies down to the
# second.
_NOTHING, _DIED_DOWN = 1e-10, 2e-3


def is_lively(values: np.ndarray) -> np.ndarray:
    """Mark the pixels of (C, *space) values that differ from both neighbours on the last axis."""
    rounding = 8 * np.finfo(values.dtype).eps if values.dtype.kind == "f" else 0
    values = values.astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(values, prepend=values[..., :1], append=values[..., -1:]))
        steps = np.nan_to_num(np.minimum(steps[..., 1:], steps[..., :-1]), posinf=0)
        return (steps > np.maximum(_FAINT * steps.max(), rounding * np.abs(values))).any(0)


def lively_share(values: np.ndarray) -> float:
    """Return the share of (C, *space) values that is not blank, judged on some of their rows."""
    rows = values.reshape(len(values), -1, values.shape[-1])
    lively = is_lively(rows[:3, :: rows[0].size // 2**14 + 1])
    return float(np.logical_or.reduceat(lively, np.arange(0, lively.shape[1], _RUN), 1).mean())


def without_ringing(windows: Tensor) -> Tensor:
    """Return (N, C, H, W) windows with NaN in padding that resampling has left not quite blank.

    A spline rings beside an edge, with signs that alternate and a size that falls tenfold every
    two or three pixels. It would pass for a part of the picture that has no noise.
    """
    if min(windows.shape[2:]) < 4 * _BLOCK:
        return windows
    blocks = windows[:, :1].unfold(2, _BLOCK, _BLOCK).unfold(3, _BLOCK, _BLOCK)
    plane = windows[:, :1].nan_to_num()
    low, high = -F.max_pool2d(-plane, _BLOCK), F.max_pool2d(plane, _BLOCK)
    ranges = high - low
    rounding = 4 * torch.finfo(windows.dtype).eps * high.abs()
    marked = (ranges > 0) & (ranges < rounding.clamp(min=_NOTHING * ranges.max()))
    is_faint = (ranges > 0) & (ranges < _DIED_DOWN * F.max_pool2d(ranges, 5, 1, 2))
    signs = [blocks[is_faint].diff(dim=axis).sign() for axis in (1, 2)]
    turns = [(s.diff(dim=axis).abs() == 2).float().mean((1, 2)) for axis, s in enumerate(signs, 1)]
    marked[is_faint] |= torch.maximum(*turns) > 0.8
    if not marked.any():
        return windows
    blank = F.max_pool2d(marked.float(), 5, 1, 2) + (ranges == 0)
    if (blank == 0).sum() < 16:  # Nothing else is there to be measured.
        return windows
    return windows.masked_fill(F.interpolate(blank, windows.shape[2:]) > 0, torch.nan)
