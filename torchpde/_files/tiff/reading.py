"""Reading TIFF: each series of like pages is one picture."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffPage, TiffPageSeries

from torchpde._files.axes import from_names, millimetres
from torchpde._files.limit import check_size
from torchpde._files.palette import mark_classes
from torchpde._files.picture import Picture
from torchpde._files.tiff import damage, exif, ome
from torchpde._files.tiff.header import Header, second_description, write_options
from torchpde._files.values import widen

_PLAIN = ("generic", "uniform")
# Other dialects (LSM, STK, SVS ...) keep file offsets in their tags, which a copy would break.
_COPYABLE = (*_PLAIN, "shaped", "imagej", "ome")
_COLOURS: dict[int, str] = {PHOTOMETRIC.MINISWHITE: "inverted", PHOTOMETRIC.SEPARATED: "CMYK"}
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK)
_READABLE = (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
_WORDS = {"GeoKeyDirectoryTag": "geo tags", "ImageDescription": "description", "XMP": "XMP"}
_GEOREFERENCE = (33550, 33922, 34264, 34735)
_CONVERTED = ("InterColorProfile", "Orientation", "GDAL_NODATA")


def read(path: Path, limit: int) -> Iterator[Picture]:
    with damage.logged_damage_as_error(), TiffFile(path) as tiff:
        if tiff.is_ome and ome.spans_files(tiff.ome_metadata or ""):
            tiff.is_ome = False  # each file of the set is done alone, and keeps the description
        elif tiff.is_ome:
            damage.check_ome_planes(tiff)
        all_series = tiff.series
        if len(all_series) > 1 and all_series[0].kind in _PLAIN:
            # tifffile groups the pages by their size, which would change their order.
            pages = (page.aspage() for page in tiff.pages)
            all_series = [TiffPageSeries([p], kind="generic") for p in pages if not p.is_reduced]
        elif all_series[0].kind != "ome":
            all_series = [s for s in all_series if not s.keyframe.is_reduced] or all_series
        pictures = []
        for index, series in enumerate(all_series):
            check_size(series.shape, series.dtype.itemsize, limit)
            damage.check_segments(tiff, series)
            limit -= series.nbytes
            pictures.append(_picture(tiff, series, index))
    for picture, following in itertools.zip_longest(pictures, pictures[1:]):
        yield _with_mask_page(picture, following) if following and following.is_mask else picture


def _with_mask_page(picture: Picture, mask: Picture) -> Picture:
    """With the missing pixels that a mask page marks, as GDAL writes one after its image."""
    if picture.is_mask or mask.data.shape != (picture.length("Y"), picture.length("X")):
        return picture
    shape = [picture.length(axis) if axis in "YX" else 1 for axis in picture.axes]
    return replace(picture, mask=np.broadcast_to(mask.data.reshape(shape) == 0, picture.data.shape))


def _picture(tiff: TiffFile, series: TiffPageSeries, index: int) -> Picture:
    page = series.keyframe
    if page.photometric not in _READABLE and page.compression not in (6, 7):  # JPEG gives RGB
        name = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"its colours are {name}; convert it to grey or RGB")
    alpha = page.extrasamples[-1:] in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
    premultiplied = page.extrasamples[-1:] == (EXTRASAMPLE.ASSOCALPHA,)
    steps, metric = _steps(tiff, series, index)
    orientation, nodata = page.tags.valueof("Orientation"), page.tags.valueof("GDAL_NODATA")
    picture = Picture(
        series.asarray(),
        _axes(tiff, series, alpha),
        alpha=alpha,
        colour="premultiplied" if premultiplied else _COLOURS.get(page.photometric),
        nodata=float(nodata.replace(",", ".")) if nodata else None,
        scale=_calibration(tiff, series),
        is_mask=page.is_mask,
        steps=steps,
        metric=metric,
        orientation=int(orientation) if orientation in range(1, 9) else 1,
        icc=page.iccprofile,
        exif=exif.block_of(page),
        header=_header(tiff, series),
        header_holds=tuple(_holdings(page)),
        notes=tuple(_notes(series)),
    )
    if page.photometric == PHOTOMETRIC.PALETTE and series.kind != "imagej":
        return _without_palette(picture, page)
    if page.sampleformat == 1 and 1 < page.bitspersample < 8:
        return replace(picture, data=widen(picture.data, page.bitspersample))
    if page.sampleformat == 1 and page.bitspersample % 8 and page.bitspersample > 8:
        return replace(picture, bits=page.bitspersample)
    return picture


def _axes(tiff: TiffFile, series: TiffPageSeries, alpha: bool) -> str:
    axes = from_names(series.axes) or "?" * series.ndim
    composite = series.kind == "imagej" and (tiff.imagej_metadata or {}).get("channels", 1) > 1
    bands = series.keyframe.photometric in _GREY or composite
    return axes.replace("S", "C") if bands and not alpha and "C" not in axes else axes


def _calibration(tiff: TiffFile, series: TiffPageSeries) -> tuple[float, float]:
    """ImageJ's straight line from stored to real values, by which it stores signed ones too."""
    imagej = tiff.imagej_metadata or {}
    if series.dtype.kind == "u" and imagej.get("cf") == 0 and imagej.get("c1"):
        return float(imagej["c1"]), float(imagej.get("c0", 0))
    return 1.0, 0.0


