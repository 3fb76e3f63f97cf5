"""Writing the unrounded result, and the residual, of a file of integers."""

from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.file_support import colour, noisy
from tests.files.test_medical import AFFINE, VOLUME, dataset, save
from tests.files.test_missing import HOLE, with_holes
from torchpde import _files
from torchpde._files import results
from torchpde._files.writing import format_for

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def written(source, ending=None):
    """The paths of a result that is a quarter above the stored values, and of its residual."""
    picture, ending = _files.read(source), ending or "".join(source.suffixes)
    paths = source.with_name("result" + ending), source.with_name("residual" + ending)
    for path, make in zip(paths, (results.as_float32, results.residual), strict=True):
        _files.write(path, make(picture, picture.data + np.float32(0.25)))
    return paths


@pytest.mark.parametrize(
    "options",
    [
        {"bitspersample": 12},
        {"compression": "lzw", "predictor": True, "byteorder": ">"},
        {"photometric": "miniswhite"},
        {"ome": True, "metadata": {"SignificantBits": 12}},
        {"imagej": True, "metadata": {"min": 5, "max": 200}},
    ],
)
def test_tiff(tmp_path, options):
    data = noisy(2, 24, 32, dtype="u2")
    tifffile.imwrite(tmp_path / "a.tif", data, resolution=(40, 40), **options)
    for path, want in zip(written(tmp_path / "a.tif"), (data + 0.25, data * 0 - 0.25), strict=True):
        with tifffile.TiffFile(path) as tiff:
            assert_array_equal(tiff.asarray(), want.astype("f4"), strict=True)
            assert tiff.pages[0].resolution == (40, 40)
            text = tiff.pages[0].description
    assert not any(word in text for word in ("uint16", "SignificantBits", "max="))


def test_imagej_calibration_goes_into_the_values(tmp_path):
    metadata = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "a.tif", noisy(dtype="u2"), imagej=True, metadata=metadata)
    with tifffile.TiffFile(written(tmp_path / "a.tif")[0]) as tiff:
        assert_array_equal(tiff.asarray(), noisy() - 32767.75)
        assert "cf" not in tiff.imagej_metadata


def test_holes_keep_their_mark_in_the_result_and_are_nan_in_the_residual(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", with_holes(0, "u1"), extratags=[(42113, "s", 0, "0")])
    for path, mark in zip(written(tmp_path / "a.tif"), ("0", "nan"), strict=True):
        with tifffile.TiffFile(path) as tiff:
            assert tiff.pages[0].tags.valueof(42113) == mark
            assert_array_equal(tiff.asarray()[HOLE], np.float32(mark))


@pytest.mark.parametrize("ending", [".nii", ".tif", ".npy", ".zarr"])
def test_nifti_gives_real_values(tmp_path, ending):
    image = nibabel.Nifti1Image(VOLUME.T, AFFINE)
    image.header.set_slope_inter(2, -7)
    image.to_filename(tmp_path / "a.nii")
    wanted = VOLUME * 2 - 6.5, VOLUME * 0 - 0.5
    for path, want in zip(written(tmp_path / "a.nii", ending), wanted, strict=True):
        picture = _files.read(path)
        data = picture.data.T if ending != ".tif" else picture.data
        assert_array_equal(data, want.astype("f4"), strict=True)
        assert picture.scale == (1, 0)
        assert ending != ".nii" or (picture.affine == AFFINE).all()


def test_nifti_colours_become_vectors(tmp_path):
    data = np.moveaxis(noisy(3, 6, 12, 16), 0, -1).copy()
    rgb = data.view([("R", "u1"), ("G", "u1"), ("B", "u1")])[..., 0]
    nibabel.Nifti1Image(rgb.T, np.eye(4)).to_filename(tmp_path / "a.nii")
    result = sitk.ReadImage(written(tmp_path / "a.nii")[0])
    assert_array_equal(sitk.GetArrayFromImage(result), data + 0.25)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5, "add_offset": 10}])
def test_an_xarray_store(tmp_path, version, packing):
    field = xarray.DataArray(with_holes(np.nan, "f4").round(), dims=("y", "x"), name="v")
    field.encoding = {"dtype": "i2", "_FillValue": -9999, **packing}
    field.to_zarr(tmp_path / "a.zarr", zarr_format=version)
    step = 0.25 * packing.get("scale_factor", 1)
    wanted = field + step, field * 0 - step
    for path, want in zip(written(tmp_path / "a.zarr"), wanted, strict=True):
        assert zarr.open_array(path / "v").dtype == np.float32
        assert_allclose(xarray.open_zarr(path).v, want)


def test_alpha_is_no_part_of_the_residual(tmp_path):
    opacity = np.linspace(0, 255, 32, dtype="u1") * np.ones((24, 1), "u1")
    np.save(tmp_path / "a.npy", np.dstack([colour(), opacity]))
    residual = np.load(written(tmp_path / "a.npy")[1])
    assert_array_equal(residual[..., 3], opacity)
    assert (residual[..., :3] == -0.25).all()


@pytest.mark.parametrize("name", ["b.png", "b.jpg", "b.webp", "b.bmp", "b.dcm", "IM1"])
def test_formats_without_floats_are_refused_with_a_remedy(tmp_path, name):
    save(dataset(VOLUME[0]), tmp_path / "a.dcm")
    with pytest.raises(ValueError, match=r"cannot hold float32 values: write one of \.tif"):
        format_for(tmp_path / name, [_files.read(tmp_path / "a.dcm")], floats=True)


def test_dicom_says_what_was_done_after_what_had_been(tmp_path):
    save(dataset(VOLUME[0], DerivationDescription="Resampled"), tmp_path / "a.dcm")
    _files.write(tmp_path / "b.dcm", replace(_files.read(tmp_path / "a.dcm"), description="Heat"))
    assert pydicom.dcmread(tmp_path / "b.dcm").DerivationDescription == "Resampled; Heat"
