"""Bands that have much in common help each other, and all others stay apart."""

import dask.array as da
import numpy as np
import pytest
import skimage
import torch
import xarray
from numpy.testing import assert_allclose
from scipy import ndimage

import torchpde
from tests.denoise.denoise_support import GREY, noisy, psnr
from torchpde import denoise
from torchpde._denoise import lazy
from torchpde._denoise.pipeline import Pipeline

FAST, PM = "learned-diffusion-fast", "perona-malik"
SCENE = skimage.data.coffee()[150:214, 200:280] / 255
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cube(bands, scene=SCENE):
    peaks = np.array([[0.15], [0.55], [0.8]])
    return scene @ (0.6 / (1 + ((np.linspace(0, 1, bands) - peaks) / 0.25) ** 2))


def help_given(image, clean, name=PM, **options):
    """The dB by which the name is ahead of its instance, which takes the bands one by one."""
    together, apart = (
        denoise(image, model, channel_axis=-1, **options)
        for model in (name, torchpde.pretrained(name))
    )
    return psnr(np.nan_to_num(together - clean), 0) - psnr(np.nan_to_num(apart - clean), 0)


@pytest.fixture
def planes(monkeypatch):
    """The number of planes in each call of the model."""
    counts, run = [], Pipeline._run_model

    def counted(pipeline, waiting, x, *others):
        counts.append(x.shape[0] * x.shape[1])
        return run(pipeline, waiting, x, *others)

    monkeypatch.setattr(Pipeline, "_run_model", counted)
    return counts


@pytest.mark.parametrize(
    ("bands", "name", "sigma", "least"),
    [(2, FAST, 0.08, 0.3), (8, FAST, None, 3), (8, PM, None, 3), (200, PM, 0.08, 10)],
)
def test_the_more_bands_the_more_they_help(bands, name, sigma, least):
    assert help_given(noisy(cube(bands)), cube(bands), name, sigma=sigma) > least


def test_the_model_runs_on_the_few_components_that_hold_the_scene(planes):
    denoise(noisy(cube(40)), FAST, channel_axis=-1, sigma=0.08)
    assert 2 <= sum(planes) <= 4


def test_three_bands_are_no_colours():
    image = xarray.DataArray(noisy(cube(3)), dims=("y", "x", "band"))
    apart = denoise(image, torchpde.pretrained(FAST), sigma=0.08)
    assert psnr(denoise(image, FAST, sigma=0.08), cube(3)) > psnr(apart, cube(3)) + 1


@pytest.mark.parametrize("is_given", [False, True])
def test_bands_of_unlike_levels_and_scales(is_given):
    scales, levels = np.geomspace(1, 1000, 8), np.geomspace(0.15, 0.02, 8)
    image = scales * noisy(cube(8), levels)
    sigma = scales * levels if is_given else None
    together, apart = (
        denoise(image, model, channel_axis=-1, sigma=sigma) / scales
        for model in (FAST, torchpde.pretrained(FAST))
    )
    assert all(
        psnr(together[..., c], cube(8)[..., c]) > psnr(apart[..., c], cube(8)[..., c])
        for c in range(8)
    )
    assert psnr(together, cube(8)) > psnr(apart, cube(8)) + 3


@pytest.mark.parametrize("photons", [1, 40])
def test_each_band_keeps_its_photons(photons):
    counts = np.random.default_rng(0).poisson(photons * cube(8)).astype(np.float32)
    result = denoise(counts, FAST, channel_axis=-1)
    assert_allclose(result.sum((0, 1)), counts.sum((0, 1)), rtol=0.01)
    assert help_given(counts, photons * cube(8), FAST) > 1.5


def test_a_map_of_levels():
    levels = np.linspace(0.02, 0.15, 80) * np.ones((64, 1))
    assert help_given(noisy(cube(8), levels[..., None]), cube(8), FAST, sigma=levels) > 3


@pytest.mark.parametrize("sigma", [None, 0.08])
@pytest.mark.parametrize("width", [1, 100])
def test_noise_that_the_bands_share_is_still_removed(width, sigma):
    grain = ndimage.gaussian_filter1d(noisy(0 * cube(8), 1), width)
    assert help_given(cube(8) + 0.08 * grain / grain.std(), cube(8), sigma=sigma) > -0.2


@pytest.mark.parametrize(("bands", "shared", "least"), [(8, 0, 3), (4, 0.8, -0.01)])
def test_coarse_noise(bands, shared, least):
    grain = noisy(0 * cube(bands), 1) + shared * noisy(0 * cube(1), 1, seed=1)
    grain = ndimage.gaussian_filter(grain, (0.8, 0.8, 0))
    assert help_given(cube(bands) + 0.06 * grain / grain.std(), cube(bands), FAST) > least


