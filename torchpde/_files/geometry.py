"""Where the voxels of a picture lie, for the formats that say so."""

import math

import numpy as np

from torchpde._files.picture import Picture

#: DICOM's and ITK's axes point left and back, where RAS points right and forward. It is its own
#: inverse.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def from_lps(columns: np.ndarray, origin: np.ndarray) -> np.ndarray | None:
    """The affine for a step along each of two or three axes, and the first voxel's position.

    It is None if the steps span no volume.
    """
    affine = np.eye(4)
    affine[: len(columns), : columns.shape[1]], affine[: len(origin), 3] = columns, origin
    if not np.isfinite(affine).all():
        return None
    if columns.shape[1] == 2 and affine[2, :2].any():  # a coronal slice, say
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    return LPS_TO_RAS @ affine if np.linalg.det(affine) else None


def in_lps(picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `from_lps`. A single slice needs three axes, unless it lies in z = 0."""
    if picture.affine is None:
        affine = np.diag([*steps_or_ones(picture), 1.0])
    else:
        affine = LPS_TO_RAS @ picture.affine + 0.0  # without negative zeros
    dims = 3 if "Z" in picture.axes or affine[2, [0, 1, 3]].any() else 2
    return affine[:dims, :dims], affine[:dims, 3]


def in_four_axes(picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """As `in_lps`, with three axes of space and the fourth of `as_grid`'s separate images."""
    columns, origin = np.eye(4), np.zeros(4)
    in_space, position = in_lps(picture)
    columns[: len(position), : len(position)], origin[: len(position)] = in_space, position
    origin[3], columns[3, 3] = timing_of(picture) or (0, 1)
    return columns, origin


def timing_of(picture: Picture) -> tuple[float, float] | None:
    """The first time point and the step, if the separate images are time points and no more."""
    one_image = math.prod(map(picture.length, "ZYX" + ("S" if "S" in picture.axes else "C")))
    if not 1 < picture.length("T") == picture.data.size // one_image:
        return None
    start, step = picture.timing or (0.0, 1.0)
    return (start, step) if step and math.isfinite(start + step) else (0.0, 1.0)


def steps_or_ones(picture: Picture) -> list[float]:
    """The size of a voxel along X, Y and Z, with 1 where it is unknown."""
    return [(picture.steps_along(axis) or (1.0,))[0] for axis in "XYZ"]


def shear(affine: np.ndarray) -> float:
    """By how many degrees the axes are off right angles. Rounded directions give up to 0.01."""
    axes = affine[:3, :3] / np.maximum(np.linalg.norm(affine[:3, :3], axis=0), 1e-300)
    degrees = float(np.degrees(np.arcsin(np.abs(np.triu(axes.T @ axes, 1)).max().clip(max=1))))
    return degrees if degrees > 0.01 else 0.0


def as_grid(picture: Picture) -> np.ndarray:
    """The pixels as (N, Z, Y, X, C), where N counts whatever is neither space nor channel."""
    inner = "ZYX" + ("S" if "S" in picture.axes else "C")
    return picture.transposed(inner).data.reshape(-1, *map(picture.length, inner))
