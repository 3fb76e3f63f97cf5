"""MRC, the format of electron microscopy and tomography, by mrcfile."""

import bz2
import gzip
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchpde._files import geometry, payload
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._util.atomic import create
from torchpde._util.extras import require

mrcfile = require("mrcfile", "mrc")

_ANGSTROM = 1e-7  # in millimetres
_STACKS, _VOLUMES = (".mrcs", ".st", ".ali"), (".rec", ".map")  # whatever the space group says
_IMOD_STAMP = 1146047817


class Header(NamedTuple):
    fields: Any
    extended: bytearray


def read(path: Path, limit: int) -> Iterator[Picture]:
    # Not `mrcfile.open`, which allocates whatever the header claims.
    with path.open("rb") as raw:
        file = payload.decompress(raw)
        fields = _fields(file)
        shape, dtype = mrcfile.utils.data_shape_from_header(fields), _dtype(fields)
        check_size(shape, dtype.itemsize, limit)
        extended, room = int(fields.nsymbt), path.stat().st_size if file is raw else limit
        if not 0 <= extended <= room:
            raise ValueError(f"it has no room for the extended header of {extended:,} bytes")
        header = Header(fields, payload.read_bytes(file, extended))
        data = payload.read_array(file, shape, dtype)
        payload.check_padding(file, data)
    words = ("the rest of the MRC header",)
    picture = Picture(data, _axes(fields, path), header=header, header_holds=words)
    yield _with_geometry(picture, fields)


def _compressor(file: BinaryIO, path: Path) -> Any:
    if path.suffix.lower() == ".gz":
        return gzip.GzipFile("", "wb", 1, file, mtime=0)
    return bz2.BZ2File(file, "wb") if path.suffix.lower() == ".bz2" else file


def _fields(file: Any) -> Any:
    """The main header. Files from before 2000 lack the stamp of their byte order."""
    content = payload.read_array(file, (1,), mrcfile.dtypes.HEADER_DTYPE)
    little = content.view(content.dtype.newbyteorder("<"))
    big = content.view(content.dtype.newbyteorder(">"))
    swapped = little["machst"][0, 0] == 0x11 or big["mapc"][0] in (1, 2, 3)
    chosen = big if swapped and little["mapc"][0] not in (1, 2, 3) else little
    return np.rec.array(chosen.reshape(()))


def _dtype(fields: Any) -> np.dtype:
    """Bytes are signed by the standard, but not in older files, nor where IMOD says otherwise."""
    dtype = mrcfile.utils.data_dtype_from_header(fields)
    if fields.mode != 0:
        return dtype
    stamp, flags = np.frombuffer(fields.tobytes(), fields.mode.dtype, 2, offset=152)
    unsigned = not flags & 1 if stamp == _IMOD_STAMP else fields.dmin >= 0 and fields.dmax > 127
    return np.dtype(np.uint8) if unsigned else dtype


