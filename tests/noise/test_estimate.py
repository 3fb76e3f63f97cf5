"""The noise that is measured, and what `denoise` makes of it."""

import io

import numpy as np
import pytest
import skimage
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage, stats

from tests.denoise.denoise_support import as_uint8, noisy, psnr
from torchpde import denoise, estimate_noise
from torchpde._noise import clipping, patches
from torchpde._noise.sampling import Sample

CAMERA = skimage.data.camera()[:256, 100:356] / 255
ASTRONAUT = skimage.data.astronaut()[:192, 100:356] / 255
RAMP = np.linspace(0.05, 0.9, 256) * np.ones((256, 1))
FAST = "learned-diffusion-fast"


@pytest.mark.parametrize("clean", [CAMERA, ASTRONAUT, skimage.data.coins() / 255])
@pytest.mark.parametrize("clip", [False, True])
def test_white_noise_is_measured_to_a_few_percent(clean, clip):
    sigmas = np.array([10, 25, 50]) / 255
    images = [as_uint8(noisy(clean, s)) / 255 if clip else noisy(clean, s) for s in sigmas]
    found = [estimate_noise(image) for image in images]
    assert_allclose([each.sigma for each in found], sigmas, rtol=0.06)
    assert {(each.kind, each.unsure) for each in found} == {("gaussian", False)}


def test_the_level_follows_the_scale_and_not_the_offset():
    image = noisy(CAMERA).astype(float)
    levels = np.array([estimate_noise(x).sigma for x in (image, 1e-9 * image, 300 * image - 1e4)])
    assert_allclose(levels / levels[0], [1, 1e-9, 300], rtol=1e-3)


@pytest.mark.parametrize("fill", [0.0, 0.4, np.nan])
def test_padding_is_not_taken_for_a_lack_of_noise(fill):
    padded = np.pad(noisy(CAMERA[:128, :128]), 101, constant_values=fill)
    assert estimate_noise(padded, nan="mask").sigma == pytest.approx(0.08, rel=0.06)


@pytest.mark.parametrize("first", [0, 37, 110])
def test_a_volume_is_measured_on_all_its_slices(first):
    volume = np.zeros((120, 200, 200), np.float32)
    volume[first : first + 3] = noisy(np.ones((3, 200, 200)), 3)
    assert estimate_noise(volume, spatial_dims=3).sigma == pytest.approx(3, rel=0.04)


@pytest.mark.parametrize("shape", [(10**5, 10**5), (1, 10**7), (3, 9001, 777), (2000, 2001, 2002)])
def test_the_sample_is_bounded_and_symmetric(shape):
    indices = Sample(1, shape).indices
    assert 2**17 < np.prod([len(at) for at in indices]) <= 2 ** (14 + 2 * len(shape))
    for at, length in zip(indices, shape, strict=True):
        assert_array_equal(at, length - 1 - at[::-1])


@pytest.mark.parametrize(("model", "channels"), [(FAST, [3]), ("heat", [3])])
def test_a_colour_image_is_read_only_as_its_model_needs(model, channels, monkeypatch):
    image, describe, read = noisy(ASTRONAUT), patches.describe, []
    expected = denoise(image, model, noise=estimate_noise(image))
    monkeypatch.setattr(patches, "describe", lambda x: read.append(x.shape[1]) or describe(x))
    assert_array_equal(denoise(image, model), expected)
    assert read == channels


def test_a_map_beats_any_single_level_on_speckle():
    image = CAMERA * noisy(np.ones_like(CAMERA), 0.2)
    best = max(psnr(denoise(image, FAST, sigma=s), CAMERA) for s in (0.09, 0.12, 0.15, 0.18))
    assert psnr(denoise(image, FAST), CAMERA) > best + 0.3


def jpeg(image):
    file = io.BytesIO()
    Image.fromarray(as_uint8(image)).save(file, "JPEG", quality=85)
    return np.asarray(Image.open(file)) / 255


