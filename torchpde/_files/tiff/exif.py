"""The EXIF and GPS directories of a TIFF page.

tifffile cannot write them. So each travels as a block in an unassigned tag beside its own, which is
turned into a pointer once the file is written.
"""

import mmap
from pathlib import Path
from typing import Any

from tifffile import TiffFile, TiffPage

from torchpde._files import exif, ifd
from torchpde._util.atomic import create

CARRIERS = {ifd.EXIF + 1: ifd.EXIF, ifd.GPS + 1: ifd.GPS}
#: The make, model, date, artist and copyright, which EXIF keeps among the tags of the image.
DESCRIPTIVE = (271, 272, 306, 315, 33432)


def block_of(page: TiffPage) -> bytes | None:
    """The page's EXIF as a photograph stores it, without previews."""
    if ifd.EXIF not in page.tags and ifd.GPS not in page.tags:
        return None
    tiff = page.parent
    with mmap.mmap(tiff.filehandle.fileno(), 0, access=mmap.ACCESS_READ) as content:
        tags = ifd.parse(content, page.offset, ifd.Layout(tiff.byteorder, tiff.is_bigtiff))
    wanted = {code: tags[code] for code in (*DESCRIPTIVE, ifd.EXIF, ifd.GPS) if tags.get(code)}
    return exif.as_block(exif.directory_without_previews(wanted), tiff.byteorder)


def carrier_tags(block: bytes | None) -> list[tuple[int, int, int, bytes]]:
    """The code, type, count and value of the tags that carry a block's subdirectories."""
    directory, layout = exif.parse(block or b"")
    blocks = {
        carrier: exif.as_block(tags, layout.byteorder)
        for carrier, code in CARRIERS.items()
        if isinstance(tags := directory.get(code), dict)
    }
    return [(carrier, 7, len(value), value) for carrier, value in blocks.items()]


def descriptive_tags(block: bytes | None) -> list[tuple[int, int, int, bytes]]:
    tags = exif.parse(block or b"")[0].items()
    return [
        (code, tag.type, tag.length, tag.value)
        for code, tag in tags
        if code in DESCRIPTIVE and isinstance(tag, ifd.Tag) and tag.type == 2
    ]


def link_directories(path: Path) -> None:
    """Append the directory of each carrier to the file, and point to it in the carrier's place."""
    with TiffFile(path) as tiff:
        layout = ifd.Layout(tiff.byteorder, tiff.is_bigtiff)
        tags: Any = (page.aspage().tags.get(code) for page in tiff.pages for code in CARRIERS)
        carriers = [(tag.offset, tag.code, tag.value) for tag in tags if tag]
    with create(path, "r+") as file:
        for entry, carrier, block in carriers:
            end = file.seek(0, 2)
            start = file.seek(end + end % 2)
            file.write(ifd.serialise(exif.parse(block)[0], start, layout))
            file.seek(entry)
            file.write(layout.pointer(CARRIERS[carrier], start))
