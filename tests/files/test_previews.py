"""No output holds a preview of the old pixels, and the rest of the metadata stays."""

import base64
import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from tests.files.file_support import colour, denoised
from torchpde._cli import main
from torchpde._files import exif

Image.fromarray(colour()[:16, :16]).save(_coded := io.BytesIO(), "JPEG")
THUMBNAIL, RAW = _coded.getvalue(), colour()[:6, :6].tobytes()
BASE64 = base64.encodebytes(THUMBNAIL)
TRACES = (THUMBNAIL[-60:], RAW, BASE64[-150:].split()[1], THUMBNAIL[-60:].hex().encode())
TAKEN = "2020:01:02 03:04:05"


def exif_block(maker_note=b"a maker's own words", byteorder=">"):
    tags = Image.Exif()
    tags.endian = byteorder
    tags[271] = "kept"
    tags[0x8769] = {0x9003: TAKEN, 0x829A: 0.125, 0x927C: maker_note}
    tags[0x8825] = {2: (48.0, 8.0, 30.0)}
    return tags.tobytes()


def with_thumbnail(pixels, codes=(513, 514)):
    tiff = bytearray(exif_block()[6:])
    struct.pack_into(">I", tiff, 10 + 12 * int.from_bytes(tiff[8:10]), len(tiff))
    entries = (codes[0], 4, 1, len(tiff) + 30, codes[1], 4, 1, len(pixels))
    return b"Exif\0\0" + tiff + struct.pack(">HHHIIHHIII", 2, *entries, 0) + pixels


def resource(number, content):
    return (
        b"8BIM" + struct.pack(">HHI", number, 0, len(content)) + content + bytes(len(content) % 2)
    )


ESCAPED = BASE64.replace(b"\n", b"&#xA;")
XMP = b'<x dc:title="kept"><xmp:Thumbnails><i>%s</i></xmp:Thumbnails><a G:Data="%s"/></x>' % (
    ESCAPED,
    ESCAPED,
)
RESOURCES = (
    resource(1036, RAW) + resource(1028, b"\x1c\x02\x78\0\4kept") + resource(4000, THUMBNAIL)
)
BLOCKS = [
    with_thumbnail(THUMBNAIL),
    with_thumbnail(RAW, (273, 279)),
    exif_block(b"OLYMP\0" + THUMBNAIL, "<"),
    exif_block(b"\0" + THUMBNAIL[1:]),
    exif_block() + THUMBNAIL,
]


def check_outputs(source):
    """Returns the content of the copy in the input's own format."""
    assert any(trace in readable(source) for trace in TRACES)
    folder, ending = source.parent, source.suffix
    Image.fromarray(np.eye(24, 32, dtype=bool)).save(folder / "mask.png")
    assert (
        main(["inpaint", source, folder / "mask.png", folder / f"c{ending}", "--model", "heat"])
        == 0
    )
    for new in (".jpg", ".png", ".webp", ".tif"):
        denoised(source, "--sigma", "0", "--residual", folder / f"r{new}", name=f"b{new}")
    for output in folder.glob("[bcr].*"):
        assert not any(trace in readable(output) for trace in TRACES), output.name
    return readable(folder / f"b{ending}")


def readable(path):
    if path.suffix != ".png":
        return path.read_bytes()
    with Image.open(path) as image:
        texts = "".join(image.text.values()).replace("\n", "")
    return path.read_bytes() + texts.encode()


def check_exif(path):
    with Image.open(path) as image:
        tags = image.getexif()
        assert (tags[271], tags.get_ifd(0x8825)[2]) == ("kept", (48, 8, 30))
        assert [tags.get_ifd(0x8769)[code] for code in (0x9003, 0x829A)] == [TAKEN, 0.125]


@pytest.mark.parametrize(
    ("name", "block"),
    [*(("a.jpg", block) for block in BLOCKS), ("a.png", BLOCKS[0]), ("a.webp", BLOCKS[1])],
    ids=range(7),
)
def test_exif_loses_its_previews_alone(tmp_path, name, block):
    Image.fromarray(colour()).save(tmp_path / name, exif=bytes(block))
    check_outputs(tmp_path / name)
    for output in tmp_path.glob("b.*"):
        check_exif(output)