@pytest.mark.parametrize("clean", [CAMERA, ASTRONAUT])
def test_correlated_noise_is_removed_where_the_wavelet_estimate_fails(clean):
    grain = ndimage.gaussian_filter(noisy(0 * clean, 1), 0.7, axes=(0, 1))
    image = jpeg(clean + 0.04 * grain / grain.std())
    axis = -1 if clean.ndim == 3 else None
    wavelet = skimage.restoration.estimate_sigma(image, average_sigmas=True, channel_axis=axis)
    assert psnr(denoise(image, FAST), clean) > psnr(denoise(image, FAST, sigma=wavelet), clean) + 2


@pytest.mark.parametrize(
    ("widths", "floor", "skew"), [(1, 0.3, 0), (0.8, 0.5, 0), ((1.2, 0.85), 0, 0), (1.3, 0.1, 0.08)]
)
def test_strong_coarse_noise_on_a_flat_scene_is_not_taken_for_texture(widths, floor, skew):
    clean, draws = 0.25 + 0.1 * RAMP, np.random.default_rng(0).normal(size=(2, *RAMP.shape))
    grain = ndimage.gaussian_filter(draws[0], widths)
    grain = grain / grain.std() + floor * draws[1]
    image = as_uint8(clean + 0.06 * (grain + skew * (grain**2 - 1))) / 255
    assert psnr(denoise(image, FAST), clean) > psnr(image, clean) + 6


def test_clipping_matches_the_censored_normal_distribution():
    means = np.array([0.0, 0.1, 0.5, 0.97])
    draws = stats.norm.ppf(np.arange(0.5, 10**5)[:, None] / 10**5, means, 0.2)
    seen = torch.from_numpy(draws.clip(0, 1).mean(0))
    assert_allclose(clipping.invert_clipping(seen, 0.2, 0, 1), means, atol=1e-3)


def test_clipped_noise_does_not_turn_black_grey():
    clean = np.kron([[0.04, 0.5], [0.3, 0.95]], np.ones((64, 64)))
    image = as_uint8(noisy(clean, 0.15))
    assert image[:56, :56].mean() / 255 > 0.08
    result = denoise(image, FAST) / 255
    assert_allclose([result[:56, :56].mean(), result[72:, 72:].mean()], [0.04, 0.95], atol=0.012)


@pytest.mark.parametrize(("amount", "sigma"), [(0.01, 0), (0.1, 0), (0.4, 0), (0.05, 0.05)])
@pytest.mark.parametrize("clean", [CAMERA, ASTRONAUT])
def test_salt_and_pepper_goes_better_than_by_a_median(clean, amount, sigma):
    image = skimage.util.random_noise(noisy(clean, sigma).clip(0, 1), "s&p", amount=amount, rng=0)
    median = max(psnr(ndimage.median_filter(image, n, axes=(0, 1)), clean) for n in (3, 5))
    assert psnr(denoise(image), clean) > median + 1.5


@pytest.mark.parametrize(
    "image",
    [
        CAMERA,
        ASTRONAUT,
        skimage.data.page() / 255,
        (skimage.data.page() > 128) * 1.0,
        noisy(CAMERA, 0.1).clip(0, 1),
        noisy(CAMERA, 0.3).clip(0, 1),
        np.random.default_rng(0).poisson(4 * CAMERA).clip(0, 6) / 6,
        (CAMERA * noisy(np.ones_like(CAMERA), 0.25)).clip(0, 1),
    ],
)
def test_highlights_print_and_clipped_noise_are_not_salt_and_pepper(image):
    assert estimate_noise(image).kind != "impulse"


@pytest.mark.parametrize(
    "name", ["camera", "astronaut", "chelsea", "coins", "grass", "gravel", "text"]
)
def test_a_clean_photograph_comes_back_nearly_untouched(name):
    image = getattr(skimage.data, name)()[:256, :320] / 255
    assert psnr(denoise(image, FAST), image) > 40


@pytest.mark.parametrize("name", ["checkerboard", "shepp_logan_phantom", "horse"])
def test_a_drawing_comes_back_as_it_is(name):
    image = skimage.img_as_ubyte(getattr(skimage.data, name)())
    assert_array_equal(denoise(image, "total-variation"), image)
