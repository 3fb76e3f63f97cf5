"""The metadata of OME-Zarr, in all its versions up to 0.6."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchpde._files import geometry
from torchpde._files.axes import from_names, letter_of, seconds, unit_lengths
from torchpde._files.picture import Picture

_TYPES = {"time": "T", "channel": "C"}


def metadata_of(group: Any) -> Mapping[str, Any]:
    return group.attrs.get("ome", group.attrs)


def multiscales_of(group: Any) -> list[dict[str, Any]]:
    """The group's images, each with a pyramid of levels."""
    return metadata_of(group).get("multiscales", [])


def picture_of(data: Any, multiscale: dict[str, Any], level: dict[str, Any]) -> Picture:
    """One level's pixels, with their axes, their size and their place."""
    entries = _axis_entries(multiscale, level)
    if len(entries) != data.ndim:
        raise ValueError(f"its metadata has {len(entries)} axes, and its array {data.ndim}")
    axes = _axes(entries)
    if axes is None:
        return Picture(data, "?" * data.ndim)
    scale, shift = np.ones(data.ndim), np.zeros(data.ndim)
    # From version 0.6 on, those of the whole pyramid lead to other systems than the image's own.
    for owner in [level] if "coordinateSystems" in multiscale else [level, multiscale]:
        for step in _flatten(owner.get("coordinateTransformations", [])):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    space = [axes.index(axis) for axis in "XYZ" if axis in axes]
    lengths, metric = unit_lengths([entries[index].get("unit") for index in space])
    steps, origin = scale[space] * lengths, shift[space] * lengths
    timing = None
    if (time := axes.find("T")) >= 0:
        unit = seconds(entries[time].get("unit"))
        timing = float(shift[time] * unit), float(scale[time] * unit)
    is_placed = origin.any() or (steps < 0).any()
    return Picture(
        data,
        axes,
        steps=dict(zip("XYZ", np.abs(steps).tolist(), strict=False)),
        metric=metric,
        affine=geometry.from_lps(np.diag(steps), origin) if is_placed else None,
        timing=timing,
    )


def _axis_entries(multiscale: dict[str, Any], level: dict[str, Any]) -> list[dict[str, Any]]:
    if systems := multiscale.get("coordinateSystems"):
        output = (level.get("coordinateTransformations") or [{}])[0].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        return next((each for each in systems if each.get("name") == name), systems[0])["axes"]
    # Early versions have bare names, or always these five.
    return [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]


def _axes(entries: list[dict[str, Any]]) -> str | None:
    """An axis's type counts before its name. Those in space are z, y and x, unless named so."""
    letters = [_TYPES.get(each.get("type", "")) or letter_of(each.get("name")) for each in entries]
    space = [index for index, entry in enumerate(entries) if entry.get("type") == "space"]
    if sorted(letters[index] for index in space) != [*"XYZ"[: len(space)]]:
        for index, letter in zip(space[::-1], "XYZ", strict=False):
            letters[index] = letter
    return from_names(letters)


def _flatten(transformations: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for transformation in transformations:
        if "transformations" in transformation:
            yield from _flatten(transformation["transformations"])
        else:
            yield transformation
