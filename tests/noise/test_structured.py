"""Blind denoising of noise that has a spectrum or changes with place, from end to end."""

import json

import dask.array as da
import numpy as np
import pytest
import skimage
import tifffile
import torch
from numpy.testing import assert_allclose
from scipy import ndimage

import torchpde
from benchmarks.blind import structured
from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, noisy, psnr
from tests.files.file_support import run
from torchpde import denoise, estimate_noise
from torchpde._cli import main

FAST = "learned-diffusion-fast"
PICTURE = skimage.color.rgb2gray(skimage.data.coffee()[40:360:2, 130:450:2]) * 255
pytestmark = pytest.mark.filterwarnings("error")


def grain(shape, width=1.0, seed=0):
    field = ndimage.gaussian_filter(noisy(np.zeros(shape), 1, seed), width, axes=(0, 1))
    return field / field.std()


# The gains in dB of release 0.1.0 at its best `sigma`, by `structured.best_by_hand`.
BY_HAND = {
    "blurred by 1 pixel": 3.3,
    "blurred by 2 and 0.6 pixels": 2.3,
    "stripes": 4.1,
    "sepia": 7.5,
    "enlarged 2 times, nearest": 7.5,
    "enlarged 2.5 times, cubic": 7.5,
    "padded and turned": 6.1,
    "stronger in the corners": 7.3,
    "CT, soft kernel": 6.0,
    "MRI": 7.4,
    "MRI, zero-filled and parallel": 6.5,
    "ultrasound": 10.4,
    "volume, blurred": 5.0,
    "volume, stronger with depth": 12.8,
}


@pytest.mark.parametrize("kind", structured.KINDS)
def test_blind_does_as_well_as_any_one_level(kind):
    case = structured.KINDS[kind](PICTURE, np.random.default_rng(4))
    assert case.gain(denoise(case.noisy, **case.options)) > BY_HAND[kind] - 0.3


def test_the_streaks_of_a_plain_body_are_noise():
    case = structured.ct(np.full((176, 176), 120.0), np.random.default_rng(1))
    assert case.gain(denoise(case.noisy)) > 7


@pytest.mark.parametrize(
    ("kind", "deviation"),
    [("poisson", np.sqrt(0.006 * GREY + 1e-4)), ("speckle", 0.12 * GREY)],
    ids=["poisson", "speckle"],
)
@pytest.mark.parametrize("model", [None, "perona-malik"])
def test_a_spectrum_goes_with_any_dependence_on_brightness(kind, deviation, model):
    image = GREY + deviation * grain(GREY.shape, 0.8)
    # Coarse speckle on so small and busy a picture passes for its texture, unless it is named.
    for stated in (kind,) if kind == "speckle" else (kind, None):
        found = estimate_noise(image, noise=stated)
        assert found.spectrum[0, 2, 2] > 5 * found.spectrum[0, 12, 12]
        assert found.sigma_at(0.7) > 1.5 * found.sigma_at(0.15)
        result = denoise(image, model, noise=found)
        assert psnr(result, GREY) > psnr(image, GREY) + (1.5 if model else 3)
        assert result.mean() == pytest.approx(image.mean(), rel=0.01)


def test_coarse_noise_that_was_clipped_does_not_turn_black_grey():
    clean = np.kron([[0.03, 0.5], [0.3, 0.7]], np.ones((80, 80)))
    image = as_uint8(clean + 0.12 * grain(clean.shape, 0.7))
    assert image[:72, :72].mean() / 255 > 0.06
    assert denoise(image)[:72, :72].mean() / 255 == pytest.approx(0.03, abs=0.012)


def camera(clean, gains):
    """Coarse grain that the colours share in part."""
    return clean + 0.03 * np.array(gains) * (
        grain(clean.shape) + grain((*clean.shape[:2], 1), 1, 1)
    )


def test_a_dark_photograph_keeps_its_mean():
    image = as_uint8(camera(0.02 + 0.1 * COLOUR, [1, 1, 1]))
    assert (image == 0).mean() > 0.05
    assert denoise(image).mean() == pytest.approx(image.mean(), rel=0.02)


def test_colours_that_share_their_grain_go_together_whatever_their_levels():
    clean = skimage.data.astronaut()[20:212, 130:322] / 255
    image = camera(clean, [0.8, 0.8, 2.4])
    assert estimate_noise(image).sigma == pytest.approx(np.std(image - clean), rel=0.2)
    apart = np.stack([denoise(plane) for plane in np.moveaxis(image, -1, 0)], -1)
    assert psnr(denoise(image), clean) > psnr(apart, clean)


