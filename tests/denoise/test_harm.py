"""Pictures that blind denoising must not harm, and the warnings for when it may have."""

import itertools
import warnings

import numpy as np
import pytest
import skimage
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, ball, noisy, psnr
from torchpde import denoise, estimate_noise

FAST = "learned-diffusion-fast"
# None is the default denoiser.
learned_models = pytest.mark.parametrize("model", [None, FAST])
all_models = pytest.mark.parametrize("model", [None, FAST, "perona-malik"])
pytestmark = pytest.mark.filterwarnings("error")


def page():
    image = Image.new("L", (160, 160), 255)
    for y in range(0, 160, 12):
        ImageDraw.Draw(image).text(
            (0, y), f"{y}: the quick brown fox, 47 times over", 0, ImageFont.load_default(11)
        )
    return np.asarray(image)


def dithered():
    return np.asarray(Image.fromarray(as_uint8(GREY / 3)).convert("1"), np.uint8)


def sky(width):
    stars = np.random.default_rng(1).random((160, 160)) < 0.004
    light = ndimage.gaussian_filter(1.0 * stars, width)
    return stars, as_uint8(noisy(0.1 + 1.5 * light / np.median(light[stars]), 0.015))


@all_models
@pytest.mark.parametrize("image", [page(), 255 - page(), dithered(), np.eye(64, dtype="u1")])
def test_clean_print_stays(model, image):
    assert_allclose(denoise(image, model, dtype="float32"), image, atol=0.01 * image.max())


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
@pytest.mark.filterwarnings("ignore:the noise is hard")
@learned_models
def test_a_faint_noise_on_texture_does_not_cost_the_texture(model, name):
    clean = getattr(skimage.data, name)()[:160, :160] / 255
    image = noisy(clean, 5 / 255)
    assert psnr(denoise(image, model), clean) > psnr(image, clean) - 0.5


@learned_models
def test_a_faint_noise_does_not_cost_small_crops_their_texture(model):
    clean = skimage.data.grass()[:160, :160] / 255
    image = noisy(clean, 5 / 255)
    for top, left in itertools.product(range(0, 160, 32), repeat=2):
        crop = np.s_[top : top + 32, left : left + 32]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = denoise(image[crop], model)
        assert psnr(result, clean[crop]) > psnr(image[crop], clean[crop]) - 1.5


@all_models
@pytest.mark.parametrize("width", [0, 0.45, 1])
def test_saturated_stars_are_not_salt(model, width):
    stars, image = sky(width)
    assert denoise(image, model)[stars].min() > 200


@all_models
def test_a_masked_background_stays_and_its_subject_is_denoised(model):
    inside = ball(GREY.shape) > 0.5
    image = np.where(inside, noisy(0.3 + GREY), 0)
    result = denoise(image, model)
    assert_array_equal(result[~inside], 0)
    assert psnr(result[inside], 0.3 + GREY[inside]) > psnr(image[inside], 0.3 + GREY[inside]) + 4


def test_a_ct_slice_has_one_level_whatever_the_framing():
    grain = ndimage.gaussian_filter(noisy(np.zeros((400, 400)), 1), 0.7)
    body = 1000 * ndimage.gaussian_filter(skimage.data.shepp_logan_phantom(), 0.8)
    scan = np.where(
        ball(body.shape) > 0.5, 5 * body - 1000 + 5 * grain / grain.std(), -2000
    ).round()
    whole, cropped = (estimate_noise(x).sigma for x in (scan, scan[140:290, 130:270]))
    assert_allclose([whole, cropped], 5, rtol=0.15)


@pytest.mark.parametrize("share", [0.0002, 0.01])
@learned_models
def test_isolated_no_data_values_are_not_filled_in_silence(model, share):
    image = noisy(GREY)
    holes = np.random.default_rng(1).random(image.shape) < share
    image[holes] = -9999
    assert_allclose(denoise(image, model)[holes], -9999, rtol=0.01)


@learned_models
def test_ranges_at_the_end_of_float32_give_a_result_or_an_error(model):
    image = noisy(GREY)
    huge = (3.8e38 * (image.clip(-0.3, 1.3).astype(float) - 0.5)).astype("f4")
    assert_allclose(
        denoise(huge, model).astype(float) / 3.8e38 + 0.5, denoise(image, model), atol=1e-3
    )
    with pytest.raises(ValueError, match="cannot be white"):
        denoise(image, model, data_range=1e300)
    with pytest.raises(ValueError, match="do not fit float32"):
        denoise(1e200 * image.astype(float), model, dtype="float32")


@pytest.mark.parametrize("sigma", [None, 0.08])
@learned_models
def test_grey_stored_as_colour_is_denoised_as_grey(model, sigma):
    image = noisy(GREY)
    result = denoise(np.dstack([image] * 3), model, sigma=sigma)
    assert_allclose(result[..., 1], denoise(image, model, sigma=sigma), atol=1e-5)


@all_models
def test_the_colour_of_transparent_pixels_has_no_effect(model):
    opaque = ball(COLOUR.shape[:2])[..., None] > 0.5
    dark, bright = (
        np.dstack([np.where(opaque, noisy(COLOUR), hidden), opaque]) for hidden in (0, 1)
    )
    assert_allclose(denoise(dark, model) - dark, denoise(bright, model) - bright, atol=1e-5)


@learned_models
def test_a_float_result_is_the_integer_one_before_rounding(model):
    image = as_uint8(noisy(GREY))
    result = denoise(torch.tensor(image), model, dtype=torch.float64)
    assert result.dtype == torch.float64
    assert_allclose(result.clamp(0, 255), denoise(image, model), atol=0.501)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (skimage.data.gravel()[:128, :128], {"sigma": 80}),
        (page(), {"sigma": 60}),
        (noisy(GREY, 0.01), {"strength": 10}),
        (noisy(GREY, 0.01), {"noise": estimate_noise(noisy(GREY, 0.2))}),
    ],
)
@learned_models
def test_removing_picture_gets_a_warning(model, image, options):
    with pytest.warns(UserWarning, match="looks like picture"):
        denoise(image, model, **options)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "text", "page", "moon", "camera"])
def test_a_texture_is_not_taken_for_coarse_noise(name):
    image = getattr(skimage.data, name)()[:256, :256] / 255
    assert estimate_noise(noisy(image, 0.02)).sigma < 0.03


@learned_models
def test_too_small_an_image_to_tell_is_said_to_be(model):
    image = noisy(GREY[:10, :12])
    assert estimate_noise(image).unsure
    assert "unsure" in str(estimate_noise(image))
    with pytest.warns(UserWarning, match="hard to tell"):
        denoise(image, model)
