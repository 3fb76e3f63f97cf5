"""MRC, NRRD and MHA, read back by their own libraries."""

import gzip
import io
import zlib

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.file_support import colour, denoised, expected, names, noisy, only_line, run
from tests.files.test_floats import written
from tests.files.test_medical import SPACING, VOLUME, assert_same_place

STATISTICS = ("dmin", "dmax", "dmean", "rms")


def write_mrc(path, data=VOLUME, **fields):
    compression = {".gz": "gzip", ".bz2": "bzip2"}.get(path.suffix)
    with mrcfile.new(path, data, compression=compression) as mrc:
        mrc.voxel_size, mrc.header.origin = SPACING[::-1], (10, -20, 30)
        mrc.set_extended_header(np.frombuffer(b"tilt angles.", "V1"))
        mrc.header.exttyp = b"SERI"
        for name, value in fields.items():
            mrc.header[name] = value
    return path


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "u2", "f2", "f4"])
@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz", "a.mrc.bz2"])
def test_mrc_changes_in_its_voxels_and_their_statistics(tmp_path, name, dtype):
    data = noisy(6, 12, 16, dtype=dtype, white=120)
    with np.errstate(over="ignore"):
        target = denoised(write_mrc(tmp_path / name, data))
    assert dtype == "f2" or mrcfile.validate(target, io.StringIO())  # it sums in the data's type
    with mrcfile.open(tmp_path / name) as old, mrcfile.open(target) as new:
        assert new.data.dtype == data.dtype
        assert_allclose(new.data, expected(data, spacing=SPACING), atol=0.07)
        assert new.extended_header.tobytes() == b"tilt angles."
        for field in set(old.header.dtype.names) - set(STATISTICS):
            assert_array_equal(new.header[field], old.header[field])
        values = new.data.astype(float)
        want = values.min(), values.max(), values.mean(), values.std()
        assert_allclose([new.header[field] for field in STATISTICS], want, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "group", "dims"), [("a.mrc", 0, 2), ("a.mrcs", 1, 2), ("a.st", 1, 2), ("a.rec", 0, 3)]
)
def test_particles_and_tilts_are_no_volume(tmp_path, name, group, dims):
    result = mrcfile.read(denoised(write_mrc(tmp_path / name, ispg=group)))
    assert_array_equal(result, expected(VOLUME, spacing=SPACING[-dims:]))


def test_a_tomogram_that_is_marked_as_a_stack_keeps_its_depth(tmp_path):
    result = mrcfile.read(denoised(write_mrc(tmp_path / "a.mrc", ispg=0), "--axes", "ZYX"))
    assert_array_equal(result, expected(VOLUME, spacing=SPACING))


def test_mrc_with_other_axes_and_a_start_in_voxels(tmp_path):
    fields = {"mapc": 3, "maps": 1, "origin": (0, 0, 0), "nxstart": 2, "nzstart": -4}
    source = write_mrc(tmp_path / "a.map", **fields)
    assert_array_equal(mrcfile.read(denoised(source)), expected(VOLUME.T, spacing=SPACING).T)
    result = sitk.ReadImage(denoised(source, "--sigma", "0", name="b.mha"))
    assert_array_equal(sitk.GetArrayFromImage(result), VOLUME.T)
    assert_allclose(result.GetOrigin(), np.array([-4 * 0.5, 0, 2 * 3]) * 1e-7)


@pytest.mark.parametrize("by_imod", [False, True])
def test_the_unsigned_bytes_of_older_mrc_files(tmp_path, by_imod):
    data = noisy(6, 12, 16) + 60
    path = write_mrc(tmp_path / "a.mrc", data.view("i1"), dmin=0, dmax=0 if by_imod else 255)
    content = bytearray(path.read_bytes())
    content[208:216], content[152:156] = bytes(8), b"IMOD" if by_imod else bytes(4)
    path.write_bytes(content)
    result = np.frombuffer(denoised(path).read_bytes()[-data.size :], "u1")
    assert_array_equal(result, expected(data, spacing=SPACING).ravel())