def uneven(clean, seed=0):
    levels = np.linspace(0.02, 0.09, clean.shape[1])
    return (clean + levels * grain(clean.shape, 0.8, seed)).astype(np.float32)


def test_tiles_dask_and_batches_give_the_result_of_the_whole():
    clean = skimage.data.camera()[:400, :480] / 255
    frames = np.stack([uneven(clean), noisy(clean), uneven(clean, 1)[:, ::-1]])
    expected = np.stack([denoise(frame, FAST) for frame in frames])
    assert_allclose(denoise(frames[0], FAST, memory_limit="60MB"), expected[0], atol=2e-4)
    assert_allclose(denoise(frames, FAST, spatial_dims=2), expected, atol=2e-4)
    lazy = da.from_array(frames, (2, 400, 250))
    assert_allclose(denoise(lazy, FAST, spatial_dims=2), expected, atol=2e-4)


def test_the_commands_show_the_map_and_the_spectrum(tmp_path, capsys):
    tifffile.imwrite(
        source := tmp_path / "in.tif", uneven(skimage.data.camera()[:256, 100:356] / 255)
    )
    assert main(["estimate", str(source)]) == 0
    line = capsys.readouterr().out
    assert "times that by place" in line and "along y and" in line
    assert run(source, tmp_path / "out.tif", "--report", tmp_path / "report.json") == 0
    (image,) = json.loads((tmp_path / "report.json").read_text())["files"][0]["images"]
    # The map of coarse noise is read flatter than it is.
    assert_allclose(image["place_map"], [0.34, 1.54], atol=0.35)
    assert_allclose(list(image["correlations"].values()), [0.67, 0.67], atol=0.1)


def test_tuning_starts_from_what_denoise_does():
    clean = PICTURE.astype(np.float32) / 255
    image, model, calls = uneven(clean), torchpde.pretrained(FAST), []
    model.register_forward_hook(lambda _, *call: calls.append(call), with_kwargs=True)
    pair = (torch.from_numpy(x)[None, None] for x in (image, clean))
    options = {"patch_size": None, "augment": False, "validation": 0, "batch_size": 1}
    torchpde.fit(model, *pair, iterations=1, progress=False, **options)
    _, keywords, first = next(call for call in calls if call[2].shape[2:] == image.shape)
    assert keywords["spectrum"].shape == (1, 1, 16, 16)
    assert np.std(first.detach()[0, 0].numpy() - denoise(image, FAST)) < 1e-3


def test_a_training_patch_gets_the_levels_of_its_own_place():
    clean = torch.full((1, 1, 160, 160), 0.5)
    image = torch.from_numpy(noisy(clean[0, 0], np.geomspace(0.01, 0.1, 160)))[None, None]
    model, calls = torchpde.pretrained(FAST), []
    model.register_forward_pre_hook(lambda _, inputs: calls.append(inputs))
    torchpde.fit(model, image, clean, iterations=2, patch_size=48, validation=0, progress=False)
    for x, sigma in calls:
        for half in (slice(24), slice(24, None)):
            assert_allclose(((x - 0.5) / sigma)[..., half].std((1, 2, 3)), 1, atol=0.2)


def beside_a_colour_bar(rng):
    bar = np.linspace(0, 255, len(PICTURE))[:, None].repeat(24, 1)
    return np.hstack([rng.normal(PICTURE, 15), bar]), np.hstack([PICTURE, bar])


def in_four_bits(rng):
    return 17 * np.rint(rng.normal(PICTURE, 10) / 17), PICTURE


def after_a_median(rng):
    return tuple(ndimage.median_filter(each, 3) for each in (rng.normal(PICTURE, 25), PICTURE))


def stripes_over_faint_noise(rng):
    return rng.normal(PICTURE, 1.5) + rng.normal(0, 8, PICTURE.shape[1]), PICTURE


def fine_film_grain(rng):
    return 255 * COLOUR + 12 * grain(COLOUR.shape[:2], 0.5)[..., None], 255 * COLOUR


@pytest.mark.parametrize(
    "draw",
    [beside_a_colour_bar, in_four_bits, after_a_median, stripes_over_faint_noise, fine_film_grain],
)
def test_rarer_noise_does_not_pass_for_picture(draw):
    image, clean = draw(np.random.default_rng(0))
    image = image.clip(0, 255).round().astype(np.uint8)
    assert psnr(denoise(image), clean) > psnr(image, clean) + 3
