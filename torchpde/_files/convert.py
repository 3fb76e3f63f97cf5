"""Fitting a picture into another format than its own, and saying what that costs."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchpde._files import geometry, missing
from torchpde._files.exif import turn_upright
from torchpde._files.formats import MRC, Format
from torchpde._files.picture import Picture
from torchpde._files.rescaling import Window, check_visible, rescale, window_of
from torchpde._files.values import as_float, cast


def check_layout(picture: Picture, format: Format) -> None:
    """Refuse a picture that has more planes or channels than the format, or another geometry."""
    if format.placed and picture.irregular:
        raise ValueError(
            f"{picture.irregular}, so {format.name} would misplace them: write DICOM, which "
            "keeps every position, or .tif, which has none"
        )
    if format is MRC and picture.length("S") * picture.length("C") > 1 + picture.alpha:
        raise ValueError("MRC holds no colours or channels; write .tif, .h5 or .nrrd")
    if "stacks" in format.keeps:
        return
    picture = _channels_as_colours(picture)
    colours = picture.length("S") - picture.alpha - (picture.colour == "CMYK")
    if picture.data.size > math.prod(map(picture.length, "YXS")) or colours not in (1, 3):
        raise ValueError(
            f"{format.name} holds one grey or RGB image, not the axes {picture.axes} of shape "
            f"{picture.data.shape}; write .tif, .npy or .zarr"
        )


def check_missing(picture: Picture, format: Format) -> None:
    """Refuse to turn missing pixels into black ones."""
    if format.holds_floats or picture.format == format.name:
        return
    if ("nodata" not in format.keeps or picture.alpha) and _has_holes(picture):
        raise ValueError(
            f"{format.name} has no mark for its missing pixels: write .tif, or fill them first "
            "with `torchpde inpaint`"
        )


def convert(picture: Picture, format: Format, notes: list[str]) -> Picture:
    """The picture as the format can hold it. Whatever is lost is added to `notes`."""
    check_missing(picture, format)
    present = {
        "alpha": picture.alpha,
        "colour profile": picture.icc,
        "EXIF": picture.exif,
        "affine": picture.affine is not None,
        "slice positions": picture.irregular,
        "nodata": picture.nodata is not None or picture.padding,
        "spacing": picture.spacing and not (picture.metric and "dpi" in format.keeps),
    }
    dropped = [name for name in present if present[name] and name not in format.keeps]
    if dropped or picture.header_holds:
        notes.append(f"{format.name} drops: {', '.join([*dropped, *picture.header_holds])}")

    if format.placed:
        notes += _geometry_notes(picture, format)

    picture = _plain_values(picture, format, notes)
    if _needs_rescaling(picture, format):
        picture = rescale(picture, format, notes)
    elif format.dtypes and picture.data.dtype.str[1:] not in format.dtypes:
        picture = _change_type(picture, format, notes)
    elif picture.bits and format.dtypes == ("u1", "u2") and picture.data.dtype == np.uint16:
        notes.append(f"{format.name} stores the {picture.bits}-bit values unscaled in 16 bits")
    if "stacks" not in format.keeps:
        picture = _channels_as_colours(picture)
        axes = "YXS" if picture.length("S") > 1 else "YX"
        data = picture.transposed("YXS").data.reshape(tuple(map(picture.length, axes)))
        picture = replace(picture, data=data, axes=axes)
    return replace(picture, header=None)


def window_for(picture: Picture, format: Format) -> Window | None:
    """The values that `convert` would map onto the format's range, if it would."""
    picture = _plain_values(picture, format, [])
    if not (_needs_rescaling(picture, format) and (window := window_of(picture))):
        return None
    check_visible(picture, window, format)  # or its hot pixel would darken the whole folder
    return window


def _needs_rescaling(picture: Picture, format: Format) -> bool:
    return not format.holds_floats and picture.data.dtype.str[1:] not in (format.dtypes or ())


def _plain_values(picture: Picture, format: Format, notes: list[str]) -> Picture:
    """Upright and in real units, with nothing left that only the input's format could declare."""
    picture = _real_values(_plain_colours(turn_upright(_one_marker(picture, format)), notes))
    if picture.alpha and "alpha" not in format.keeps:
        colours = picture.transposed("S")
        picture = replace(colours, data=colours.data[..., :-1], alpha=False)
    return picture


def _geometry_notes(picture: Picture, format: Format) -> Iterator[str]:
    if picture.affine is None:
        if picture.steps_along("XY") and picture.length("Z") > 1 and not picture.steps_along("Z"):
            yield "its step in depth is unknown, and is written as 1; --spacing sets it"
    elif format is not MRC and (degrees := geometry.shear(picture.affine)):
        yield (
            f"its axes are sheared by {degrees:.2g} degrees, as by a tilted gantry; the affine is "
            "exact, but ITK and others need right angles, so resample it for them"
        )


