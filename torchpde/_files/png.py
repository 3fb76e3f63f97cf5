"""PNG. libpng codes the pixels (Pillow has no 16-bit colour); the other chunks are carried over."""

import logging
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from torchpde._files import exif, missing, palette, photo, photoshop, previews, xmp
from torchpde._files.axes import has_alpha
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._files.values import narrow

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTE = 3
_SAMPLES = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # by colour type
# These stay true when the pixels change, although their names do not mark them as safe to copy.
_COLOUR_SPACE = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_STILL_TRUE = (*_COLOUR_SPACE, b"iCCP", b"bKGD", b"tRNS", b"sCAL", b"pCAL", b"sPLT", b"tIME")
_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND")
_TEXT = {
    b"tEXt": re.compile(rb"[^\0]*\0(?P<text>.*)", re.S),
    b"zTXt": re.compile(rb"[^\0]*\0.(?P<text>.*)", re.S),
    b"iTXt": re.compile(rb"[^\0]*\0(?P<packed>.).[^\0]*\0[^\0]*\0(?P<text>.*)", re.S),
}
_LONGEST_TEXT = 2**26
_WORDS = {
    "gamma and colour space": _COLOUR_SPACE,
    "text": tuple(_TEXT),
    "background colour": (b"bKGD",),
}

# libpng remarks on this for every interlaced file, which it decodes correctly.
logging.getLogger("imagecodecs").addFilter(lambda entry: "Interlace" not in entry.getMessage())

Chunk = tuple[bytes, bytes]


class Header(NamedTuple):
    depth: int
    chunks: list[Chunk]


def read(path: Path, limit: int) -> Iterator[Picture]:
    content = path.read_bytes()
    damaged: list[bytes] = []
    chunks = list(_split(content, damaged))
    found = dict(chunks)
    width, height, depth, colour_type = struct.unpack_from(">IIBB", found[b"IHDR"])
    check_size((height, width, _SAMPLES[colour_type]), 2 if depth == 16 else 1, limit)
    if b"acTL" in found:
        raise ValueError("it is an animation; save its frames as files or as a TIFF stack")
    data = imagecodecs.png_decode(content)  # expands palettes, few bits, and tRNS to alpha

    kept = [(kind, body) for kind, body in chunks if kind in _STILL_TRUE or kind[3:].islower()]
    if colour_type == _PALETTE:
        depth, kept = 8, list(_without_palette(kept, found[b"PLTE"]))
    dropped = {*damaged, *found} - {*dict(kept), *_PIXELS, *(b"tRNS",) * (colour_type == _PALETTE)}
    lost = ", ".join(sorted(kind.decode("latin-1") for kind in dropped))
    old, kept = kept, [(kind, new) for kind, body in kept if (new := _without_previews(kind, body))]
    notes = [] if kept == [chunk for chunk in old if chunk[1]] else [previews.NOTE]
    if lost:
        notes.append(f"dropped, as they are damaged or describe the old pixels: {lost}")
    block = dict(kept).get(b"eXIf")
    across, down, metric = struct.unpack(">IIB", found.get(b"pHYs", bytes(9)))
    axes = "YXS"[: data.ndim]
    keyed = colour_type != _PALETTE and b"tRNS" in found and has_alpha(axes, data.shape)
    picture = Picture(
        data,
        axes,
        alpha=has_alpha(axes, data.shape),
        mask=np.broadcast_to(data[..., -1:] == 0, data.shape) if keyed else None,
        steps={"X": 1000 / across, "Y": 1000 / down} if across and down else {},
        metric=bool(metric),
        orientation=exif.orientation(block),
        icc=_inflate(found[b"iCCP"].partition(b"\0")[2][1:]) if b"iCCP" in found else None,
        exif=block,
        header=Header(depth, kept),
        header_holds=tuple(words for words, kinds in _WORDS.items() if found.keys() & kinds),
        notes=tuple(notes),
    )
    yield palette.mark_classes(picture) if colour_type == _PALETTE else picture


