"""Reading a file of any format."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpde._files.causes import cause_of
from torchpde._files.formats import FORMATS, Format, by_content, by_name, file_of, why_unsupported
from torchpde._files.limit import SIZE_LIMIT, check_size
from torchpde._files.picture import Picture


def read(path: str | os.PathLike[str], size_limit: int = SIZE_LIMIT) -> Picture:
    """Read a file that holds one image, stack or volume."""
    first, *others = read_all([Path(path)], size_limit)
    if others:
        raise ValueError(f"{path}: it holds {len(others) + 1} unlike images; save them apart")
    return first


def read_all(
    paths: Sequence[Path], size_limit: int = SIZE_LIMIT, *, lazy: bool = False
) -> list[Picture]:
    """Read all the pictures of one file, or the one picture of the files of a DICOM series.

    With `lazy`, the pixels of a chunked format stay on disk, behind a Dask array.
    """
    format = format_of(paths[0])
    try:
        if len(paths) > 1:
            pictures = [format.module.read_series(paths, size_limit)]
        else:
            pictures = list(format.module.read(paths[0], size_limit))
        if not pictures:
            raise ValueError("it holds no image")
        if format.chunked and not lazy:
            pictures = [_load_pixels(picture, size_limit) for picture in pictures]
        return [_as_native_numbers(replace(picture, format=format.name)) for picture in pictures]
    except ImportError:
        raise
    except Exception as error:  # decoders raise all kinds of things at a damaged file
        cause = cause_of(error)
        raise ValueError(f"{paths[0]}: cannot be read as {format.name}: {cause}") from error


def format_of(path: Path) -> Format:
    """The format to read a file in."""
    path = file_of(path)
    named = by_name(path) if path.is_file() and not why_unsupported(path) else None
    if format := by_content(path) or named:
        return format
    names = ", ".join(sorted(format.name for format in FORMATS))
    cause = why_unsupported(path) or f"not an image in one of the formats {names}"
    raise ValueError(f"{path}: {cause}")


def _load_pixels(picture: Picture, size_limit: int) -> Picture:
    check_size(picture.data.shape, picture.data.itemsize, size_limit)
    return replace(picture, data=picture.data.compute(scheduler="threads"))


def _as_native_numbers(picture: Picture) -> Picture:
    data = picture.data
    if data.dtype.kind not in "biuf" or data.dtype.itemsize > 8:
        raise ValueError(f"its values are {data.dtype}; only real numbers can be denoised")
    if data.ndim < 2 or not data.size:
        raise ValueError(f"an array of shape {data.shape} is not an image")
    if data.dtype.kind == "b":
        return replace(picture, data=data.astype(np.uint8) * np.uint8(255))
    if not data.dtype.isnative:
        return replace(picture, data=data.astype(data.dtype.newbyteorder("=")))
    return picture