@pytest.mark.parametrize("ending", ["nrrd", "mha", "nii", "h5"])
def test_mrc_keeps_its_type_voxels_and_origin_through_other_formats(tmp_path, ending):
    other = denoised(write_mrc(tmp_path / "a.mrc"), "--sigma", "0", name=f"b.{ending}")
    back = denoised(other, "--sigma", "0", name="c.mrc")
    assert mrcfile.validate(back, io.StringIO())
    with mrcfile.open(back) as mrc:
        assert mrc.is_volume()
        assert_array_equal(mrc.data, VOLUME, strict=True)
        assert_allclose(mrc.voxel_size.item(), SPACING[::-1], rtol=1e-6)
        assert_allclose(mrc.header.origin.item(), (10, -20, 30), rtol=1e-6)


@pytest.mark.parametrize(
    ("axes", "dtype", "stored", "group"),
    [("YX", "u1", "u2", 0), ("TYX", "f8", "f4", 0), ("TZYX", "i4", "f4", 401)],
)
def test_mrc_takes_other_types_and_stacks(tmp_path, capsys, axes, dtype, stored, group):
    data = noisy(*(2, 3, 12, 16)[-len(axes) :], dtype=dtype)
    np.save(tmp_path / "a.npy", data)
    with mrcfile.open(
        denoised(tmp_path / "a.npy", "--sigma=0", "--axes", axes, name="b.mrc")
    ) as mrc:
        assert_array_equal(mrc.data, data.astype(stored), strict=True)
        assert mrc.header.ispg == group
    assert ("rounds them" in capsys.readouterr().err) == (dtype == "f8")


def test_mrc_refuses_colours_and_names_what_it_cannot_place(tmp_path, capsys):
    np.save(tmp_path / "a.npy", colour())
    assert run(tmp_path / "a.npy", tmp_path / "b.mrc") == 1
    assert "no colours" in only_line(capsys)
    sitk.WriteImage(turned(VOLUME), tmp_path / "a.mha")
    denoised(tmp_path / "a.mha", name="b.mrc")
    assert "drops: the origin" in capsys.readouterr().err


@pytest.mark.parametrize("field", ["nx", "ny", "nz"])
def test_mrc_may_be_padded_but_not_hold_more_pixels_than_it_says(tmp_path, capsys, field):
    assert run(write_mrc(tmp_path / "a.mrc", **{field: 5}), tmp_path / "b.mrc") == 1
    assert "more pixels than" in only_line(capsys)
    (tmp_path / "a.mrc").write_bytes(write_mrc(tmp_path / "c.mrc").read_bytes() + bytes(100))
    assert_array_equal(
        mrcfile.read(denoised(tmp_path / "a.mrc")), expected(VOLUME, spacing=SPACING)
    )


def test_other_files_with_mrcs_endings_are_no_images(tmp_path):
    (tmp_path / "in").mkdir()
    write_mrc(tmp_path / "in/a.map")
    (tmp_path / "in/script.js.map").write_text("{}")
    assert names(denoised(tmp_path / "in")) == ["a.map"]


def turned(data, vector=False):
    image = sitk.GetImageFromArray(data, isVector=vector)
    dims = image.GetDimension()
    direction = np.eye(dims)
    direction[:2, :2] = [[0.6, -0.8], [0.8, 0.6]]
    image.SetSpacing((0.5, 0.5, 3, 1)[:dims])
    image.SetOrigin((1, -2, 3, 0)[:dims])
    image.SetDirection(direction.ravel().tolist())
    return image


IMAGES = [
    *((noisy(6, 12, 16, dtype=t), False, {"spacing": SPACING}) for t in ("u1", "i2", "u8", "f8")),
    (noisy(dtype="f4"), False, {}),
    (colour(4), True, {}),
    (np.stack([VOLUME, -VOLUME], -1), True, {"spacing": SPACING, "channel_axis": -1}),
]


