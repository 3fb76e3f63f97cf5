"""The directories of tags (IFDs) that EXIF is made of, with each value kept as its bytes.

Pillow would guess the types anew and move the maker note, and tifffile writes no such directory.
"""

import struct
from dataclasses import dataclass
from mmap import mmap
from typing import NamedTuple

EXIF, GPS, MAKER_NOTE = 34665, 34853, 37500
_SUBDIRECTORIES = frozenset({EXIF, GPS, 40965})
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_SIZES |= {16: 8, 17: 8, 18: 8, 129: 1}


class Tag(NamedTuple):
    type: int
    length: int  # in items of that type
    value: bytes
    offset: int = 0  # where the value was stored


Directory = dict[int, "Tag | Directory"]


@dataclass(frozen=True)
class Layout:
    """How a file stores its directories: as a classic TIFF or as a BigTIFF."""

    byteorder: str
    is_big: bool = False

    @property
    def count(self) -> struct.Struct:
        return struct.Struct(self.byteorder + ("Q" if self.is_big else "H"))

    @property
    def offset(self) -> struct.Struct:
        return struct.Struct(self.byteorder + ("Q" if self.is_big else "I"))

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.byteorder + ("HHQ8s" if self.is_big else "HHI4s"))

    def pointer(self, code: int, offset: int) -> bytes:
        """The entry that leads to a subdirectory."""
        return self.entry.pack(code, 16 if self.is_big else 4, 1, self.offset.pack(offset))


def parse(
    content: bytes | mmap, at: int, layout: Layout, nested: frozenset[int] = _SUBDIRECTORIES
) -> Directory:
    """The directory at an offset, without the next one. Like viewers, we skip damaged tags."""
    entry, first, room = layout.entry, at + layout.count.size, 2 * len(content)
    if first > len(content):
        return {}
    count = min(layout.count.unpack_from(content, at)[0], (len(content) - first) // entry.size)
    entries = entry.iter_unpack(content[first : first + min(count, 2**12) * entry.size])
    directory: Directory = {}
    for code, type, length, field in entries:
        size, (offset,) = length * _SIZES.get(type, 0), layout.offset.unpack(field)
        if code in directory or not size:
            continue
        if code in nested:
            directory[code] = parse(content, offset, layout, nested - {code})
        elif code in _SUBDIRECTORIES or type in (13, 18):
            continue  # it leads to what is not copied
        elif size <= len(field):
            directory[code] = Tag(type, length, field[:size])
        elif offset + size <= len(content) and (room := room - size) >= 0:
            directory[code] = Tag(type, length, content[offset : offset + size], offset)
    return directory


def serialise(directory: Directory, start: int, layout: Layout) -> bytes:
    """The bytes of a directory and all its values, for the place `start` in a file."""
    exif = directory.get(EXIF)
    note = exif.get(MAKER_NOTE) if isinstance(exif, dict) else None
    # Many makers count offsets from the start of the block, so their note stays where it was.
    first_end = start + _size(directory, layout)
    fixed = note if isinstance(note, Tag) and first_end <= note.offset < 2**16 else None
    content, free = bytearray(), start

    def allocate(size: int) -> int:
        nonlocal free
        if fixed and free < fixed.offset + len(fixed.value) and fixed.offset < free + size:
            free = fixed.offset + len(fixed.value)
        at = free + free % 2
        free = at + size + size % 2
        return at

    def put(at: int, value: bytes) -> int:
        content.extend(bytes(max(0, at - start - len(content))))
        content[at - start : at - start + len(value)] = value
        return at

    def entry(code: int, tag: Tag | Directory) -> bytes:
        if isinstance(tag, dict):
            return layout.pointer(code, write(tag))
        field = tag.value
        if len(field) > layout.offset.size:
            at = tag.offset if tag is fixed else allocate(len(field))
            field = layout.offset.pack(put(at, field))
        return layout.entry.pack(code, tag.type, tag.length, field)

    def write(tags: Directory) -> int:
        at = allocate(_size(tags, layout))
        entries = b"".join(entry(code, tags[code]) for code in sorted(tags))
        return put(at, layout.count.pack(len(tags)) + entries + layout.offset.pack(0))

    write(directory)
    return bytes(content)


def _size(directory: Directory, layout: Layout) -> int:
    return layout.count.size + len(directory) * layout.entry.size + layout.offset.size
