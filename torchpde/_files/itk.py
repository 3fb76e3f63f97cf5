"""ITK's kind of image, as SimpleITK holds it in memory and MetaImage in a file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchpde._files.alpha import with_guessed_alpha
from torchpde._files.axes import millimetres
from torchpde._files.axis_kinds import from_kinds
from torchpde._files.geometry import from_lps
from torchpde._files.picture import Picture


def place_pixels(
    data: np.ndarray, columns: np.ndarray, origin: np.ndarray, metadata: Mapping[str, str]
) -> Picture:
    """`columns` has the step along each axis, from the fastest one to the slowest."""
    dims = len(origin)
    kinds = _kinds(metadata, dims)
    axes = from_kinds(kinds if data.ndim == dims else ["vector", *kinds], data)
    letters, spacing = axes[:dims][::-1], np.linalg.norm(columns, axis=0)
    space, time = [letters.index(axis) for axis in "XYZ" if axis in letters], letters.find("T")
    unit = millimetres(metadata.get("ITK_VoxelUnits") or metadata.get("DistanceUnits")) or 1.0
    picture = Picture(
        data,
        axes,
        steps={letters[index]: float(spacing[index]) * unit for index in space},
        metric=True,
        affine=from_lps(columns[np.ix_(space, space)] * unit, origin[space] * unit),
        timing=None if time < 0 else (float(origin[time]), float(columns[time, time])),
    )
    return with_guessed_alpha(picture)


def _kinds(metadata: Mapping[str, str], dims: int) -> Sequence[str]:
    """A sequence of tracked frames has `Kinds`, or at least fields for each frame."""
    if len(given := metadata.get("Kinds", "").split()) >= dims:
        return given[-dims:]
    is_sequence = dims > 2 and any(key.startswith("Seq_Frame") for key in metadata)
    return ["domain"] * (dims - 1) + ["list" if is_sequence else "domain"]


def picture_of(image: Any) -> Picture:
    """The pixels of a SimpleITK image, in their place."""
    import SimpleITK

    if "label" in image.GetPixelIDTypeAsString():
        raise ValueError("a label map holds labels, not intensities")
    origin = np.array(image.GetOrigin())
    columns = np.reshape(image.GetDirection(), (len(origin), -1)) * image.GetSpacing()
    return place_pixels(SimpleITK.GetArrayFromImage(image), columns, origin, _metadata(image))


def image_like(image: Any, data: np.ndarray) -> Any:
    """A SimpleITK image of other pixels, in the same place and with the same metadata."""
    import SimpleITK

    result = SimpleITK.GetImageFromArray(data, isVector=data.ndim > image.GetDimension())
    result.CopyInformation(image)
    for key, text in _metadata(image).items():
        # SimpleITK hands out the bytes that are not UTF-8 as surrogates, and cannot take them back.
        result.SetMetaData(key, text.encode(errors="surrogateescape").decode(errors="replace"))
    return result


def _metadata(image: Any) -> dict[str, str]:
    return {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
