"""What is carried from a TIFF file to its denoised copy: all but the pixels and their offsets."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from tifffile import COMPRESSION, DATATYPE, PHOTOMETRIC, TIFF, TiffPage, TiffTag

from torchpde._files.exif import value_without_previews
from torchpde._files.tiff import exif

# Tags that tifffile writes by itself, or that describe how the old pixels were coded.
_REWRITTEN = {254, 270, 282, 283, 288, 289, 292, 293, 296, 305, 320, 347, 529, 530, 531, 532}
_REWRITTEN |= {*range(512, 522), *TIFF.TAG_FILTERED, *exif.CARRIERS}
IMAGEJ_TAGS = (50838, 50839)  # belong on the first page only
ICC_PROFILE, GDAL_METADATA, GDAL_NODATA = 34675, 42112, 42113
_LOSSLESS = {COMPRESSION[name] for name in ("NONE", "LZW", "PACKBITS", "ZSTD", "LZMA")}


@dataclass(frozen=True)
class Header:
    byteorder: str
    bigtiff: bool
    ome: str | None
    dtype: np.dtype
    page_shape: tuple[int, ...]
    # Arguments of `TiffWriter.write`: one set for each page, or one for them all.
    pages: list[dict[str, Any]]


def write_options(page: TiffPage, once: Collection[int] = ()) -> dict[str, Any]:
    """The arguments with which tifffile writes pages like this one, with some tags only `once`."""
    once = (*once, *IMAGEJ_TAGS)
    expanded = page.photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.YCBCR)
    options: dict[str, Any] = {
        "photometric": PHOTOMETRIC.RGB if expanded else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "subfiletype": page.subfiletype or None,
        "tile": page.tile if page.is_tiled and not page.is_volumetric else None,
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "description": _text(page.tags.get("ImageDescription")) or None,
        "metadata": second_description(page),
        "software": _text(page.tags.get("Software")) or False,
        "extratags": [(*tag, tag[0] in once) for tag in _copied_tags(page)],
    }
    resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    if all(isinstance(ratio, tuple) and ratio[1] for ratio in resolution):
        options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    if page.bitspersample not in (1, 8, 16, 32, 64) and page.sampleformat == 1 and not expanded:
        # tifffile packs odd bit depths only without compression.
        options |= {"bitspersample": page.bitspersample, "compression": None}
    elif page.predictor > 1 and options["compression"] not in (1, COMPRESSION.PACKBITS):
        options["predictor"] = page.sampleformat == 3 or page.bitspersample < 64
    return options


def _copied_tags(page: TiffPage) -> Iterator[tuple[int, int, int, Any]]:
    """The code, type, count and value of each tag that stays true, without previews."""
    for tag in page.tags:
        if tag.code in _REWRITTEN or tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8):
            continue
        old: Any = tag.astuple()[3]
        is_exempt = tag.code in (ICC_PROFILE, *IMAGEJ_TAGS)  # long enough to look like anything
        if is_exempt or (new := value_without_previews(tag.code, old)) == old:
            yield tag.code, tag.dtype, tag.count, _value(tag)
        elif new:
            yield tag.code, DATATYPE.BYTE, len(new), new
    yield from exif.carrier_tags(exif.block_of(page))


def second_description(page: TiffPage) -> dict[str, Any] | None:
    """tifffile's own account of the axes, where it follows the user's text."""
    if not page.description1.startswith("{") or page.shaped_description != page.description1:
        return None
    found = json.loads(page.description1)
    return {key: found[key] for key in found if key not in ("shape", "truncated")}


def _text(tag: TiffTag | None) -> bytes:
    """In whatever encoding it was written."""
    return b"" if tag is None else bytes(_value(tag)).rstrip(b"\0")


def _value(tag: TiffTag) -> Any:
    """A tag's value as it was stored: text and bytes as bytes, and the rest as numbers."""
    stored: Any = tag.astuple()[3]
    if tag.dtype in (DATATYPE.ASCII, DATATYPE.BYTE, DATATYPE.UNDEFINED):
        return stored
    kind = np.dtype(tag.parent.tiff.byteorder + TIFF.DATA_FORMATS[tag.dtype][-1])
    return tuple(np.frombuffer(stored, kind).tolist())
