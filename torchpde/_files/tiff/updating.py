"""Bringing the tags of a copied page up to date with its new pixels."""

import re
from typing import Any

import numpy as np
from tifffile import DATATYPE, PHOTOMETRIC

from torchpde._files import missing
from torchpde._files.picture import Picture
from torchpde._files.tiff.header import GDAL_METADATA, GDAL_NODATA, ICC_PROFILE, IMAGEJ_TAGS

_EXTREMES = {280: min, 281: max, 340: min, 341: max}  # (S)Min and (S)MaxSampleValue
_GDAL_STATISTICS = rb'\s*<Item\s[^>]*name="STATISTICS_[^>]*>[^<]*</Item>'
_GDAL_OFFSET = rb'\s*<Item\s[^>]*role="offset"[^>]*>[^<]*</Item>'
_IMAGEJ_CALIBRATION = rb"(?m)^(cf|c\d)=.*\n?"
_IMAGEJ_DISPLAY = rb"(?m)^(min|max)=.*\n?"


def update_options(options: dict[str, Any], picture: Picture, run: np.ndarray) -> dict[str, Any]:
    """The arguments of `TiffWriter.write` for `run`, some pages of the picture."""
    options = options if picture.stored_as is None else _for_floats(options, picture)
    tags = []
    for code, kind, count, value, once in options["extratags"]:
        if code == GDAL_NODATA:
            continue
        if code == GDAL_METADATA:
            value = re.sub(_GDAL_STATISTICS, b"", value)
            value = re.sub(_GDAL_OFFSET, b"", value) if picture.is_residual else value
        elif code in _EXTREMES:
            value = _extremes(code, kind, count, value, picture, run)
        if value is not None:
            tags.append((code, kind, count, value, once))
    return options | {"extratags": [*tags, *_nodata(options, picture)]}


def _nodata(options: dict[str, Any], picture: Picture) -> list[tuple[Any, ...]]:
    """The old tag, in its own spelling, unless another value marks the missing pixels now."""
    old = [tag for tag in options["extratags"] if tag[0] == GDAL_NODATA]
    if picture.nodata is None or picture.is_mask:
        return old
    if old and repr(float(old[0][3].rstrip(b"\0").replace(b",", b"."))) == repr(picture.nodata):
        return old
    return [(GDAL_NODATA, "s", 0, f"{picture.nodata:.17g}", False)]


def _extremes(code: int, kind: int, count: int, old: Any, picture: Picture, run: np.ndarray) -> Any:
    """The new minima or maxima, if the old ones were statistics rather than a type's limits."""
    if picture.stored_as is not None:
        return None
    if all(
        value == 0 or (value >= 255 and np.log2(value + 1.0) % 1 == 0) for value in np.ravel(old)
    ):
        return old
    value = _EXTREMES[code](missing.extremes(Picture(run, "", nodata=picture.nodata)))
    if kind not in (DATATYPE.FLOAT, DATATYPE.DOUBLE):
        value = int(value) if code > 281 else int(np.clip(value, 0, 65535))
    return (value,) * count


def _for_floats(options: dict[str, Any], picture: Picture) -> dict[str, Any]:
    options = {key: options[key] for key in options.keys() - {"bitspersample", "colormap"}}
    if options["photometric"] == PHOTOMETRIC.PALETTE:
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    if (text := options["description"] or b"").startswith(b"ImageJ="):
        # The slope and intercept are in the values now, and so the display range is not.
        if picture.is_residual or re.search(_IMAGEJ_CALIBRATION, text):
            text = re.sub(_IMAGEJ_DISPLAY, b"", text)
        options["description"] = re.sub(_IMAGEJ_CALIBRATION, b"", text)
    if picture.is_residual:  # it has no colours, and another range
        stale = (ICC_PROFILE, *IMAGEJ_TAGS)
        options["extratags"] = [tag for tag in options["extratags"] if tag[0] not in stale]
    return options
