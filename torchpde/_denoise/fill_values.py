"""Values that no file declares as missing, but that lie too far off to be measurements."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

Range = tuple[float, float]

# Customary marks. Nines and the lowest integers need a gap of a quarter of the data's span. The
# highest integers may be saturation, so they need a whole span. Detectors use the last few of them.
_CUSTOMARY: dict[Range, float] = {
    **{(-(10.0**digits), 1 - 10.0**digits): 0.25 for digits in (3, 4, 5, 6)},
    **{(-(2.0**bits), 3 - 2.0**bits): 0.25 for bits in (15, 31)},
    (-3024.0, -3024.0): 0.25,  # Outside a CT scanner's field of view.
    **{(2.0**bits - 4, 2.0**bits): 1.0 for bits in (15, 16, 31, 32)},
}
# Any other value is a mark if it recurs and is this many times as large as the data, and in any
# case if it is so many times as large.
_FAR, _ABSURD = 8, 1e9
# A detector that counts in signed integers marks its gaps and dead pixels so.
_NO_COUNTS, _SHORTEST_GAP = (-2.0, -1.0), 16
_BLACK_OR_WHITE = (0, 1, 255)
_MOST_MARKS = 3
_FEW = 4096


@dataclass(frozen=True)
class FillValues:
    """Closed ranges of values that mean "no data". Infinite values are among them."""

    ranges: tuple[Range, ...] = ()

    def where(self, array: np.ndarray) -> np.ndarray | None:
        """Mark the array's fill values, or return None if it can have none."""
        if not self.ranges:
            return None
        lowest, highest = (float(end.reduce(array, None)) for end in (np.fmin, np.fmax))
        return self.between(lowest, highest).mark(array)

    def between(self, lowest: float, highest: float) -> "FillValues":
        """Those that an image with these extremes can hold: all, if the extremes are NaN."""
        return FillValues(tuple(r for r in self.ranges if not (r[0] > highest or r[1] < lowest)))

    def mark(self, values: Any) -> Any:
        """Mark them in an array or a tensor, or return None if there are no ranges."""
        marked = None
        for low, high in self.ranges:
            inside = (values >= np.float64(low)) & (values <= np.float64(high))
            marked = inside if marked is None else marked | inside
        return marked


def find_fill_values(sample: np.ndarray, *, only_absurd: bool = False) -> FillValues:
    """Return the marks in an image's sample, and those that the rest of the image may hold."""
    if sample.dtype.itemsize == 1:
        return FillValues()
    is_finite = np.isfinite(sample)
    values = sample.ravel("K") if is_finite.all() else sample[is_finite]
    if not values.size:
        return FillValues(_beyond(math.inf))
    lowest, highest = _outer_runs(values)
    # The data are what is left once the most values that can be marks are set aside.
    splits = itertools.product(range(len(lowest)), range(len(highest)))
    for below, above in sorted(splits, key=sum, reverse=True):
        low, high = lowest[below][0], highest[above][0]
        if low < high:
            outside = dict(lowest[:below] + highest[:above])
            ranges = _beyond(_ABSURD * max(-low, high))
            if not only_absurd:
                ranges += _marks_around(low, high, outside)
            if all(any(start <= value <= end for start, end in ranges) for value in outside):
                has_gaps = not only_absurd and lowest[0][0] in _NO_COUNTS and _has_gaps(sample)
                return FillValues((*ranges, _NO_COUNTS) if has_gaps else ranges)
    return FillValues(_beyond(math.inf))


def _has_gaps(sample: np.ndarray) -> bool:
    """Noise reaches below zero too, but not all along a row or a column of an image of counts."""
    if sample.dtype.kind != "i" or sample.ndim < 2 or min(sample.shape[-2:]) < _SHORTEST_GAP:
        return False
    is_negative = sample < 0
    return bool(is_negative.mean() < 0.5 and any(is_negative.all(axis).any() for axis in (-1, -2)))


def _marks_around(low: float, high: float, counts: dict[float, int]) -> tuple[Range, ...]:
    """The customary marks that are far enough from the data, and the recurring values that are."""
    span, size = high - low, max(high - low, -low, high)
    customary = [
        (start, end)
        for (start, end), gap in _CUSTOMARY.items()
        if end < low - gap * span or start > high + gap * span
    ]
    recurring = [
        (value, value)
        for value, count in counts.items()
        if count > 1
        and value not in _BLACK_OR_WHITE
        and max(low - value, value - high) > _FAR * size
    ]
    return (*customary, *recurring)


def _beyond(size: float) -> tuple[Range, ...]:
    return (-math.inf, -size), (size, math.inf)


def _outer_runs(values: np.ndarray) -> tuple[list[tuple[float, int]], list[tuple[float, int]]]:
    """The first runs from both ends. Those of a few values bound them, so the rest need no sort."""
    few = np.sort(values[:: values.size // _FEW + 1])
    lowest, highest = _first_runs(few), _first_runs(few[::-1])
    if len(lowest) > _MOST_MARKS:
        values = values.compress((values <= lowest[-1][0]) | (values >= highest[-1][0]))
    ordered = np.sort(values)
    return _first_runs(ordered), _first_runs(ordered[::-1])


def _first_runs(ordered: np.ndarray) -> list[tuple[float, int]]:
    """The first few distinct values of a sorted array, with how often each occurs."""
    runs: list[tuple[float, int]] = []
    while ordered.size and len(runs) <= _MOST_MARKS:
        count = int((ordered != ordered[0]).argmax()) or ordered.size
        runs.append((float(ordered[0]), count))
        ordered = ordered[count:]
    return runs
