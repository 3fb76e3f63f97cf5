"""NRRD, by pynrrd. A copy keeps the lines of the header as they are, with comments and all."""

import bz2
import gzip
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpde._files import geometry, missing, payload
from torchpde._files.axes import from_shape, has_alpha, millimetres
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._util.atomic import create
from torchpde._util.extras import require

nrrd = require("nrrd", "itk")

_REQUIRED = ("type", "dimension", "sizes", "encoding")
# What is said anew, or no longer holds. NRRD ignores the spaces in these names.
_STALE = (*_REQUIRED, "endian", "datafile", "lineskip", "byteskip", "min", "max")
# Any other space counts as LPS, as it does in ITK.
_TO_LPS = {"ras": (-1, -1, 1), "right-a": (-1, -1, 1), "las": (1, -1, 1), "left-a": (1, -1, 1)}
_UNPACK: dict[str, Any] = {"gz": gzip.open, "gzip": gzip.open, "bz2": bz2.open, "bzip2": bz2.open}
_TEXT = ("ascii", "text", "txt")
_SPACE_KINDS = ("domain", "space")
_LETTERS = {"time": "T", "list": "I", "stub": "I", "scalar": "I", "none": "I", "???": "I"}
_COLOURS = ("rgb-color", "rgba-color", "3-color", "4-color")


class Header(NamedTuple):
    lines: list[bytes]
    fields: dict[str, Any]
    dtype: np.dtype


def read(path: Path, limit: int) -> Iterator[Picture]:
    with path.open("rb") as file:
        lines = list(iter(payload.header_lines(file).__next__, b""))
        # A key may hold a colon, at which pynrrd would split it.
        fields = nrrd.read_header([line for line in lines if not _is_pair(line)])
        fields = {name.replace(" ", ""): value for name, value in fields.items()}
        if lacking := [name for name in _REQUIRED if name not in fields]:
            raise ValueError(f"its header lacks the field {lacking[0]}")
        data = _pixels(path, file, fields, limit)
    axes = _axes(fields, data)
    yield replace(
        _placed(Picture(data, axes), fields),
        alpha=has_alpha(axes, data.shape),
        is_mask=any(line.startswith(b"Segment0_") for line in lines),  # as 3D Slicer writes them
        header=Header(lines[1:], fields, data.dtype),
        header_holds=("the rest of the NRRD header",),
    )


