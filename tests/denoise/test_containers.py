"""Images in memory that know their own axes."""

import subprocess
import sys

import dask.array as da
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import torchpde
from tests.files.file_support import colour, expected, noisy
from torchpde.models._names import MODELS

VOLUME = noisy(6, 12, 16, dtype=np.float32)
SPACING = (3, 0.5, 0.5)


def labelled(z=None):
    steps = zip("zyx", VOLUME.shape, SPACING, strict=True)
    image = xarray.DataArray(VOLUME, {name: -step * np.arange(n) for name, n, step in steps})
    return image if z is None else image.assign_coords(z=z)


@pytest.mark.parametrize("order", ["zyx", "xyz", "yzx"])
def test_xarray_is_read_by_its_names_and_coordinates(order):
    image = labelled().transpose(*order).rename("density").assign_attrs(unit="K")
    result = expected(image)
    xarray.testing.assert_identical(result.copy(data=image.data), image)
    assert_array_equal(result.transpose(*"zyx"), expected(VOLUME, spacing=SPACING), strict=True)


def test_xarray_time_points_and_bands_in_any_place():
    data = noisy(3, 2, 12, 16)
    image = xarray.DataArray(data, dims=("time", "band", "lat", "lon"))
    levels = xarray.DataArray(np.arange(1.0, 7).reshape(3, 2, 1, 1) * 3, dims=image.dims)
    order = ("lat", "time", "lon", "band")
    result = expected(image.transpose(*order), sigma=levels.transpose(*order))
    want = expected(data, channel_axis=1, sigma=levels.values)
    assert_allclose(result.transpose(*image.dims), want, atol=1)


def test_xarray_units_are_converted():
    image = labelled(np.arange(6) * 3000.0)
    for name, unit in zip("zyx", ("nm", "um", "micrometres"), strict=True):
        image[name].attrs["units"] = unit
    assert_allclose(expected(image), expected(VOLUME, spacing=SPACING), atol=1e-3)


def test_xarray_slices_that_are_no_even_volume_are_done_apart():
    ocean = labelled()
    ocean.z.attrs["units"], ocean.x.attrs["units"] = "m", "degrees_east"
    for image in (labelled([0, 1, 2, 4, 8, 16]), ocean):
        with pytest.warns(UserWarning, match="one by one"):
            assert_array_equal(expected(image), expected(VOLUME, spatial_dims=2))
        assert_array_equal(expected(image, spacing=(2, 1, 1)), expected(VOLUME, spacing=(2, 1, 1)))


@pytest.mark.parametrize("dims", [None, ("plane", "y", "x"), ("z", "y", "x")])
@pytest.mark.parametrize("options", [{"spatial_dims": 2}, {"spatial_dims": 3}, {"channel_axis": 0}])
def test_options_overrule_names(dims, options):
    result = expected(xarray.DataArray(VOLUME, dims=dims), **options)
    assert_array_equal(result, expected(VOLUME, **options))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"spacing": 2}, "one number for each"), ({"channel_axis": 7}, "not an axis")],
)
def test_wrong_options_are_named_as_for_arrays(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        expected(labelled(), **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_keeps_its_missing_values(lazy):
    hole = np.random.default_rng(0).random((24, 32)) < 0.05
    floats = np.where(hole, np.nan, noisy()).astype("f4")
    packed = np.where(hole, -9999, noisy(dtype="i2"))
    want = expected(floats, nan="mask")
    for data, attrs in (floats, {}), (packed, {"_FillValue": -9999}):
        image = xarray.DataArray(data, dims=("y", "x"), attrs=attrs)
        result = expected(image.chunk() if lazy else image)
        assert isinstance(result.data, da.Array) == lazy
        assert_array_equal(result.values[hole], data[hole], strict=True)
        assert_allclose(result.values[~hole], want[~hole], atol=0.5)


def test_a_dataset_is_refused_with_a_remedy_that_works():
    dataset = labelled().to_dataset(name="v")
    with pytest.raises(TypeError, match=r"dataset\.map"):
        expected(dataset)
    assert_array_equal(dataset.map(expected).v, expected(labelled()))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image, nibabel.MGHImage])
def test_nibabel_comes_back_with_its_header(kind):
    data = np.stack([VOLUME, VOLUME[::-1] + 500])
    image = kind(data.T, np.diag([-0.5, 0.5, 3, 1]))
    result = expected(image)
    assert type(result) is kind
    assert result.header == image.header
    assert_array_equal(result.affine, image.affine)
    assert_array_equal(np.asarray(result.dataobj).T, expected(data, spacing=SPACING), strict=True)


def test_nibabel_is_denoised_in_real_values(tmp_path):
    image = nibabel.Nifti1Image(VOLUME.T.astype("i2"), np.diag([0.5, 0.5, 3, 1]))
    image.header.set_slope_inter(0.25, -7)
    image.to_filename(tmp_path / "a.nii")
    image = nibabel.load(tmp_path / "a.nii")
    expected(image, sigma=2.5).to_filename(tmp_path / "b.nii")
    want = expected(image.get_fdata().T, sigma=2.5, spacing=SPACING)
    assert_allclose(nibabel.load(tmp_path / "b.nii").get_fdata().T, want, atol=0.01)


