"""Mapping values onto the 8 or 16 bits of a photograph's format."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpde._files import missing
from torchpde._files.formats import Format
from torchpde._files.picture import Picture
from torchpde._files.values import as_float, cast

_FEWEST_LEVELS = 16


class Window(NamedTuple):
    """The lowest and the highest value that must fit, and white if they are integers."""

    low: float
    high: float
    white: float | None


def window_of(picture: Picture) -> Window | None:
    """The extent of a picture's colours, or None if all are missing."""
    known = _known_colours(picture)
    return Window(float(known.min()), float(known.max()), picture.white) if known.size else None


def join_windows(windows: list[Window]) -> Window:
    """The window that holds them all."""
    lows, highs, whites = zip(*windows, strict=True)
    return Window(min(lows), max(highs), None if None in whites else max(whites))


def rescale(picture: Picture, format: Format, notes: list[str]) -> Picture:
    """As the widest type that the format has. If pixels are missing, 0 is kept for them."""
    assert format.dtypes
    dtype, picture = np.dtype(format.dtypes[-1]), picture.transposed("S")
    own = window_of(picture) or Window(0, 1, None)
    top, window = np.iinfo(dtype).max, Window(*picture.window or own)
    if picture.is_residual and picture.white:  # no change stays middle grey
        window = Window(0, picture.white, picture.white)
    else:
        check_visible(picture, join_windows([own, window]), format)
    low, high = _ends(window, top)
    data = as_float(missing.as_nan(picture, missing.where(picture)))
    holes = ~np.isfinite(data)
    bottom = int(holes.any())
    if (low, high) == (0, top) and window.low >= bottom:
        low = bottom  # the values stay what they are
    if (low, high) != (bottom, top):
        notes.append(
            f"{format.name} drops the bit depth and scale: {picture.data.dtype} values "
            f"{low:g}..{high:g} are written as {dtype} {bottom}..{top}"
        )
    if bottom:
        notes.append(f"{format.name} marks its missing pixels by 0, as the transparent colour")
    values = ((data - low) * ((top - bottom) / (high - low or 1))).clip(0) + bottom
    if picture.alpha:
        values[..., -1] = data[..., -1] * (top / (picture.white or 1))
    values = cast(np.where(holes, 0, values), dtype)
    return replace(picture, data=values, bits=None, nodata=0 if bottom else None, padding=())


def _ends(window: Window, top: int) -> tuple[float, float]:
    """The values that become 0 and `top`."""
    low, high, white = window
    if white is None:
        is_usual = low > -0.25 and 0.25 < high < 1.25  # 0..1, give or take some noise
        return (min(low, 0), max(high, 1)) if is_usual else (low, high)
    if low < 0:
        return low, high
    if high <= top:
        return 0, top
    # Cameras store 10 to 14 bits in 16, and few formats say so.
    return 0, white if white / 4 < high <= white else 2 ** int(high).bit_length() - 1


def check_visible(picture: Picture, window: Window, format: Format) -> None:
    """Refuse to leave a few levels to the picture, and the rest to a hot pixel or another file."""
    assert format.dtypes
    known = _known_colours(picture)
    # Either end may be a fill value that nothing declares, unless it is black.
    known = known[(known == 0) | (known > known.min(initial=0)) & (known < known.max(initial=0))]
    if not known.size:
        return
    low, high = map(float, np.quantile(known, (0.001, 0.999), method="nearest"))
    top = np.iinfo(format.dtypes[-1]).max
    ends, span = _ends(window, top), high - low
    if picture.white and picture.white == window.white:  # a dark frame may be black
        has_more = span > 4 * _FEWEST_LEVELS
    else:
        has_more = 0 < span < (window.high - window.low) / 8
    if has_more and span / (ends[1] - ends[0]) * top < _FEWEST_LEVELS:
        raise ValueError(
            f"{format.name} would leave fewer than {_FEWEST_LEVELS} levels to its picture, which "
            f"lies in {low:g}..{high:g} on a scale of {ends[0]:g}..{ends[1]:g}: write .tif"
        )


def _known_colours(picture: Picture) -> np.ndarray:
    picture = picture.transposed("S")
    data, holes = picture.data, missing.where(picture)
    known = np.isfinite(data) if holes is None else np.isfinite(data) & ~holes
    if picture.alpha:
        known[..., -1] = False
    return data[known]