@pytest.mark.parametrize("source", ["nrrd", "mha"])
@pytest.mark.parametrize("target", ["nrrd", "mha"])
@pytest.mark.parametrize(("data", "vector", "meaning"), IMAGES)
def test_itks_formats_keep_type_and_place(tmp_path, source, target, data, vector, meaning):
    image = turned(data, vector)
    sitk.WriteImage(image, tmp_path / f"a.{source}", useCompression=vector)
    result = sitk.ReadImage(denoised(tmp_path / f"a.{source}", name=f"b.{target}"))
    assert_same_place(result, image)
    assert_array_equal(sitk.GetArrayFromImage(result), expected(data, **meaning), strict=True)


@pytest.mark.parametrize("ending", ["nrrd", "mha"])
def test_time_points_stay_apart_there_and_back(tmp_path, ending):
    data = np.stack([VOLUME, VOLUME[::-1] + 500])
    sitk.WriteImage(turned(data), tmp_path / "a.nii")
    other = denoised(tmp_path / "a.nii", "--sigma", "0", name=f"b.{ending}")
    result = sitk.ReadImage(denoised(other, name="c.nii"))
    assert_same_place(result, turned(data))
    assert_allclose(sitk.GetArrayFromImage(result), expected(data, spacing=SPACING), atol=1)


@pytest.mark.parametrize(
    ("space", "right", "front"),
    [("RAS", 1, 1), ("left-anterior-superior", -1, 1), ("left-posterior-superior", -1, -1)],
)
def test_the_spaces_of_nrrd(tmp_path, space, right, front):
    fields = {"space": space, "space directions": np.diag([1, 2, 3]), "space origin": [4, 5, 6]}
    nrrd.write(str(tmp_path / "a.nrrd"), VOLUME.T, fields)
    affine = nibabel.load(denoised(tmp_path / "a.nrrd", name="b.nii")).affine
    assert_allclose(affine @ [1, 1, 1, 1], [5 * right, 7 * front, 9, 1])


def test_units_are_converted(tmp_path):
    fields = {"spacings": [500, 500, 3000], "units": ["nm"] * 3}
    nrrd.write(str(tmp_path / "a.nrrd"), VOLUME.T, fields)
    image = nibabel.Nifti1Image(VOLUME.T, np.diag([0.5, 0.5, 3, 1]))
    image.header.set_xyzt_units("micron")
    image.to_filename(tmp_path / "a.nii")
    for name in ("a.nrrd", "a.nii"):
        result = sitk.ReadImage(denoised(tmp_path / name, name=f"{name}.mha"))
        assert_allclose(result.GetSpacing(), [5e-4, 5e-4, 3e-3])


def header_lines(path):
    lines = path.read_bytes().replace(b"LOCAL\n", b"LOCAL\n\n").partition(b"\n\n")[0]
    return set(lines.splitlines())


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_keeps_every_line_but_its_extremes(tmp_path, encoding):
    data = np.stack([VOLUME, VOLUME[::-1]], -1).astype(">i2")
    fields = {
        "encoding": encoding, "space": "RAS", "kinds": ["list", "space", "space", "space"],
        "space directions": [[np.nan] * 3, *np.diag(SPACING[::-1])], "min": -1000, "max": 1000,
        "measurement frame": np.eye(3), "DWMRI_b-value": "1000",
    }  # fmt: skip
    nrrd.write(str(source := tmp_path / "a.nrrd"), data, fields, index_order="C")
    more = "\n# a remark\nat 10:30:=Müller: well\n\n".encode()
    source.write_bytes(source.read_bytes().replace(b"\n\n", more, 1))
    target = denoised(source)
    result, new = nrrd.read(str(target), index_order="C")
    assert_allclose(result[..., 0], expected(VOLUME, spacing=SPACING), atol=1)
    assert header_lines(source) - header_lines(target) == {b"min: -1000", b"max: 1000"}
    assert (new["min"], new["max"]) == (result.min(), result.max())


