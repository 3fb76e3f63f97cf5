"""The EXIF block of a photograph: the orientation that it gives, and the previews that it holds."""

import re
import struct
from dataclasses import replace

import numpy as np

from torchpde._files import ifd, photoshop, previews, xmp
from torchpde._files.picture import Picture

PREFIX = b"Exif\0\0"
_ORIENTATION, _XMP, _PHOTOSHOP = 274, 700, 34377
_HEADERS = {"<": b"II*\0", ">": b"MM\0*"}
# Strips, tiles, further directories, thumbnails, Photoshop's layers, and a raw file's maker note.
_PIXELS = (273, 279, 324, 325, 330, 513, 514, 20507, 37724, 50740)


def parse(block: bytes) -> tuple[ifd.Directory, ifd.Layout]:
    """The main directory of a block. That of a damaged one is empty."""
    tiff = block.removeprefix(PREFIX)
    layout = ifd.Layout("<" if tiff.startswith(b"II") else ">")
    if len(tiff) < 8 or not tiff.startswith(_HEADERS[layout.byteorder]):
        return {}, layout
    return ifd.parse(tiff, layout.offset.unpack_from(tiff, 4)[0], layout), layout


def as_block(directory: ifd.Directory, byteorder: str) -> bytes:
    """The inverse of `parse`, without the prefix."""
    layout = ifd.Layout(byteorder)
    return _HEADERS[byteorder] + layout.offset.pack(8) + ifd.serialise(directory, 8, layout)


def without_previews(block: bytes) -> bytes:
    """The block without its thumbnail or any other picture. One that has none stays as it is."""
    directory, layout = parse(block)
    if not directory:
        return b"" if previews.holds_picture(block) else block
    kept, tiff = directory_without_previews(directory), block.removeprefix(PREFIX)
    (at,) = layout.offset.unpack_from(tiff, 4)
    end = at + layout.count.size + layout.count.unpack_from(tiff, at)[0] * layout.entry.size
    has_thumbnail = any(tiff[end : end + 4])  # which is the next directory
    if kept == directory and not has_thumbnail and not previews.holds_picture(block):
        return block
    return block.removesuffix(tiff) + as_block(kept, layout.byteorder)


def directory_without_previews(directory: ifd.Directory) -> ifd.Directory:
    kept: ifd.Directory = {}
    for code, tag in directory.items():
        if isinstance(tag, dict):
            kept[code] = directory_without_previews(tag)
        elif value := value_without_previews(code, tag.value):
            kept[code] = tag if value == tag.value else ifd.Tag(7, len(value), value)
    return kept


def value_without_previews(code: int, value: bytes) -> bytes:
    """The value of a tag of EXIF or TIFF, or nothing if the whole tag must go."""
    if code == _XMP:
        return xmp.without_previews(value)
    if code == _PHOTOSHOP:
        return photoshop.without_previews(value)
    # Some cameras overwrite the first byte of the JPEG in their maker note.
    is_disguised = code == ifd.MAKER_NOTE and re.search(rb"\xd8\xff[\xdb\xe0]\0", value)
    return b"" if code in _PIXELS or is_disguised or previews.holds_picture(value) else value


def orientation(block: bytes | None) -> int:
    """The orientation code in an EXIF block. Like viewers, we ignore one that is damaged."""
    directory, layout = parse(block or b"")
    if not isinstance(tag := directory.get(_ORIENTATION), ifd.Tag):
        return 1
    code = int.from_bytes(tag.value, "little" if layout.byteorder == "<" else "big")
    return code if code in range(1, 9) else 1


def turn_upright(picture: Picture) -> Picture:
    """Turn the pixels as the orientation says, since most formats' viewers ignore the tag."""
    if picture.orientation == 1:
        return picture
    y, x = map(picture.axes.index, "YX")
    flips = {2: (x,), 3: (y, x), 4: (y,), 6: (y,), 7: (y, x), 8: (x,)}
    data, steps = np.flip(picture.data, flips.get(picture.orientation, ())), picture.steps
    if picture.orientation >= 5:
        data = data.swapaxes(y, x)
        steps = {{"X": "Y", "Y": "X"}.get(axis, axis): step for axis, step in steps.items()}
    block = picture.exif
    if block:
        directory, layout = parse(block)
        directory[_ORIENTATION] = ifd.Tag(3, 1, struct.pack(layout.byteorder + "H", 1))
        block = as_block(directory, layout.byteorder)
    return replace(picture, data=data, steps=steps, orientation=1, exif=block)
