"""Each kind of noise, stated and blind: its transform, its inverse, and the light that it keeps."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import skimage
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from tests.denoise.denoise_support import COLOUR, GREY, ball, noisy, psnr
from torchpde import denoise, estimate_noise, noise
from torchpde._noise.channel_noise import PhotonNoise, RicianNoise

FAST = "learned-diffusion-fast"
both_models = pytest.mark.parametrize("model", [FAST, "perona-malik"])
pytestmark = pytest.mark.filterwarnings("error")


def rng():
    return np.random.default_rng(0)


def counts_of(clean, photons):
    light = clean / clean.mean() * photons
    return light, rng().poisson(light).astype(np.float32)


def rician(clean, sigma):
    return np.hypot(noisy(clean, sigma), noisy(0 * clean, sigma, seed=1))


def echoes(clean):
    """Speckle as in ultrasound: the envelope of scatterers, blurred by the pulse."""
    envelope = np.hypot(
        *ndimage.gaussian_filter(rng().normal(size=(2, *clean.shape)), (0, 0.8, 1.2))
    )
    return clean * envelope / envelope.mean()


@pytest.mark.parametrize("read", [0, 0.4, 3])
def test_the_inverse_of_anscombes_transform_is_unbiased(read):
    light = np.array([0.02, 0.3, 1, 4, 30, 500])
    draws = 2 + 0.5 * rng().normal(rng().poisson(light, (10**6, 6)), read)
    photons = PhotonNoise(sigma=1, gain=0.5, read=0.5 * read, zero=2)
    even = photons.stabilise(torch.from_numpy(draws))
    assert_allclose(photons.invert(even).numpy(), draws, atol=1e-9)
    assert_allclose(
        (photons.invert_unbiased(even.mean(0)).numpy() - 2) / 0.5,
        light,
        rtol=0.003,
        atol=0.001 + read / 200,
    )
    assert even[:, -1].std().item() == pytest.approx(even[:, -2].std().item(), rel=0.01)


def test_the_rician_inverse_and_level_agree_with_scipy():
    true = np.array([0.5, 1, 2, 5, 20])
    means = torch.from_numpy(3 * stats.rice.mean(true))
    assert_allclose(RicianNoise(sigma=3, zero=0).invert_unbiased(means), 3 * true, atol=0.005)
    clean = torch.full((400, 400), 0.1)
    drawn = noise.Rician(0.2)(clean, torch.Generator().manual_seed(0))
    assert stats.kstest(drawn.flatten() / 0.2, stats.rice(0.5).cdf).pvalue > 0.01
    assert noise.Rician(0.2).level(clean).item() == pytest.approx(
        (drawn - clean).square().mean().sqrt().item(), rel=0.01
    )


@both_models
@pytest.mark.parametrize("photons", [0.05, 0.4, 3, 20])
@pytest.mark.parametrize(("gain", "pedestal"), [(1, 0), (0.013, 0), (7, 100)])
def test_photons_are_recognised_and_keep_their_light(model, photons, gain, pedestal):
    light, counts = counts_of(GREY, photons)
    image = pedestal + gain * counts.astype(float)
    found = estimate_noise(image)
    assert found.kind == "poisson"
    assert found.sigma == pytest.approx(gain * photons**0.5, rel=0.05)
    result = (denoise(image, model) - pedestal) / gain
    assert result.mean() == pytest.approx(counts.mean(), rel=1e-3)
    assert result.min() > -1e-3
    assert psnr(result, light) > psnr(counts, light) + 5


@pytest.mark.parametrize("ink", np.arange(0.3, 0.8, 0.05).round(2))
def test_lines_do_not_hide_the_photons_of_their_paper(ink):
    page = np.ones((256, 256))
    page[:160, ::8] = ink
    assert estimate_noise(counts_of(page, 20)[1]).kind == "poisson"


@pytest.mark.parametrize(("photons", "lead"), [(0.05, 0), (0.5, -0.1)])
@pytest.mark.filterwarnings("ignore:what was removed")
def test_few_photons_do_as_well_as_by_the_textbook_transform(photons, lead):
    light, counts = counts_of(GREY, photons)
    root, d = np.sqrt(1.5), denoise(2 * np.sqrt(counts + 3 / 8), sigma=1).clip(np.sqrt(1.5))
    textbook = d**2 / 4 + root / 4 / d - 11 / 8 / d**2 + 5 / 8 * root / d**3 - 1 / 8
    assert psnr(denoise(counts, noise="poisson"), light) > psnr(textbook, light) + lead


@pytest.mark.filterwarnings("ignore:what was removed")
def test_stray_photons_are_not_brought_back_as_spots():
    counts = rng().poisson(0.01, (192, 192)).astype(np.float32)
    assert denoise(counts, noise="poisson").std() < 0.06 * counts.std()


@both_models
def test_read_noise_can_be_stated_or_measured(model):
    image = noise.PoissonGaussian(0.02, 0.04)(torch.from_numpy(GREY), torch.manual_seed(0)).numpy()
    exact = psnr(denoise(image, model, noise=noise.PoissonGaussian(0.02, 0.04)), GREY)
    assert exact > psnr(denoise(image, model, noise="gaussian"), GREY)
    for options in ({}, {"noise": "poisson"}, {"noise": "poisson", "sigma": 0.04}):
        assert psnr(denoise(image, model, **options), GREY) > exact - 0.25


@pytest.mark.parametrize("flux", [50, 100])
def test_spots_on_a_dark_ground_keep_their_flux(flux):
    x = np.arange(24) - 12
    spot = np.exp(-(x**2 + x[:, None] ** 2) / 2)
    counts = rng().poisson(0.3 + flux * np.tile(spot / spot.sum(), (6, 6))).astype(np.float32)
    aperture = np.tile(x**2 + x[:, None] ** 2 <= 25, (6, 6))
    assert (denoise(counts)[aperture] - 0.3).sum() > 0.95 * (counts[aperture] - 0.3).sum()


@pytest.mark.parametrize("sigma", [15, None])
def test_a_rician_image_loses_its_bias(sigma):
    clean = np.kron([[0, 30], [120, 0]], np.ones((80, 80)))
    result = denoise(rician(clean, 15), noise="rician", sigma=sigma)
    assert result[:72, :72].mean() < 0.4 * 15
    assert result[:72, 88:].mean() == pytest.approx(30, abs=0.1 * 15)
    assert result[88:, :72].mean() == pytest.approx(120, abs=0.5)


@pytest.mark.parametrize(("model", "lead"), [(None, 2), ("perona-malik", -1)])
def test_ultrasound_speckle_goes_better_than_by_the_best_blur(model, lead):
    clean = ndimage.gaussian_filter(skimage.data.shepp_logan_phantom()[::2, ::2], 0.7) + 0.1
    image = echoes(clean)
    result = denoise(image, model, noise="speckle")
    blur = max(psnr(ndimage.gaussian_filter(image, width), clean) for width in (1, 1.5, 2, 3))
    assert psnr(result, clean) > blur + lead
    assert result.mean() == pytest.approx(image.mean(), rel=0.005)


@both_models
def test_white_speckle_is_recognised(model):
    image = noise.Speckle(0.04)(torch.from_numpy(GREY), torch.manual_seed(0)).numpy()
    assert estimate_noise(image).kind == "speckle"
    stated = psnr(denoise(image, model, noise=noise.Speckle(0.04)), GREY)
    assert stated > psnr(denoise(image, model, noise="gaussian"), GREY) + 0.3
    assert psnr(denoise(image, model), GREY) > stated - 0.3


@pytest.mark.parametrize("looks", [1, 4])
def test_the_bright_tail_of_a_radars_speckle_leaves_no_spots(looks):
    clean = GREY + 0.04
    image = clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)
    result = denoise(image)
    blur = max(psnr(ndimage.gaussian_filter(image, width), clean) for width in (1, 1.5, 2, 3))
    assert psnr(result, clean) > blur + 1
    assert np.mean(result > clean + 0.5) < 1e-3
    assert result.mean() == pytest.approx(image.mean(), rel=0.005)


@both_models
def test_a_few_hot_pixels_go_only_when_asked(model):
    image, hot = noisy(GREY, 0.02), ([20, 50, 51, 90], [30, 140, 140, 12])
    image[hot] += [0.3, 0.5, 0.4, 0.6]
    assert np.abs(denoise(image, model, noise="impulse") - GREY)[hot].max() < 0.1
    assert (denoise(image, model) - GREY)[hot].min() > 0.2


def test_replaced_pixels_are_counted_and_a_stated_kind_keeps_them():
    image = noisy(0.2 + 0.6 * GREY, 0.01)
    lot = rng().random(image.shape)
    image[lot < 0.005], image[lot > 0.995] = 0, 1
    stuck = (image == 0) | (image == 1)
    with pytest.warns(UserWarning, match=f"^{stuck.sum()} pixels .* were replaced"):
        assert np.abs(denoise(image, FAST) - image)[stuck].min() > 0.1
    assert np.abs(denoise(image, FAST, noise="gaussian") - image)[stuck].max() < 0.05


@both_models
def test_gaussian_with_a_level_is_sigma(model):
    image = noisy(GREY)
    expected = denoise(image, model, sigma=0.08)
    assert_array_equal(denoise(image, model, noise="gaussian", sigma=0.08), expected)
    assert_array_equal(denoise(image, model, noise=noise.Gaussian(0.08)), expected)


def test_stated_clipping_is_undone():
    image = noisy(np.full((64, 64), 0.05), 0.2).clip(0, 1)
    result = denoise(image, FAST, noise=noise.Gaussian(0.2, clip=True))
    assert result.mean() == pytest.approx(0.05, abs=0.015)


@both_models
@pytest.mark.parametrize("image", [noisy(COLOUR), counts_of(COLOUR, 2)[1], counts_of(GREY, 2)[1]])
def test_an_estimate_passed_back_gives_the_blind_result(model, image):
    found = pickle.loads(pickle.dumps(estimate_noise(image)))
    assert_array_equal(denoise(image, model, noise=found), denoise(image, model))
    assert str(found).isascii() and str(found).isprintable() and found.kind in str(found)


def test_a_series_gets_one_treatment():
    frames = np.stack([noisy(GREY, seed=seed) for seed in range(3)])
    found = estimate_noise(frames, spatial_dims=2)
    assert estimate_noise(da.from_array(frames, 50), spatial_dims=2) == found
    other = 3 + noisy(2 * GREY, 0.2)
    expected = denoise(other, FAST, sigma=found.sigma)
    assert_allclose(denoise(other, FAST, noise=found), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (counts_of(np.tile(GREY, (3, 3)), 0.5)[1], {}),
        (rician(np.tile(GREY, (3, 3)), 0.1), {"noise": "rician"}),
        (echoes(np.tile(GREY, (3, 3))), {"noise": "speckle"}),
        (noisy(np.tile(GREY, (3, 3))), {"noise": "impulse"}),
        (counts_of(ball((20, 30, 200)), 2)[1], {"spatial_dims": 3, "model": "heat"}),
    ],
)
@both_models
def test_tiles_and_dask_give_the_result_of_the_whole(image, options, model):
    options = {"model": model} | options
    expected, limit = denoise(image, **options), "90MB" if options["model"] == FAST else "20MB"
    assert_allclose(denoise(image, memory_limit=limit, **options), expected, atol=2e-4)
    assert_allclose(denoise(da.from_array(image, 200), **options), expected, atol=2e-4)


@pytest.mark.parametrize("kind", ["poisson", "rician", "speckle"])
def test_a_low_strength_changes_little(kind):
    image = counts_of(GREY, 1)[1]
    assert_allclose(denoise(image, FAST, noise=kind, strength=1e-4), image, atol=0.01)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "rician", "speckle", "impulse"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 30), (20, 20)])
def test_every_kind_copes_with_tiny_and_blank_images(kind, shape):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert np.isfinite(denoise(noisy(np.ones(shape)), FAST, noise=kind)).all()
    for value in (0.0, 5.0):
        assert_array_equal(denoise(np.full(shape, value), FAST, noise=kind), value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "pink"}, "one of 'gaussian'"),
        ({"noise": 25}, "one of 'gaussian'"),
        ({"noise": ["poisson"]}, "one of 'gaussian'"),
        ({"noise": "speckle", "sigma": 0.1}, r"Speckle\(variance\)"),
        ({"noise": noise.Rician(0.1), "sigma": 0.1}, "level already"),
        ({"noise": "rician", "sigma": np.ones((128, 160))}, "one number"),
        ({"noise": estimate_noise(noisy(GREY)), "sigma": 0.1}, "own level"),
        ({"noise": estimate_noise(noisy(COLOUR))}, "for 3 channels"),
        ({"noise": "poisson"}, "not above 0"),
        ({"noise": "rician"}, "negative"),
        ({"dtype": "uint8"}, "float32"),
        ({"dtype": "nonsense"}, "float32"),
    ],
)
def test_statements_that_cannot_hold_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(noisy(GREY) - 1, FAST, **options)
