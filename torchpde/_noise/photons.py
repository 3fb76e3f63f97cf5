"""Fitting the worth of one photon: from the steps between values, or from the noise's growth."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde._noise import patches as patch_statistics
from torchpde._noise.channel_noise import PhotonNoise
from torchpde._noise.level_function import NoiseLevelFunction
from torchpde._noise.neighbours import distinct_values

_MOST_VALUES = 4096
#: Up to this mean count, the noise drowns any picture's fine detail, and speaks for itself.
_FEW = 4
#: From this one on, photons are too much like Gaussian noise to be told at one brightness.
_MANY = 50
#: The third moment over the mean is 1 for photons and 0 for Gaussian noise. This parts the two.
_SKEWED = 0.45
_BLOCK = patch_statistics.SIZE // 2
_BANDS = (0.5, 6.0, 10.0)


class _Lattice(NamedTuple):
    """Values that lie whole steps apart."""

    step: float
    lowest: float
    size: int


class _Scatter(NamedTuple):
    """How counts scatter in the flattest blocks. For photons, all moments equal the mean."""

    #: The variance over the mean, from the finest detail of the dark half and of the bright one.
    least: float
    most: float
    #: How far chance may move them.
    chance: float
    #: False if the third moment is clearly that of Gaussian noise.
    may_be_skewed: bool

    @classmethod
    def of(cls, counts: Tensor) -> "_Scatter":
        blocks = counts.unfold(2, _BLOCK, _BLOCK).unfold(3, _BLOCK, _BLOCK).flatten(0, 3).float()
        means = blocks.mean((1, 2))
        blocks, means = blocks[means > 0], means[means > 0]
        if len(means) == 0:
            return cls(0.0, math.inf, 0.0, False)
        detail = blocks - means[:, None, None]
        coarse, fine = (
            patch_statistics.powers(detail)
            @ patch_statistics.rings(_BLOCK, _BANDS)
            / means[:, None]
        ).T
        dark, bright = (
            half & (coarse <= coarse[half].quantile(0.25).clamp(min=1.6))
            for half in (means <= means.median(), means >= means.median())
        )
        ratios = [float(fine[flat] @ means[flat] / means[flat].sum()) for flat in (dark, bright)]
        chance = float(min(dark.sum(), bright.sum())) ** -0.5
        skew, error = _skew(detail[dark | bright], means[dark | bright])
        # The edges in one half may cancel the skew of the other, so each is also asked alone.
        halves = (_skew(detail[flat], means[flat]) for flat in (dark, bright))
        is_half_skewed = any(size > max(_SKEWED, 4 * uncertainty) for size, uncertainty in halves)
        may_be_skewed = is_half_skewed or (skew > _SKEWED and error < 0.5)
        return cls(min(ratios), max(ratios), chance, may_be_skewed)


def _skew(detail: Tensor, means: Tensor) -> tuple[float, float]:
    """Return the size of the blocks' third moment over their mean, and its standard error."""
    mean = float(means.mean())
    return abs(float(detail.pow(3).mean())) / mean, math.sqrt(6 * mean / detail.numel())


def fit_counts(
    windows: Tensor,
    patches: Tensor,
    nlf: NoiseLevelFunction,
    zero: float,
    *,
    is_given: bool,
) -> PhotonNoise | None:
    """Return the noise of a channel whose values are whole numbers of photons, times a gain.

    Every integer image has such steps. They are photons only if the variance equals the count.
    """
    lattice = _lattice(windows)
    if lattice is None or len(patches) == 0:
        return None
    step, lowest = lattice.step, lattice.lowest
    steps_above = (lowest - zero) / step
    on_lattice = steps_above > -0.2 and abs(steps_above - round(steps_above)) < 0.2
    # No light is either 0, or a camera's pedestal, which shows only if many pixels lie on it.
    is_pedestal = (windows == lowest).float().mean() > 0.002
    for start in dict.fromkeys([min(zero, lowest)] * on_lattice + [lowest] * bool(is_pedestal)):
        counts = (patches - start) / step
        mean, scatter = float(counts.mean()), _Scatter.of(counts)
        if scatter.least < 0.85 - scatter.chance:
            continue
        if is_given:
            is_quiet = nlf.sigma < 1.15 * step * math.sqrt(mean)
            fits = is_quiet or scatter.most < 1.3 + scatter.chance
        elif mean < _FEW:
            fits = scatter.most < 1.45 + scatter.chance
            fits = fits and _are_independent((windows - start) / step, lattice)
        else:
            fits = _grows_as_counts(nlf, start, step) or (
                mean < _MANY and scatter.may_be_skewed and _stabilises_as_counts(counts)
            )
        if fits:
            light = step * (float(windows.nanmean()) - start)
            return PhotonNoise(math.sqrt(max(light, 0)), step, 0.0, start)
    return None


