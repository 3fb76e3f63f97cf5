"""Magnitude images with air around them, light over many decades, and what only looks like them."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import skimage
import torch
from numpy.testing import assert_allclose
from scipy import ndimage

from tests.denoise.denoise_support import COLOUR, GREY, ball, noisy, psnr
from torchpde import denoise, estimate_noise, noise
from torchpde._noise.air import Air

FAST = "learned-diffusion-fast"
pytestmark = pytest.mark.filterwarnings("error")

INSIDE = ball((160, 160)) > 0.5
HEAD = INSIDE * (60 + 0.6 * ndimage.gaussian_filter(skimage.data.coins()[60:220, 80:240], 1.0))


def rng():
    return np.random.default_rng(3)


def complex_noise(shape):
    return rng().normal(size=(*shape, 2)) @ [1, 1j]


def magnitude(clean, sigma, window=np.ones_like):
    """The `window` weighs each frequency of k-space, and `sigma` is the level after it."""
    weights = np.prod(np.meshgrid(*map(window, map(np.fft.fftfreq, clean.shape)), indexing="ij"), 0)
    scan = clean + sigma / np.sqrt(np.mean(weights**2)) * complex_noise(clean.shape)
    return np.abs(np.fft.ifftn(np.fft.fftn(scan) * weights))


WINDOWS = {
    "plain": np.ones_like,
    "zero-filled": lambda f: np.abs(f) < 0.3,
    "filtered": lambda f: np.cos(np.pi * f) ** 2,
}


@pytest.mark.parametrize("sigma", [4, 18])
@pytest.mark.parametrize("window", WINDOWS)
def test_air_loses_its_bias(window, sigma):
    image = magnitude(HEAD, sigma, WINDOWS[window]).round().astype("u2")
    found = estimate_noise(image)
    assert found.kind == "rician" and found.sigma == pytest.approx(sigma, rel=0.05)
    result = denoise(image, dtype="float32")
    assert result[ndimage.distance_transform_edt(~INSIDE) > 12].mean() < 0.3 * sigma
    assert result[INSIDE].mean() == pytest.approx(HEAD[INSIDE].mean(), rel=0.01)
    assert denoise(image, FAST, noise="gaussian").mean() == pytest.approx(image.mean(), rel=0.01)


@pytest.mark.parametrize("window", ["plain", "zero-filled"])
def test_the_air_of_a_volume_loses_its_bias(window):
    clean = 200 * (ball((24, 80, 80)) - 0.25)
    result = denoise(magnitude(clean, 10, WINDOWS[window]), spatial_dims=3)
    assert result[:, :8, :8].mean() < 3.5
    assert result[8:16, 30:50, 30:50].mean() == pytest.approx(100, abs=1)


def speckle(width):
    field = ndimage.gaussian_filter(complex_noise(HEAD.shape), width)
    return field / field.real.std()


@pytest.mark.parametrize("contrast", [0.02, 0.05, 0.3])
@pytest.mark.parametrize(
    "draw",
    [
        lambda light: rng().normal(1.9 * light, 1).clip(0),
        lambda light: rng().poisson(3.65 * light),
        lambda light: (rng().poisson(4.5 * light) + rng().normal(0, 0.6, light.shape)).clip(0),
        lambda light: rng().gamma(3.65 * light),
        lambda light: np.abs(light * speckle(0)),
        lambda light: np.abs(light * speckle(1.3)),
        lambda light: np.abs((light - 1) * speckle(1.5) + complex_noise(light.shape)[::-1]),
    ],
    ids=["dark", "photons", "camera", "multiplier", "radar", "ultrasound", "oct"],
)
def test_a_dark_ground_that_varies_as_much_as_air_is_no_air(draw, contrast):
    assert estimate_noise(draw(1 + contrast * HEAD)).kind != "rician"


def hdr(picture, decades, spread=0.04):
    clean = 0.01 * 10 ** (decades * ndimage.gaussian_filter(picture, 0.6, axes=(0, 1)))
    return clean, (clean * noisy(np.ones_like(clean), spread)).astype(np.float32)


@pytest.mark.parametrize(
    ("picture", "decades", "options"),
    [
        (GREY, 2.5, {}),
        (GREY, 6, {}),
        (COLOUR, 5, {}),
        (GREY, 5, {"model": "perona-malik"}),
        (GREY, 5, {"noise": "speckle"}),
        (GREY, 5, {"noise": noise.Speckle(0.04**2)}),
    ],
)
def test_a_wide_range_does_as_well_as_its_logarithm_with_the_true_level(picture, decades, options):
    clean, image = hdr(picture, decades)
    result, shadows = denoise(image, **options), clean < np.median(clean)
    assert result.min() > 0
    assert result.sum() == pytest.approx(clean.sum(), rel=0.01)
    by_hand = np.exp(denoise(np.log(image), options.get("model"), sigma=0.04))
    for part in (shadows, ~shadows):
        assert psnr((result / clean)[part], 1) > psnr((by_hand / clean)[part], 1) - 0.2


def test_a_few_deep_shadows_in_a_bright_scene_survive():
    clean = 1e3 * (0.5 + GREY)
    for top in range(20, len(clean), 60):
        clean[top : top + 6] *= 1e-3
    image, shadows = clean * np.random.default_rng(0).normal(1, 0.05, clean.shape), clean < 10
    assert psnr((denoise(image) / clean)[shadows], 1) > psnr((image / clean)[shadows], 1)


def test_a_floor_of_read_noise_under_a_wide_range_goes_too():
    clean, image = hdr(GREY, 5)
    image, shadows = noisy(image, 0.03, seed=1), clean < 0.1
    result = denoise(image)
    assert psnr(result[shadows], clean[shadows]) > psnr(image[shadows], clean[shadows]) + 4


@pytest.mark.parametrize(
    "image", [hdr(np.tile(GREY, (3, 3)), 5)[1], magnitude(np.tile(HEAD, (3, 3)), 9)]
)
def test_dask_gives_the_result_of_the_whole(image):
    assert_allclose(denoise(da.from_array(image, 250), FAST), denoise(image, FAST), 1e-3, 1e-3)


def test_a_dim_area_does_not_pass_for_air_with_more_noise():
    rng = np.random.default_rng(0)
    clean = np.where(np.arange(192) < 60, 16.0, 150.0) * np.ones((192, 1))
    noisy = np.hypot(rng.normal(clean, 25), rng.normal(0, 25, clean.shape))
    assert estimate_noise(noisy, noise="rician").sigma == pytest.approx(25, rel=0.05)


def test_smooth_patches_with_the_distribution_of_air_are_no_air():
    """Those on a horizon can have it by chance."""
    values = 50 * np.sqrt(-2 * np.log(1 - (np.arange(256) + 0.5) / 256))
    for order, is_air in (
        (np.arange(256), False),
        (np.random.default_rng(0).permutation(256), True),
    ):
        patches = torch.from_numpy(values[order]).view(1, 1, 16, 16).repeat(20, 1, 1, 1)
        reading = SimpleNamespace(patches=patches, positions=torch.zeros(20, 2))
        assert (Air.find(reading, 0.0) is not None) == is_air
