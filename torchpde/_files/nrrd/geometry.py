"""What the axes of a NRRD file are, and where its pixels lie."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchpde._files.alpha import with_guessed_alpha
from torchpde._files.axes import from_shape, has_alpha, seconds, unit_lengths
from torchpde._files.axis_kinds import UNKNOWN, from_kinds, plain_word
from torchpde._files.geometry import from_lps
from torchpde._files.picture import Picture

# Any other space counts as LPS, as it does in ITK.
_TO_LPS = {"ras": (-1, -1, 1), "righta": (-1, -1, 1), "las": (1, -1, 1), "lefta": (1, -1, 1)}


def picture_of(data: np.ndarray, fields: dict[str, Any]) -> Picture:
    for name in ("kinds", "spacings", "space directions"):
        if name in fields and len(fields[name]) != data.ndim:
            raise ValueError(f"it has {data.ndim} axes, and {len(fields[name])} {name}")
    axes = _axes(fields, data)
    picture = _with_spacings(Picture(data, axes, alpha=has_alpha(axes, data.shape)), fields)
    if not any(plain_word(kind).startswith(("rgba", "4color")) for kind in fields.get("kinds", ())):
        picture = with_guessed_alpha(picture)
    if "space directions" in fields and "X" in axes:
        return _with_directions(picture, fields)
    return picture


def _axes(fields: dict[str, Any], data: np.ndarray) -> str:
    kinds = [plain_word(kind) for kind in fields.get("kinds", [""] * data.ndim)]
    in_doubt: tuple[str, ...]
    if "space directions" in fields:
        has_step = [np.isfinite(vector).all() for vector in _directions(fields)]
        in_doubt = (*UNKNOWN, "domain", "space")
    elif "spacings" in fields:
        has_step, in_doubt = np.isfinite(fields["spacings"]).tolist(), UNKNOWN
    elif {*kinds} <= {*UNKNOWN}:
        return "ZYX" if (axes := from_shape(data.shape)) == "???" else axes
    else:
        return from_kinds(kinds, data)
    pairs = zip(kinds, has_step, strict=True)
    return from_kinds(["list" if k in in_doubt and not step else k for k, step in pairs], data)


def _directions(fields: dict[str, Any]) -> list[np.ndarray]:
    """A step along each axis. It is NaN for those that are not in space."""
    return [np.array(vector, float, ndmin=1) for vector in fields["space directions"]]


def _with_spacings(picture: Picture, fields: dict[str, Any]) -> Picture:
    axes = picture.axes[::-1]
    sizes = dict(zip(axes, map(float, fields.get("spacings", ())), strict=False))
    units = dict(zip(axes, fields.get("units", ()), strict=False))
    space = [axis for axis in "XYZ" if np.isfinite(sizes.get(axis, np.nan))]
    lengths, metric = unit_lengths([units.get(axis) for axis in space])
    steps = {axis: abs(sizes[axis]) * length for axis, length in zip(space, lengths, strict=True)}
    timing = (0.0, sizes["T"] * seconds(units.get("T"))) if "T" in sizes else None
    return replace(picture, steps=steps, metric=metric, timing=timing)


def _with_directions(picture: Picture, fields: dict[str, Any]) -> Picture:
    vectors = dict(zip(picture.axes[::-1], _directions(fields), strict=True))
    world = list(range(len(vectors["X"])))
    origin = np.nan_to_num(fields.get("space origin", np.zeros(len(world))))
    space = plain_word(fields.get("space", ""))
    units = fields.get("space units", ["mm" if space else ""] * len(world))
    if len(origin) != len(world) or len(units) < min(len(world), 3):
        raise ValueError(f"its space origin or units do not fit a space of {len(world)} axes")
    if "T" in vectors and np.isfinite(vectors["T"]).all():
        time = world.pop(int(np.abs(vectors["T"]).argmax()))
        unit = seconds(units[time] if time < len(units) else None)
        timing = float(origin[time] * unit), float(vectors["T"][time] * unit)
        picture = replace(picture, timing=timing)
    world = world[:3]
    lengths, metric = unit_lengths([units[index] for index in world])
    flips = next((_TO_LPS[name] for name in _TO_LPS if space.startswith(name)), (1, 1, 1))
    scale = np.multiply(lengths, flips[: len(world)])
    columns = np.column_stack([vectors[axis][world] * scale for axis in "XYZ" if axis in vectors])
    steps = dict(zip("XYZ", np.linalg.norm(columns, axis=0).tolist(), strict=False))
    affine = from_lps(columns, origin[world] * scale)
    return replace(picture, steps=steps, metric=metric, affine=affine)
