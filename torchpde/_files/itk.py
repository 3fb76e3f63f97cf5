"""Between pictures and SimpleITK's images."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from tqdm import tqdm

from torchpde._files.alpha import with_guessed_alpha
from torchpde._files.axes import millimetres
from torchpde._files.axis_kinds import from_kinds
from torchpde._files.geometry import from_lps
from torchpde._files.picture import Picture
from torchpde._util.extras import require

sitk = require("SimpleITK", "itk")


def read_header(header: bytes, image_io: str) -> Any:
    """A reader that has parsed a header. It gets a copy, since it cannot open every name."""
    reader = sitk.ImageFileReader()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as complaints:
        (copy := Path(folder, "header")).write_bytes(header)
        reader.SetFileName(str(copy))
        reader.SetImageIO(image_io)
        try:
            with _standard_error_to(complaints):
                reader.ReadImageInformation()
        except RuntimeError as error:
            complaints.seek(0)
            # The error itself tells little but the place in ITK's source code.
            cause = complaints.readline().decode(errors="replace").strip()
            cause = cause or re.split(r"ERROR: (?:\w+\(\w+\): )?", str(error))[-1]
            raise ValueError(f"its header is damaged: {cause}") from error
    return reader


@contextmanager
def _standard_error_to(file: IO[bytes]) -> Iterator[None]:
    """ITK prints its causes there. Our own messages wait meanwhile, as they take tqdm's lock."""
    with tqdm.get_lock():
        saved = os.dup(2)
        try:
            os.dup2(file.fileno(), 2)
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def layout_of(reader: Any) -> tuple[list[int], np.dtype]:
    """The shape and the type of the array that a reader would give."""
    shape = list(reader.GetSize()[::-1])
    if not 2 <= len(shape) <= 5:
        raise ValueError(f"an array of shape {tuple(shape)} is not an image")
    if reader.GetNumberOfComponents() > 1:
        shape.append(reader.GetNumberOfComponents())
    return shape, sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype


def pixels_of(image: Any) -> np.ndarray:
    if "label" in image.GetPixelIDTypeAsString():
        raise ValueError("a label map holds labels, not intensities")
    return sitk.GetArrayFromImage(image)


def picture_of(image: Any, data: np.ndarray) -> Picture:
    """The pixels, in the place that an image or a reader gives."""
    dims = image.GetDimension()
    axes = from_kinds(_kinds(image) if data.ndim == dims else ["vector", *_kinds(image)], data)
    letters, spacing, origin = axes[:dims][::-1], image.GetSpacing(), np.array(image.GetOrigin())
    space, time = [letters.index(axis) for axis in "XYZ" if axis in letters], letters.find("T")
    unit = millimetres(_metadata(image, "ITK_VoxelUnits")) or 1.0
    columns = np.reshape(image.GetDirection(), (dims, dims)) * spacing
    picture = Picture(
        data,
        axes,
        steps={letters[index]: abs(spacing[index]) * unit for index in space},
        metric=True,
        affine=from_lps(columns[np.ix_(space, space)] * unit, origin[space] * unit),
        timing=None if time < 0 else (float(origin[time]), float(columns[time, time])),
    )
    return with_guessed_alpha(picture)


def _kinds(image: Any) -> list[str]:
    """A sequence of tracked frames has `Kinds`, or at least fields for each frame."""
    dims, given = image.GetDimension(), _metadata(image, "Kinds").split()
    if len(given) >= dims:
        return given[-dims:]
    is_sequence = dims > 2 and any(key.startswith("Seq_Frame") for key in image.GetMetaDataKeys())
    return ["domain"] * (dims - 1) + ["list" if is_sequence else "domain"]


def _metadata(image: Any, key: str) -> str:
    return image.GetMetaData(key) if image.HasMetaDataKey(key) else ""


def like(image: Any, data: np.ndarray) -> Any:
    """An image of other pixels, in the same place and with the same metadata."""
    result = sitk.GetImageFromArray(data, isVector=data.ndim > image.GetDimension())
    result.CopyInformation(image)
    for key in image.GetMetaDataKeys():
        # SimpleITK hands out the bytes that are not UTF-8 as surrogates, and cannot take them back.
        text = image.GetMetaData(key).encode(errors="surrogateescape")
        result.SetMetaData(key, text.decode(errors="replace"))
    return result
