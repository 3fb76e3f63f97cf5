"""Every tag is kept, brought up to date, or named in a note."""

import struct

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from PIL import Image
from pydicom import uid

from tests.files.file_support import colour, denoised, noisy
from tests.files.test_medical import VOLUME, dataset, save
from tests.files.test_photos import PROFILE, png_bytes


def changed(before, after):
    return {key for key in {*before, *after} if before.get(key) != after.get(key)}


def segments(path):
    with Image.open(path) as image:
        return image.applist


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_every_segment_of_a_jpeg(tmp_path, capsys, mode):
    exif = Image.Exif()
    exif[0x010F] = "Maker"
    caption = b"\x1c\x02\x78\x00\x09a caption"
    bodies = [
        (0xED, b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(caption)) + caption),
        (0xE1, b"http://ns.adobe.com/xmp/extension/\0more"),
        (0xE5, b"a maker's own"),
        (0xFE, b"a second comment"),
        (0xEB, b"JP signed"),
    ]
    extra = b"".join(struct.pack(">BBH", 255, kind, len(body) + 2) + body for kind, body in bodies)
    options = {"exif": exif, "icc_profile": PROFILE, "comment": "one", "dpi": (300, 150)}
    Image.fromarray(colour()).convert(mode).save(
        source := tmp_path / "a.jpg", extra=extra, **options
    )
    source.write_bytes(source.read_bytes() + b"a film")
    kept = [segment for segment in segments(source) if segment[0] != "APP11"]
    assert sorted(segments(denoised(source))) == sorted(kept)
    messages = capsys.readouterr().err
    assert "content credentials" in messages
    assert "what follows its picture" in messages
    denoised(source, name="b.png")
    assert "comment, IPTC" in capsys.readouterr().err


def test_the_chunks_that_a_png_loses_are_named(tmp_path, capsys):
    chunks = (b"sBIT", b"\5"), (b"tEXt", b"Title\0Garbled"), (b"prVt", b"safe to copy")
    content = png_bytes(32, 24, 8, 0, map(bytes, noisy()), *chunks)
    (tmp_path / "a.png").write_bytes(content.replace(b"Garbled", b"Gxrbled"))
    result = denoised(tmp_path / "a.png").read_bytes()
    assert [kind in result for kind, _ in chunks] == [False, False, True]
    assert "sBIT, tEXt" in capsys.readouterr().err


def tiff_tags(path):
    """The bytes of every page's tags, but for those that say where the pixels are."""
    with tifffile.TiffFile(path) as tiff:
        return {
            (number, tag.name, place): tag.astuple()[1:4]
            for number, page in enumerate(tiff.pages)
            for name in {tag.name for tag in page.tags} - {"StripOffsets", "StripByteCounts"}
            for place, tag in enumerate(tag for tag in page.tags if tag.name == name)
        }


TAGS = [
    (315, "s", 0, "Zoë".encode("latin-1")),
    (318, "2I", 2, (3457, 10000, 3585, 10000)),
    (33550, "d", 3, (0.1, 0.1, 0)),
    (33723, "I", 2, (1, 2)),
    (65000, "2i", 1, (-1, 3)),
    (65001, "h", 3, (-1, 0, 1)),
    (65002, "f", 1, 0.1),
    (65003, "B", 4, b"\0\1\0\0"),
    (65004, 7, 3, b"abc"),
]


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("metadata", [None, {"axes": "TYX"}])
def test_every_tag_of_a_tiff(tmp_path, byteorder, metadata):
    tifffile.imwrite(
        source := tmp_path / "a.tif", noisy(2, 24, 32), byteorder=byteorder, metadata=metadata,
        description="5 µm ".encode("latin-1"), software="mine", datetime="2020:01:02 03:04:05",
        resolution=((7, 3), (9, 2)), iccprofile=PROFILE, extratags=[(*tag, False) for tag in TAGS],
    )  # fmt: skip
    before, after = tiff_tags(source), tiff_tags(denoised(source))
    assert len(before) > 40
    assert {key for key in changed(before, after) if key in before} == set()


def test_the_statistics_of_a_tiff(tmp_path, capsys):
    data = noisy(dtype="f4")
    items = '<Item name="STATISTICS_MEAN" sample="0">9</Item><Item name="UNIT">K</Item>'
    tags = [(340, "f", 1, data.min()), (341, "f", 1, data.max()), (42112, "s", 0, items)]
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=tags)
    with tifffile.TiffFile(denoised(tmp_path / "a.tif")) as tiff:
        result, value = tiff.asarray(), tiff.pages[0].tags.valueof
        assert (value(340), value(341)) == (result.min(), result.max())
        assert value(42112) == '<Item name="UNIT">K</Item>'
    assert "statistics" in capsys.readouterr().err


