"""What the formats of chunked arrays share: Zarr and HDF5 say the same by like attributes."""

from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import cf, missing, previews
from torchpde._files.alpha import with_guessed_alpha
from torchpde._files.axes import from_shape, has_alpha, millimetres
from torchpde._files.coordinates import Coordinate, axes_of, with_steps
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture

_STREAMED = 1000  # an array is never held whole, so it may be this many times the size limit


def check_sizes(array: Any, chunks: Sequence[int], limit: int) -> None:
    """Refuse an array whose chunks are above the limit, or which has far too many."""
    check_size(chunks, array.dtype.itemsize, limit)
    check_size(array.shape, array.dtype.itemsize, limit * _STREAMED)


def measurements(
    names: Sequence[str], attributes: Mapping[str, Mapping[str, Any]], labels: Container[str] = ()
) -> list[str]:
    """Those of a file's arrays that are no coordinates, labels or previews; or else all."""
    auxiliary = {name for each in attributes.values() for name in cf.auxiliary_names(each)}
    return [
        name
        for name in names
        if name.rpartition("/")[2] not in auxiliary
        and name not in labels
        and not cf.holds_flags(attributes[name])
        and not previews.has_preview_name(name)
    ] or list(names)


def only_one(names: Sequence[str], path: Path) -> str:
    """The array to denoise, where the user has named none."""
    if not names:
        raise ValueError("it holds no image")
    if len(names) > 1:
        listed = ", ".join([*names[:5], "..."] if len(names) > 5 else names)
        raise ValueError(
            f"it holds {len(names)} arrays ({listed}); name one, such as {path / names[0]}"
        )
    return names[0]


def picture_of(
    data: Any, coordinates: Sequence[Coordinate], attributes: Mapping[str, Any]
) -> Picture:
    """An array with its axes, and the voxel size of its attributes or else of its coordinates."""
    spacing, unit = attributes.get("spacing", ()), millimetres(attributes.get("unit"))
    if "element_size_um" in attributes:  # of Fiji and ilastik; it is always Z, Y and X
        spacing, unit = attributes["element_size_um"], 1e-3
    spacing = np.ravel(spacing) if np.asarray(spacing).dtype.kind in "iuf" else ()
    axes = axes_of(coordinates, data.shape) or (
        "ZYX" if len(spacing) == data.ndim == 3 else from_shape(data.shape)
    )
    spatial = "ZYX" if "element_size_um" in attributes else [a for a in axes if a in "ZYX"]
    steps = zip(spatial, spacing, strict=True) if len(spacing) == len(spatial) else ()
    picture = Picture(
        data,
        axes,
        alpha=has_alpha(axes, data.shape),
        steps={axis: float(step) * (unit or 1) for axis, step in steps if axis in axes},
        metric=unit is not None,
    )
    picture = picture if picture.steps else with_steps(picture, coordinates)
    says_alpha = any(str(coordinate.name).lower() == "rgba" for coordinate in coordinates)
    return picture if says_alpha else with_guessed_alpha(picture)


def names_for(picture: Picture) -> list[str | None]:
    return [None if axis in "I?" else axis.lower() for axis in picture.axes]


def attributes_for(picture: Picture) -> dict[str, Any]:
    """The voxel size and the mark of missing pixels, for a new array."""
    steps = picture.steps_along("".join(axis for axis in picture.axes if axis in "ZYX"))
    attributes: dict[str, Any] = {"spacing": list(steps)} if steps else {}
    nodata = missing.marker(picture)
    if nodata is not None and np.isfinite(nodata):
        attributes["missing_value"] = nodata
    return attributes | ({"unit": "mm"} if steps and picture.metric else {})