def test_a_maker_note_without_a_preview_stays_in_its_place():
    old = bytes(with_thumbnail(THUMBNAIL))
    assert exif.without_previews(old).index(b"a maker's") == old.index(b"a maker's")


def test_no_damage_to_exif_is_fatal():
    rng, whole = np.random.default_rng(0), np.frombuffer(with_thumbnail(THUMBNAIL), np.uint8)
    for _ in range(300):
        block = whole[: rng.integers(200, 2 * len(whole))].copy()
        block[rng.integers(6, 200, 4)] = rng.integers(0, 256, 4)
        cleaned = exif.without_previews(block.tobytes())
        assert THUMBNAIL not in cleaned and exif.orientation(cleaned) in range(1, 9)


@pytest.mark.parametrize(
    "segments",
    [
        [(0xE0, b"JFIF\0\1\1\0\0\1\0\1\6\6" + RAW), (0xFE, b"kept")],
        [(0xE0, b"JFXX\0\x13\6\6" + RAW), (0xFE, b"kept")],
        [(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + XMP)],
        [(0xED, b"Photoshop 3.0\0" + part) for part in (RESOURCES[:200], RESOURCES[200:])],
        [(0xE3, THUMBNAIL[:300]), (0xE3, THUMBNAIL[300:]), (0xE5, b"kept")],
        [(0xE1, b"http://ns.adobe.com/xmp/extension/\0" + XMP), (0xFE, b"kept")],
    ],
    ids=["JFIF", "JFXX", "XMP", "Photoshop", "a maker's", "extended XMP"],
)
def test_the_segments_of_a_jpeg(tmp_path, segments):
    extra = b"".join(
        struct.pack(">BBH", 255, kind, len(body) + 2) + body for kind, body in segments
    )
    Image.fromarray(colour()).save(tmp_path / "a.jpg", extra=extra)
    assert b"kept" in check_outputs(tmp_path / "a.jpg")


def raw_profile(name, content):
    text = b"\n%s\n%8d\n%s\n" % (name, len(content), content.hex().encode())
    return b"zTXt", b"Raw profile type %s\0\0" % name + zlib.compress(text)


@pytest.mark.parametrize(
    "chunk",
    [
        (b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(XMP)),
        (b"tEXt", b"XML:com.adobe.xmp\0" + XMP),
        raw_profile(b"exif", BLOCKS[0]),
        raw_profile(b"8bim", RESOURCES),
    ],
    ids=range(4),
)
def test_the_chunks_of_a_png(tmp_path, chunk):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(*chunk)
    chunks.add(b"thUm", THUMBNAIL)
    Image.fromarray(colour()).save(tmp_path / "a.png", pnginfo=chunks)
    copy = check_outputs(tmp_path / "a.png")
    assert b"kept" in copy or b"kept".hex().encode() in copy


def test_the_xmp_of_a_webp(tmp_path):
    Image.fromarray(colour()).save(tmp_path / "a.webp", xmp=XMP)
    assert b"kept" in check_outputs(tmp_path / "a.webp")


@pytest.mark.parametrize("metadata", [None, {}])
def test_the_tags_and_pages_of_a_tiff(tmp_path, metadata):
    values = {700: XMP, 34377: RESOURCES, 37724: RAW, 65000: THUMBNAIL}
    tags = [(code, "B", len(value), value) for code, value in values.items()]
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(colour(), extratags=tags, metadata=metadata)
        tiff.write(colour()[:6, :6], subfiletype=1, metadata=metadata)
    assert check_outputs(tmp_path / "a.tif").count(b"kept") == 2


@pytest.mark.parametrize("big", [False, True])
def test_a_tiff_keeps_its_exif_in_any_format(tmp_path, big):
    Image.fromarray(colour()).save(source := tmp_path / "a.tif", exif=BLOCKS[2], big_tiff=big)
    check_outputs(source)
    for output in tmp_path.glob("[bc].*"):
        check_exif(output)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages[0].tags.valueof("ExifTag")["DateTimeOriginal"] == TAKEN
