"""The headers of NRRD and MetaImage, in the forms that their standards and ITK allow."""

from dataclasses import replace
from itertools import permutations

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.file_support import denoised, expected, only_line, run
from tests.files.test_medical import VOLUME, assert_same_place
from tests.files.test_volumes import turned
from torchpde._files import read, write

STEPS = "(0.5,0,0) (0,0.25,0) (0,0,2)"
LPS = ("space: LPS", f"space directions: {STEPS}")


def nrrd_file(path, *lines, data=VOLUME, kind="short", endian="little"):
    sizes = " ".join(map(str, data.shape[::-1]))
    start = ["NRRD0005", f"Type: {kind}", f"dimension: {data.ndim}", f"sizes: {sizes}"]
    text = "\n".join([*start, f"endian: {endian}", "Encoding: RAW", *lines, "", ""])
    pixels = data.tobytes() if path.suffix == ".nrrd" else b""
    path.write_bytes(text.encode(errors="surrogateescape") + pixels)
    return path


def mha_file(path, *lines, pixels=None, name="LOCAL"):
    start, end = ["NDims = 3", "DimSize = 16 12 6"], ["ElementType = MET_SHORT"]
    text = "\n".join([*start, *lines, *end, f"ElementDataFile = {name}", ""])
    path.write_bytes(text.encode() + (VOLUME.tobytes() if pixels is None else pixels))
    return path


@pytest.mark.parametrize(
    "lines",
    [
        ("Space: Right-Anterior-Superior", f"SPACE DIRECTIONS: {STEPS}", "spaceorigin: (1,2,3)"),
        ("space: right anterior superior", f"spacedirections: {STEPS}", "Space Origin: (1,2,3)"),
        ("space: ras", "space directions: (0.5, 0, 0) ( 0,0.25,0 )(0, 0,2)"),
        (*LPS, "Kinds: DOMAIN ??? Space", "at 10:30:=a: b", "Müller:=é"),
    ],
)
def test_nrrd_in_any_spelling_lies_where_itk_puts_it(tmp_path, lines):
    source = nrrd_file(tmp_path / "a.nrrd", *lines, kind="Signed Short", endian="LITTLE")
    for name in ("b.mha", "b.nrrd"):
        write(tmp_path / name, read(source))
        result = sitk.ReadImage(tmp_path / name)
        assert_same_place(result, sitk.ReadImage(source))
        assert_array_equal(sitk.GetArrayFromImage(result), VOLUME)


@pytest.mark.parametrize(
    ("unit", "size"),
    [("µm", 1e-3), ("μm", 1e-3), ("\udcb5m", 1e-3), ("Å", 1e-7), ("Microns", 1e-3), ("m", 1e3)],
)
def test_the_units_of_nrrd(tmp_path, unit, size):
    units = " ".join([f'"{unit}"'] * 3)
    for lines in [(*LPS, f"SpaceUnits: {units}"), ("Spacings: 0.5 0.25 2", f"Units: {units}")]:
        picture = read(nrrd_file(tmp_path / "a.nrrd", *lines))
        assert_allclose(picture.spacing, np.multiply(size, (2, 0.25, 0.5)))


@pytest.mark.parametrize(
    ("lines", "axes"),
    [
        ((*LPS, "kinds: domain domain list"), "IYX"),
        ((*LPS, "kinds: domain domain time"), "TYX"),
        (("kinds: list ??? ???",), "YXI"),
        (("kinds: space space 3-vector", "spacings: 1 1 1"), "CYX"),
        (("space dimension: 2", "space directions: (1,0) NONE (0,1)"), "YIX"),
    ],
)
def test_the_kinds_of_nrrd(tmp_path, lines, axes):
    assert read(nrrd_file(tmp_path / "a.nrrd", *lines)).axes == axes


@pytest.mark.parametrize("ending", ["mha", "nii", "nrrd"])
@pytest.mark.parametrize("down", [(0, 0, 2), (0, 1.2, -1.6)])
def test_a_slice_that_is_not_axial_keeps_its_place(tmp_path, ending, down):
    lines = "space: LPS", f"space directions: (0.5,0,0) {down}", "space origin: (1,2,3)"
    picture = read(nrrd_file(tmp_path / "a.nrrd", *lines, data=VOLUME[0]))
    write(tmp_path / f"b.{ending}", replace(picture, header=None))
    point = sitk.ReadImage(tmp_path / f"b.{ending}").TransformIndexToPhysicalPoint((2, 1, 0))
    assert_allclose(point, np.add((2, 2, 3), down), atol=1e-5)


@pytest.mark.parametrize("value", ["患者 1.raw", "LIST\n1.raw\n0.raw", "%d.raw 1 0 -1"])
@pytest.mark.parametrize("ending", ["nrrd", "mha"])
def test_pixels_in_other_files(tmp_path, ending, value):
    for name, part in {"患者 1.raw": VOLUME, "1.raw": VOLUME[:3], "0.raw": VOLUME[3:]}.items():
        (tmp_path / name).write_bytes(part.tobytes())
    if ending == "nrrd":
        source = nrrd_file(tmp_path / "a.nhdr", f"data file: {value}")
    else:
        source = mha_file(tmp_path / "a.mhd", name=value, pixels=b"")
    write(tmp_path / f"b.{ending}", read(source))
    assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / f"b.{ending}")), VOLUME)


