"""What the maker of a mask meant, where the mask is an image with colours, alpha or geometry."""

import itertools
from dataclasses import replace

import numpy as np

from torchpde._files import Picture, missing
from torchpde._files.exif import turn_upright
from torchpde._files.values import as_float
from torchpde._util.checks import warn

_LOSSY = ("JPEG", "WebP")
_PAINTED = (*_LOSSY, "PNG", "BMP", "TIFF")
_REMEDY = "save it without alpha, with white on black for the pixels to fill"


def marked_pixels(mask: Picture, image: Picture) -> np.ndarray:
    """True where pixels are to be filled, with the axes in the image's order and direction."""
    marks = _without_colours(mask)
    if mask.format in _PAINTED:
        _refuse_negative(marks)
    if "?" in image.axes:
        return marks.data
    marks = _match_geometry(_match_orientation(marks, image), image)
    if "Z" in image.axes and "Z" not in marks.axes and marks.axes.count("I") == 1:
        marks = replace(marks, axes=marks.axes.replace("I", "Z"))  # the pages of a plain TIFF
    if set(marks.axes) <= set(image.axes):  # Formats store their axes in unlike orders.
        marks = marks.transposed("".join(axis for axis in image.axes if axis in marks.axes))
    return marks.data


def _without_colours(mask: Picture) -> Picture:
    """A picture of booleans. On a clear layer, every stroke counts, whatever its colour."""
    if mask.colour == "CMYK":
        raise ValueError(f"the mask is CMYK, in which 0 is white: {_REMEDY}")
    mask = mask.transposed("S")
    has_samples = "S" in mask.axes
    marked = _is_not_zero(
        replace(mask, data=mask.data[..., :-1], mask=None) if mask.alpha else mask
    )
    if has_samples:
        marked = np.asarray(marked.any(-1))
    if mask.alpha and not (painted := mask.data[..., -1] != 0).all():
        if painted.mean() > 0.5 or (not painted.any() and marked.any() and not marked.all()):
            raise ValueError(
                f"{1 - painted.mean():.0%} of the mask is transparent, so it could mean the clear "
                f"pixels or the painted ones: {_REMEDY}"
            )
        marked = painted
    return replace(mask, data=marked, axes=mask.axes.replace("S", ""), mask=None, exif=None)


def _is_not_zero(mask: Picture) -> np.ndarray:
    values, (slope, intercept) = missing.as_nan(mask, missing.where(mask)), mask.scale
    if mask.scale != (1, 0):
        values = as_float(values) * slope + intercept
    if mask.format in _LOSSY and len(np.unique(values)) > 2:  # ripples surround each stroke
        return values > max(values.max() / 2, 16)
    if values.dtype.kind != "f":
        return values != 0
    # A slope and an intercept are rounded, and so is the 0 that they make.
    size = np.abs(values)
    marked = size > 1e-6 * size.max(where=np.isfinite(size), initial=0)
    if marked.any() or mask.nodata == 0:
        return marked
    return np.isnan(values)  # "no data" is the background, unless it is the only mark


def _refuse_negative(marks: Picture) -> None:
    """Known pixels that are few are scattered. If they form strokes, those may be the marks."""
    known = ~marks.data
    if not 0 < (count := np.count_nonzero(known)) < known.size / 4:
        return
    lines = (np.moveaxis(known, marks.axes.index(axis), 0) for axis in "YX")
    if all(np.count_nonzero(line[1:] & line[:-1]) > 0.4 * count for line in lines):
        raise ValueError(
            f"the mask marks {1 - count / known.size:.0%} of the image, and looks like black "
            "strokes on white: invert it, or save it as .npy if that much is missing"
        )


def _match_orientation(marks: Picture, image: Picture) -> Picture:
    """A mask is painted on the image as it is shown, unless only the stored pixels fit it."""
    if marks.orientation == image.orientation or "?" in marks.axes:
        return marks
    inverse = {6: 8, 8: 6}.get(image.orientation, image.orientation)
    turned = turn_upright(replace(turn_upright(marks), orientation=inverse))
    if marks.orientation != 1 or marks.length("X") != image.length("X"):
        return turned
    if turned.length("X") != image.length("X"):
        return marks
    if marks.format not in _PAINTED:
        raise ValueError(
            "the image is shown turned, and the mask fits it either way: save the mask as a PNG "
            "that matches the image as it is shown"
        )
    warn("the image is shown turned, and the mask is taken to match it as it is shown")
    return turned


def _match_geometry(marks: Picture, image: Picture) -> Picture:
    """With its axes mirrored and renamed so that its voxels lie where the image's do."""
    if marks.affine is None or image.affine is None or marks.length("Z") == 1 < image.length("Z"):
        return marks
    to_mask = (np.linalg.pinv(marks.affine) @ image.affine)[:3]
    along = np.abs(to_mask[:, :3]).argmax(0)  # the mask's axis for each of the image's
    exact, mirrored = np.zeros((3, 4)), ""
    for own, other in enumerate(along):
        exact[other, own] = sign = np.sign(to_mask[other, own])
        if sign < 0:
            exact[other, 3] = marks.length("XYZ"[other]) - 1
            mirrored += "XYZ"[other]
    corners = np.array([*itertools.product(*((0, image.length(a) - 1) for a in "XYZ"), [1])])
    if len(set(along)) == 3 and np.abs((to_mask - exact) @ corners.T).max() < 0.5:
        data = np.flip(marks.data, tuple(marks.axes.index(a) for a in mirrored if a in marks.axes))
        names = str.maketrans("".join("XYZ"[other] for other in along), "XYZ")
        return replace(marks, data=data, axes=marks.axes.translate(names))
    if _has_no_place(marks.affine, image):
        return marks
    raise ValueError(
        "the voxels of the mask lie elsewhere in space than the image's: resample the mask onto "
        "the image, or save it as .npy to match the two by their indices"
    )


def _has_no_place(affine: np.ndarray, image: Picture) -> bool:
    """Whether it is what nibabel or ITK give an array of which they are told nothing more."""
    sizes = ((1.0, 1.0, 1.0), [image.steps.get(axis, 1.0) for axis in "XYZ"])
    return any(
        np.allclose(affine, np.diag([sign * x, sign * y, z, 1]))
        for x, y, z in sizes
        for sign in (1, -1)
    )
