"""JPEG. Pillow codes the pixels, and a copy takes over the other segments but for previews."""

import io
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile, get_sampling

from torchpde._files import exif, photo, photoshop, previews, xmp
from torchpde._files.picture import Picture
from torchpde._util.atomic import create

Segment = tuple[int, bytes]  # its marker, and its content

_JFIF, _APP2, _JUMBF, _IPTC, _ADOBE, _COMMENT = 0xE0, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
_END = b"\xff\xd9"
_LONGEST = 2**16 - 3  # of a segment's content
_XMP, _MORE_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
# A thumbnail, FlashPix's preview, and a thermal camera's raw pixels.
_PIXELS = (b"JFXX\0", b"FPXR\0", b"FLIR\0")


def read(path: Path, limit: int) -> Iterator[Picture]:
    content = path.read_bytes()
    # Not `Image.open`, which has a size limit of its own.
    with JpegImageFile(io.BytesIO(content)) as image:
        # A block of 64 pixels takes at least a bit. libjpeg would make up the rest.
        if image.width * image.height > 64 * 8 * len(content):
            raise ValueError(
                f"it is too small for the {image.height} x {image.width} pixels it claims"
            )
        picture = photo.load(image, limit)
        segments = [(_marker(name), body) for name, body in image.applist]
        coding = _coding(image)
    markers, notes = {marker for marker, _ in segments}, []
    if any(map(_is_index, segments)) or not content.rstrip(b"\0").endswith(_END):
        notes.append("what follows its picture, such as previews, maps or a film, is dropped")
    if _JUMBF in markers:
        notes.append("its content credentials are dropped, since they vouch for the old pixels")
    segments = list(filter(_still_true, segments))
    if (kept := list(_without_previews(segments))) != segments:
        notes.append(previews.NOTE)
    yield replace(
        picture,
        header={
            "mode": picture.header["mode"],
            "segments": kept,
            "coding": coding,
            "file": content,
        },
        header_holds=(*picture.header_holds, *("IPTC",) * (_IPTC in markers)),
        notes=tuple(notes),
    )


def _coding(image: JpegImageFile) -> dict[str, Any]:
    """The options with which Pillow quantises as this file does."""
    is_rgb = image.mode == "RGB" and image.info.get("adobe_transform") == 0
    is_rgb &= "jfif" not in image.info  # which overrules Adobe's segment
    return {
        "qtables": [image.quantization[table] for *_, table in image.layer],
        # Pillow writes no other ratios than 4:2:0 and 4:2:2, so the rest keep all their colours.
        "subsampling": max(get_sampling(image), 0) if not is_rgb else 0,
        "keep_rgb": is_rgb,
    }


def _marker(name: str) -> int:
    return _COMMENT if name == "COM" else _JFIF + int(name.removeprefix("APP"))


def _is_index(segment: Segment) -> bool:
    """Whether it lists further pictures, by their offsets in the file."""
    return segment[0] == _APP2 and segment[1].startswith(b"MPF\0")


def _still_true(segment: Segment) -> bool:
    """Adobe's segment says how the colours were coded, which the encoder says anew."""
    is_adobes = segment[0] == _ADOBE and segment[1].startswith(b"Adobe")
    return not (is_adobes or segment[0] == _JUMBF or _is_index(segment))


