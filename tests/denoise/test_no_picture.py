"""What is no picture passes through: fill values, class maps and alpha."""

import warnings

import dask.array as da
import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import skimage
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, ball, noisy, psnr
from tests.files.file_support import denoised, expected
from torchpde import denoise, estimate_noise
from torchpde._noise.class_maps import is_class_map

FAST = "learned-diffusion-fast"
pytestmark = pytest.mark.filterwarnings("error")
HOLES = (ball(GREY.shape) > 0.5) & (np.arange(160) < 60) | (noisy(0 * GREY, 1, seed=5) > 2.7)


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("sigma", [None, 80])
@pytest.mark.parametrize(
    ("dtype", "fills"),
    [
        ("f4", [-9999]), ("f4", [-9999.9]), ("f8", [-999]), ("f4", [-88888, -99999, 1e20]),
        ("f4", [np.finfo("f4").min]), ("f8", [9.969209968386869e36]), ("f4", [2**32]),
        ("i2", [-32768]), ("i2", [-9999, 32767]), ("u2", [65535]), ("i4", [-(2**31)]),
        ("u4", [2**32 - 1, 2**32 - 2]), ("u8", [2**64 - 1]), ("i8", [-(2**63)]),
    ],
)  # fmt: skip
def test_fill_values_are_missing_pixels(dtype, fills, sigma):
    image = (1000 * noisy(GREY) + 400).round().astype(dtype)
    want = denoise(np.where(HOLES, np.nan, image), FAST, sigma=sigma, nan="mask")
    image[HOLES] = np.resize(np.array(fills, dtype), HOLES.sum())
    result = denoise(image, FAST, sigma=sigma)
    assert_array_equal(result[HOLES], image[HOLES], strict=True)
    assert_allclose(result[~HOLES], want[~HOLES], atol=0.6)


def test_a_gap_between_the_windows_of_the_sample_is_kept_in_tiles_and_blocks_too():
    image = rng().poisson(50 + np.tile(100 * GREY, (6, 5))).astype("u4")
    image[1:3] = 2**32 - 1
    whole = expected(image, sigma=10)
    assert_array_equal(whole[1:3], image[1:3])
    assert np.abs(whole[3:5].astype(float) - image[3:5]).max() < 60
    assert_array_equal(expected(image, sigma=10, memory_limit="20MB"), whole)
    assert_array_equal(expected(da.from_array(image, chunks=400), sigma=10).compute(), whole)


@pytest.mark.parametrize(
    ("ground", "gap", "dead"), [(0, -1, -2), (0, -2, -1), (-1024, -3024, -3024)]
)
@pytest.mark.parametrize("photons", [3, 3000])
def test_narrow_gaps_of_a_detector_are_no_pepper(ground, gap, dead, photons):
    image = ground + rng().poisson(photons * GREY).astype("i4")
    image[40] = image[:, 70:72] = gap
    image[rng(1).random(image.shape) < 0.004] = dead
    result, is_marked = denoise(image, FAST, dtype="float32"), image < ground
    assert_array_equal(result[is_marked], image[is_marked])
    assert_allclose(result[~is_marked].mean(), image[~is_marked].mean(), atol=0.005 * photons)


def test_read_noise_below_zero_is_no_gap():
    image = rng().normal(8 * GREY, 0.6).round().clip(-2).astype("i2")
    assert (image < 0).any() and (denoise(image, FAST, dtype="float32") != image)[image < 0].all()


def test_named_impulses_are_replaced_however_far_off():
    image = (1000 * noisy(GREY) + 400).astype("u2")
    image[::17, ::13] = 65535
    assert denoise(image, FAST, noise="impulse").max() < 2000


def smooth_field(seed):
    field = ndimage.gaussian_filter(rng(seed).normal(size=(96, 96)), 4)
    return field / field.std()


def ordered_classes():
    return np.digitize(smooth_field(0) + rng(1).normal(0, 0.4, (96, 96)), [-1.5, -1, -0.3, 0.3, 1])


def unordered_classes():
    return np.argmax([smooth_field(n) + rng(9 + n).normal(0, 0.25, (96, 96)) for n in range(6)], 0)


@pytest.mark.parametrize("model", [None, "perona-malik"])
@pytest.mark.parametrize(
    "classes",
    [
        np.array([11, 21, 41, 42, 71, 82], "u1")[ordered_classes()],
        np.array([100, 211, 212, 311, 312, 500], "f4")[ordered_classes()],
        unordered_classes().astype("u1"),
        10 * unordered_classes().astype("i4") + 10,
        rng().integers(0, 256, (6, 3), "u1")[unordered_classes()],
    ],
)
def test_class_maps_keep_every_pixel(model, classes):
    assert_array_equal(denoise(classes, model), classes, strict=True)


@pytest.mark.parametrize(
    "tones",
    [
        lambda light: rng().poisson(light),
        lambda light: as_uint8((rng().poisson(2 * light) / 16) ** (1 / 2.2)),
        lambda light: rng().normal(4 * light, 1).round(),
        lambda light: rng().normal(np.where(light > 1, 200, 10), 0.8).round(),
        lambda light: np.where(ball(light.shape) > 0.5, rng().normal(30 + 3 * light, 3).round(), 0),
        lambda light: np.kron(rng().normal(4 * light, 2).round(), np.ones((2, 2))),
    ],
)
def test_noisy_pictures_of_few_levels_are_no_class_maps(tones):
    assert not is_class_map(
        torch.tensor(tones(GREY / GREY.mean()), dtype=torch.float32)[None, None]
    )


