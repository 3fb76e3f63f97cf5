"""What only a volume's slices can tell: a level for each, and coarse noise from their variogram."""

import warnings
from functools import partial

import dask.array as da
import numpy as np
import pytest
import skimage
from numpy.testing import assert_allclose
from scipy import ndimage

from tests.denoise.denoise_support import psnr
from torchpde import denoise, estimate_noise

pytestmark = pytest.mark.filterwarnings("error")


def rng(seed=0):
    return np.random.default_rng(seed)


def field(shape, width, seed=0):
    values = ndimage.gaussian_filter(rng(seed).standard_normal(shape), width, mode="wrap")
    return values / values.std()


def tissue(shape=(40, 48, 48)):
    """Folds with soft edges, and no empty place."""
    return 0.5 + 0.2 * np.tanh(3 * field(shape, 4, 1)) + 0.04 * field(shape, 5, 2)


def measured_levels(volume, axis=0, **options):
    found = estimate_noise(volume, spatial_dims=3, **options)
    others = tuple(other for other in range(3) if other != axis)
    return found.sigma * np.sqrt((found.place_map[0] ** 2).mean(others))[1::2]


SLICES = np.arange(40)
LEVELS = {
    "at random": 0.05 * np.exp(0.4 * rng(3).standard_normal(40)),
    "one bad slice": np.where(SLICES == 11, 0.12, 0.03),
    "a step": np.where(SLICES > 11, 0.1, 0.03),
    "interleaved": np.where(SLICES % 2, 0.06, 0.04),
    "some without noise": np.where(SLICES % 5, 0.05, 0),
}


@pytest.mark.parametrize("levels", LEVELS.values(), ids=LEVELS)
def test_blind_does_as_well_as_a_level_for_each_slice(levels):
    clean, sigma = tissue(), levels[:, None, None]
    volume = rng().normal(clean, sigma)
    assert_allclose(measured_levels(volume), levels, rtol=0.2, atol=0.004)
    given = psnr(denoise(volume, sigma=sigma, spatial_dims=3), clean)
    assert given > psnr(volume, clean) + 8
    assert psnr(denoise(volume, spatial_dims=3), clean) > given - 0.3


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("shape", [(40, 48, 48), (300, 32, 32)], ids=["short", "long"])
def test_the_slices_may_lie_across_any_axis_and_be_any_number(shape, axis):
    levels = 0.05 * np.exp(0.4 * rng(3).standard_normal(shape[0]))
    volume = np.moveaxis(rng().normal(tissue(shape), levels[:, None, None]), 0, axis)
    assert np.abs(np.log(measured_levels(volume, axis) / levels)).mean() < 0.07


@pytest.mark.parametrize("model", [None, "learned-diffusion-fast"])
def test_blocks_of_such_a_volume_give_the_whole_ones_result(model):
    clean = tissue((24, 48, 40))
    volume = rng().normal(clean, LEVELS["at random"]).astype(np.float32)
    run = partial(denoise, model=model, spatial_dims=3)
    with warnings.catch_warnings(action="ignore"):  # A model for images warns of slices.
        whole, lazy = run(volume), run(da.from_array(volume, (24, 48, 20))).compute()
    assert psnr(whole, clean) > psnr(volume, clean) + 8
    assert_allclose(lazy, whole, atol=1e-4)


def test_a_gain_for_each_slice_is_not_speckle():
    gains = np.exp(0.4 * rng(3).standard_normal(40))
    volume = gains[:, None, None] * rng().normal(tissue(), 0.04)
    assert estimate_noise(volume, spatial_dims=3).kind == "gaussian"
    assert_allclose(measured_levels(volume), 0.04 * gains, rtol=0.2)


def test_flicker_of_the_light_leaves_photons_photons():
    light = 60 * tissue() * np.exp(0.4 * rng(3).standard_normal((40, 1, 1)))
    found = estimate_noise(rng().normal(rng(1).poisson(light), 1), spatial_dims=3)
    assert (found.kind, found.place_map) == ("poisson", None)


def unrelated_textures():
    names = "camera", "grass", "brick", "moon", "gravel"
    pictures = [getattr(skimage.data, name)() / 255 for name in names]
    return np.stack([each[top : top + 96, 100:196] for top in (0, 60, 120) for each in pictures])


def test_slices_that_differ_in_their_picture_alone_have_one_level():
    found = estimate_noise(rng().normal(unrelated_textures(), 0.02), spatial_dims=3)
    assert found.sigma == pytest.approx(0.02, rel=0.1)
    assert found.place_map is None


@pytest.mark.parametrize("width", [0.7, (0, 0.7, 0.7)], ids=["all axes", "within slices"])
@pytest.mark.parametrize("sigma", [0.06, 0.12, 0.2])
def test_strong_coarse_noise_is_no_texture(width, sigma):
    clean = tissue((48, 64, 64))
    volume = clean + sigma * field(clean.shape, width)
    assert estimate_noise(volume, spatial_dims=3).sigma == pytest.approx(sigma, rel=0.17)


def foam(width, threshold):
    return ndimage.gaussian_filter(0.3 + 0.4 * (field((48, 64, 64), width) > threshold), 0.6)


@pytest.mark.parametrize(
    "volume",
    [
        tissue(), foam(0.7, 0), foam(0.7, 0.5), foam(1, 1), foam(2, 0), unrelated_textures(),
        skimage.data.gravel().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64) / 255,
    ],
)  # fmt: skip
def test_what_differs_from_slice_to_slice_need_not_be_noise(volume):
    assert estimate_noise(volume, spatial_dims=3).sigma < 0.1 * volume.std()
