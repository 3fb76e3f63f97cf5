"""A name keeps what stands out of the noise and does no harm. An instance is the model itself."""

import numpy as np
import pytest
import skimage
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchpde
from tests.denoise.denoise_support import GREY, noisy, psnr
from torchpde import adapters, denoise
from torchpde._cli import main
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
