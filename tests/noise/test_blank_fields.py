"""The noise is read from wherever the image is not blank."""

import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from numpy.testing import assert_allclose
from scipy import ndimage

from tests.denoise.denoise_support import GREY, noisy, psnr
from torchpde import denoise, estimate_noise
from torchpde._noise.blanks import without_ringing
from torchpde._noise.sampling import Sample, take

SUBJECT = noisy(GREY[:100, :110], 0.05)


def field_with(corners, shape=(2500, 2700), fill=0.0):
    field = np.full(shape, fill, np.float32)
    for top, left in corners:
        field[top : top + 100, left : left + 110] = SUBJECT
    return field


@pytest.mark.parametrize("fill", [0.0, 0.7, -9999, np.nan])
@pytest.mark.parametrize("corners", [[(0, 0)], [(2400, 2590)], [(260, 1250), (1800, 270)]])
def test_a_small_object_is_found(corners, fill):
    found = estimate_noise(field_with(corners, fill=fill), nan="mask")
    assert found.sigma == pytest.approx(0.05, rel=0.1)


def test_a_small_object_in_a_volume_is_found():
    volume = np.zeros((300, 320, 320), np.uint8)
    volume[200:230, 95:135, 180:220] = noisy(np.full((30, 40, 40), 100.0), 12).round()
    assert estimate_noise(volume, spatial_dims=3).sigma == pytest.approx(12, rel=0.1)


@pytest.mark.parametrize("stored", [False, True])
def test_dask_finds_the_same_object_in_each_image(stored):
    frames = np.stack([field_with([at], (1400, 1500)) for at in [(150, 130), (1030, 700)]])
    frames[1] *= 2
    source = zarr.array(frames, chunks=(2, 700, 800)) if stored else frames
    lazy = da.from_zarr(source) if stored else da.from_array(frames, (1, 700, 800))
    expected = denoise(frames, "perona-malik", spatial_dims=2)
    assert np.abs(expected - frames)[0, 150:250, 130:240].mean() > 0.02
    assert_allclose(denoise(lazy, "perona-malik", spatial_dims=2), expected, atol=1e-4)


def test_the_search_reads_a_bounded_number_of_values():
    image, sizes = np.broadcast_to(np.float32(0), (1, 10**5, 10**5)), []

    def read(indices):
        sizes.append(np.prod([len(at) for at in indices]))
        return take(image, indices)

    sample = Sample(1, image.shape[1:])
    assert sample.search(read(sample.indices), read) is None
    assert len(sizes) == 2 and max(sizes) <= 2**20


@pytest.mark.parametrize(("order", "fill", "dtype"), [(3, 0, "f4"), (5, 0, "f8"), (3, 0.3, "f8")])
def test_padding_that_rings_is_not_taken_for_a_clean_picture(order, fill, dtype):
    def shifted(x):
        padded = np.pad(x.astype(dtype), 70, constant_values=fill)
        return ndimage.shift(padded, (0.15, -0.1), order=order, cval=fill)

    image, clean, inner = shifted(SUBJECT), shifted(GREY[:100, :110]), np.s_[75:-75, 75:-75]
    assert estimate_noise(image).sigma == pytest.approx(0.05, rel=0.15)
    result = denoise(image, "learned-diffusion-fast")
    assert psnr(result[inner], clean[inner]) > psnr(image[inner], clean[inner]) + 4


def test_smooth_tails_and_deep_shadows_are_no_ringing():
    stars = ndimage.gaussian_filter(1.0 * (noisy(np.zeros((96, 96)), 1) > 3), 1.5, truncate=4)
    ramp = np.geomspace(1e-6, 1, 96) * noisy(np.ones((96, 96)), 0.02)
    for image in (stars, ramp):
        assert not without_ringing(torch.from_numpy(image)[None, None]).isnan().any()
