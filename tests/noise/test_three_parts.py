"""A place map and a spectrum on their way to the model, in every arrangement of an image."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from tests.denoise.denoise_support import COLOUR, GREY, ball, noisy
from torchpde import Diffusion, NoiseEstimate, denoise, estimate_noise
from torchpde._noise import spectra
from torchpde._noise.channel_noise import ChannelNoise
from torchpde._noise.frozen_array import FrozenArray

pytestmark = pytest.mark.filterwarnings("ignore:what was removed")


class Echo(Diffusion):
    """It adds the level that it is told to the image."""

    takes_noise_maps = True
    scales_to_sigma = False
    fusable = False

    def __init__(self, **options):
        super().__init__(1, 1.0, reference_sigma=25, **options)

    def rate(self, u, f, *, sigma):
        return sigma.expand_as(u)

    def total_reach(self):
        return 1


class FlatEcho(Echo):
    supports_volumes = False


def with_parts(image, factors=None, spectrum=None, **options):
    """An estimate of sigma 0.01 for that image, with these parts for each channel."""
    statistics = estimate_noise(image, data_range=1, **options)._statistics
    tables = [None if t is None else FrozenArray.of(torch.tensor(t)) for t in (factors, spectrum)]
    cover = 1.0 if spectrum is None else 2.0
    noise = ChannelNoise(0.01, place_map=tables[0], spectrum=tables[1], correlation=cover)
    channels = (noise,) * len(statistics.noise.channels)
    found = replace(statistics.noise, channels=channels, colours=None, cross_spectra=None)
    return NoiseEstimate(replace(statistics, noise=found))


def interpolated(factors, shape):
    axes = [(np.arange(n) + 0.5) / n * (k - 1) for n, k in zip(shape, factors.shape, strict=True)]
    return ndimage.map_coordinates(factors, np.meshgrid(*axes, indexing="ij"), order=1)


@pytest.mark.parametrize(
    ("shape", "grid", "model"),
    [
        ((300, 420), (3, 4), Echo()),
        ((300, 420), (1, 4), Echo(boundary="periodic")),
        ((40, 90, 100), (3, 2, 4), Echo(spatial_dims=3)),
        ((130, 9, 140), (3, 2, 4), FlatEcho()),
    ],
    ids=["image", "periodic", "volume", "slices"],
)
@pytest.mark.filterwarnings("ignore:.*slice by slice")
def test_each_pixel_gets_the_level_of_its_place(shape, grid, model):
    image = noisy(ball(shape), 0.01)
    factors = np.random.default_rng(0).uniform(0.5, 2, grid)
    dims = {"spatial_dims": len(shape)}
    options = {"model": model, "noise": with_parts(image, factors, **dims), **dims}
    results = [denoise(image, **options), denoise(image, memory_limit="12MB", **options)]
    if not model.grid.periodic:
        results.append(denoise(da.from_array(image, 70), **options).compute())
    for result in results:
        assert_allclose(result - image, 0.01 * interpolated(factors, shape), atol=1e-6)


def test_a_place_map_holds_only_along_axes_of_its_own_length():
    image, factors = noisy(GREY), np.sqrt([[0.2, 0.6], [1.2, 2.0]])
    found = pickle.loads(pickle.dumps(with_parts(image, factors)))
    assert_allclose(found.place_map[0], factors, rtol=1e-6)

    def levels(other, **options):
        return 100 * (denoise(other, Echo(**options), noise=found, **options) - other)

    assert_allclose(levels(image[:50, :70]), 1, atol=1e-4)
    by_row = interpolated(np.sqrt([[0.4], [1.6]]), (128, 70))
    assert_allclose(levels(image[:, :70]), by_row, atol=1e-4)
    in_slices = levels(np.stack([image] * 4, 1), spatial_dims=3)
    assert_allclose(in_slices[:, 2], interpolated(factors, image.shape), atol=1e-4)


class Listener(FlatEcho):
    """It also adds a tenth of the power in the first band."""

    takes_spectrum = True

    def spectrum_values(self, spectrum, x):
        assert spectrum.ndim == x.ndim
        return {"power": spectrum.flatten(1)[:, :1]}

    def rate(self, u, f, *, sigma, power=0.0):
        return (sigma * (1 + power / 10)).expand_as(u)


@pytest.mark.filterwarnings("ignore:.*slice by slice")
def test_only_a_model_that_takes_the_spectrum_is_told_the_true_level():
    plane, volume = np.outer([1.5, 0.5], [1.2, 0.8]), noisy(ball((5, 40, 40)))
    found = with_parts(volume, spectrum=np.stack([1.9 * plane, 0.1 * plane]), spatial_dims=3)
    assert found.spectrum.shape == (1, 2, 2, 2)
    for image, options in [(volume, {"spatial_dims": 3}), (volume[0], {})]:
        for model, level in [(FlatEcho(), 0.02), (Listener(), 0.01 * 1.18)]:
            assert_allclose(denoise(image, model, noise=found, **options) - image, level, atol=1e-6)


def test_the_correlation_of_neighbours_follows_from_the_spectrum():
    grain = ndimage.gaussian_filter(noisy(np.zeros((512, 512)), 1), (1.2, 0.5))
    blocks = grain.reshape(32, 16, 32, 16)
    frequencies = (np.arange(16) + 0.5) / 32
    gains = np.abs(
        fft.fft2(ndimage.gaussian_filter(np.eye(1, 64**2, 2080).reshape(64, 64), (1.2, 0.5)))
    )
    at = np.rint(64 * frequencies).astype(int)
    found = spectra.neighbour_correlations(torch.from_numpy(gains[np.ix_(at, at)] ** 2))
    seen = [1 - np.diff(blocks, axis=axis).var() / (2 * grain.var()) for axis in (1, 3)]
    assert_allclose(found, seen, atol=0.01)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize(("width", "expected"), [(0, 0), (0.6, 0.45), (1.5, 0.89)])
def test_the_spectrum_across_slices_is_measured(axis, width, expected):
    scene = np.stack([np.roll(GREY[:80, :96], z // 3, 0) for z in range(12)])
    grain = ndimage.gaussian_filter(noisy(0 * scene, 1), (width, 0, 0), mode="wrap")
    found = estimate_noise(np.moveaxis(scene + 0.05 * grain / grain.std(), 0, axis), spatial_dims=3)
    if not width:
        assert found.spectrum is None
        return
    assert found.spectrum.mean() == pytest.approx(1, abs=1e-3)
    correlations = spectra.neighbour_correlations(torch.from_numpy(found.spectrum[0]))
    assert_allclose(correlations, expected * np.eye(3)[axis], atol=0.1)
    assert f"along {'zyx'[axis]}" in str(found)


def test_the_level_at_each_brightness_is_shown():
    counts = 3.0 * np.random.default_rng(0).poisson(40 * COLOUR[..., 1] + 1)
    assert_allclose(estimate_noise(counts).sigma_at([12, 75]), [6, 15], rtol=0.02)
    assert estimate_noise(noisy(GREY)).sigma_at(0.3) == pytest.approx(0.08, rel=0.1)