def _one_marker(picture: Picture, format: Format) -> Picture:
    """With one value for all the missing pixels, if that is what the format can declare."""
    holes, plain = missing.where(picture), replace(picture, padding=(), mask=None)
    if holes is None or picture.alpha:
        return plain
    if (marker := missing.marker(picture)) is not None:
        return replace(plain, data=np.where(holes, marker, picture.data), nodata=marker)
    if picture.padding and not format.holds_floats:  # NaN would cost the integers their scale
        marker = picture.data[holes].min().item()
        return replace(plain, data=np.where(holes, marker, picture.data), nodata=marker)
    if "nodata" in format.keeps or picture.mask is not None:
        return replace(plain, data=missing.as_nan(picture, holes), nodata=math.nan, bits=None)
    return picture


def _channels_as_colours(picture: Picture) -> Picture:
    if "S" in picture.axes:
        return picture
    return replace(picture, axes=picture.axes.replace("C", "S"))


def _plain_colours(picture: Picture, notes: list[str]) -> Picture:
    """Grey or RGB, with 0 as black and not multiplied by alpha."""
    if picture.colour is None or (picture.is_residual and picture.colour != "CMYK"):
        return replace(picture, colour=None)
    picture = picture.transposed("S")
    white, data = picture.white or 1.0, as_float(picture.data)
    colours, opacity = (data[..., :-1], data[..., -1:]) if picture.alpha else (data, None)
    if picture.colour == "CMYK":
        notes.append("CMYK is written as RGB, without its colour profile")
        if picture.is_residual and picture.data.dtype.kind == "f":  # more ink is less light
            colours = -(colours[..., :3] + colours[..., 3:4])
        else:
            colours = (white - colours[..., :3]) * (1 - colours[..., 3:4] / white)
        picture = replace(picture, icc=None)
    elif picture.colour == "inverted":
        signed = (picture.stored_as or picture.data.dtype).kind == "i"
        top = -1 if signed else white
        colours, nodata = top - colours, None if picture.nodata is None else top - picture.nodata
        padding = tuple((top - high, top - low) for low, high in picture.padding)
        picture = replace(picture, nodata=nodata, padding=padding)
        notes.append("the values are inverted, since the input shows its lowest one as white")
    elif opacity is not None:
        colours = colours * white / np.where(opacity > 0, opacity, white)
    data = colours if opacity is None else np.concatenate([colours, opacity], axis=-1)
    return replace(picture, data=cast(data, picture.data.dtype, picture.bits), colour=None)


def _real_values(picture: Picture) -> Picture:
    """Apply the slope and intercept, so that Hounsfield units, say, stay what they are."""
    slope, intercept = picture.scale
    if (slope, intercept) == (1, 0):
        return picture
    data, holes = as_float(picture.data) * slope + intercept, missing.where(picture)
    nodata = None if picture.nodata is None else picture.nodata * slope + intercept
    whole = picture.white and slope % 1 == intercept % 1 == 0 and isinstance(data, np.ndarray)
    if whole and np.abs(data).max() < 2**15 and not picture.padding:
        data = data.astype(np.int16)
    elif holes is not None or nodata is not None:
        data, nodata = data if holes is None else np.where(holes, np.nan, data), math.nan
    return replace(picture, data=data, scale=(1.0, 0.0), bits=None, nodata=nodata, padding=())


def _change_type(picture: Picture, format: Format, notes: list[str]) -> Picture:
    """The same values in the first of the format's types that holds them, or else in the last."""
    assert format.dtypes
    old = picture.data.dtype
    new = np.dtype(next((t for t in format.dtypes if np.can_cast(old, t)), format.dtypes[-1]))
    with np.errstate(over="ignore"):
        data = picture.data.astype(new)
    if (np.isinf(data) & np.isfinite(picture.data)).any():
        raise ValueError(f"its values are too large for {format.name}'s {new}; write .tif or .h5")
    rounded = "" if np.array_equal(data, picture.data, equal_nan=True) else ", which rounds them"
    notes.append(f"{format.name} stores the {old} values as {new}{rounded}")
    return replace(picture, data=data)


def _has_holes(picture: Picture) -> bool:
    """Whether pixels are missing that alpha does not account for."""
    if picture.alpha and picture.mask is not None:
        return False
    return missing.where(picture) is not None or not np.isfinite(picture.data).all()