def test_a_palette_of_classes_is_refused():
    image = Image.fromarray(ordered_classes().astype("u1"))
    image.putpalette(rng().integers(0, 256, 18).tolist())
    with pytest.raises(ValueError, match="labels"):
        denoise(image)


def lettering():
    layer = Image.new("L", COLOUR.shape[1::-1])
    for y in range(0, 96, 14):
        ImageDraw.Draw(layer).text((0, y), "the quick brown fox", 255, ImageFont.load_default(14))
    return np.asarray(layer) / 255


DISC = 1.0 * (ball(COLOUR.shape[:2]) > 0.5)
SPOT = np.pad(np.ones((20, 20)), ((30, 46), (40, 68)))
RAMP = np.linspace(0, 1, 128) * np.ones((96, 1))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize(
    "coverage", [DISC, ndimage.gaussian_filter(DISC, 1.5), RAMP, 0 * DISC + 1, lettering()]
)
def test_a_fourth_channel_that_looks_like_coverage_is_alpha(coverage, dtype):
    image = np.dstack([noisy(COLOUR).clip(0, 1), coverage])
    image = (image if dtype == "f4" else np.rint(image * np.iinfo(dtype).max)).astype(dtype)
    result = expected(image, sigma=0.08 * image.max())
    assert_array_equal(result, expected(image, sigma=0.08 * image.max(), alpha=True))
    assert_array_equal(result[..., 3], image[..., 3])
    assert_array_equal(result[image[..., 3] == 0], image[image[..., 3] == 0])


@pytest.mark.parametrize(
    "band",
    [
        noisy(COLOUR[..., 0], seed=1),
        0.6 * SPOT,
        SPOT * noisy(0.9 * SPOT, 0.1),
        SPOT + rng().poisson(0.05, SPOT.shape) / 50,
        RAMP + ndimage.gaussian_filter(noisy(0 * RAMP, 0.3), 0.8),
    ],
)
def test_any_other_fourth_channel_is_a_band_and_masks_nothing(band, tmp_path):
    warnings.filterwarnings("ignore", "the noise is hard to tell")  # of such a band, it may be
    image = as_uint8(np.dstack([noisy(COLOUR), band]))
    want = expected(image, channel_axis=-1)
    assert psnr(want[..., :3] / 255, COLOUR) > psnr(image[..., :3] / 255, COLOUR) + 3
    assert_array_equal(expected(image), want)
    assert_array_equal(expected(da.from_array(image)).compute(), want)
    assert_array_equal(expected(xarray.DataArray(image, dims=("y", "x", "sample"))), want)
    np.save(tmp_path / "a.npy", image)
    assert_array_equal(np.load(denoised(tmp_path / "a.npy")), want)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = image
    with h5py.File(denoised(tmp_path / "a.h5")) as file:
        assert_array_equal(file["data"], want)
    for name in ("a.mha", "a.nrrd"):
        sitk.WriteImage(sitk.GetImageFromArray(image, isVector=True), tmp_path / name)
        assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(denoised(tmp_path / name))), want)


def test_alpha_that_is_declared_passes_through_and_does_not_count():
    colour = as_uint8(noisy(COLOUR[:40, :48]))
    rgba = np.dstack([colour, as_uint8(noisy(GREY[:40, :48]))])
    want = np.dstack([denoise(colour), rgba[..., 3]])
    assert_array_equal(denoise(rgba, alpha=True), want)
    assert_array_equal(denoise(rgba, channel_axis=-1, alpha=True), want)
    assert_array_equal(denoise(Image.fromarray(rgba)), want)


def sector_scan(lines, blur):
    """Speckle with thin, saturated echoes, converted from rays to a grid."""
    echo = np.ones((512, lines))
    echo[20::24] = 60
    field = [ndimage.gaussian_filter(echo * rng(n).normal(size=echo.shape), blur) for n in (0, 1)]
    decibels = 20 * np.log10(np.hypot(*field) / np.median(np.hypot(*field)))
    y, x = np.mgrid[10:266, -128:128]
    rays = [np.hypot(y, x) * 512 / 266, (np.arctan2(x, y) / 1.3 + 0.5) * lines]
    return as_uint8(ndimage.map_coordinates(decibels / 40 + 0.35, rays, order=0))


def scratched():
    image = Image.fromarray(as_uint8(noisy(0.6 * skimage.data.camera()[:256, :256] / 255, 0.02)))
    for x in range(0, 256, 12):
        ImageDraw.Draw(image).line([(x, 0), (x + 90, 255)], 255)
    return np.asarray(image)


@pytest.mark.parametrize(
    "image", [sector_scan(128, 0.3), sector_scan(256, 0.3), sector_scan(256, (0.4, 5)), scratched()]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_saturated_lines_are_not_salt(image):
    assert estimate_noise(image).kind != "impulse"
    # As salt they would fall to the ground's 90. Lines of one pixel spread a little in speckle.
    assert np.median(denoise(image)[image == 255]) > 170
