"""A name keeps what stands out of the noise and does no harm. An instance is the model itself."""

from functools import reduce

import numpy as np
import pytest
import skimage
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import torchpde
from tests.denoise.denoise_support import GREY, noisy, psnr
from torchpde import adapters, denoise
from torchpde._cli import main
from torchpde._denoise.safeguards import Safeguard
from torchpde.models._names import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
Y, X = np.mgrid[:64, :64]
ART = np.where((X % 10 == 0) | (Y % 7 == 0) | (X + Y == 60), 0.0, 1.0)
PICTURES = [ART, skimage.data.page()[40:104, 200:264] / 255, skimage.data.gravel()[:64, :64] / 255]


@pytest.mark.parametrize("name", MODELS)
def test_no_name_makes_a_picture_worse_or_leaves_its_range(name):
    clean, levels = np.stack(PICTURES * 3), np.repeat([0.005, 0.03, 0.2], 3)
    image = noisy(clean, levels[:, None, None])
    result = denoise(
        np.concatenate([image, ART[None]]), name, sigma=[*levels, 0.02], spatial_dims=2
    )
    for after, before, truth in zip(result, image, clean, strict=False):
        assert psnr(after, truth) > psnr(before, truth) - 0.01
        assert before.min() - 1e-6 < after.min() < after.max() < before.max() + 1e-6
    assert -1e-6 < result[-1].min() < result[-1].max() < 1 + 1e-6


def both(image, name="nonlocal-diffusion", **options):
    """The results with the safeguards and without."""
    return [denoise(image, model, **options) for model in (name, torchpde.pretrained(name))]


@pytest.mark.parametrize("case", ["grey", "colour", "a map"])
def test_flaws_in_a_weave_stay(case):
    y, x = np.mgrid[:120, :120]
    weave = 0.5 + 0.2 * np.sign(np.sin(x * np.pi / 3 + 0.1) * np.sin(y * np.pi / 5 + 0.1))
    is_flaw = ((x - 18) % 30 < 5) & ((y - 20) % 35 < 5)
    sigma = 0.03 + 0.0004 * x if case == "a map" else 0.05
    depth = sigma * (0.95 if case == "colour" else 1.5) * np.ones_like(weave)
    clean = weave + depth * is_flaw
    if case == "colour":
        clean, weave, depth = (np.dstack([each] * 3) for each in (clean, weave, depth))
    guarded, bare = both(noisy(clean, sigma), sigma=sigma)
    assert ((guarded - weave) / depth)[is_flaw].mean() > 0.7
    assert psnr(guarded, clean) > psnr(bare, clean) + 0.2


def test_faint_stars_keep_most_of_their_photons():
    y, x = np.mgrid[:150, :150]
    squares = (x % 25 - 12) ** 2 + (y % 25 - 12) ** 2
    clean = 2 + 38 * np.exp(-squares / 5) / (5 * np.pi)
    guarded, bare = both(np.random.default_rng(3).poisson(clean).astype("f4"))
    assert (guarded[squares < 30] - guarded[squares >= 30].mean()).sum() > 0.55 * 38 * 36
    assert psnr(guarded, clean) > psnr(bare, clean)


@pytest.mark.parametrize("shape", [(96, 96), (16, 40, 40)])
def test_the_threshold_follows_the_spectrum(shape):
    def blurred(image):
        return ndimage.gaussian_filter(image, 1, mode="wrap")

    grain, spot = blurred(noisy(np.zeros(shape), 1)), np.zeros(shape, "f4")
    spot[(8,) * len(shape)] = 1
    bands = np.exp(-((np.pi * (np.arange(16) + 0.5) / 16) ** 2))
    spectrum = reduce(np.multiply.outer, [bands / bands.mean()] * len(shape))

    def put_back(image, spectrum):
        x = torch.from_numpy(image / grain.std())[None, None]
        return Safeguard(4.8)(x, 0 * x, x.new_ones([1] * x.ndim), spectrum).abs().amax()

    spectrum = torch.tensor(spectrum, dtype=torch.float32)[None, None]
    assert put_back(grain, spectrum) == 0 < put_back(grain, None)
    assert put_back(grain + 6 ** len(shape) * blurred(spot), spectrum) > 2