def test_mha_keeps_every_line_but_its_extremes(tmp_path):
    sitk.WriteImage(turned(VOLUME), source := tmp_path / "a.mha")
    more = b"Patient Name = M\xfcller\nElementMin = -1000\nElementMax = 1000\nElementType"
    source.write_bytes(source.read_bytes().replace(b"ElementType", more, 1))
    target = denoised(source)
    result = sitk.GetArrayFromImage(sitk.ReadImage(target))
    new = {b"ElementMin = %d" % result.min(), b"ElementMax = %d" % result.max()}
    assert header_lines(source) ^ header_lines(target) == new | set(more.splitlines()[1:3])


@pytest.mark.parametrize(
    ("line", "pack"),
    [(b"CompressedData = True", zlib.compress), (b"HeaderSize = -1", b"padding".__add__)],
)
def test_mha_as_other_programs_write_it(tmp_path, line, pack):
    header = b"NDims = 3\nDimSize = 16 12 6\nElementSpacing = -1 1 6\nElementByteOrderMSB = True\n"
    header += line + b"\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_bytes(header + pack(VOLUME.astype(">i2").tobytes()))
    result = sitk.ReadImage(denoised(tmp_path / "a.mha"))
    assert_array_equal(sitk.GetArrayFromImage(result), expected(VOLUME, spacing=(6, 1, 1)))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("detached", "whole"), [("nhdr", "nrrd"), ("mhd", "mha")])
def test_a_detached_header_becomes_one_file(tmp_path, capsys, detached, whole, compressed):
    (tmp_path / "in").mkdir()
    sitk.WriteImage(turned(VOLUME), source := tmp_path / f"in/a.{detached}", compressed)
    assert run(source, tmp_path / f"b.{detached}") == 1
    assert f"end the name in .{whole}" in only_line(capsys)
    result = sitk.ReadImage(denoised(tmp_path / "in") / f"a.{whole}")
    assert_array_equal(sitk.GetArrayFromImage(result), expected(VOLUME, spacing=SPACING))
    source.write_bytes(source.read_bytes().replace(b" a.", b" ../in/a."))
    assert run(source, tmp_path / f"b.{whole}") == 1
    assert "outside its folder" in capsys.readouterr().err


def test_a_segmentation_of_slicer_is_skipped(tmp_path, capsys):
    nrrd.write(str(tmp_path / "a.seg.nrrd"), noisy(6, 12, 16) // 64, {"Segment0_ID": "liver"})
    assert not denoised(tmp_path / "a.seg.nrrd").exists()
    assert "holds labels" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["mrc", "nrrd", "mha"])
def test_floats_from_integers(tmp_path, ending):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, metadata={"axes": "ZYX"})
    source = denoised(tmp_path / "a.tif", "--sigma", "0", name=f"b.{ending}")
    for path, want in zip(written(source), (VOLUME + 0.25, VOLUME * 0 - 0.25), strict=True):
        result = sitk.GetArrayFromImage(sitk.ReadImage(path))
        assert_array_equal(result, want.astype("f4"), strict=True)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "a.nrrd",
            b"NRRD0004\ntype: uchar\ndimension: 2\nsizes: 8 8\nencoding: gz\n\n"
            + gzip.compress(bytes(10**6)),
        ),
        (
            "a.mha",
            b"NDims = 2\nDimSize = 8 8\nCompressedData = True\nElementType = MET_UCHAR\n"
            b"ElementDataFile = LOCAL\n" + zlib.compress(bytes(10**6)),
        ),
    ],
    ids=["nrrd", "mha"],
)
def test_more_pixels_than_the_header_says(tmp_path, capsys, name, content):
    (tmp_path / name).write_bytes(content)
    assert run(tmp_path / name, tmp_path / "b.tif") == 1
    assert "more pixels than" in only_line(capsys)
