"""MetaImage. SimpleITK says where the pixels lie.

The pixels themselves are read here, since ITK ignores those beyond what the header claims, and goes
on when they fail to decompress. It would also make the header anew, so a copy is written here too.
"""

import io
import math
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import geometry, itk, missing, payload
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._util.atomic import create

_TYPES = {
    "MET_UCHAR": "u1", "MET_CHAR": "i1", "MET_USHORT": "u2", "MET_SHORT": "i2",
    "MET_UINT": "u4", "MET_INT": "i4", "MET_ULONG_LONG": "u8", "MET_LONG_LONG": "i8",
    "MET_FLOAT": "f4", "MET_DOUBLE": "f8", "MET_ULONG": "u4", "MET_LONG": "i4",
}  # fmt: skip
# How the pixels are stored, which is said anew.
_STORAGE = {"BinaryData", "BinaryDataByteOrderMSB", "ElementByteOrderMSB", "CompressedData"}
_STORAGE |= {"CompressedDataSize", "HeaderSize", "ElementType", "ElementDataFile"}


def read(path: Path, limit: int) -> Iterator[Picture]:
    with path.open("rb") as file:
        fields = _fields(file)
        if fields["ElementDataFile"].upper() == "LOCAL":
            data = _pixels(file, fields, limit)
        else:
            name = fields["ElementDataFile"].encode("latin-1").decode(errors="surrogateescape")
            with payload.beside(path, name).open("rb") as detached:
                data = _pixels(detached, fields, limit)
    slope = float(fields.get("ElementToIntensityFunctionSlope", 1)) or 1.0
    yield replace(
        itk.picture_of(itk.read_header(path, "MetaImageIO"), data),
        scale=(slope, float(fields.get("ElementToIntensityFunctionOffset", 0))),
        header=fields,
        header_holds=("the rest of the MetaImage header",),
    )


def linked_files(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        lines = payload.header_lines(file)
        last = next(line for line in lines if line.lstrip().startswith(b"ElementDataFile"))
        name = os.fsdecode(last.partition(b"=")[2].strip())
        if name.upper() != "LOCAL":
            yield from payload.named_files(path, name, lines)


def _fields(file: io.BufferedReader) -> dict[str, str]:
    """The header, of which the last field is `ElementDataFile`. Latin-1 keeps any bytes."""
    fields: dict[str, str] = {}
    for line in filter(bytes.strip, payload.header_lines(file)):
        if not (found := re.fullmatch(rb"\s*([^=]+?)\s*=\s*(.*?)\s*", line[: 2**15])):
            break
        fields[found[1].decode("latin-1")] = found[2].decode("latin-1")
        if "ElementDataFile" in fields:
            return fields
    raise ValueError("its header is damaged or cut short")


def _layout(fields: dict[str, str]) -> tuple[list[int], np.dtype]:
    lengths = [int(word) for word in fields.get("DimSize", "").split()]
    channels = int(fields.get("ElementNumberOfChannels", 1))
    if str(len(lengths)) != fields.get("NDims") or not 2 <= len(lengths) <= 5:
        raise ValueError(f"{fields.get('NDims')} axes of the lengths {lengths} are not an image")
    kind = fields.get("ElementType", "").removesuffix("_ARRAY")
    if kind not in _TYPES or not _is_set(fields, "BinaryData", "True"):
        raise ValueError(f"its values are {kind or 'of no type'}, or text; save them as numbers")
    big = _is_set(fields, "BinaryDataByteOrderMSB", fields.get("ElementByteOrderMSB", "False"))
    return lengths[::-1] + [channels] * (channels != 1), np.dtype("<>"[big] + _TYPES[kind])


def _is_set(fields: dict[str, str], name: str, default: str = "False") -> bool:
    return fields.get(name, default).startswith(("T", "t", "1"))


def _pixels(file: Any, fields: dict[str, str], limit: int) -> np.ndarray:
    shape, dtype = _layout(fields)
    check_size(shape, dtype.itemsize, limit)
    size, skipped = math.prod(shape) * dtype.itemsize, int(fields.get("HeaderSize", 0))
    if skipped > 0:
        file.seek(skipped)
    if _is_set(fields, "CompressedData"):
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # zlib or gzip
        file = io.BytesIO(content := unpacker.decompress(file.read(), max(size, 0) + 4))
        if len(content) == size and not unpacker.eof:
            raise ValueError("it is cut short, before its checksum")
    elif skipped < 0:
        payload.seek_to_last(file, size)
    data = payload.read_array(file, shape, dtype)
    payload.check_end(file)
    return data


def write(path: Path, pictures: Sequence[Picture]) -> None:
    (picture,) = pictures
    old, data = (picture.header, picture.data) if picture.header else _new(picture)
    fields: dict[str, Any] = {name: old[name] for name in old if name not in _STORAGE}
    if fields.keys() & {"ElementMin", "ElementMax"}:
        fields["ElementMin"], fields["ElementMax"] = missing.extremes(picture)
    if picture.stored_as is not None:  # they are in the values now
        fields = {name: fields[name] for name in fields if "ToIntensityFunction" not in name}
    content: Any = np.ascontiguousarray(data, data.dtype.newbyteorder("<")).data.cast("B")
    compressed = _is_set(old, "CompressedData")
    content = zlib.compress(content, 1) if compressed else content
    fields |= {"BinaryData": True, "BinaryDataByteOrderMSB": False, "CompressedData": compressed}
    fields |= {"CompressedDataSize": len(content)} if compressed else {}
    fields["ElementType"] = next(name for name in _TYPES if _TYPES[name] == data.dtype.str[1:])
    fields["ElementDataFile"] = "LOCAL"
    with create(path) as file:
        file.write("".join(f"{name} = {fields[name]}\n" for name in fields).encode("latin-1"))
        file.write(content)


def _new(picture: Picture) -> tuple[dict[str, str], np.ndarray]:
    """Separate images go along the fourth axis, since the third is always depth."""
    grid, (columns, origin) = geometry.as_grid(picture), geometry.in_lps(picture)
    dims = 4 if len(grid) > 1 else len(origin)
    steps = np.eye(dims)
    steps[: len(origin), : len(origin)] = columns.T
    spacing = np.linalg.norm(steps, axis=1)
    numbers = {
        "NDims": dims,
        "TransformMatrix": steps / spacing[:, None],
        "Offset": np.pad(origin, (0, dims - len(origin))),
        "ElementSpacing": spacing,
        "DimSize": grid.shape[3::-1][:dims],
        "ElementNumberOfChannels": grid.shape[4],
    }
    fields = {name: " ".join(map(str, np.ravel(numbers[name]).tolist())) for name in numbers}
    return {"ObjectType": "Image", **fields, "CompressedData": "True"}, grid
