"""Where the frames of DICOM files lie in space and time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchpde._files.dicom import order
from torchpde._files.dicom.series import Frame
from torchpde._files.geometry import from_lps

_AXIAL = np.array([1.0, 0, 0, 0, 1, 0])
# The frames of a file with one of these are moments or views, and not slices.
_NOT_SLICES = ("FrameTime", "FrameTimeVector", "AngularViewVector", "DetectorVector")


class Geometry(NamedTuple):
    """The fields of a `Picture` that say where it lies."""

    steps: dict[str, float]
    affine: np.ndarray | None = None
    irregular: str | None = None


def arrange(frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray | None]:
    """The frames' indices as a (time, depth) table, and the step from slice to slice in space.

    If the frames are not an even stack, the table has one column and there is no step.
    """
    apart = np.array(order.by_number(frames))[:, None], None
    places: list[Any] = [_position(frame) for frame in frames]
    directions = [_direction(frame) for frame in frames]
    if any(place is None for place in places) or np.ptp(directions, 0).max() > 0.02:
        return apart
    heights = np.array(places) @ _normal(frames[0])
    rising = np.argsort(heights)
    slices = np.split(rising, np.flatnonzero(np.diff(heights[rising]) > 1e-3) + 1)
    if len(set(map(len, slices))) > 1:
        return apart
    table = order.into_volumes(frames, np.array(slices))
    if len(slices) == 1:
        return table, None
    steps = np.diff([places[same[0]] for same in slices], axis=0)
    step = steps.mean(axis=0)
    if np.abs(steps - step).max() > 0.1 * np.linalg.norm(step):
        return apart
    return table, step


def locate(frames: Sequence[Frame], table: np.ndarray, step: np.ndarray | None) -> Geometry:
    """The grid of the first slice and the step to the next, if all the frames lie on it."""
    first = frames[table[0, 0]]
    steps, origin = _pixel_size(first), _position(first)
    if not steps or origin is None:
        return Geometry(steps)
    if step is None:
        step = _normal(first) * (first.number_at("SliceThickness") or 1)
    steps["Z"], corners = float(np.linalg.norm(step)), _corners(first)
    for (_, depth), index in np.ndenumerate(table):
        error = np.abs(_corners(frames[index]) - corners - depth * step).max()
        if not error <= 0.1 * max(steps.values()):
            cause = "its slices are unevenly spaced, or differ in direction or pixel size"
            return Geometry(steps, irregular=cause)
    if not _is_placed(first):
        return Geometry(steps)
    across, down = _direction(first).reshape(2, 3)
    columns = np.column_stack([across * steps["X"], down * steps["Y"], step])
    return Geometry(steps, from_lps(columns, origin))


def _is_placed(frame: Frame) -> bool:
    return all(
        frame.get(keyword) is not None
        for keyword in ("ImagePositionPatient", "ImageOrientationPatient")
    )


def _direction(frame: Frame) -> np.ndarray:
    """The directions of a row and of a column."""
    direction = frame.get("ImageOrientationPatient")
    return _AXIAL if direction is None else direction


def _normal(frame: Frame) -> np.ndarray:
    return np.cross(*_direction(frame).reshape(2, 3))


def _position(frame: Frame) -> np.ndarray | None:
    """The centre of the first pixel. It is relative if only the gaps between slices are known."""
    origin: Any = frame.get("ImagePositionPatient") if _is_placed(frame) else None
    height = _height(frame)
    if height is None:
        return origin
    return (0 if origin is None else origin) + height * _normal(frame)


def _height(frame: Frame) -> float | None:
    """The distance from a file's first frame, where the file gives a position for that alone."""
    dataset = frame.dataset
    if "NumberOfFrames" not in dataset or frame.has_own("PlanePositionSequence"):
        return None
    offsets = frame.get("GridFrameOffsetVector")  # of a dose: PS3.3 C.8.8.3.2
    if offsets is not None:
        return offsets[frame.number] - offsets[0]
    gap = frame.number_at("SpacingBetweenSlices")  # which has a sign in SPECT: PS3.3 C.8.4.15
    if (slices := frame.get("SliceVector")) is not None:
        gap = gap or frame.number_at("SliceThickness")
        return (slices[frame.number] - slices[0]) * gap if gap else None
    is_stack = int(dataset.NumberOfFrames or 1) > 1 and not any(k in dataset for k in _NOT_SLICES)
    return frame.number * gap if gap and is_stack else None


def _pixel_size(frame: Frame) -> dict[str, float]:
    spacing = frame.get("PixelSpacing")
    if spacing is None or not (spacing > 0).all():
        return {}
    return {"Y": float(spacing[0]), "X": float(spacing[-1])}


def _corners(frame: Frame) -> np.ndarray:
    """Three corners of a frame, which fix its place. They are NaN if it has none."""
    origin, size = _position(frame), _pixel_size(frame)
    if origin is None or not size:
        return np.full((3, 3), np.nan)
    across, down = _direction(frame).reshape(2, 3)
    width, height = size["X"] * frame.dataset.Columns, size["Y"] * frame.dataset.Rows
    return origin + np.array([np.zeros(3), across * width, down * height])