def _axes(fields: Any, path: Path) -> str:
    dims = len(mrcfile.utils.data_shape_from_header(fields))
    ending = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix
    if dims == 2:
        return "YX"
    if dims == 3 and (ending in _STACKS or (fields.ispg == 0 and ending not in _VOLUMES)):
        return "IYX"
    order = [int(fields[name]) for name in ("maps", "mapr", "mapc")]
    space = "".join("XYZ"[axis - 1] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    return "I" * (dims - 3) + space


def _with_geometry(picture: Picture, fields: Any) -> Picture:
    """With the voxel size and the origin. As in ITK, the axes count as pointing left and back."""
    samples = np.array([fields.mx, fields.my, fields.mz], float)
    sizes = np.array(fields.cella.item()) / np.where(samples > 0, samples, np.inf) * _ANGSTROM
    if "Z" not in picture.axes and not sizes[2]:
        sizes[2] = sizes[0]
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return picture
    columns, origin = _cell_axes(fields) * sizes, np.array(fields.origin.item()) * _ANGSTROM
    if not origin.any():  # crystallographers count it in columns, rows and sections
        starts = fields.nxstart, fields.nystart, fields.nzstart
        start_of = dict(zip(picture.axes[::-1], starts, strict=False))
        origin = columns @ [start_of.get(axis, 0) for axis in "XYZ"]
    # A stack keeps its step in depth, since many tomograms are marked as stacks.
    steps = dict(zip("XYZ"[: picture.data.ndim], sizes.tolist(), strict=False))
    return replace(picture, steps=steps, metric=True, affine=geometry.from_lps(columns, origin))


def _cell_axes(fields: Any) -> np.ndarray:
    """The directions of the cell's edges, as columns: the first along x, the second in z = 0."""
    angles = np.array(fields.cellb.item(), float)
    alpha, beta, gamma = np.cos(np.radians(np.where(angles > 0, angles, 90))).round(12)
    try:
        return np.linalg.cholesky([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]]).T
    except np.linalg.LinAlgError:
        raise ValueError(f"no cell has the angles {angles.tolist()}") from None


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    (picture,) = pictures
    header, data = picture.header, picture.data
    if header is None:
        header, data = Header(_new_fields(picture), bytearray()), geometry.as_grid(picture)
    fields = header.fields.copy()
    if picture.stored_as is not None:
        fields.mode = mrcfile.utils.mode_from_dtype(data.dtype)
    fields.dmin, fields.dmax, fields.dmean, fields.rms = _statistics(data)
    data = np.ascontiguousarray(data, data.dtype.newbyteorder(fields.mode.dtype.byteorder))
    with create(path) as raw, _compressor(raw, path) as file:
        for part in (fields.tobytes(), header.extended, data.data.cast("B")):
            file.write(part)
    if picture.header is None and picture.affine is not None and _origin(picture) is None:
        return ["MRC drops: the origin, since it cannot say how the axes are turned"]
    return []


def _new_fields(picture: Picture) -> Any:
    count, depth, height, width, _ = geometry.as_grid(picture).shape
    fields: Any = np.rec.array(np.zeros((), mrcfile.dtypes.HEADER_DTYPE))
    fields.map, fields.nversion = mrcfile.constants.MAP_ID, 20141
    fields.machst = mrcfile.utils.machine_stamp_from_byte_order()
    fields.mode = mrcfile.utils.mode_from_dtype(picture.data.dtype)
    fields.nx, fields.ny, fields.nz = width, height, count * depth
    fields.mx, fields.my, fields.mz = width, height, depth
    fields.mapc, fields.mapr, fields.maps, fields.cellb = 1, 2, 3, (90, 90, 90)
    fields.ispg = 0 if depth == 1 else 1 if count == 1 else 401  # images, a volume, or volumes
    unit = _ANGSTROM if picture.metric else 1
    if picture.steps_along("XY"):
        sizes = geometry.steps_or_ones(picture)
        sizes[2] = sizes[2] if depth > 1 else sizes[0]
        fields.cella = tuple(np.multiply(sizes, (width, height, depth)) / unit)
    if (origin := _origin(picture)) is not None:
        fields.origin = tuple(origin / unit)
    return fields


def _origin(picture: Picture) -> np.ndarray | None:
    """The first voxel's position, if the axes point the way that MRC's do."""
    if picture.affine is None:
        return None
    affine, dims = geometry.LPS_TO_RAS @ picture.affine, 2 + ("Z" in picture.axes)
    directions = affine[:3, :dims] / geometry.steps_or_ones(picture)[:dims]
    return affine[:3, 3] if np.allclose(directions, np.eye(3, dims), atol=1e-4) else None


def _statistics(data: np.ndarray) -> tuple[float, ...]:
    """Minimum, maximum, mean and deviation, by which viewers set their contrast."""
    known = data if np.isfinite(data).all() else data[np.isfinite(data)]
    if not known.size:
        return 0, -1, -2, -1  # the standard's "not determined"
    mean = known.mean(dtype=float)
    parts = np.array_split(known.reshape(-1), known.size // 2**20 + 1)
    variance = sum(np.square(part - mean).sum() for part in parts) / known.size
    return known.min(), known.max(), mean, variance**0.5
