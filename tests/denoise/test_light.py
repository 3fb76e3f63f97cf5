"""Rounding never loses the light of a dim image."""

import re
import warnings

import dask.array as da
import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
import xarray
import zarr
from PIL import Image

from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, noisy
from tests.files.file_support import add_array, denoised, expected, names, only_line, run
from torchpde import denoise

pytestmark = pytest.mark.filterwarnings("error")


def photons(mean, dtype="u2"):
    return np.random.default_rng(0).poisson(mean * GREY / GREY.mean()).astype(dtype)


COUNTS = photons(0.2)


def assert_keeps_light(result, counts=COUNTS):
    assert result.dtype == np.float32
    assert result.sum() == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.parametrize("model", [None, "learned-diffusion-fast"])
@pytest.mark.parametrize(("mean", "sigma"), [(0.05, None), (0.3, None), (0.3, 0.55)])
def test_a_few_photons_come_back_as_float32(model, mean, sigma):
    assert_keeps_light(denoise(photons(mean), model, sigma=sigma), photons(mean))


@pytest.mark.parametrize("image", [photons(8), as_uint8(noisy(COLOUR * [1, 1, 0.002], 0.002))])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_dim_images_keep_their_type(image):
    assert expected(image).dtype == image.dtype


def test_a_pedestal_a_bright_stain_or_holes_do_not_hide_the_loss():
    assert_keeps_light(expected(COUNTS + 100) - 100)
    assert_keeps_light(expected(COUNTS + 100, sigma=0.45) - 100)
    stains = np.stack([photons(3000), COUNTS])
    assert_keeps_light(expected(stains, channel_axis=0)[1])
    holed = np.where(np.arange(160) < 9, 7777, COUNTS).astype("u2")
    result = expected(xarray.DataArray(holed, dims=("y", "x"), attrs={"_FillValue": 7777})).values
    assert (result[:, :9] == 7777).all()
    assert_keeps_light(result[:, 9:], COUNTS[:, 9:])


def test_every_kind_of_image_in_memory():
    assert_keeps_light(expected(torch.from_numpy(COUNTS)).numpy())
    assert_keeps_light(sitk.GetArrayFromImage(expected(sitk.GetImageFromArray(COUNTS))))
    scan = expected(nibabel.Nifti1Image(COUNTS, np.eye(4)))
    assert_keeps_light(np.asarray(nibabel.Nifti1Image.from_bytes(scan.to_bytes()).dataobj))


def test_a_dask_array_is_refused_unless_only_a_part_of_it_is_dark():
    with pytest.raises(ValueError, match='lose light: pass dtype="float32"'):
        expected(da.from_array(COUNTS)).compute()
    assert_keeps_light(expected(da.from_array(COUNTS), dtype="float32").compute())
    half_dark = da.from_array(np.hstack([COUNTS, photons(200)]), chunks=160)
    with warnings.catch_warnings(action="ignore"):
        assert expected(half_dark, sigma=1).compute().dtype == np.uint16


def test_files_that_hold_floats_get_them(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS)
    assert_keeps_light(tifffile.imread(denoised(tmp_path / "a.tif")))
    add_array(zarr.open_group(tmp_path / "a.zarr"), "counts", COUNTS, chunks=(64, 80))
    assert_keeps_light(zarr.open(denoised(tmp_path / "a.zarr"))["counts"][:])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["counts"] = COUNTS
    with h5py.File(denoised(tmp_path / "a.h5")) as file:
        assert_keeps_light(file["counts"][:])
    assert len(re.findall("note: .*so the result is float32", capsys.readouterr().err)) == 3


def test_a_format_without_floats_is_refused_with_the_cause_and_the_remedy(tmp_path, capsys):
    Image.fromarray(COUNTS).save(tmp_path / "a.png")
    assert run(tmp_path / "a.png", tmp_path / "b.png") == 1
    assert re.search(r"lose light.*PNG cannot hold float32.*\.tif", only_line(capsys))
    assert names(tmp_path) == ["a.png"]
