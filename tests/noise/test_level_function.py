"""What the network reads from patches, against the noise that was put in."""

import io

import numpy as np
import pytest
import skimage
import torch
from numpy.testing import assert_allclose
from PIL import Image
from scipy import fft, ndimage

from torchpde._noise import bands
from torchpde._noise.level_function import NoiseLevelFunction, placed_patches

GREY = skimage.data.camera()[40:296, 150:406].astype(float)
COLOUR = skimage.data.astronaut()[:256, 100:356].astype(float)


def draws(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def located(image):
    windows = torch.tensor(np.atleast_3d(image).transpose(2, 0, 1)[None].copy()).float()
    return windows, *placed_patches(windows, torch.zeros(1, 2), torch.eye(2))


def read(image):
    return NoiseLevelFunction.of(*located(image))


def cross_powers(noise):
    blocks = np.atleast_3d(noise).reshape(16, 16, 16, 16, -1)
    cosines = fft.dctn(blocks, axes=(1, 3), norm="ortho")
    return np.einsum("iujvc,iujvd->cduv", cosines, cosines) / 256


def blurred(shape, widths):
    noise = ndimage.gaussian_filter(draws(shape), widths, axes=(0, 1))
    return noise / noise.std()


def test_the_cosine_transform_is_scipys():
    squares = draws((5, 16, 16))
    expected = fft.dctn(squares, axes=(1, 2), norm="ortho").reshape(5, -1)
    assert_allclose(bands.cosines(torch.from_numpy(squares)), expected, atol=1e-5)


def test_opponent_powers_and_coherences_give_the_covariance_of_the_colours():
    mixing = torch.from_numpy(draws((3, 3)))
    turned = bands.opponent(mixing[None, :, :, None])[0, ..., 0]
    covariance = turned @ turned.T
    power = covariance.diagonal()
    coherence = (covariance / power.outer(power).sqrt())[bands.FIRST, bands.SECOND]
    found = bands.cross_spectra(*(x[:, None].expand(3, bands.BANDS) for x in (power, coherence)))
    assert_allclose(found, (mixing @ mixing.T)[..., None, None].expand(3, 3, 16, 16), atol=1e-9)


@pytest.mark.parametrize("clean", [GREY, COLOUR, skimage.data.gravel()[:256, :256]])
@pytest.mark.parametrize("sigma", [10, 40])
def test_even_white_noise_has_no_spectrum_and_no_map(clean, sigma):
    found = read(clean + sigma * draws(clean.shape))
    assert (found.spectrum, found.place_map, found.correlation) == (None, None, 1)
    assert_allclose(found.deviations, sigma, rtol=0.08)


@pytest.mark.parametrize(
    "noise",
    [
        blurred(GREY.shape, 1),
        blurred(GREY.shape, (0, 1)),
        blurred(COLOUR.shape, 0.7),
        ndimage.zoom(draws((128, 128)), 2, order=1),
    ],
)
def test_the_spectrum_is_that_of_the_noise(noise):
    found = read((GREY if noise.ndim == 2 else COLOUR) + 15 * noise)
    powers = found.sigma**2 * found.spectrum.numpy(), cross_powers(15 * noise)
    by_quarter = (np.trace(each).reshape(4, 4, 4, 4).mean((1, 3)) ** 0.5 for each in powers)
    assert_allclose(*by_quarter, rtol=0.2, atol=1.5)
    assert found.correlation > 1.3


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_fill_one_edge_of_the_spectrum(axis):
    stripes = np.expand_dims(draws(256, 1), axis)
    spectrum = read(GREY + 8 * draws(GREY.shape) + 6 * stripes).spectrum[0, 0].movedim(axis, 0)
    # Their variance lies in one sixteenth of the bands.
    assert spectrum[0].mean() / spectrum[1:].mean() == pytest.approx(1 + 16 * 36 / 64, rel=0.5)


def test_the_grain_of_a_toned_print_lies_along_its_tint():
    tint = np.array([0.7, 0.85, 1])
    found = read(((GREY + 10 * draws(GREY.shape))[..., None] * tint).round())
    covariance = found.sigma**2 * found.spectrum.mean((2, 3))
    assert_allclose(covariance, 100 * np.outer(tint, tint), rtol=0.2)
    assert torch.linalg.eigvalsh(found.spectrum.movedim((0, 1), (2, 3))).min() > -1e-5


def test_a_joint_reading_gives_the_level_of_each_colour():
    found = read(COLOUR + [16, 8, 24] * draws(COLOUR.shape))
    assert_allclose([found.of_channel(c).sigma for c in range(3)], [16, 8, 24], rtol=0.15)


def test_the_map_follows_a_level_that_changes_with_place():
    found = read(GREY + np.linspace(6, 30, 256)[:, None] * draws(GREY.shape))
    down = found.sigma * found.place_map.mean(1)
    assert_allclose(down[1:-1], np.linspace(6, 30, len(down))[1:-1], rtol=0.25)


def test_the_level_follows_four_decades_of_light():
    light = 10 ** (4 * ndimage.gaussian_filter(GREY, 1) / 255)
    found = read(light * (1 + 0.06 * draws(GREY.shape)))
    assert found.knots[-1] > 1000 * found.knots[0]
    assert_allclose((found.deviations / found.knots).log(), np.log(0.06), atol=0.4)


def test_the_reading_turns_with_the_image():
    image = COLOUR + np.linspace(5, 20, 256)[:, None, None] * blurred(COLOUR.shape, (0.5, 1))
    found, turned = read(image), read(image.swapaxes(0, 1)[::-1, :, ::-1])
    assert_allclose(turned.deviations, found.deviations, rtol=1e-3)
    assert_allclose(turned.place_map, found.place_map.T.flip(0), rtol=1e-3)
    assert_allclose(turned.spectrum, found.spectrum.mT.flip(0, 1), rtol=1e-3, atol=1e-3)


def test_a_small_object_in_a_blank_field_gives_as_many_patches_as_alone():
    small = GREY[:128, :128] + draws((128, 128))
    assert len(located(np.pad(small, 192))[1]) >= len(located(small)[1])


@pytest.mark.parametrize("seed", range(2))
def test_blocks_that_compression_has_flattened_do_not_hide_the_noise(seed):
    grain = ndimage.gaussian_filter(draws(GREY.shape, seed), 0.7)
    clean, level = ndimage.gaussian_filter(GREY, 1), np.full(GREY.shape, 4.0)
    level[:48, :96] = level[200:, 170:] = 0
    file = io.BytesIO()
    picture = Image.fromarray((clean + level * grain / grain.std()).clip(0, 255).astype(np.uint8))
    picture.save(file, "JPEG", quality=90)
    assert 2.5 < read(np.asarray(Image.open(file))).sigma < 5
