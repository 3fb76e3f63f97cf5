"""MetaImage. ITK parses the header, for the shape, the type and the place of the pixels.

The pixels themselves are read here, since ITK ignores those beyond what the header claims, and goes
on when they fail to decompress. It would also make the header anew, so a copy is written here too.
"""

import io
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import geometry, itk, missing, payload
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._util.atomic import create

_TYPES = {
    "u1": "UCHAR", "i1": "CHAR", "u2": "USHORT", "i2": "SHORT", "u4": "UINT", "i4": "INT",
    "u8": "ULONG_LONG", "i8": "LONG_LONG", "f4": "FLOAT", "f8": "DOUBLE",
}  # fmt: skip
# How the pixels are stored, which is said anew.
_STORAGE = {"BinaryData", "BinaryDataByteOrderMSB", "ElementByteOrderMSB", "CompressedData"}
_STORAGE |= {"CompressedDataSize", "HeaderSize", "ElementType", "ElementDataFile"}
_SCALING = ("ElementToIntensityFunctionSlope", "ElementToIntensityFunctionOffset")


def read(path: Path, limit: int) -> Iterator[Picture]:
    with path.open("rb") as file:
        lines = _header(file)
        reader = itk.read_header(b"\n".join([*lines, b""]), "MetaImageIO")
        shape, dtype = itk.layout_of(reader)
        check_size(shape, dtype.itemsize, limit)
        if _is_set(lines, "BinaryDataByteOrderMSB") or _is_set(lines, "ElementByteOrderMSB"):
            dtype = dtype.newbyteorder(">")
        data = payload.read_pixels(
            path, file, _data_files(file, lines, shape[0]), shape, partial(_values, lines, dtype)
        )
    slope, intercept = (float(_value(lines, name) or 0) for name in _SCALING)
    yield replace(
        itk.picture_of(reader, data),
        scale=(slope or 1.0, intercept),
        header=lines,
        header_holds=("the rest of the MetaImage header",),
    )


def linked_files(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        yield from payload.existing_files(path, _data_files(file, _header(file), 2**31) or ())


def _header(file: io.BufferedReader) -> list[bytes]:
    """Its lines. ITK would join a comment to the next line, so that gets a separator."""
    lines = []
    for line in filter(None, map(bytes.strip, payload.header_lines(file))):
        if not re.search(rb"[=:]", line):
            if not line.startswith((b"#", b"//", b"%", b";")):
                break
            line = b"# = " + (line.lstrip(b"#/%; ") or b"#")
        lines.append(line)
        if _name(line) == "ElementDataFile":
            return lines
    raise ValueError("its header is damaged or cut short")


def _name(line: bytes) -> str:
    return re.split(rb"[=:]", line, maxsplit=1)[0].strip().decode(errors="replace")


def _value(lines: list[bytes], name: str) -> bytes:
    """One of the fields that ITK's reader keeps to itself."""
    line = next((line for line in reversed(lines) if _name(line) == name), b"")
    return line.removeprefix(name.encode()).lstrip(b"=: \t")


def _is_set(lines: list[bytes], name: str) -> bool:
    return _value(lines, name).startswith((b"T", b"t", b"1"))


def _data_files(file: io.BufferedReader, lines: list[bytes], count: int) -> Iterator[str] | None:
    name = _value(lines, "ElementDataFile")
    return None if name.upper() == b"LOCAL" else payload.file_names(name, file, count)


def _values(lines: list[bytes], dtype: np.dtype, file: Any, count: int) -> np.ndarray:
    size, skipped = count * dtype.itemsize, int(_value(lines, "HeaderSize") or 0)
    if skipped > 0:
        file.seek(skipped)
    if _value(lines, "BinaryData") and not _is_set(lines, "BinaryData"):
        return payload.read_text(file, count, dtype)
    if _is_set(lines, "CompressedData"):
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # zlib or gzip
        file = io.BytesIO(content := unpacker.decompress(file.read(), size + 4))
        if len(content) == size and not unpacker.eof:
            raise ValueError("it is cut short, before its checksum")
    elif skipped < 0:
        payload.seek_to_last(file, size)
    data = payload.read_array(file, [count], dtype)
    payload.check_end(file)
    return data


def write(path: Path, pictures: Sequence[Picture]) -> None:
    (picture,) = pictures
    old, data = (picture.header, picture.data) if picture.header else _new_header(picture)
    fields: dict[str, Any] = {}
    if _value(old, "ElementMin") or _value(old, "ElementMax"):
        fields["ElementMin"], fields["ElementMax"] = missing.extremes(picture)
    stale = {*_STORAGE, *fields}
    if picture.stored_as is not None:  # the scaling is in the values now
        stale.update(_SCALING)
    content: Any = np.ascontiguousarray(data, data.dtype.newbyteorder("<")).data.cast("B")
    compressed = _is_set(old, "CompressedData")
    fields |= {"BinaryData": True, "BinaryDataByteOrderMSB": False, "CompressedData": compressed}
    if compressed:
        content = zlib.compress(content, 1)
        fields["CompressedDataSize"] = len(content)
    fields |= {"ElementType": f"MET_{_TYPES[data.dtype.str[1:]]}", "ElementDataFile": "LOCAL"}
    lines = [line for line in old if _name(line) not in stale] + _lines(fields)
    with create(path) as file:
        file.writelines([*(line + b"\n" for line in lines), content])


def _lines(fields: dict[str, Any]) -> list[bytes]:
    texts = (" ".join(map(str, np.ravel(value).tolist())) for value in fields.values())
    return [f"{name} = {text}".encode() for name, text in zip(fields, texts, strict=True)]


def _new_header(picture: Picture) -> tuple[list[bytes], np.ndarray]:
    """Separate images go along the fourth axis, since the third is always depth."""
    grid = geometry.as_grid(picture)
    columns, origin = geometry.in_four_axes(picture) if len(grid) > 1 else geometry.in_lps(picture)
    spacing = np.linalg.norm(columns, axis=0)
    fields = {
        "ObjectType": "Image",
        "NDims": len(origin),
        "TransformMatrix": (columns / spacing).T,
        "Offset": origin,
        "ElementSpacing": spacing,
        "DimSize": grid.shape[3::-1][: len(origin)],
        "ElementNumberOfChannels": grid.shape[4],
        "CompressedData": True,
    }
    if len(grid) > 1 and geometry.timing_of(picture) is None:
        fields["Kinds"] = "domain domain domain list"
    return _lines(fields), grid
