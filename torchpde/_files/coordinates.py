"""What the coordinates of an array say of its axes and its voxel size, as in netCDF and NeXus."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchpde._files.axes import from_names, letter_of, millimetres
from torchpde._files.picture import Picture

_DEGREES = {"degrees_east": "X", "degrees_north": "Y"}


class Coordinate(NamedTuple):
    """One axis of an array. `values` is the array of positions along it, if there is one."""

    name: str | None
    values: Any = None
    attributes: Mapping[str, Any] = {}

    @property
    def unit(self) -> str:
        return str(self.attributes.get("units", ""))


def axes_of(coordinates: Sequence[Coordinate], shape: Sequence[int]) -> str | None:
    """The letters of the axes, if the coordinates say which ones are the image's."""
    if len(coordinates) != len(shape) or len(shape) < 2:
        return None
    letters = [_letter(coordinate) for coordinate in coordinates]
    if not {"X", "Y"} & {*letters}:
        for index, letter in zip(_space(coordinates, letters)[::-1], "XYZ", strict=False):
            letters[index] = letter
    axes = from_names(letters)
    return "YXS" if axes == "YXI" and shape[2] in (3, 4) and coordinates[2].name else axes


def with_steps(picture: Picture, coordinates: Sequence[Coordinate]) -> Picture:
    """With the voxel size. Slices that are no even stack in space become separate images."""
    steps, units = {}, {}
    for axis, length, coordinate in zip(
        picture.axes, picture.data.shape, coordinates, strict=False
    ):
        if axis in "ZYX" and (step := _step(coordinate.values, length)):
            size = millimetres(coordinate.unit)
            steps[axis] = step * (size or 1)
            units[axis] = "mm" if size else coordinate.unit.partition("_")[0]
    cause = None
    if math.isnan(steps.get("Z", 0)):
        cause = "are uneven"
    elif units.get("Z") and units.get("X") and units["Z"] != units["X"]:
        cause = f"are in {units['Z']}, and the others in {units['X']}"
    if cause:
        name = coordinates[picture.axes.index("Z")].name
        note = f"the steps along {name} {cause}, so the slices are denoised one by one"
        picture = replace(picture, axes=picture.axes.replace("Z", "I"), notes=(note,))
    steps = {axis: steps[axis] for axis in steps if axis in picture.axes and steps[axis] > 0}
    return replace(picture, steps=steps, metric={units[axis] for axis in steps} == {"mm"})


def _letter(coordinate: Coordinate) -> str:
    """CF's vertical axis is not taken for depth, as it is mostly one of pressure or of levels."""
    if " since " in coordinate.unit:
        return "T"
    declared = (letter_of(coordinate.attributes.get(key)) for key in ("axis", "standard_name"))
    by_name = _DEGREES.get(coordinate.unit) or letter_of(coordinate.name)
    return next((letter for letter in declared if letter in "XYT"), by_name)


def _space(coordinates: Sequence[Coordinate], letters: list[str]) -> list[int]:
    """The axes of an image whose names do not say so: lengths, or else the two that are left."""
    left = [index for index, letter in enumerate(letters) if letter == "I"]
    lengths = [index for index in left if millimetres(coordinates[index].unit)]
    if len(lengths) in (2, 3):
        return lengths
    unnamed = [index for index in left if not coordinates[index].name]
    return next((pair for pair in (left, unnamed) if len(pair) == 2), [])


def _step(values: Any, length: int) -> float | None:
    """The distance between the positions or the edges of the pixels. It is NaN if uneven."""
    if length < 2 or getattr(values, "shape", None) not in ((length,), (length + 1,)):
        return None
    if values.dtype.kind not in "iuf":
        return None
    steps = np.diff(np.asarray(values[...], float))
    mean = abs(float(steps.mean()))
    return mean if np.ptp(steps) <= 0.2 * mean else math.nan
