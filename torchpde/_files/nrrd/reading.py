"""Reading NRRD, with its pixels behind the header or in other files."""

import bz2
import gzip
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import payload
from torchpde._files.limit import check_size
from torchpde._files.nrrd.geometry import picture_of
from torchpde._files.nrrd.header import REQUIRED, nrrd, read_header
from torchpde._files.picture import Picture

_UNPACK: dict[str, Any] = {"gz": gzip.open, "gzip": gzip.open, "bz2": bz2.open, "bzip2": bz2.open}
_TEXT = ("ascii", "text", "txt")
# How 3D Slicer and MITK mark a segmentation.
_SEGMENTATION = re.compile(rb"Segment(0|ation)_|(modality:=)?org.mitk.(image.)?multilabel")


def read(path: Path, limit: int) -> Iterator[Picture]:
    with path.open("rb") as file:
        header = read_header(file)
        shape, dtype = _layout(header.fields)
        check_size(shape, dtype.itemsize, limit)
        names = None if header.data_file is None else payload.file_names(header.data_file, file, 1)
        data = payload.read_pixels(path, file, names, shape, partial(_values, header.fields, dtype))
    yield replace(
        picture_of(data, header.fields),
        is_mask=any(map(_SEGMENTATION.match, header.lines)),
        header=(header, dtype),
        header_holds=("the rest of the NRRD header",),
    )


def linked_files(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        if name := read_header(file).data_file:
            yield from payload.existing_files(path, payload.file_names(name, file, 1))


def _layout(fields: dict[str, Any]) -> tuple[list[int], np.dtype]:
    if lacking := [name for name in REQUIRED if name not in fields]:
        raise ValueError(f"its header lacks the field {lacking[0]}")
    shape, encoding = fields["sizes"].tolist()[::-1], fields["encoding"]
    if len(shape) != fields["dimension"] or encoding not in ("raw", *_TEXT, *_UNPACK):
        raise ValueError(f"it has {fields['dimension']} axes of {shape[::-1]} in {encoding} coding")
    # pynrrd tells a type only by reading a value of it.
    one = {"dimension": 1, "sizes": np.ones(1, int), "encoding": "raw", "type": fields["type"]}
    endian = {"endian": "little" if encoding in _TEXT else fields.get("endian", "little")}
    try:
        dtype = nrrd.read_data(one | endian, io.BytesIO(bytes(8))).dtype
    except (KeyError, ValueError):
        raise ValueError(f"its type, {fields['type']}, is none of NRRD's numbers") from None
    if dtype.itemsize > 1 and encoding not in _TEXT and "endian" not in fields:
        raise ValueError("its header lacks the field endian")
    return shape, dtype


def _values(fields: dict[str, Any], dtype: np.dtype, file: Any, count: int) -> np.ndarray:
    """Not `nrrd.read_data`, which decompresses without a limit, and tests no checksum."""
    for _ in range(fields.get("line skip", 0)):
        if not file.readline():
            break
    if fields["encoding"] in _UNPACK:
        file = _UNPACK[fields["encoding"]](file)
    if (skip := fields.get("byte skip", 0)) >= 0:
        file.seek(skip, io.SEEK_CUR)
    else:
        payload.seek_to_last(file, count * dtype.itemsize)
    if fields["encoding"] in _TEXT:
        return payload.read_text(file, count, dtype)
    data = payload.read_array(file, [count], dtype)
    payload.check_end(file)
    return data