def test_little_noise_is_taken_for_spots():
    clean = skimage.data.chelsea()[60:188, 120:280] / 255
    grain = ndimage.gaussian_filter(
        np.random.default_rng(0).laplace(size=clean.shape), (0.8, 0.8, 0)
    )
    for image in noisy(clean, 0.1), clean + 0.06 * grain / grain.std():
        guarded, bare = both(image)
        assert psnr(guarded, clean) > psnr(bare, clean) - 0.01


def test_a_volume_is_not_made_worse():
    clean = np.stack([np.roll(ART[:32, :32], z, 0) for z in range(12)])
    image = noisy(clean, 0.01)
    options = {"sigma": 0.01, "spatial_dims": 3}
    assert psnr(denoise(image, torchpde.pretrained("fusion"), **options), clean) < 35
    assert psnr(denoise(image, "fusion", **options), clean) > psnr(image, clean) - 0.01


def test_only_names_have_safeguards(tmp_path):
    image, model = noisy(ART, 0.01), torchpde.pretrained("fusion")
    with torch.no_grad():
        bare = model(torch.from_numpy(image), sigma=0.01).numpy()
    guarded = denoise(image, "fusion", sigma=0.01)
    assert np.abs(guarded - bare).max() > 0.05
    model.save(tmp_path / "mine.safetensors")
    tifffile.imwrite(tmp_path / "in.tif", image)

    def command(*options):
        files = tmp_path / "in.tif", tmp_path / "out.tif"
        assert main(["denoise", *files, "--overwrite", "--sigma", "0.01", "--model", *options]) == 0
        return tifffile.imread(files[1])

    def transform(model):
        return adapters.Denoise(model, sigma=0.01)(torch.from_numpy(image))

    for result in command("fusion"), transform("fusion"):
        assert_array_equal(result, guarded)
    for result in (
        denoise(image, model, sigma=0.01),
        command(tmp_path / "mine.safetensors"),
        transform(model),
    ):
        assert_allclose(result, bare, atol=1e-6)
    assert_array_equal(
        command("fusion", "--classic"), denoise(image, torchpde.Fusion(), sigma=0.01)
    )


def test_strength_is_a_factor_on_the_level_of_the_safeguards_too():
    image = noisy(ART, 0.02)
    assert_allclose(
        denoise(image, "fusion", sigma=0.02, strength=2),
        denoise(image, "fusion", sigma=0.04),
        atol=1e-6,
    )


@pytest.mark.parametrize("name", ["heat", "learned-diffusion-fast"])
def test_tiles_leave_no_seam_where_the_safeguards_are_at_work(name):
    clean = np.tile(np.hstack([ART[:32], np.full((32, 64), 0.5)]), 4)
    clean[10:14, 3::11] += 0.05
    image = noisy(clean, 0.02)
    tiled = denoise(image, name, sigma=0.02, memory_limit="1MB" if name == "heat" else "4MB")
    assert_allclose(tiled, denoise(image, name, sigma=0.02), atol=1e-5)


def test_what_the_sample_has_missed_is_not_cut_to_its_range():
    clean = np.tile(GREY, (8, 8))
    clean[:24, :24] = 3
    result = denoise(noisy(clean), "perona-malik", sigma=0.08)
    assert psnr(result[2:22, 2:22], 3) > 30


@pytest.mark.parametrize("name", ["nonlocal-diffusion", "learned-diffusion-fast"])
def test_zeros_in_a_map_do_not_put_the_noise_around_them_back(name):
    light = skimage.data.camera()[::4, ::4] / 60
    counts = np.random.default_rng(0).poisson(light).astype(float)
    alone = denoise(counts, torchpde.pretrained(name), sigma=np.sqrt(counts))
    assert psnr(denoise(counts, name, sigma=np.sqrt(counts)), light) > psnr(alone, light) - 1