def test_a_volume():
    scene = np.stack([SCENE[z : z + 32, :40] for z in range(8)])
    clean = cube(6, scene)
    assert help_given(noisy(clean), clean, spatial_dims=3, sigma=0.08) > 1.5


def test_a_hole_in_one_band_does_not_tint_the_others():
    image = noisy(cube(8))
    whole = denoise(image, FAST, channel_axis=-1, sigma=0.08)
    image[10:45, 20:55, 2] = np.nan
    result = denoise(image, FAST, channel_axis=-1, sigma=0.08, nan="mask")
    assert (np.isnan(result) == np.isnan(image)).all()
    assert np.nanstd((result - whole)[10:45, 20:55]) < 0.012


@pytest.mark.parametrize("bands", [[17], range(0, 40, 2)])
def test_a_small_object_with_a_spectrum_of_its_own_stays(bands):
    clean, is_object = cube(40, np.tile(SCENE, (2, 2, 1))), np.zeros((128, 160, 40), bool)
    is_object[30:34, 50:54, bands] = True
    height = 0.08 * 2.5 if len(bands) == 1 else 0.08
    result = denoise(noisy(clean + height * is_object), PM, channel_axis=-1, sigma=0.08)
    assert (result - clean)[is_object].mean() > 0.6 * height


@pytest.mark.parametrize("name", [FAST, PM])
def test_unrelated_stains_are_each_as_alone(name):
    stains = np.stack([GREY[:64, :80], SCENE[..., 0], GREY[64:, 80:], np.zeros((64, 80))])
    stains[:, 20:24, 30:34] = 9  # Dust shines in all of them.
    image = noisy(stains)
    alone = [denoise(stain, name, sigma=0.08) for stain in image]
    assert_allclose(denoise(image, name, channel_axis=0, sigma=0.08), alone, atol=1e-5)


def test_a_stain_among_related_bands_is_as_alone():
    image = noisy(np.dstack([cube(5), GREY[:64, :80], np.zeros((64, 80))]))
    image[..., 6] = 0.5
    result = denoise(image, FAST, channel_axis=-1)
    assert_allclose(result[..., 5], denoise(image[..., 5], FAST), atol=1e-4)
    assert (result[..., 6] == 0.5).all()


@pytest.mark.parametrize(("name", "limit"), [(FAST, "22MB"), (PM, "4MB")])
def test_tiles_and_dask_give_the_result_of_the_whole(name, limit, planes, monkeypatch):
    image, options = noisy(cube(5, np.tile(SCENE[:32], (1, 8, 1)))), {"channel_axis": -1}
    whole = denoise(image, name, **options)
    planes.clear()
    assert_allclose(denoise(image, name, memory_limit=limit, **options), whole, atol=2e-5)
    assert len(planes) > 3
    monkeypatch.setattr(lazy, "_LARGEST_BLOCK", 0)
    chunked = denoise(da.from_array(image, (32, 330, 2)), name, **options)
    assert_allclose(chunked.compute(scheduler="synchronous"), whole, atol=2e-5)


def test_the_cubes_of_a_stack_are_each_as_alone():
    cubes = noisy(np.stack([cube(5), cube(5)[::-1, :, ::-1]])).transpose(3, 0, 1, 2)
    alone = [denoise(cubes[:, t], FAST, channel_axis=0, sigma=0.08) for t in range(2)]
    stack = denoise(cubes, FAST, channel_axis=0, spatial_dims=2, sigma=0.08)
    assert_allclose(stack, np.stack(alone, 1), atol=1e-5)


def test_bands_that_do_not_fit_the_limit_together_run_one_by_one_with_a_warning():
    image, options = noisy(cube(40)), {"channel_axis": -1, "sigma": 0.08}
    with pytest.warns(UserWarning, match="denoised one by one"):
        result = denoise(image, FAST, memory_limit="6MB", **options)
    assert_allclose(result[..., 7], denoise(image[..., 7], FAST, sigma=0.08), atol=1e-5)


def test_torchs_defaults_and_autocast_change_nothing():
    image, options = noisy(cube(6)), {"channel_axis": -1, "sigma": 0.08}
    expected = denoise(image, PM, **options)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.autocast("cpu"):
            assert_allclose(denoise(image, PM, **options), expected, atol=1e-5)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (9, 9)])
def test_tiny_cubes(shape):
    image = torch.from_numpy(noisy(cube(30)[: shape[0], : shape[1]]))
    assert denoise(image, PM, channel_axis=-1, sigma=0.08).isfinite().all()
