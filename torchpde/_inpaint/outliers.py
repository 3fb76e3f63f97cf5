"""Keeping far-out values, such as hot pixels, away from a fill."""

import numpy as np


def clip_outliers(image: np.ndarray, known: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """The image, clipped where it lies further from the bulk of its values than their range.

    The bulk takes in the `rim` of the holes, so that a hole in a highlight keeps its scale.
    """
    values = image[known]
    bulk = [*np.quantile(values, (0.02, 0.98), method="nearest")]
    if rim.any():
        bulk += [*np.quantile(image[rim], (0.005, 0.995), method="nearest")]
    low, high = float(min(bulk)), float(max(bulk))
    usual = values[(values >= np.float64(2 * low - high)) & (values <= np.float64(2 * high - low))]
    return image.clip(usual.min(), usual.max())


def dilate(holes: np.ndarray) -> np.ndarray:
    """The holes of each channel and the pixels that touch them."""
    grown = holes.copy()
    for axis in range(1, holes.ndim):
        lines = np.moveaxis(grown, axis, 0)
        lines[1:] |= lines[:-1]
        lines[:-1] |= lines[1:]
    return grown
