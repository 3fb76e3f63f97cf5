"""Images whose few values are codes or inks. They have no noise, and no value lies between two."""

import numpy as np
from torch import Tensor

from torchpde._noise.neighbours import distinct_values

_MOST_CLASSES, _PIXELS_PER_CLASS = 64, 16
# A step between two values counts if this share of all changes between neighbours take it.
_COMMON = 0.03
# A tone curve changes the step from one level to the next by less than this factor.
_UNEVEN = 3.5


def is_class_map(windows: Tensor) -> bool:
    """Judge (N, 1, H, W) windows. NaN marks missing pixels.

    The levels of a measurement lie evenly or along a smooth curve, and where most neighbours are
    equal, the others are one level apart. Codes break one of these rules. Two tones are print.
    """
    values = windows[:, 0].numpy()
    codes = distinct_values(values.ravel()[:: values.size // 4096 + 1])[0]
    if len(codes) > _MOST_CLASSES or len(codes := distinct_values(values)[0]) > _MOST_CLASSES:
        return False
    if len(codes) <= 2:
        return True
    if values.size < _PIXELS_PER_CLASS * len(codes):
        return False
    pairs = _count_neighbours(np.searchsorted(codes, values), len(codes))
    changes, steps, gaps = np.triu(pairs, 1).sum(), pairs.diagonal(1), np.diff(codes)

    is_common = steps > _COMMON * changes
    ratios = (gaps[1:] / gaps[:-1])[is_common[1:] & is_common[:-1]]
    if (np.maximum(ratios, 1 / ratios) > _UNEVEN).any():
        return True
    is_used = pairs.sum(1) > 0.01 * pairs.sum() / len(codes)
    stays = pairs.diagonal()[is_used] / pairs.sum(1)[is_used]
    return bool(stays.size and np.quantile(stays, 0.25) > 0.5 and steps.sum() < 0.7 * changes)


def _count_neighbours(ranks: np.ndarray, classes: int) -> np.ndarray:
    """How often each two classes lie side by side. Missing pixels have the rank `classes`."""
    size, pairs = classes + 1, []
    for lines in (ranks, ranks.swapaxes(1, 2)):
        # An enlarged picture repeats whole lines, which would hide its noise.
        differs = (lines[:, 1:] != lines[:, :-1]).any(2)
        pairs.append((size * lines[:, 1:] + lines[:, :-1])[differs])
    counts = np.bincount(np.concatenate(pairs, None), minlength=size**2).reshape(size, size)
    return (counts + counts.T)[:classes, :classes]
