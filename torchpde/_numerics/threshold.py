"""A threshold that can be learned, and the noise estimate that a layer compares with one."""

import math

import torch
from torch import Tensor

_SAMPLE_ROWS = 256


def exceeds(value: Tensor, threshold: Tensor) -> Tensor:
    """Exactly 1 where a positive `value` is above `threshold`, and else 0.

    A step has no gradient, so `threshold`, and only it, gets that of a smooth step.
    """
    step = torch.where(value > threshold, torch.ones_like(value), 0)
    if isinstance(threshold, Tensor) and not threshold.requires_grad:
        return step
    power = value.detach() ** 2 + 1e-18
    smooth = power / (power + threshold**2)
    return step + (smooth - smooth.detach())


def rough_noise_level(x: Tensor) -> Tensor:
    """The deviation of each image's noise, without a device sync or a sort.

    Second differences along both axes cancel most of a picture, and multiply the deviation of
    white noise by 6 (J. Immerkær, "Fast noise variance estimation", 1996).
    """
    x, image = x.detach(), tuple(range(1, x.ndim))
    if not torch.compiler.is_compiling():
        if min(x.shape[-2:]) < 3:
            return torch.zeros_like(x.sum(image, keepdim=True))
        if x.shape[-2] > 2 * _SAMPLE_ROWS:
            above, row, below = x.unfold(-2, 3, x.shape[-2] // _SAMPLE_ROWS).unbind(-1)
            return _level(above, row, below, image)
    return _level(x[..., :-2, :], x[..., 1:-1, :], x[..., 2:, :], image)


def _level(above: Tensor, row: Tensor, below: Tensor, image: tuple[int, ...]) -> Tensor:
    rows = _second_difference(above, row, below)
    both = _second_difference(rows[..., :-2], rows[..., 1:-1], rows[..., 2:])
    return both.abs_().mean(image, keepdim=True) * (math.sqrt(math.pi / 2) / 6)


def _second_difference(before: Tensor, here: Tensor, after: Tensor) -> Tensor:
    """In a single new image, since fresh memory costs more than the sums."""
    return torch.sub(before, here, alpha=2).add_(after)