def test_labels_are_refused():
    image = nibabel.Nifti1Image(VOLUME.astype("u1"), np.eye(4))
    image.header.set_intent("label")
    with pytest.raises(ValueError, match="labels"):
        expected(image)


@pytest.mark.parametrize(
    ("data", "vector", "meaning"),
    [
        (VOLUME.astype("i2"), False, {"spacing": SPACING}),
        (np.stack([VOLUME] * 2), False, {"spacing": SPACING}),
        (VOLUME[:, :, :3].copy(), False, {"spacing": SPACING}),
        (colour(), True, {}),
        (colour(4), True, {}),
        (colour(2, dtype="f4"), True, {"channel_axis": -1}),
    ],
)
def test_simpleitk_comes_back_in_the_same_place(data, vector, meaning):
    image = sitk.GetImageFromArray(data, isVector=vector)
    dims = image.GetDimension()
    image.SetSpacing((0.5, 0.5, 3, 7)[:dims])
    image.SetOrigin((1, -2, 3, 4)[:dims])
    image.SetDirection((-np.eye(dims)).ravel().tolist())
    image.SetMetaData("patient", "Müller")
    result = expected(image)
    assert result.IsSameImageGeometryAs(image)
    assert (result.GetPixelID(), result["patient"]) == (image.GetPixelID(), "Müller")
    assert_array_equal(sitk.GetArrayFromImage(result), expected(data, **meaning), strict=True)


def test_a_given_spacing_is_in_the_order_of_the_images_own_library():
    want = expected(VOLUME, spacing=(3, 2, 1))
    result = expected(sitk.GetImageFromArray(VOLUME), spacing=(1, 2, 3))
    assert_array_equal(sitk.GetArrayFromImage(result), want)
    result = expected(nibabel.Nifti1Image(VOLUME.T, np.eye(4)), spacing=np.array([1, 2, 3]))
    assert_array_equal(result.get_fdata().T, want)


def test_pillow_modes_mean_what_they_say():
    photo = Image.fromarray(colour())
    palette = photo.quantize(64)
    assert_array_equal(expected(palette), expected(np.asarray(palette.convert("RGB"))))
    inks, grey = (
        Image.frombytes("CMYK", photo.size, colour(4).tobytes()),
        Image.fromarray(colour(2)),
    )
    assert_array_equal(expected(inks), expected(colour(4), channel_axis=-1))
    assert_array_equal(expected(grey), expected(colour(2), channel_axis=-1, alpha=True))
    with pytest.raises(ValueError, match="convert"):
        expected(photo.convert("HSV"))


def test_a_masked_dask_array_is_refused_as_a_numpy_one_is():
    masked = da.ma.masked_greater(da.from_array(noisy(), chunks=12), 150)
    with pytest.raises(TypeError, match="lose their mask"):
        expected(masked)
    unannounced = masked.map_blocks(lambda block: block, meta=np.empty((0, 0), np.uint8))
    with pytest.raises(TypeError, match="lose their mask"):
        expected(unannounced).compute()


@pytest.mark.parametrize("name", MODELS)
def test_the_same_lazy_call_has_the_same_name(name):
    array = da.from_array(noisy())
    first = torchpde.denoise(array, name)
    torchpde.denoise(noisy(), name)
    assert torchpde.denoise(array, name).name == first.name


def test_the_name_is_the_same_in_another_process():
    call = "torchpde.denoise(da.ones((24, 32), chunks=16), sigma=3).name"
    script = f"import torchpde, dask.array as da; print({call})"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == torchpde.denoise(da.ones((24, 32), chunks=16), sigma=3).name


def test_whatever_changes_a_lazy_result_changes_its_name():
    array, tuned = da.from_array(noisy()), torchpde.pretrained("perona-malik")
    with torch.no_grad():
        next(tuned.parameters()).add_(1e-3)

    class Mine(torchpde.PeronaMalik):
        pass

    models = [torchpde.PeronaMalik(**own) for own in ({}, {"k": 3}, {"steps": 3})]
    calls = [torchpde.denoise(array, model) for model in (*models, Mine(), tuned, "perona-malik")]
    options = {"sigma": 3}, {"sigma": 4}, {"strength": 0.5}, {"spacing": (1, 2)}, {"nan": "mask"}
    calls += [expected(array + 1), *(expected(array, **each) for each in options)]
    assert len({call.name for call in calls}) == len(calls)


@pytest.mark.slow
def test_dask_arrays_with_query_planning():
    code = (
        "import dask; dask.config.set({'array.query-planning': True, 'scheduler': 'sync'})\n"
        "import dask.array as da, numpy as np, torchpde\n"
        "def run(x): return dask.compute(torchpde.denoise(x, 'heat', sigma=0.1))[0]\n"
        "x = np.random.default_rng(0).normal(0, 0.1, (64, 64))\n"
        "np.testing.assert_allclose(run(da.from_array(x, 32)), run(x), atol=1e-6)\n"
        "x = np.pad(np.tile(x, (3, 3)), 400)\n"
        "assert torchpde.estimate_noise(da.from_array(x, 300)) == torchpde.estimate_noise(x)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