def linked_files(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        for line in iter(payload.header_lines(file).__next__, b""):
            if _field(line).lower() == "datafile":
                names = payload.file_names(line.partition(b": ")[2], file, 1)
                yield from payload.existing_files(path, names)
                return


def _field(line: bytes) -> str:
    return line.partition(b": ")[0].replace(b" ", b"").decode("latin-1")


def _is_pair(line: bytes) -> bool:
    """Whether it is `key:=value`, which means nothing to NRRD, rather than `field: value`."""
    return b":=" in line.partition(b": ")[0]


def _pixels(path: Path, file: Any, fields: dict[str, Any], limit: int) -> np.ndarray:
    """Not `nrrd.read_data`, which decompresses without a limit, and tests no checksum."""
    shape, encoding = fields["sizes"].tolist()[::-1], fields["encoding"].lower()
    one = {"dimension": 1, "sizes": np.ones(1, int), "encoding": "raw", "type": fields["type"]}
    endian = {"endian": "little" if encoding in _TEXT else fields.get("endian", "little")}
    dtype = nrrd.read_data(one | endian, io.BytesIO(bytes(8))).dtype
    if len(shape) != fields["dimension"] or encoding not in ("raw", *_TEXT, *_UNPACK):
        raise ValueError(f"it has {fields['dimension']} axes of {shape[::-1]} in {encoding} coding")
    if dtype.itemsize > 1 and encoding not in _TEXT and "endian" not in fields:
        raise ValueError("its header lacks the field endian")
    check_size(shape, dtype.itemsize, limit)
    name = fields.get("datafile")
    names = None if name is None else payload.file_names(name.encode(), file, 1)
    return payload.read_pixels(path, file, names, shape, partial(_values, fields, dtype))


def _values(fields: dict[str, Any], dtype: np.dtype, file: Any, count: int) -> np.ndarray:
    encoding = fields["encoding"].lower()
    for _ in range(fields.get("lineskip", 0)):
        if not file.readline():
            break
    file = _UNPACK[encoding](file) if encoding in _UNPACK else file
    if (skip := fields.get("byteskip", 0)) >= 0:
        file.seek(skip, io.SEEK_CUR)
    else:
        payload.seek_to_last(file, count * dtype.itemsize)
    if encoding in _TEXT:
        return payload.read_text(file, count, dtype)
    data = payload.read_array(file, [count], dtype)
    payload.check_end(file)
    return data


def _axes(fields: dict[str, Any], data: np.ndarray) -> str:
    kinds = [kind.lower() for kind in fields.get("kinds", ["???"] * data.ndim)]
    if "spacedirections" in fields:
        spatial = [np.isfinite(vector).all() for vector in _directions(fields)]
    elif set(kinds) & set(_SPACE_KINDS):
        spatial = [kind in _SPACE_KINDS for kind in kinds]
    elif "spacings" in fields:
        spatial = np.isfinite(fields["spacings"]).tolist()
    else:
        return "ZYX" if (axes := from_shape(data.shape)) == "???" else axes
    space, axes = iter("XYZT"), ""
    for kind, in_space, length in zip(kinds, spatial, data.shape[::-1], strict=True):
        # ITK writes any colours as vectors.
        colours = kind in _COLOURS or (kind, data.dtype, length in (3, 4)) == ("vector", "u1", True)
        letter = _LETTERS.get(kind, "S" if colours else "C")
        letter = next(space, "I") if in_space and kind != "time" else letter
        axes = ("I" if letter in axes else letter) + axes
    return axes if "Y" in axes else "?" * data.ndim


def _directions(fields: dict[str, Any]) -> list[np.ndarray]:
    """A step along each axis. It is NaN for those that are not in space."""
    return [np.array(vector, float, ndmin=1) for vector in fields["spacedirections"]]


def _spaced(picture: Picture, fields: dict[str, Any]) -> Picture:
    """With the voxel size of a file that gives no directions."""
    axes = picture.axes[::-1]
    units = [millimetres(unit) for unit in fields.get("units", [""] * len(axes))]
    rows = zip(axes, fields.get("spacings", ()), units, strict=False)
    spatial = [row for row in rows if row[0] in "XYZ"]
    steps = {axis: abs(float(size)) * (unit or 1) for axis, size, unit in spatial}
    return replace(picture, steps=steps, metric=bool(spatial) and all(row[2] for row in spatial))


def _placed(picture: Picture, fields: dict[str, Any]) -> Picture:
    if "spacedirections" not in fields or "X" not in picture.axes:
        return _spaced(picture, fields)
    vectors = dict(zip(picture.axes[::-1], _directions(fields), strict=True))
    columns = np.column_stack([vectors[axis][:3] for axis in "XYZ" if axis in vectors])
    dims, space = len(columns), fields.get("space", "").lower()
    origin = np.nan_to_num(fields.get("spaceorigin", np.zeros(dims))[:3])
    units = [millimetres(unit) for unit in fields.get("spaceunits", ["mm"] * dims)[:dims]]
    flips = next((_TO_LPS[name] for name in _TO_LPS if space.startswith(name)), (1, 1, 1))
    scale = np.multiply([unit or 1 for unit in units], flips[:dims])
    columns, origin = columns * scale[:, None], origin * scale
    steps = dict(zip("XYZ", np.linalg.norm(columns, axis=0).tolist(), strict=False))
    metric = all(units) and (bool(space) or "spaceunits" in fields)
    return replace(picture, steps=steps, metric=metric, affine=geometry.from_lps(columns, origin))


def write(path: Path, pictures: Sequence[Picture]) -> None:
    (picture,) = pictures
    if picture.header is None:
        data, fields = _new(picture)
        lines = []
    else:
        (old, fields, dtype), data = picture.header, picture.data
        data = data if picture.stored_as is not None else data.astype(dtype, copy=False)
        fields = {"encoding": fields["encoding"], **_extremes(picture, fields)}
        stale = (*_STALE, *(("oldmin", "oldmax") if picture.is_residual else ()))
        lines = [line for line in old if _field(line) not in stale]
    # pynrrd says how it stores the pixels; the rest goes round it, as it knows only ASCII.
    nrrd.write(content := io.BytesIO(), data, fields, compression_level=1, index_order="C")
    content.seek(0)
    own = [line for line in iter(content.readline, b"\n") if not line.startswith(b"#")]
    with create(path) as file:
        file.writelines([*own, *(line + b"\n" for line in lines), b"\n"])
        file.write(content.getbuffer()[content.tell() :])


def _extremes(picture: Picture, fields: dict[str, Any]) -> dict[str, float]:
    if not fields.keys() & {"min", "max"}:
        return {}
    new = dict(zip(("min", "max"), missing.extremes(picture), strict=True))
    return {name: new[name] for name in new if name in fields}


def _new(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    """The pixels and the fields, with the axes in ITK's order: channels, space, and the rest."""
    grid, (columns, origin) = geometry.as_grid(picture), geometry.in_lps(picture)
    dims, several, mixed = len(origin), len(grid) > 1, grid.shape[-1] > 1
    colour = {3: "RGB-color", 4: "RGBA-color"}.get(picture.length("S"), "vector")
    nowhere = [np.full(dims, np.nan)]
    fields = {
        **({"space": "left-posterior-superior"} if dims == 3 else {"space dimension": 2}),
        "kinds": [colour] * mixed + ["domain"] * dims + ["list"] * several,
        "space directions": np.array(nowhere * mixed + [*columns.T] + nowhere * several),
        "space origin": origin,
        **({"space units": ["mm"] * dims} if picture.metric and picture.steps else {}),
    }
    shape = [len(grid)] * several + [*grid.shape[4 - dims : 4]] + [grid.shape[-1]] * mixed
    return grid.reshape(shape), fields