def write(path: Path, pictures: Sequence[Picture]) -> None:
    (picture,) = pictures
    data = picture.data
    depth, chunks = picture.header or Header(8 * data.itemsize, list(_chunks_for(picture)))
    if depth < 8:
        data = narrow(data, depth)
    if has_alpha("YXS"[: data.ndim], data.shape) and (key := dict(chunks).get(b"tRNS")):
        data = _with_colour_key(data, np.frombuffer(key, ">u2").astype(data.dtype))
    height, width = data.shape[:2]
    if depth < 8:
        # Packed rows are filtered just like 8-bit grey ones, so only the header must differ.
        bits = np.unpackbits(data.reshape(height, width, 1), axis=2)[..., -depth:]
        data = np.packbits(bits.reshape(height, -1), axis=1)
    (_, coded), *rest = _split(bytes(imagecodecs.png_encode(np.ascontiguousarray(data))), [])
    first = (b"IHDR", struct.pack(">IIB", width, height, depth) + coded[9:])
    with path.open("wb") as file:
        file.write(_SIGNATURE)
        for kind, body in (first, *chunks, *rest):
            file.write(struct.pack(">I", len(body)) + kind + body)
            file.write(struct.pack(">I", zlib.crc32(kind + body)))


def _split(content: bytes, damaged: list[bytes]) -> Iterator[Chunk]:
    """The chunks. The kinds of those with a wrong checksum go into `damaged` instead."""
    if not content.startswith(_SIGNATURE):
        raise ValueError("it does not start like a PNG file" if content else "it is empty")
    at, kind = len(_SIGNATURE), b""
    while kind != b"IEND":
        end = at + 8 + int.from_bytes(content[at : at + 4])
        if end + 4 > len(content):
            raise ValueError("it is cut short")
        kind = content[at + 4 : at + 8]
        # libpng tests the chunks that it needs, whose names start with a capital.
        checksum = int.from_bytes(content[end : end + 4])
        if kind[:1].isupper() or zlib.crc32(content[at + 4 : end]) == checksum:
            yield kind, content[at + 8 : end]
        else:
            damaged.append(kind)
        at = end + 4


def _without_previews(kind: bytes, body: bytes) -> bytes:
    """A chunk's content, or nothing if the whole chunk must go."""
    if kind in (b"eXIf", b"exIf"):
        return exif.without_previews(body)
    if kind not in _TEXT or not (found := _TEXT[kind].fullmatch(body)):
        return b"" if kind not in _STILL_TRUE and previews.holds_picture(body) else body
    is_packed = kind == b"zTXt" or found.groupdict().get("packed") == b"\1"
    try:
        old = _inflate(found["text"]) if is_packed else found["text"]
        new = _profile_without_previews(old) if body.startswith(b"Raw profile type ") else old
    except (ValueError, zlib.error):
        return b""
    if (new := xmp.without_previews(new)) == old:
        return body
    return new and body[: found.start("text")] + (zlib.compress(new) if is_packed else new)


def _profile_without_previews(text: bytes) -> bytes:
    """ImageMagick and GIMP store EXIF, XMP and Photoshop's resources as a name, a size and hex."""
    name, _, digits = text.split(maxsplit=2)
    old = bytes.fromhex(digits.decode())
    if exif.parse(old)[0]:
        new = exif.without_previews(old)
    elif (start := old.find(b"8BIM", 0, 20)) >= 0:
        new = old[:start] + photoshop.without_previews(old[start:])
    else:
        new = b"" if previews.holds_picture(old) else xmp.without_previews(old)
    if new == old:
        return text
    return new and b"\n%s\n%8d\n%s\n" % (name, len(new), new.hex("\n", -36).encode())


def _inflate(content: bytes) -> bytes:
    unpacker = zlib.decompressobj()
    whole = unpacker.decompress(content, _LONGEST_TEXT)
    if unpacker.unconsumed_tail:
        raise ValueError("its text is too long")
    return whole


def _without_palette(chunks: list[Chunk], colours: bytes) -> Iterator[Chunk]:
    for kind, body in chunks:
        if kind == b"bKGD":
            yield kind, struct.pack(">3H", *colours[3 * body[0] :][:3])
        elif kind != b"tRNS":
            yield kind, body


def _with_colour_key(data: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Fold alpha back into the one colour that stands for transparent."""
    colours, clear = data[..., :-1].copy(), data[..., -1] == 0
    colours[(colours == key).all(axis=-1), -1] ^= 1  # an opaque pixel must not vanish
    colours[clear] = key
    return colours if len(key) > 1 else colours[..., 0]


def _chunks_for(picture: Picture) -> Iterator[Chunk]:
    if picture.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)
    if (marker := missing.marker(picture)) is not None and not picture.alpha:
        yield b"tRNS", struct.pack(">H", marker) * picture.length("S")
    if picture.exif:
        yield b"eXIf", picture.exif.removeprefix(exif.PREFIX)
    if resolution := photo.pixels_per(1000, picture):
        yield b"pHYs", struct.pack(">IIB", *(min(round(n), 2**31 - 1) for n in resolution), 1)