def test_a_comment_in_mha_swallows_no_field(tmp_path):
    lines = "# by hand", "ElementSpacing: 1 2 3", "#", "DistanceUnits = cm", "// see below"
    source = mha_file(tmp_path / "a.mha", *lines)
    assert read(source).spacing == (30, 20, 10)
    target = denoised(source)
    assert sitk.ReadImage(target).GetSpacing() == (1, 2, 3)
    assert b"by hand" in target.read_bytes()


@pytest.mark.parametrize(
    "lines",
    [
        ("ElementSize = 1 2 3", "Position = 4 5 6", "Orientation = 0 1 0 -1 0 0 0 0 1"),
        ("ElementSize = 9 9 9", "ElementSpacing = 1 2 3 4", "Rotation = 0 0 1 1 0 0 0 1 0"),
        ("Origin=4 5 6", "TransformMatrix\t= .6 .8 0 -.8 .6 0 0 0 1", "Comment = µ: a = b"),
    ],
)
def test_mha_in_any_spelling_lies_where_itk_puts_it(tmp_path, lines):
    source = mha_file(tmp_path / "a.mha", *lines)
    for target in (tmp_path / "b.nrrd", tmp_path / "b.mha"):
        write(target, read(source))
        assert_same_place(sitk.ReadImage(target), sitk.ReadImage(source))


def test_mha_in_text(tmp_path):
    text = " ".join(map(str, VOLUME.ravel())).encode()
    source = mha_file(tmp_path / "a.mha", "BinaryData = False", pixels=text)
    assert_array_equal(read(source).data, VOLUME, strict=True)


@pytest.mark.parametrize("line", ["Kinds = domain domain list", "Seq_Frame0000_Timestamp = 1.5"])
def test_the_frames_of_a_sequence_are_no_volume(tmp_path, line):
    result = sitk.ReadImage(denoised(mha_file(tmp_path / "a.mha", line)))
    assert_array_equal(sitk.GetArrayFromImage(result), expected(VOLUME, spatial_dims=2))


@pytest.mark.parametrize(("source", "target"), [*permutations(["mha", "nrrd", "nii"], 2)])
def test_the_fourth_axis_keeps_its_step_and_its_start(tmp_path, source, target):
    image = turned(np.stack([VOLUME, -VOLUME]))
    image.SetSpacing((0.5, 0.5, 3, 2.5))
    image.SetOrigin((1, -2, 3, 7))
    sitk.WriteImage(image, tmp_path / f"a.{source}")
    write(tmp_path / f"b.{target}", read(tmp_path / f"a.{source}"))
    result = sitk.ReadImage(tmp_path / f"b.{target}")
    assert_same_place(result, sitk.ReadImage(tmp_path / f"a.{source}"))
    assert_array_equal(sitk.GetArrayFromImage(result), sitk.GetArrayFromImage(image))
    assert read(tmp_path / f"b.{target}").timing[1] == 2.5


def test_niftis_milliseconds_become_seconds(tmp_path):
    image = nibabel.Nifti1Image(np.stack([VOLUME, VOLUME], -1), np.eye(4))
    image.header.set_zooms((1, 1, 1, 800))
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(tmp_path / "a.nii")
    assert read(tmp_path / "a.nii").timing == (0, 0.8)


def test_a_list_stays_one_through_mha(tmp_path):
    lines = "space: LPS", f"space directions: {STEPS} none", "kinds: domain domain domain list"
    source = nrrd_file(tmp_path / "a.nrrd", *lines, data=np.stack([VOLUME, VOLUME]))
    write(tmp_path / "b.mha", read(source))
    assert read(tmp_path / "b.mha").axes == "IZYX"


@pytest.mark.parametrize(
    ("ending", "old", "new", "words"),
    [
        ("nrrd", b"NRRD0005", b"", "does not begin with NRRD"),
        ("nrrd", b"space: LPS", b"nonsense", "line 7 of its header is no field"),
        ("nrrd", b"sizes: 16", b"sizes: x", "field sizes is damaged"),
        ("nrrd", b"(0,0,2)", b"", "3 axes, and 2 space directions"),
        ("nrrd", b"short", b"shirt", "its type, shirt"),
        ("nrrd", b"RAW", b"text", "not all numbers of int16"),
        ("mha", b"NDims = 3\n", b"", "NDims is missing"),
        ("mha", b"MET_SHORT", b"MET_SHIRT", "ElementType is MET_SHIRT"),
        ("mha", b"16 12", b"16 x", "field DimSize is damaged"),
        ("mha", b"16 12", b"16 0", "is not an image"),
        ("mha", b"ElementDataFile", b"ElementDataFil3", "damaged or cut short"),
    ],
)
def test_a_damaged_header_is_refused_with_its_cause(tmp_path, capfd, ending, old, new, words):
    path = (
        nrrd_file(tmp_path / "a.nrrd", *LPS) if ending == "nrrd" else mha_file(tmp_path / "a.mha")
    )
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    assert run(path, tmp_path / "b.npy") == 1
    assert words in only_line(capfd)