def could_be_few(windows: Tensor) -> bool:
    """Whether a channel has as few values as photons whose highest counts stand alone have."""
    lattice = _lattice(windows)
    return lattice is not None and lattice.size <= 4 * _FEW


def fit_variance(nlf: NoiseLevelFunction, zero: float) -> PhotonNoise | None:
    """Return the noise whose variance is the best straight line over brightness, if it rises."""
    knots, variances = nlf.knots, nlf.deviations**2
    weights = nlf.shares / (variances + 0.01 * nlf.sigma**2) ** 2
    weights = weights / weights.sum()
    brightness, variance = float(weights @ knots), float(weights @ variances)
    gain = float(
        weights @ ((knots - brightness) * variances) / (weights @ (knots - brightness) ** 2)
    )
    if not gain * float(knots[-1] - knots[0]) > 0.5 * variance:
        return None
    silence = brightness - variance / gain
    # With a pedestal, the line reaches no variance above zero. It is not followed quite so far.
    zero = max(silence + gain / 2, min(zero, float(knots[0])))
    return PhotonNoise(nlf.sigma, gain, math.sqrt(gain * (zero - silence)), zero)


def _lattice(windows: Tensor) -> _Lattice | None:
    levels, counts = map(torch.from_numpy, distinct_values(windows.numpy()))
    levels = levels.double()
    if not 2 <= len(levels) <= _MOST_VALUES:
        return None
    size = len(levels)
    if size > 3:  # A file's white cuts the last step short.
        levels, counts = levels[:-1], counts[:-1]
    gaps, weights = levels.diff(), torch.minimum(counts[1:], counts[:-1]).double()
    # Stored as integers, steps such as 12.75 come as 12 and 13.
    single = (gaps / gaps[weights.argmax()] - 1).abs() < 0.4
    steps = (gaps / (gaps[single].mean())).round().cumsum(0)
    step = float((levels[1:] - levels[0]) @ steps / (steps @ steps))
    if not ((levels[1:] - levels[0] - step * steps).abs() < 0.2 * step).all():
        return None
    return _Lattice(step, float(levels[0]), size)


def _grows_as_counts(nlf: NoiseLevelFunction, start: float, step: float) -> bool:
    """Gaussian noise may have the variance of photons by chance, but only at one brightness."""
    misfit = nlf.misfit((step * (nlf.knots - start).clamp(min=0)).sqrt())
    return nlf.correlation < 1.15 and misfit < min(0.15, nlf.misfit(nlf.sigma) - 0.05)


def _stabilises_as_counts(counts: Tensor) -> bool:
    """Whether the transform leaves white noise of the level that it would leave of photons."""
    noise = PhotonNoise(sigma=1.0, gain=1.0, read=0.0, zero=0.0)
    even = noise.stabilise(counts) / noise.unit
    nlf = NoiseLevelFunction.of(even, even)
    return nlf.correlation < 1.15 and 0.8 < nlf.sigma < 1.1


def _are_independent(counts: Tensor, lattice: _Lattice) -> bool:
    """Whether two photons share a pixel as often as chance has it. Dots of ink never do."""
    counts = counts.round().nan_to_num().double()
    if lattice.size == 2 and counts.mean() < 0.015:  # too few to tell
        return False
    together = float((counts * (counts - 1)).sum())
    shifts = [(down, across) for down in range(3) for across in range(-2, 3)][3:]
    apart = max(float((counts * counts.roll(shift, (2, 3))).sum()) for shift in shifts)
    return together >= 0.8 * apart - 3 * math.sqrt(2 * apart)