def _without_previews(segments: list[Segment]) -> Iterator[Segment]:
    # A preview may run on over several segments of one kind.
    kinds = defaultdict[Segment, list[bytes]](list)
    for marker, body in segments:
        kinds[marker, _kind(body)].append(body.removeprefix(_kind(body)))
    joined = {kind: b"".join(parts) for kind, parts in kinds.items()}
    tainted = {
        kind
        for kind, whole in joined.items()
        if previews.holds_picture(whole) or xmp.without_previews(whole) != whole
    }
    for marker, body in segments:
        kind = _kind(body)
        if kind == b"JFIF\0":
            yield marker, body[:12] + b"\0\0"  # the size of its thumbnail
        elif kind == exif.PREFIX:
            # What does not begin as EXIF does is the rest of a thumbnail.
            if exif.parse(body)[0] and len(body := exif.without_previews(body)) <= _LONGEST:
                yield marker, body
        elif kind == _XMP:
            yield marker, xmp.without_previews(body)
        elif kind == _PHOTOSHOP:
            rest = photoshop.without_previews(joined.pop((marker, kind), b""))
            room = _LONGEST - len(kind)
            yield from ((marker, kind + rest[at : at + room]) for at in range(0, len(rest), room))
        elif kind == b"ICC_PROFILE\0" or not (kind in _PIXELS or (marker, kind) in tainted):
            yield marker, body


def _kind(body: bytes) -> bytes:
    known = (b"JFIF\0", b"ICC_PROFILE\0", exif.PREFIX, _XMP, _MORE_XMP, _PHOTOSHOP, *_PIXELS)
    return next(filter(body.startswith, known), b"")


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    (picture,) = pictures
    if picture.header:
        coding, image = picture.header["coding"], photo.as_image(picture)
        if not picture.is_retouched:
            coding = coding | {"qtables": _finer_tables(coding["qtables"]), "subsampling": 0}
        elif image.mode == "RGB" and not coding["keep_rgb"] and min(image.size) > 1:
            image = _with_stored_samples(image, picture.header["file"], coding["subsampling"])
        image.save(coded := io.BytesIO(), "JPEG", **coding)
        _write_with(path, coded.getvalue(), picture.header["segments"])
        return []
    notes = ["JPEG compresses with loss (quality 100)"]
    dpi = photo.pixels_per(25.4, picture) or (0, 0)
    if any(dpi) and not all(10 <= value < 2**16 for value in dpi):
        dpi, notes = (0, 0), [*notes, "JPEG drops: spacing"]
    if len(exif.PREFIX + (picture.exif or b"")) > _LONGEST:
        picture, notes = replace(picture, exif=None), [*notes, "JPEG drops: EXIF of over 64 kB"]
    photo.save(path, picture, "JPEG", quality=100, subsampling=0, dpi=dpi)
    return notes


def _with_stored_samples(image: Image.Image, file: bytes, subsampling: int) -> Image.Image:
    """As YCbCr, with the file's own samples where it is unchanged, so that they are coded alike."""

    def decode(mode: str, shrink: int = 1) -> np.ndarray:
        with JpegImageFile(io.BytesIO(file)) as old:
            old.draft(mode, (old.width // shrink, old.height // shrink))
            return np.array(old)

    samples, changed = decode("YCbCr"), (decode("RGB") != np.asarray(image)).any(-1)
    if subsampling == 2:  # 4:2:0, whose colours the decoder blurs, unless it halves the picture
        colours = decode("YCbCr", 2).repeat(2, 0).repeat(2, 1)
        samples[..., 1:] = colours[: image.height, : image.width, 1:]
    samples[changed] = np.asarray(image.convert("YCbCr"))[changed]
    return Image.frombytes("YCbCr", image.size, samples.tobytes())


def _finer_tables(tables: list[list[int]]) -> list[list[int]]:
    """Each step of quantisation, or that of quality 95 for brightness or colour if it is finer."""
    Image.new("RGB", (1, 1)).save(coded := io.BytesIO(), "JPEG", quality=95)
    coded.seek(0)
    with JpegImageFile(coded) as sample:
        usual = [sample.quantization[int(len(tables) == 3 and i > 0)] for i in range(len(tables))]
    return np.minimum(tables, usual).tolist()


def _write_with(path: Path, coded: bytes, segments: list[Segment]) -> None:
    """Put the segments after the start marker, in place of the encoder's own JFIF segment."""
    rest = 4 + int.from_bytes(coded[4:6]) if coded[3] == _JFIF else 2
    with create(path) as file:
        file.write(coded[:2])
        for marker, body in segments:
            file.write(bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body)
        file.write(coded[rest:])
