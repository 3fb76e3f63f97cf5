"""Single pixels that say nothing about the scene: salt and pepper, and hot or dead pixels."""

import itertools
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._noise.level_function import finest_deviation
from torchpde._noise.neighbours import (
    binomial_blur,
    box_mean,
    extremes,
    fill_holes,
    local_mean,
    lower_median,
)
from torchpde._util.tensors import on_device

_AREA_RADIUS = 3
_FILL_DEPTH = 3
#: How far `Impulses.remove` looks, in pixels.
REACH = _AREA_RADIUS + _FILL_DEPTH + 1

_RAREST = 5e-4
_CELL = 16
# A first look is at every so many windows.
_GLANCE = 7


@dataclass(frozen=True)
class Impulses:
    """The rule by which pixels are replaced."""

    #: The values at which salt and pepper is stuck.
    stuck: tuple[float, ...]
    #: Whether any pixel that stands out alone goes too, as a star of one pixel would.
    hot: bool
    #: The deviation of the other noise, for each channel.
    sigmas: tuple[float, ...]

    @classmethod
    def find(cls, windows: Tensor, *, is_given: bool, device: str = "cpu") -> "Impulses | None":
        """Judge (N, C, H, W) windows. Unless the kind `is_given`, it needs strong evidence."""
        stuck = _stuck_values(windows, is_given, device)
        if not (stuck or is_given):
            return None
        rest = cls(stuck, False, (0.0,)).remove(windows, 2)
        sigmas = tuple(finest_deviation(plane) for plane in rest.unbind(1))
        # Salt and pepper together account for the impulses, and what else stands out is picture.
        return cls(stuck, is_given and len(stuck) < 2, sigmas)

    def remove(self, x: Tensor, spatial_dims: int) -> Tensor:
        """Replace the impulses of a batch by what their neighbours suggest."""
        sigma = on_device(self.sigmas, x).view(-1, *[1] * spatial_dims)
        if self.stuck:
            x = _without_stuck(x, self.stuck, spatial_dims, sigma)
        return _without_hot(x, sigma) if self.hot else x


def _without_stuck(
    x: Tensor, values: tuple[float, ...], spatial_dims: int, sigma: Tensor
) -> Tensor:
    stuck = torch.zeros_like(x, dtype=torch.bool)
    for value in values:
        at = x == value
        # Areas that are mostly black or white belong to the picture.
        stuck |= at & (local_mean(at.float(), spatial_dims, _AREA_RADIUS) < 0.55)
    guess = fill_holes(x, stuck | x.isnan(), spatial_dims, _FILL_DEPTH, torch.nan)
    # Gaussian noise may have taken a pixel to the extreme, from a value that is near it.
    return torch.where(stuck & ((guess - x).abs() > 2.5 * sigma), guess, x)


def _without_hot(x: Tensor, sigma: Tensor) -> Tensor:
    """A pixel is hot if it stands clear of all its neighbours but one, which may be hot too."""
    height, width = x.shape[-2:]
    if min(height, width) < 2:
        return x
    padded = F.pad(x.reshape(-1, 1, height, width), [1] * 4, mode="reflect")
    top = second = torch.full_like(x, -torch.inf)
    bottom = last_but_one = -top
    total = torch.zeros_like(x)
    for down, across in set(itertools.product(range(3), repeat=2)) - {(1, 1)}:
        near = padded[..., down : down + height, across : across + width].reshape(x.shape)
        top, second = top.maximum(near), second.maximum(top.minimum(near))
        bottom, last_but_one = bottom.minimum(near), last_but_one.minimum(bottom.maximum(near))
        total += near
    margin = (second - last_but_one).maximum(3.5 * sigma)
    is_hot = (x > second + margin) | (x < last_but_one - margin)
    return torch.where(is_hot, (total - top - bottom) / 6, x)