@pytest.mark.parametrize(("kind", "kept"), [("ome", ["t1", "t2"]), ("imagej", [None, None])])
def test_the_first_pages_own_tags_are_not_spread_over_a_stack(tmp_path, capsys, kind, kept):
    tifffile.imwrite(tmp_path / "b.tif", noisy(3, 24, 32), metadata={"axes": "TYX"}, **{kind: True})
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for number, plane in enumerate(noisy(3, 24, 32)):
            text = None if number else tifffile.tiffcomment(tmp_path / "b.tif")
            tags = [(285, "s", 0, f"t{number}")]
            tiff.write(plane, description=text, metadata=None, extratags=tags, compression="zlib")
    with tifffile.TiffFile(denoised(tmp_path / "a.tif", "--sigma", "0")) as tiff:
        assert [page.aspage().tags.valueof(285) for page in tiff.pages] == ["t0", *kept]
        assert tiff.series[0].axes == "TYX" and np.array_equal(tiff.asarray(), noisy(3, 24, 32))
    assert ("first page alone: PageName" in capsys.readouterr().err) == (kind == "imagej")


def test_the_old_range_of_a_zarr_array(tmp_path, capsys):
    attributes = {"actual_range": [3, 200], "units": "K"}
    zarr.create_array(tmp_path / "a.zarr", data=noisy(), attributes=attributes)
    assert dict(zarr.open_array(denoised(tmp_path / "a.zarr")).attrs) == {"units": "K"}
    assert "actual_range" in capsys.readouterr().err


def test_the_statistics_of_a_nifti(tmp_path, capsys):
    image = nibabel.Nifti1Image(VOLUME, np.eye(4))
    image.header["glmin"], image.header["glmax"] = VOLUME.min(), VOLUME.max()
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("afni", b"<BRICK_STATS/>"))
    image.to_filename(tmp_path / "a.nii")
    result = nibabel.load(denoised(tmp_path / "a.nii"))
    values = result.get_fdata()
    assert (result.header["glmin"], result.header["glmax"]) == (values.min(), values.max())
    assert "AFNI" in capsys.readouterr().err


def test_the_profile_of_a_bmp(tmp_path, capsys):
    content = bytearray(imagecodecs.bmp_encode(colour(4)))
    content[70:74] = b"DEBM"
    (tmp_path / "a.bmp").write_bytes(content)
    denoised(tmp_path / "a.bmp")
    assert "colour profile is dropped" in capsys.readouterr().err


def attributes(path):
    return {element.keyword or element.tag: element.value for element in pydicom.dcmread(path)}


def test_every_attribute_of_a_dicom_file(tmp_path, capsys):
    ds = dataset(VOLUME[0], SpecificCharacterSet="ISO_IR 100", InstitutionName="Zürich")
    ds.private_block(0x0029, "a maker", create=True).add_new(1, "OB", b"\0\1")
    ds.IconImageSequence, ds.WindowCenter = [pydicom.Dataset()], "40.50"
    for keyword in ("SmallestImagePixelValue", "LargestImagePixelValue"):
        ds.add_new(keyword, "SS", 0)
    save(ds, source := tmp_path / "a.dcm")
    after = attributes(target := denoised(source))
    assert changed(attributes(source), after) == {
        *("SOPInstanceUID", "SeriesInstanceUID", "SeriesDescription", "SourceImageSequence"),
        *("ImageType", "DerivationDescription", "IconImageSequence", "PixelData"),
        *("SmallestImagePixelValue", "LargestImagePixelValue"),
    }
    pixels = pydicom.dcmread(target).pixel_array
    assert after["SmallestImagePixelValue"] == pixels.min()
    assert after["LargestImagePixelValue"] == pixels.max()
    assert "IconImageSequence" in capsys.readouterr().err


@pytest.mark.parametrize("shared", [False, True])
def test_the_frames_of_an_enhanced_file_are_derived_too(tmp_path, shared):
    ds = dataset(VOLUME, ImageType=["ORIGINAL", "PRIMARY", "VOLUME", "NONE"])
    groups = [pydicom.Dataset() for _ in range(1 if shared else 6)]
    for group in groups:
        group.CTImageFrameTypeSequence = [pydicom.Dataset()]
        group.CTImageFrameTypeSequence[0].FrameType = list(ds.ImageType)
    setattr(ds, f"{'Shared' if shared else 'PerFrame'}FunctionalGroupsSequence", groups)
    save(ds, tmp_path / "a.dcm")
    result = pydicom.dcmread(denoised(tmp_path / "a.dcm")).iterall()
    kinds = [list(each.value) for each in result if each.keyword in ("ImageType", "FrameType")]
    assert kinds == [["DERIVED", "PRIMARY", "VOLUME", "NONE"]] * (1 + len(groups))


def test_a_big_endian_look_up_table_keeps_its_numbers(tmp_path):
    ds, table = dataset(VOLUME[0], VOILUTSequence=[pydicom.Dataset()]), np.arange(300, 304)
    ds.VOILUTSequence[0].add_new("LUTData", "OW", table.astype(">u2").tobytes())
    ds.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    ds.PixelData = VOLUME[0].byteswap().tobytes()
    pydicom.dcmwrite(tmp_path / "a.dcm", ds, enforce_file_format=True)
    result = pydicom.dcmread(denoised(tmp_path / "a.dcm"))
    assert result.VOILUTSequence[0].LUTData == table.astype("<u2").tobytes()
