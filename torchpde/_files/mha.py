"""MetaImage: lines of `name = value`, and then the pixels.

ITK cannot do this job. It joins a comment to the next field, prints its errors rather than raising
them, goes on when the pixels fail to decompress, and makes the header anew for a copy.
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
    "UCHAR": "u1", "CHAR": "i1", "USHORT": "u2", "SHORT": "i2", "UINT": "u4", "INT": "i4",
    "ULONG_LONG": "u8", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8", "ULONG": "u4",
    "LONG": "i4",
}  # fmt: skip
# How the pixels are stored, which is said anew.
_STORAGE = {"BinaryData", "BinaryDataByteOrderMSB", "ElementByteOrderMSB", "CompressedData"}
_STORAGE |= {"CompressedDataSize", "HeaderSize", "ElementType", "ElementDataFile"}
_SCALING = ("ElementToIntensityFunctionSlope", "ElementToIntensityFunctionOffset")

Fields = dict[str, str]


def read(path: Path, limit: int) -> Iterator[Picture]:
    with path.open("rb") as file:
        fields = _read_header(file)
        shape, dtype = _layout(fields)
        check_size(shape, dtype.itemsize, limit)
        names = _data_files(file, fields, shape[0])
        data = payload.read_pixels(path, file, names, shape, partial(_values, fields, dtype))
    dims = int(fields["NDims"])
    spacing = _numbers(fields, np.ones(dims), "ElementSpacing", "ElementSize")
    origin = _numbers(fields, np.zeros(dims), "Origin", "Offset", "Position")
    directions = _numbers(fields, np.eye(dims), "TransformMatrix", "Rotation", "Orientation")
    slope, intercept = (_numbers(fields, np.zeros(1), name).item() for name in _SCALING)
    yield replace(
        itk.place_pixels(data, directions.T * spacing, origin, fields),
        scale=(slope or 1.0, intercept),
        header=fields,
        header_holds=("the rest of the MetaImage header",),
    )


def linked_files(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        yield from payload.existing_files(path, _data_files(file, _read_header(file), 2**31) or ())


def _read_header(file: io.BufferedReader) -> Fields:
    """A comment becomes a field too, since ITK would misread the copy otherwise."""
    fields: Fields = {}
    for line in filter(None, map(bytes.strip, payload.header_lines(file))):
        text = line.decode(errors="surrogateescape")
        name, *value = re.split("[=:]", text, maxsplit=1)
        if name.startswith(("#", "//", "%", ";")) and (not value or name.strip() in fields):
            name, value = f"# {len(fields)}", [text]
        if not value:
            break
        fields[name.strip()] = value[0].strip()
        if "ElementDataFile" in fields:
            return fields
    raise ValueError("its header is damaged or cut short")


def _layout(fields: Fields) -> tuple[list[int], np.dtype]:
    if fields.get("NDims") not in ("2", "3", "4", "5"):
        raise ValueError(f"its field NDims is {fields.get('NDims', 'missing')}, and not 2 to 5")
    shape = _numbers(fields, np.zeros(int(fields["NDims"]), int), "DimSize").tolist()[::-1]
    if (channels := _numbers(fields, np.ones(1, int), "ElementNumberOfChannels").item()) != 1:
        shape.append(channels)
    kind = fields.get("ElementType", "missing")
    if not (code := _TYPES.get(kind.removeprefix("MET_").removesuffix("_ARRAY"))):
        raise ValueError(f"its field ElementType is {kind}, and none of MetaImage's numbers")
    is_big = _is_set(fields, "BinaryDataByteOrderMSB") or _is_set(fields, "ElementByteOrderMSB")
    return shape, np.dtype((">" if is_big else "<") + code)


def _numbers(fields: Fields, default: np.ndarray, *spellings: str) -> np.ndarray:
    """A field under any of its names, in the shape and the type of its default."""
    name = next((name for name in spellings if name in fields), None)
    if name is None:
        return default
    try:
        return np.array(fields[name].split()[: default.size], default.dtype).reshape(default.shape)
    except (ValueError, OverflowError):
        raise ValueError(f"its field {name} is damaged") from None


def _is_set(fields: Fields, name: str) -> bool:
    return fields.get(name, "").startswith(("T", "t", "1"))


def _data_files(file: io.BufferedReader, fields: Fields, count: int) -> Iterator[str] | None:
    name = fields["ElementDataFile"]
    return None if name.upper() == "LOCAL" else payload.file_names(name, file, count)


def _values(fields: Fields, dtype: np.dtype, file: Any, count: int) -> np.ndarray:
    size, skipped = count * dtype.itemsize, int(fields.get("HeaderSize") or 0)
    if skipped > 0:
        file.seek(skipped)
    if "BinaryData" in fields and not _is_set(fields, "BinaryData"):
        return payload.read_text(file, count, dtype)
    if _is_set(fields, "CompressedData"):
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
    # The scaling of floats is in their values.
    stale = _STORAGE if picture.stored_as is None else {*_STORAGE, *_SCALING}
    fields: dict[str, Any] = {name: old[name] for name in old if name not in stale}
    if fields.keys() & {"ElementMin", "ElementMax"}:
        fields["ElementMin"], fields["ElementMax"] = missing.extremes(picture)
    content: Any = np.ascontiguousarray(data, data.dtype.newbyteorder("<")).data.cast("B")
    compressed = _is_set(old, "CompressedData")
    fields |= {"BinaryData": True, "BinaryDataByteOrderMSB": False, "CompressedData": compressed}
    if compressed:
        content = zlib.compress(content, 1)
        fields["CompressedDataSize"] = len(content)
    kind = next(name for name in _TYPES if _TYPES[name] == data.dtype.str[1:])
    fields |= {"ElementType": f"MET_{kind}", "ElementDataFile": "LOCAL"}
    with create(path) as file:
        for name, value in fields.items():
            text = " ".join(map(str, np.ravel(value).tolist()))
            file.write(f"{name} = {text}\n".encode(errors="surrogateescape"))
        file.write(content)


def _new_header(picture: Picture) -> tuple[dict[str, Any], np.ndarray]:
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
        "CompressedData": "True",
    }
    if len(grid) > 1 and geometry.timing_of(picture) is None:
        fields["Kinds"] = "domain domain domain list"
    return fields, grid
