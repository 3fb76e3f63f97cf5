"""Whether three channels are the colours of one picture, which a model may then mix."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchpde._noise.level_function import finest_deviation

_ALIKE = 2.5
_MOST_WINDOWS = 24


def have_like_detail(windows: Tensor) -> bool:
    """Whether the finest detail is about as strong in all channels of (N, C, H, W) windows."""
    some = windows[:: len(windows) // _MOST_WINDOWS + 1]
    return are_alike([finest_deviation(plane) for plane in some.unbind(1)])


def are_alike(levels: Sequence[float]) -> bool:
    return max(levels) <= _ALIKE * min(levels)


def is_grey(windows: Tensor) -> bool:
    """Whether three channels are equal, but for what little a scan's coloured labels cover."""
    if windows.shape[1] != 3:
        return False
    # NumPy compares ten times as fast as torch.
    red, green, blue = planes = windows.numpy().swapaxes(0, 1)
    varied = (planes[..., 1:] != planes[..., :-1]).any(0) & np.isfinite(red[..., 1:])
    grey = ((red == green) & (red == blue))[..., 1:]
    return bool(np.count_nonzero(grey & varied) > 0.9 * np.count_nonzero(varied))
