"""Whether three channels are the colours of one picture, which a model may then mix."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchpde._noise.level_function import finest_deviation

_ALIKE = 2.5


def belong_together(windows: Tensor, sigma_of: Callable[[int], float]) -> bool:
    """Tell by (N, C, H, W) windows, and by the noise of each channel, if that is needed.

    Bands with unlike noise do not, nor do three copies of one grey picture, whose noise a model
    for colours would take for detail that all three confirm.
    """
    if windows.shape[1] != 3 or is_grey(windows):
        return False
    # The level of a nearly clean channel is a rough guess, so the finest detail has a say too.
    finest = [finest_deviation(plane) for plane in windows.unbind(1)]
    return are_alike(finest) or are_alike([sigma_of(channel) for channel in range(3)])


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