def _steps(tiff: TiffFile, series: TiffPageSeries, index: int) -> tuple[dict[str, float], bool]:
    tags = series.keyframe.tags
    if series.kind == "ome":
        return ome.steps(tiff.ome_metadata or "", index), True
    if scale := tags.valueof("ModelPixelScaleTag"):
        return {"X": abs(scale[0]), "Y": abs(scale[1])}, False
    imagej = tiff.imagej_metadata or {}
    unit = millimetres(imagej.get("unit"))
    unit = unit or {2: 25.4, 3: 10.0}.get(tags.valueof("ResolutionUnit", 2))
    ratios = {axis: tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "XY"}
    steps = {axis: (unit or 1) * per / count for axis, (count, per) in ratios.items() if count}
    if "spacing" in imagej or "unit" in imagej:  # ImageJ leaves out a spacing of 1
        depth = float(imagej.get("spacing", 1)) * (millimetres(imagej.get("zunit")) or unit or 1)
        steps = {"X": unit or 1.0, "Y": unit or 1.0, "Z": abs(depth)} | steps
    elif unit is None and steps.get("X") == steps.get("Y"):
        steps = {}  # the tags' filler for "unknown"
    return steps, unit is not None


def _header(tiff: TiffFile, series: TiffPageSeries) -> Header | None:
    if series.kind not in _COPYABLE:
        return None
    page = series.keyframe
    varying = _varying_tags(series)
    # Readers of the other kinds need the pixels in one piece, which leaves no room for more tags.
    is_paged = series.kind in _PLAIN or (series.kind == "ome" and varying)
    pages: list[Any] = list(series.pages) if is_paged else [page]
    options = [write_options(each.aspage(), () if is_paged else varying) for each in pages]
    if series.kind != "shaped":
        options = [each | {"metadata": None} for each in options]
    if page.photometric == PHOTOMETRIC.PALETTE and series.kind == "imagej":
        # ImageJ's palette is a look-up table for display, over true intensities.
        options[0] |= {"photometric": page.photometric, "colormap": page.colormap}
    xml = tiff.ome_metadata if series.kind == "ome" else None
    shape = page.shape[1:] if page.is_volumetric and "S" not in page.axes else page.shape
    return Header(tiff.byteorder, tiff.is_bigtiff, xml, series.dtype, shape, options)


def _varying_tags(series: TiffPageSeries) -> set[int]:
    """The tags that differ from page to page, in a series that has one description."""
    if series.kind in _PLAIN or len(series) == 1:
        return set()
    samples: list[Any] = [series[0], series[1], series[len(series) - 1]]
    first, *others = ({*write_options(page.aspage())["extratags"]} for page in samples)
    return {code for other in others for code, *_ in other - first}


def _without_palette(picture: Picture, page: TiffPage) -> Picture:
    palette: Any = page.colormap
    palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8).T
    header = picture.header
    if header and header.ome is None and not page.is_shaped:
        header = replace(header, dtype=palette.dtype, page_shape=(*header.page_shape, 3))
    else:
        header = None  # the description gives the old shape
    colours = palette[picture.data.astype(np.uint16)]
    expanded = replace(picture, data=colours, axes=picture.axes + "S", header=header)
    return mark_classes(expanded, is_map=any(code in page.tags for code in _GEOREFERENCE))


def _holdings(page: TiffPage) -> Iterator[str]:
    """In words, the tags that another format would drop."""
    yield from (words for tag, words in _WORDS.items() if tag in page.tags)
    codes = {code for code, *_ in write_options(page)["extratags"]} - exif.CARRIERS.keys()
    copied = {page.tags[code].name for code in codes}
    if copied - {*_WORDS, *_CONVERTED}:
        yield "other TIFF tags"


def _notes(series: TiffPageSeries) -> Iterator[str]:
    tags = series.keyframe.tags
    if len(series.levels) > 1 or "SubIFDs" in tags:
        yield "its previews of reduced resolution are dropped"
    if series.kind not in _COPYABLE:
        yield f"the tags of its dialect, {series.kind}, are dropped"
    elif series.kind != "ome" and (varying := _varying_tags(series)):
        names = ", ".join(sorted(_name_of(code) for code in varying))
        yield f"tags that differ from page to page are kept for the first page alone: {names}"
    if series.keyframe.description1 and second_description(series.keyframe) is None:
        yield "its second description is dropped"
    if "STATISTICS_" in str(tags.valueof("GDAL_METADATA")):
        yield "GDAL's statistics of the old values are dropped"
    if "ImageSourceData" in tags:
        yield "its Photoshop layers are dropped, as they hold the old pixels"


def _name_of(code: int) -> str:
    return TIFF.TAGS.get(exif.CARRIERS.get(code, code), default=str(code))
