"""Damaged and lying files are refused, quickly and in one line."""

import gzip
import re
import struct
import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.files.file_support import denoised, names, noisy, only_line, run
from tests.files.test_medical import VOLUME, dataset, nifti_with, save
from torchpde import _files
from torchpde._files.formats import FORMATS

ENDINGS = [".nii.gz", ".mrc.gz", *(f.suffixes[0] for f in FORMATS if f.name != "Zarr")]


def whole_file(path):
    if path.suffix == ".dcm":
        save(dataset(noisy()), path)
    else:
        _files.write(path, _files.Picture(noisy(), "YX"))
    return path.read_bytes()


def assert_refused_cheaply(path, capsys, words):
    run(path.with_name("none.png"), path.with_name("b.tif"))  # the imports are not measured
    capsys.readouterr()
    tracemalloc.start()
    try:
        assert run(path, path.with_name("b.tif")) == 1
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert re.search(words, only_line(capsys))


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_file_that_is_cut_anywhere_stops_no_other(tmp_path, capfd, ending):
    (tmp_path / "in/cut").mkdir(parents=True)  # apart, since a series fails as a whole
    content = whole_file(tmp_path / f"in/whole{ending}")
    for size in np.linspace(0, len(content) - 4, 25, dtype=int):
        (tmp_path / f"in/cut/{size}{ending}").write_bytes(content[:size])
    assert run(tmp_path / "in", tmp_path / "out") == 1
    assert names(tmp_path / "out") == [f"whole{ending}"]
    messages = capfd.readouterr().err.splitlines()
    assert all(line.startswith("torchpde: ") for line in messages)
    assert messages[-1] == "torchpde: 1 denoised, 25 failed"


@pytest.mark.parametrize("ending", [".mrc", ".nrrd", ".mha", ".h5"])
def test_the_size_limit(tmp_path, capsys, ending):
    _files.write(path := tmp_path / f"a{ending}", _files.Picture(VOLUME, "ZYX"))
    assert run(path, tmp_path / "b.npy", "--size-limit", str(VOLUME.nbytes - 1)) == 1
    assert "raise --size-limit" in only_line(capsys)
    denoised(path, "--size-limit", str(VOLUME.nbytes), name="b.npy")


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib", "jpeg"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 16)}])
@pytest.mark.parametrize("lost", [30, 900])
def test_a_tiff_is_not_filled_up_with_zeros(tmp_path, capsys, compression, layout, lost):
    tifffile.imwrite(path := tmp_path / "a.tif", noisy(64, 64), compression=compression, **layout)
    path.write_bytes(path.read_bytes()[:-lost])
    assert run(path, tmp_path / "b.tif") == 1
    assert "cut short" in only_line(capsys)


def test_a_tiff_that_claims_more_rows_than_it_has_strips(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", noisy(), compression="lzw", rowsperstrip=8, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["ImageLength"].overwrite(10**7)
    assert_refused_cheaply(tmp_path / "a.tif", capsys, "damaged")


def test_the_tiles_that_gdal_leaves_out_are_no_damage(tmp_path):
    tiles = iter([noisy(16, 16), None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(16, 32), dtype="u1", tile=(16, 16))
    assert not tifffile.imread(denoised(tmp_path / "a.tif", "--sigma", "0"))[:, 16:].any()


@pytest.mark.parametrize("claims", [["SizeT"], ["PlaneCount"], ["SizeT", "PlaneCount"]])
def test_an_ome_tiff_that_claims_millions_of_time_points(tmp_path, capsys, claims):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noisy(2, 4, 8), metadata={"axes": "TYX"})
    xml = tifffile.tiffcomment(path)
    for claim in claims:
        xml = xml.replace(f'{claim}="2"', f'{claim}="30000000"')
    tifffile.tiffcomment(path, xml)
    assert_refused_cheaply(path, capsys, "30,000,000 pages")


def test_a_jpeg_that_claims_more_pixels_than_it_could_hold(tmp_path, capsys):
    Image.fromarray(noisy()).save(path := tmp_path / "a.jpg")
    true, claimed = struct.pack(">HH", 24, 32), struct.pack(">HH", 30000, 30000)
    path.write_bytes(path.read_bytes().replace(b"\x08" + true, b"\x08" + claimed, 1))
    assert_refused_cheaply(path, capsys, "too small")


def test_a_dicom_file_that_claims_millions_of_frames(tmp_path, capsys):
    save(dataset(noisy(2, 4, 8), NumberOfFrames=30_000_000), tmp_path / "a.dcm")
    assert_refused_cheaply(tmp_path / "a.dcm", capsys, "less than expected")


def test_a_dicom_file_that_holds_more_frames_than_it_claims(tmp_path, capsys):
    save(dataset(noisy(4, 24, 32), NumberOfFrames=2), tmp_path / "a.dcm")
    assert run(tmp_path / "a.dcm", tmp_path / "b.dcm") == 1
    assert "frames" in only_line(capsys)


def test_an_hdf5_file_that_is_fatal_to_its_library_stops_no_other(tmp_path):
    (tmp_path / "in").mkdir()
    content = whole_file(tmp_path / "in/whole.h5")
    text, of_no_kind = b"\x19\x01\0\0\x10", b"\x19\x09\0\0\x10"  # the labels' type
    assert text in content
    (tmp_path / "in/bad.h5").write_bytes(content.replace(text, of_no_kind))
    assert run(tmp_path / "in", tmp_path / "out") == 1
    assert names(tmp_path / "out") == ["whole.h5"]


def test_an_mrc_file_that_claims_a_huge_extended_header(tmp_path, capsys):
    content = bytearray(whole_file(tmp_path / "a.mrc"))
    content[92:96] = struct.pack("<i", 19 * 10**8)
    (tmp_path / "a.mrc").write_bytes(content)
    assert_refused_cheaply(tmp_path / "a.mrc", capsys, "extended header")


@pytest.mark.parametrize("ending", ["npy", "nii", "nii.gz", "dcm"])
def test_a_false_length_within_a_header_allocates_nothing(tmp_path, capsys, ending):
    huge, path = struct.pack("<I", 0x70000000), tmp_path / f"a.{ending}"
    if ending == "npy":
        content = b"\x93NUMPY\x02\0" + huge + bytes(99)
    elif ending == "dcm":
        content = whole_file(path).replace(b"OB\0\0\0\x03\0\0", b"OB\0\0" + huge)
    else:
        content = nifti_with(tmp_path / "c.nii", (6, b"a remark")).read_bytes()
        content = content[:352] + huge + content[356:]
    path.write_bytes(gzip.compress(content) if ending == "nii.gz" else content)
    assert_refused_cheaply(path, capsys, "damaged|extension")


@pytest.mark.parametrize("ending", [*ENDINGS, ".nhdr", ".mhd"])
def test_an_empty_file_is_refused_in_no_words_of_python(tmp_path, capsys, ending):
    (tmp_path / f"a{ending}").touch()
    assert run(tmp_path / f"a{ending}", tmp_path / "b.tif") == 1
    assert not re.search("Error|StopIteration|unpack|NoneType", only_line(capsys).split(": ")[-1])


def test_stray_bytes_after_a_dicom_image_are_no_damage(tmp_path):
    content = whole_file(path := tmp_path / "a.dcm")
    path.write_bytes(content + b"\xe1\x7f\x10\x10OB\0\0\0\0\0\x70")
    assert (_files.read(path).data == noisy()).all()
