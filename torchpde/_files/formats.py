"""The formats: how each is recognised, and what it can take over from another."""

import importlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType


@dataclass(frozen=True)
class Format:
    """Its module has `read(path, limit)`, which yields pictures, and `write(path, pictures)`."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None  # a pattern for the first bytes of a file
    dtypes: tuple[str, ...] | None = None  # None stands for any
    keeps: tuple[str, ...] = ()
    placed: bool = False  # its readers take the voxels for an even grid in space
    chunked: bool = False  # read and written piece by piece, through Dask

    @property
    def holds_floats(self) -> bool:
        return self.name != "DICOM" and (self.dtypes is None or "f4" in self.dtypes)

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"{__package__}.{self.name.lower()}")


_PHOTO = ("colour profile", "EXIF")
_ARRAY = ("stacks", "alpha", "spacing", "nodata")
_VOLUME = ("stacks", "spacing", "affine")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PACKED_MRC = (".mrc.gz", ".map.gz", ".mrc.bz2", ".map.bz2")
_NUMBERS = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")

# DICOM comes first, since its preamble may look like a TIFF header.
FORMATS = (
    DICOM := Format("DICOM", (".dcm", ".dicom", ".ima"), rb".{128}DICM"),
    Format("PNG", (".png",), rb"\x89PNG", ("u1", "u2"), (*_PHOTO, "alpha", "dpi", "nodata")),
    Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", ("u1",), (*_PHOTO, "dpi")),
    Format("WebP", (".webp",), rb"RIFF....WEBP", ("u1",), (*_PHOTO, "alpha")),
    Format("BMP", (".bmp",), rb"BM....\0\0\0\0", ("u1",), ("alpha", "dpi")),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf"),
        rb"II[*+]\0|MM\0[*+]",
        keeps=("stacks", "alpha", *_PHOTO, "spacing", "nodata"),
    ),
    Format("NPY", (".npy",), rb"\x93NUMPY", keeps=("stacks", "alpha")),
    Format("NIfTI", (".nii", ".nii.gz"), None, _NUMBERS, _VOLUME, placed=True),
    ZARR := Format("Zarr", (".zarr",), None, keeps=_ARRAY, chunked=True),
    HDF5 := Format(
        "HDF5",
        (".h5", ".hdf5", ".hdf", ".nxs", ".nc", ".nc4"),
        _HDF5_SIGNATURE,
        keeps=(*_ARRAY, "affine"),
        chunked=True,
    ),
    NRRD := Format("NRRD", (".nrrd",), rb"NRRD000", _NUMBERS, (*_VOLUME, "alpha"), placed=True),
    MHA := Format("MHA", (".mha",), None, _NUMBERS, (*_VOLUME, "alpha"), placed=True),
    MRC := Format(
        "MRC",
        (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", *_PACKED_MRC),
        rb".{208}MAP[ \0]",
        ("i1", "u2", "i2", "f2", "f4"),
        _VOLUME,
        placed=True,
    ),
)
SUFFIXES = {suffix: format for format in FORMATS for suffix in format.suffixes}
# Headers whose pixels are in a second file. They are read, and written as one file.
DETACHED = {".nhdr": NRRD, ".mhd": MHA}
# Files of many other kinds have these endings too.
_SHARED = (".hdf", ".nc", ".map", ".rec", ".st", ".ali")
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs")

# Images that a user would expect to be denoised, and must hear of by name.
_UNSUPPORTED = {
    "FITS": (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
    "GIF": (".gif",),
    "HEIF": (".heic", ".heif"),
    "AVIF": (".avif",),
    "JPEG 2000": (".jp2", ".j2k"),
    "JPEG XL": (".jxl",),
    "OpenEXR": (".exr",),
    "Netpbm": (".pbm", ".pgm", ".ppm", ".pnm"),
    "camera raw": (".dng", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2"),
    "Analyze or ENVI": (".hdr", ".img"),
    "netCDF before version 4": (".nc",),
    "MGH": (".mgh", ".mgz"),
    "MINC": (".mnc",),
    "CZI": (".czi",),
    "ND2": (".nd2",),
    "LIF": (".lif",),
    "DigitalMicrograph": (".dm3", ".dm4"),
    "EER": (".eer",),
}


def suffix_of(path: Path) -> str | None:
    """The ending of a name that stands for a format, in lower case."""
    return next(filter(path.name.lower().endswith, (*SUFFIXES, *DETACHED)), None)


def by_name(path: Path) -> Format | None:
    """The format that a name asks for."""
    return (SUFFIXES | DETACHED).get(suffix_of(path) or "")


def in_folder(path: Path) -> Format | None:
    """The format of a file that nobody has named, so that it may be no image at all."""
    if suffix_of(path) in _SHARED:
        return by_name(path) if by_content(path) is by_name(path) else None
    if format := by_name(path):
        return format
    # Scanners name their files IM0001, or by a UID.
    return DICOM if path.name.upper() != "DICOMDIR" and by_content(path) is DICOM else None


def file_of(path: Path) -> Path:
    """The HDF5 file of a path that goes on to a dataset, as a.h5/raw does; or else the path."""
    holder = next(filter(os.path.exists, (path, *path.parents)), path)
    return holder if holder != path and holder.is_file() and by_content(holder) is HDF5 else path


def files_of(path: Path) -> list[Path]:
    """Every file or store that reading `path` touches, as far as a damaged header lets us know.

    The first is the file itself, or the HDF5 file that holds the dataset.
    """
    files = [path]
    with suppress(Exception):  # reading the file reports what is wrong with it
        files = [file := file_of(path)]
        format = by_content(file) or by_name(file)
        if format in (HDF5, ZARR, NRRD, MHA):
            for linked in format.module.linked_files(file):
                files.append(linked)
    return list(dict.fromkeys(files))


def why_unsupported(path: Path) -> str | None:
    """The remedy for a file whose name is that of an image format which we cannot read."""
    for name, suffixes in _UNSUPPORTED.items():
        if path.name.lower().endswith(suffixes):
            return f"{name} is an unsupported format; convert it to TIFF or NIfTI first"
    return None


def by_content(path: Path) -> Format | None:
    """The format that a file or a Zarr folder is in, whatever its name says."""
    if path.is_dir():
        return ZARR if any((path / name).is_file() for name in ZARR_METADATA) else None
    if path.exists() and not path.is_file():
        return None  # opening a pipe would block
    with path.open("rb") as file:
        start = file.read(212)
        for format in FORMATS:
            if format.signature and re.match(format.signature, start, re.S):
                return format
        # HDF5 may follow a block for the user, of 512 bytes times a power of two.
        for power in range(9, path.stat().st_size.bit_length()):
            file.seek(2**power)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return HDF5
    return None