def _stuck_values(windows: Tensor, is_given: bool, device: str) -> tuple[float, ...]:
    """Return the extremes at which pixels are stuck, if any.

    Highlights and clipped noise reach the extremes too, but their spikes are as common at other
    values, or stand out less from their neighbours.
    """
    low, high = extremes(windows)
    windows = windows.to(device)
    stuck = {low: windows == low, high: windows == high}
    fewest = max(_RAREST * windows.numel(), 3)
    if not low < high or all(at.sum() < fewest for at in stuck.values()):
        return ()
    if len(windows) > 4 * _GLANCE and not is_given:
        # Clipped noise is common, and impulses fall anywhere, so a few windows rule them out.
        is_varied = (windows[:, 0, 0] != windows[:, 0, -1]).any(1)
        some = windows[is_varied.nonzero()[::_GLANCE, 0]] if is_varied.any() else windows
        spikes, free, _, _ = _find_spikes(some, low, high)
        if (spikes & ~free).sum() < fewest / _GLANCE / 3:
            return ()
    spikes, free, surrounded, mean = _find_spikes(windows, low, high)
    enough = max(fewest, 2 * int((spikes & free).sum()))
    if all((spikes & at).sum() < enough for at in stuck.values()):
        return ()
    values = windows.where(free, 0)
    lonely = {value: at & surrounded & (_around(at.float()) < 0.15) for value, at in stuck.items()}
    found = [value for value, at in lonely.items() if (spikes & at).sum() >= enough]
    if found and not is_given:
        farther = box_mean(values, 2, 2) / box_mean(free.to(values), 2, 2)
        found = [
            value
            for value in found
            if _fall_anywhere(stuck[value] & surrounded, surrounded)
            and _are_independent(spikes & stuck[value], stuck[value])
            and not _have_halos(spikes & lonely[value], windows, mean, farther)
        ]
    if not found:
        return ()
    # Pepper hardly stands out in a dark image, but is about as common as the salt.
    usual = min(int(lonely[value].sum()) for value in found)
    both = tuple(value for value, at in lonely.items() if at.sum() >= usual / 3)
    # White dots alone, on a ground with next to no contrast, may well be stars.
    is_bare = float(mean[surrounded].std()) < 0.06 * (high - low)
    return () if len(both) == 1 and is_bare and not is_given else both


def _find_spikes(windows: Tensor, low: float, high: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Mark the pixels that stand out, those not at an extreme, and those with such neighbours.

    The fourth result is the mean of these neighbours.
    """
    free = windows.isfinite() & (windows != low) & (windows != high)
    values = windows.where(free, 0)
    weight, total, squares = map(_around, (free.to(values), values, values**2))
    surrounded, mean = weight > 0.3, total / weight
    spread = (squares / weight - mean**2).clamp(min=0).sqrt()
    least = max(0.15 * (high - low), 6 * lower_median(spread.where(surrounded, torch.nan)))
    spikes = surrounded & ((windows - mean).abs() > (6 * spread).clamp(min=least))
    return spikes, free, surrounded, mean


def _fall_anywhere(dots: Tensor, eligible: Tensor) -> bool:
    """Whether the dots are scattered as by chance, rather than gathered as in print."""
    counts, areas = (
        F.avg_pool2d(mask.float(), _CELL, ceil_mode=True, divisor_override=1)
        for mask in (dots, eligible)
    )
    expected = areas * counts.sum() / areas.sum()
    return bool((counts - expected).square().sum() < 3 * expected.sum())


def _are_independent(dots: Tensor, stuck: Tensor) -> bool:
    """Whether dots touch other stuck pixels only by chance, rather than as parts of a line."""
    sums = [box_mean(stuck.float(), 2, r)[dots].sum() * (2 * r + 1) ** 2 for r in (1, 2, 4)]
    touching, by_chance = sums[0] - dots.sum(), (sums[2] - sums[1]) * 8 / (81 - 25)
    return bool(touching < 1.3 * by_chance + 4 * (2 * by_chance + 1).sqrt())


def _have_halos(dots: Tensor, values: Tensor, near: Tensor, farther: Tensor) -> bool:
    """Whether the dots light up their neighbours, as anything does that came through a lens."""
    rise, height = (near - farther)[dots], (values - farther)[dots]
    shares = rise / height
    return bool(shares.mean() > 0.008 + 3 * shares.std() / len(shares) ** 0.5)


def _around(x: Tensor) -> Tensor:
    """Sum the eight neighbours of each pixel, with weights that add up to 3/4."""
    return binomial_blur(x, 2).sub_(x, alpha=0.25)
