"""The principal components of bands that have much in common.

Each band is first divided by its noise's deviation. The scene then gathers in a few components,
while the noise stays spread over all, so most of them hold nothing else and can be dropped.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch.nn.functional as F
from torch import Tensor

# Means of so many pixels along each axis show the scene, with a quarter of white noise.
_BIN = 4
_FEWEST_DIFFERENCES, _MANY_BANDS = 32, 4
# Two bands are related if their detail, less its noise, correlates so much, and if the correlation
# with the noise is so many times its own error. Below the third share, detail counts as that much.
_RELATED, _SIGNIFICANT, _LEAST_DETAIL = 0.75, 5, 0.1
# No place weighs more than so many usual ones, or a speck of dust would relate any stains.
_HEAVIEST = 30
# A component may hold only noise up to this factor on the variance, since levels are not exact.
_LEVEL_ERROR = 1.5
# Less than this share of the noise in a component means that the bands share some of theirs.
_TOO_QUIET = 0.5


@dataclass(frozen=True, eq=False)
class Components:
    """K components of C bands. A band that is like no other is a component by itself."""

    #: (K, C). Each row is a weighted mean, with signs, so it has the range of a picture.
    analysis: np.ndarray
    #: (C, K), and the (C,) means of what the dropped components give each band.
    synthesis: np.ndarray
    offset: np.ndarray
    #: (C,). The factor on the level of each band, where the other bands show that it is too low.
    corrections: np.ndarray
    #: (K,). Whether the bands of each seem to share their noise, or to have less than was said.
    are_quiet: np.ndarray
    #: The variances of the dropped components, in units of the noise's.
    dropped: np.ndarray

    @property
    def is_mixed(self) -> np.ndarray:
        """Whether each component is made of several bands."""
        return np.count_nonzero(self.analysis, 1) > 1


def find_components(
    windows: Tensor, deviations: np.ndarray, correlations: np.ndarray, *, is_blind: bool
) -> Components | None:
    """Return those of (N, C, H, W) windows, or None if no bands are related. NaN is missing.

    The noise of each band has a deviation, and by the factor in `correlations` more at the scale
    of a few pixels.
    """
    count = windows.shape[1]
    known = windows.isfinite().float().mean((0, 2, 3)).numpy()
    usable = np.flatnonzero((deviations > 0) & (known > known.max() / 2))
    if len(usable) < 2 or min(windows.shape[2:]) < _BIN:
        return None
    whitened = windows[:, usable] / windows.new_tensor(deviations[usable]).view(-1, 1, 1)
    groups = _related_bands(whitened, correlations[usable])
    if not groups:
        return None

    alone = np.eye(count)[np.setdiff1d(range(count), usable[np.concatenate(groups)])]
    rows, columns, offset = [alone], [alone], np.zeros(count)
    corrections, are_quiet, dropped = np.ones(count), [False] * len(alone), list[float]()
    for group in groups:
        bands, values = usable[group], whitened[:, group]
        if is_blind:
            corrections[bands] = _level_corrections(values, correlations[bands])
            values = values / values.new_tensor(corrections[bands]).view(-1, 1, 1)
        levels = (corrections * deviations)[bands]
        mean, axes, variances, is_quiet = _principal_axes(values, correlations[bands].max())
        # As rows, with the sign that makes the first component a positive picture.
        kept = axes * np.where(axes.sum(1, keepdims=True) < 0, -1, 1)
        lengths = np.abs(kept / levels).sum(1, keepdims=True)
        row, column = np.zeros((2, len(kept), count))
        row[:, bands] = kept / levels / lengths
        column[:, bands] = kept * levels * lengths
        rows.append(row)
        columns.append(column)
        offset[bands] = (mean - kept.T @ kept @ mean) * levels
        dropped += variances.tolist()
        are_quiet += [is_quiet] * len(kept)
    analysis, synthesis = np.concatenate(rows), np.concatenate(columns).T
    return Components(
        analysis, synthesis, offset, corrections, np.array(are_quiet), np.array(dropped)
    )


def _related_bands(whitened: Tensor, correlations: np.ndarray) -> list[np.ndarray]:
    """Return the groups of bands that a chain of related pairs joins."""
    from scipy.sparse.csgraph import connected_components

    bins = F.avg_pool2d(whitened, _BIN)
    detail = np.concatenate([_complete_pixels(bins.diff(dim=axis)) for axis in (2, 3)])
    if len(detail) < _FEWEST_DIFFERENCES:
        return []
    sizes = np.square(detail).mean(1)
    heaviest = _HEAVIEST * max(np.median(sizes), 2 / _BIN**2)
    weights = heaviest / np.maximum(sizes, heaviest) / len(detail)
    covariance = (detail * weights[:, None]).T @ detail
    power = covariance.diagonal()
    noise = weights.sum() * 2 * np.minimum(correlations / _BIN, 1) ** 2
    scene = np.maximum(power - noise, _LEAST_DETAIL * power)
    is_related = (covariance**2 > _RELATED**2 * np.outer(scene, scene)) & (
        covariance**2 * len(detail) > _SIGNIFICANT**2 * np.outer(power, power)
    )
    count, labels = connected_components(is_related, directed=False)
    groups = (np.flatnonzero(labels == label) for label in range(count))
    return [group for group in groups if len(group) > 1]


def _level_corrections(whitened: Tensor, correlations: np.ndarray) -> np.ndarray:
    """What no other band predicts of a band is noise, if it is as fine as noise is."""
    pixels, bins = _complete_pixels(whitened), _complete_pixels(F.avg_pool2d(whitened, _BIN))
    count, mean = len(correlations), pixels.mean(0)
    if count < _MANY_BANDS or len(pixels) < 4 * count:
        return np.ones(count)
    pixels -= mean
    precision = np.linalg.inv(pixels.T @ pixels / (len(pixels) - count) + 1e-6 * np.eye(count))
    errors, variances = precision / precision.diagonal(), 1 / precision.diagonal()
    surviving = _BIN**2 * np.square((bins - mean) @ errors).mean(0) / variances
    # The noise of the other bands is in the error too.
    own = variances - np.square(errors).sum(0) + 1
    return np.sqrt(np.where(surviving < _LEVEL_ERROR * correlations**2, own.clip(1), 1))


def _principal_axes(
    whitened: Tensor, correlation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return the mean, the axes that hold scene as rows, and the variances along the others.

    The last result says whether one axis has too little for noise that is independent.
    """
    pixels = _complete_pixels(whitened)
    mean = pixels.mean(0)
    pixels -= mean
    variances, axes = np.linalg.eigh(pixels.T @ pixels / len(pixels))
    variances, axes = variances[::-1].clip(1e-12), axes.T[::-1]
    # In a finite sample, noise alone spreads the variances (Marchenko and Pastur).
    spread = correlation * math.sqrt(len(mean) / len(pixels))
    is_weak = variances < _LEVEL_ERROR * (1 + spread) ** 2
    is_weak[0] = False
    # A faint scene adds little to the variance, but unlike noise it survives binning.
    is_noise = is_weak.copy()
    for side in (_BIN, _BIN**2)[: 1 + (min(whitened.shape[2:]) >= _BIN**2)]:
        if len(bins := _complete_pixels(F.avg_pool2d(whitened, side))):
            surviving = side**2 * np.square((bins - mean) @ axes.T).mean(0) / variances
            # More of coarse noise survives. Only many components can show how much.
            usual = np.median(surviving[is_weak]) if is_weak.sum() >= _MANY_BANDS else 1
            chance = (1 + 3.5 / math.sqrt(len(bins))) ** 2
            is_noise &= surviving < np.clip(usual, 1, correlation**2) * chance
    is_quiet = variances[-1] < _TOO_QUIET * max(1 - spread, 0) ** 2
    return mean, axes[~is_noise], variances[is_noise], bool(is_quiet)


def _complete_pixels(windows: Tensor) -> np.ndarray:
    """Return a row of bands for each pixel that has all of them."""
    rows = windows.movedim(1, -1).flatten(0, -2).numpy()
    return rows[np.isfinite(rows).all(1)].astype(np.float64)
