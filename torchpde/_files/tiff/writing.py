"""Writing TIFF: as a copy of the input's pages and tags, or afresh."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffWriter

from torchpde._files.exif import parse
from torchpde._files.photo import pixels_per
from torchpde._files.picture import Picture
from torchpde._files.tiff import exif, ome
from torchpde._files.tiff.header import GDAL_NODATA, Header
from torchpde._files.tiff.updating import update_options
from torchpde._files.values import as_stored, narrow
from torchpde._util.atomic import create

_NOT_IN_OME = ("f2", "i8", "u8")


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    large = sum(picture.data.nbytes for picture in pictures) > 2**31
    notes: list[str] = []
    if pictures[0].header is None:
        as_ome = all(_suits_ome(picture, path) for picture in pictures)
        # EXIF's values are copied as bytes.
        order: Any = parse(pictures[0].exif)[1].byteorder if pictures[0].exif else None
        with (
            create(path) as file,
            TiffWriter(file, bigtiff=large, byteorder=order, ome=as_ome) as tiff,
        ):
            notes = [note for picture in pictures for note in _write_new(tiff, picture, as_ome)]
    else:
        _write_copies(path, pictures, large)
    if any(map(_has_exif, pictures)):
        exif.link_directories(path)
    return notes


def _has_exif(picture: Picture) -> bool:
    pages = picture.header.pages if picture.header else []
    return bool(picture.exif) or any(t[0] in exif.CARRIERS for p in pages for t in p["extratags"])


def _write_copies(path: Path, pictures: Sequence[Picture], large: bool) -> None:
    header: Header = pictures[0].header
    description: dict[str, Any] = {}
    if header.ome:
        counts = [picture.data.size // math.prod(picture.header.page_shape) for picture in pictures]
        floats = [picture.stored_as is not None for picture in pictures]
        description = {"description": ome.for_new_file(header.ome, counts, floats)}
    byteorder: Any = header.byteorder
    large |= header.bigtiff
    with (
        create(path) as file,
        TiffWriter(file, bigtiff=large, byteorder=byteorder, ome=False) as tiff,
    ):
        for picture in pictures:
            _write_copy(tiff, picture, description)
            description = dict.fromkeys(description)


def _write_copy(tiff: TiffWriter, picture: Picture, overrides: dict[str, Any]) -> None:
    header: Header = picture.header
    data = picture.data if picture.stored_as is not None else as_stored(picture.data, header.dtype)
    if picture.colour == "premultiplied" and picture.white and not picture.is_residual:
        data = np.minimum(data, np.take(data, [-1], axis=picture.axes.index("S")))
    runs = data.reshape(len(header.pages), -1, *header.page_shape)
    for run, old in zip(runs, header.pages, strict=True):
        options = update_options(old, picture, run)
        bits = options.get("bitspersample", 8)
        if options["metadata"] is not None:  # which tifffile completes with the shape
            run = run.reshape(data.shape)
        tiff.write(narrow(run, bits) if bits < 8 else run, **options | overrides)
        overrides = dict.fromkeys(overrides)


def _suits_ome(picture: Picture, path: Path) -> bool:
    wanted = set(picture.axes) & set("TZC") or ".ome." in path.name.lower()
    return (
        bool(wanted) and "I" not in picture.axes and picture.data.dtype.str[1:] not in _NOT_IN_OME
    )


def _write_new(tiff: TiffWriter, picture: Picture, as_ome: bool) -> list[str]:
    picture = picture.transposed("TZCYXS")
    samples = picture.length("S")
    rgb = samples - picture.alpha >= 3
    extra = ["unspecified"] * (samples - (3 if rgb else 1) - picture.alpha)
    metadata: dict[str, Any] = {"axes": picture.axes.replace("I", "Q")}
    if as_ome:
        to_micrometres = 1000 if picture.metric else 1
        for axis in set(picture.axes) & picture.steps.keys():
            metadata[f"PhysicalSize{axis}"] = picture.steps[axis] * to_micrometres
    steps = picture.steps_along("XY") or (1, 1)
    nodata = [] if picture.nodata is None else [(GDAL_NODATA, "s", 0, f"{picture.nodata:.17g}")]
    tags: list[Any] = [
        *nodata,
        *exif.descriptive_tags(picture.exif),
        *exif.carrier_tags(picture.exif),
    ]
    tiff.write(
        picture.data,
        photometric="rgb" if rgb else "minisblack",
        planarconfig="contig" if samples > 1 else None,
        extrasamples=extra + ["unassalpha"] * picture.alpha or None,
        compression="zlib",
        iccprofile=picture.icc,
        resolution=pixels_per(10, picture) or (1 / steps[0], 1 / steps[1]),  # type: ignore[arg-type]
        resolutionunit="centimeter" if pixels_per(10, picture) else "none",
        metadata=metadata,
        extratags=[(code, kind, count, value, False) for code, kind, count, value in tags],
    )
    return ["TIFF drops: spacing in depth"] if "Z" in picture.steps and not as_ome else []
