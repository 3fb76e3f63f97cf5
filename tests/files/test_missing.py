"""Missing pixels stay missing and do not bleed, however a format marks them."""

import numpy as np
import pydicom
import pytest
import tifffile
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from tests.files.file_support import add_array, denoised, expected, noisy
from tests.files.test_medical import dataset, save

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

HOLE = np.random.default_rng(1).random((24, 32)) < 0.05
HOLE[4:9, 10:20] = True


def with_holes(fill, dtype):
    return np.where(HOLE, np.asarray(fill).astype(dtype), noisy(dtype=dtype))


def assert_denoised_around_holes(result, data):
    assert_array_equal(result[HOLE], data[HOLE], strict=True)
    want = expected(np.where(HOLE, np.nan, data).astype("f4"), nan="mask")
    assert_allclose(result[~HOLE], want[~HOLE], atol=0.51)


@pytest.mark.parametrize(
    ("dtype", "fill", "tag"),
    [
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f4", np.finfo("f4").min, "-3.4028230607370965e+38"),
        ("f4", np.finfo("f4").max, "3.402823e+38"),
        ("f4", -3.4e38, "-3.39999999999999996e+38"),
        ("f4", -9999.9, "-9999,9"),
        ("f8", np.finfo("f8").min, "-1.79769e+308"),
        ("f8", 9.969209968386869e36, "9.96921e+36"),
        ("i4", -(2**31), "-2.14748e+09"),
        ("u8", 2**64 - 1, "18446744073709551615"),
        ("u1", 255, "255"),
    ],
)
@pytest.mark.parametrize("by_option", [False, True])
def test_a_rounded_no_data_value(tmp_path, dtype, fill, tag, by_option):
    data = with_holes(fill, dtype)
    tags = [] if by_option else [(42113, "s", 0, tag)]
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=tags)
    options = [f"--nodata={tag.replace(',', '.')}"] * by_option
    with np.errstate(over="ignore"):
        assert_denoised_around_holes(tifffile.imread(denoised(tmp_path / "a.tif", *options)), data)


def test_a_no_data_value_that_the_type_cannot_hold_marks_nothing(tmp_path):
    data = with_holes(0, "u1")
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(42113, "s", 0, "-9999")])
    assert_array_equal(tifffile.imread(denoised(tmp_path / "a.tif")), expected(data))


def test_the_mask_page_of_a_geotiff(tmp_path):
    data = with_holes(0, "u1")
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(data, metadata=None)
        tiff.write(~HOLE, photometric="mask", subfiletype=4, metadata=None)
    with tifffile.TiffFile(denoised(tmp_path / "a.tif")) as tiff:
        assert_denoised_around_holes(tiff.pages[0].asarray(), data)
        assert_array_equal(tiff.pages[1].asarray(), ~HOLE)


def test_the_transparent_value_of_a_png(tmp_path):
    data = with_holes(0, "u1")
    Image.fromarray(data).save(tmp_path / "a.png", transparency=0)
    assert_denoised_around_holes(np.asarray(Image.open(denoised(tmp_path / "a.png"))), data)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -9999.0},
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 100, "_FillValue": -32768},
        {"dtype": "u1", "_FillValue": 0},
        {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1},
        {"dtype": "i2", "missing_value": -1},
    ],
)
def test_what_xarray_shows_as_missing(tmp_path, version, encoding):
    field = xarray.DataArray(with_holes(np.nan, "f4").round(), dims=("y", "x"), name="v")
    field.encoding = dict(encoding)
    field.to_zarr(tmp_path / "a.zarr", zarr_format=version)
    want = expected(field.values, sigma=10, nan="mask")
    result = xarray.open_zarr(denoised(tmp_path / "a.zarr", "--sigma", "10")).v
    assert_allclose(result, want, atol=0.51)


@pytest.mark.parametrize(
    ("fill", "options"),
    [
        (-9999, {"fill_value": -9999}),
        (np.arange(32) + 300, {"attributes": {"valid_range": [0, 255]}}),
        (np.arange(32) - 40, {"attributes": {"valid_min": 0}}),
        (np.arange(32) % 2 - 2, {"attributes": {"missing_value": [-1, -2]}}),
    ],
)
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_the_marks_of_a_zarr_array(tmp_path, fill, options, dtype):
    data = with_holes(fill, dtype)
    zarr.create_array(tmp_path / "a.zarr", data=data, chunks=(12, 16), **options)
    assert_denoised_around_holes(zarr.load(denoised(tmp_path / "a.zarr")), data)


def test_the_smaller_levels_of_a_pyramid_average_no_missing_pixel(tmp_path):
    data, root = with_holes(-9999, "i2"), zarr.create_group(tmp_path / "a.zarr")
    for name, level in ("0", data), ("1", data[::2, ::2]):
        add_array(root, name, level, fill_value=-9999)
    root.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": [{"path": "0"}, {"path": "1"}]}]
    result = zarr.open_group(denoised(tmp_path / "a.zarr"))
    blocks = np.ma.masked_equal(result["0"][:], -9999).reshape(12, 2, 16, 2)
    assert_allclose(result["1"][:], blocks.mean((1, 3)).filled(-9999), atol=0.5)


def test_the_mark_crosses_from_tiff_to_zarr_and_back(tmp_path):
    data = with_holes(np.finfo("f4").min, "f4")
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(42113, "s", 0, "-3.40282e+38")])
    store = denoised(tmp_path / "a.tif", "--sigma", "0", name="b.zarr")
    with tifffile.TiffFile(denoised(store, name="c.tif")) as tiff:
        assert float(tiff.pages[0].tags.valueof(42113)) == np.finfo("f4").min
        assert_denoised_around_holes(tiff.asarray(), data)


def test_missing_pixels_do_not_stretch_the_scale_of_a_png(tmp_path, capsys):
    data = with_holes(-9999, "f4")
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(42113, "s", 0, "-9999")])
    result = np.asarray(Image.open(denoised(tmp_path / "a.tif", "--sigma", "0", name="b.png")))
    assert (result[~HOLE].min(), result[~HOLE].max(), result[HOLE].max()) == (1, 65535, 0)
    assert "missing pixels" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fill", "kind", "marks"),
    [
        (np.arange(32) - 2000, "SS", (-2000, -1950)),
        (np.arange(32) - 2000, "SS", (-1950, -2000)),
        (-2000, "US", (2**16 - 2000,)),
    ],
)
def test_dicom_padding(tmp_path, fill, kind, marks):
    data = with_holes(fill, "i2")
    ds = dataset(data, PixelSpacing=[1, 1])
    for keyword, mark in zip(("PixelPaddingValue", "PixelPaddingRangeLimit"), marks, strict=False):
        ds.add_new(keyword, kind, mark)
    save(ds, tmp_path / "a.dcm")
    assert_denoised_around_holes(pydicom.dcmread(denoised(tmp_path / "a.dcm")).pixel_array, data)


def test_dicom_padding_where_each_slice_has_its_own_slope(tmp_path):
    data = np.where(HOLE, -2000, 40).astype("i2")
    for z, slope in enumerate((1, 2, 4)):
        ds = dataset(np.where(HOLE, data, data // slope), z, RescaleSlope=slope)
        ds.add_new("PixelPaddingValue", "SS", -2000)
        save(ds, tmp_path / "in" / f"{z}.dcm")
    out = denoised(tmp_path / "in", "--sigma", "2000")
    for z, slope in enumerate((1, 2, 4)):
        want = np.where(HOLE, data, data // slope)
        assert_array_equal(pydicom.dcmread(out / f"{z}.dcm").pixel_array, want)
