"""`denoise` on the dtypes, scales, axes and odd arrays that users bring."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import torchpde
from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, ball, noisy, psnr
from torchpde import Heat, PeronaMalik, denoise
from torchpde._denoise.containers import open_image
from torchpde._denoise.denoiser import Denoiser

CORE = [
    "heat", "perona-malik", "total-variation", "isotropic-tv", "fusion", "adaptive-threshold",
    "dlhpde", "coupled-pde",
]  # fmt: skip
PM = PeronaMalik()
SMALL = noisy(GREY[:48, :64])


@pytest.mark.parametrize("model", [*CORE, None])
def test_one_picture_in_any_dtype_and_scale_gives_one_result(model):
    clean = GREY[32:96, 32:112]
    picture = as_uint8(noisy(clean))
    expected = denoise(picture / 255, model)
    assert psnr(expected, clean) > psnr(picture / 255, clean) + (1 if model == "heat" else 3)
    for image, white, rounding in [
        (picture, 255, 0.5 / 255),
        (picture.astype(np.uint16) * 257, 65535, 0.5 / 65535),
        (picture.astype(np.float32), 255, 0),
    ]:
        result = denoise(image, model)
        assert result.dtype == image.dtype
        assert_allclose(
            result / white, expected.clip(0, 1) if rounding else expected, atol=rounding + 5e-4
        )


@pytest.mark.parametrize("model", ["perona-malik", None])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("u2", 2800, 600), ("i2", 2000, -1000), ("i4", 1e4, 2e9), ("u8", 1e6, 1e15),
        ("f4", 1e-6, 0), ("f4", 1e6, 0), ("f8", 1, 1e9), ("f8", 1e-30, 0), ("f2", 1000, 0),
    ],
)  # fmt: skip
def test_scale_and_offset_do_not_matter(model, dtype, scale, offset):
    image = (SMALL.astype(float) * scale + offset).astype(dtype)
    result = denoise(image, model)
    assert result.dtype == image.dtype
    assert psnr((result.astype(float) - offset) / scale, denoise(SMALL, model)) > 55


@pytest.mark.parametrize("dtype", ["u1", "i1", "i8", "u8"])
def test_overshoot_does_not_wrap_around(dtype):
    limits = np.iinfo(dtype)
    image = np.full((12, 12), limits.min, dtype)
    image[:, 6:] = limits.max

    class Sharpen(torchpde.Diffusion):
        def rate(self, u, f):
            return -self.grid.laplacian(u)

    result = denoise(image, Sharpen(steps=1, dt=0.1), sigma=float(limits.max) / 10)
    assert_allclose(result.astype(float), image.astype(float), rtol=1e-12)


def test_with_sigma_it_is_the_model_itself():
    x = torch.from_numpy(SMALL).double()
    assert_allclose(denoise(x.numpy(), PM, sigma=0.08), PM(x, sigma=0.08), atol=1e-12)
    scaled = Heat(data_range=4.0)
    assert_allclose(denoise(x.numpy(), scaled, sigma=0.08), Heat()(x, sigma=0.08), atol=1e-12)
    assert_allclose(denoise(x, Heat(), sigma=0.08, data_range=4), scaled(x, sigma=0.08), atol=1e-12)


@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.uint16, torch.half, torch.bfloat16, torch.double]
)
def test_tensors_keep_their_dtype(dtype):
    picture = as_uint8(noisy(COLOUR[:40, :48]))
    result = denoise(torch.from_numpy(picture).permute(2, 0, 1).to(dtype), PM)
    assert result.dtype == dtype
    assert_allclose(result.float().permute(1, 2, 0), denoise(picture, PM), atol=1)


def test_it_leaves_the_input_the_model_and_the_random_numbers_alone():
    model = PeronaMalik(k=torchpde.Learn(20.0))
    image = torch.from_numpy(ball((20, 20, 20))).float().add(0.1 * torch.randn(20)).requires_grad_()
    before, state, shown = image.clone(), torch.get_rng_state(), repr(model)
    assert not denoise(image, model, spacing=(2, 1, 1)).requires_grad
    assert torch.equal(image, before)
    assert torch.equal(torch.get_rng_state(), state)
    assert model.training
    assert repr(model) == shown


def test_loading_the_default_model_draws_no_random_numbers():
    state = torch.get_rng_state()
    denoise(SMALL)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("kind", [None, "poisson", "rician"])
def test_torchs_default_dtype_and_device_change_nothing(kind):
    image, model = np.abs(noisy(COLOUR[:40, :48])), torchpde.pretrained("learned-diffusion-fast")
    expected = denoise(image, model, noise=kind)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            assert_allclose(denoise(image, model, noise=kind), expected, atol=1e-5)
    finally:
        torch.set_default_dtype(torch.float32)


def test_autocast_and_inference_mode_change_nothing():
    with torch.autocast("cpu"), torch.inference_mode():
        result = denoise(SMALL)
    assert_allclose(result, denoise(SMALL), atol=1e-5)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("sigma", [None, 80])
def test_odd_arrays_give_the_same_result_without_a_warning(dtype, sigma):
    image = (1000 * SMALL + 500).astype(dtype)
    locked = image.copy()
    locked.flags.writeable = False
    odd = [locked, image[::-1].copy()[::-1], image.astype(">" + dtype), np.asfortranarray(image)]
    with warnings.catch_warnings(action="error"):
        for array in odd:
            result = denoise(array, PM, sigma=sigma)
            assert result.dtype == array.dtype
            assert result.flags.writeable
            assert_array_equal(result, denoise(image, PM, sigma=sigma))


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose])
def test_a_turned_image_gives_the_turned_result(turn):
    image = np.random.default_rng(0).poisson(80 * GREY[:101, :155]) / 80
    assert_allclose(denoise(turn(image), PM), turn(denoise(image, PM)), atol=1e-5)


@pytest.mark.parametrize("model", ["dlhpde", None])
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (2, 2), (5, 7), (9, 300), (17, 16)])
def test_tiny_and_constant_images(model, shape):
    assert np.isfinite(denoise(noisy(np.zeros(shape)), model)).all()
    for constant in (np.full(shape, 7, np.uint8), np.zeros(shape), np.full(shape, -3e7)):
        assert_array_equal(denoise(constant, model), constant)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 31])
def test_channels_may_lie_on_any_axis(channels):
    bands = np.stack([noisy(GREY[:24, :32], seed=seed) for seed in range(channels)])
    expected = np.stack([denoise(band, PM, sigma=0.08) for band in bands])
    for axis in (0, 1, -1):
        result = denoise(np.moveaxis(bands, 0, axis), PM, sigma=0.08, channel_axis=axis)
        assert_allclose(np.moveaxis(result, axis, 0), expected, atol=1e-5)


@pytest.mark.parametrize("model", ["perona-malik", None])
def test_bands_of_unlike_scales_each_get_their_own_level(model):
    scales = np.array([1, 30, 0.01])
    bands = np.stack([noisy(GREY, seed=seed) for seed in range(3)], -1) * scales
    result = denoise(bands, model) / scales
    alone = psnr(denoise(noisy(GREY), model), GREY)
    assert min(psnr(result[..., band], GREY) for band in range(3)) > alone - 0.3


def test_customary_layouts_need_no_channel_axis():
    image = noisy(COLOUR[:32, :40])
    expected = denoise(image, PM, channel_axis=-1)
    tensor = torch.from_numpy(image).permute(2, 0, 1)
    assert_array_equal(denoise(image, PM), expected)
    assert_allclose(denoise(tensor, PM).permute(1, 2, 0), expected, atol=1e-6)
    assert_allclose(denoise(tensor[None], PM)[0].permute(1, 2, 0), expected, atol=1e-6)


@pytest.mark.parametrize(
    "shape", [(3, 20, 20), (20, 20, 20), (20, 20, 2), (20, 20, 31), (3, 20, 3), (5, 20, 20, 3)]
)
def test_ambiguous_axes_are_refused(shape):
    with pytest.raises(ValueError, match=r"channel_axis.*spatial_dims=3.*spatial_dims=2"):
        denoise(np.zeros(shape), PM)


def test_shared_edges_reach_the_model():
    image = torch.from_numpy(noisy(COLOUR[:24, :24])).permute(2, 0, 1)
    expected = PeronaMalik(shared_edges=True)(image, sigma=0.08)
    assert_allclose(denoise(image, PM, sigma=0.08, shared_edges=True), expected, atol=1e-6)


@pytest.mark.parametrize("model", ["perona-malik", None])
@pytest.mark.parametrize("sigma", [None, [0.02, 0.0, 0.2]])
def test_images_of_a_stack_or_a_list_are_each_as_alone(model, sigma):
    photons = np.random.default_rng(0).poisson(50 * GREY).astype(np.float32) / 50
    images = [noisy(GREY, 0.02), photons, 40 * noisy(GREY, 0.2)]
    levels = sigma or [None] * 3
    alone = [denoise(image, model, sigma=s) for image, s in zip(images, levels, strict=True)]
    stack = denoise(np.stack(images), model, sigma=sigma, spatial_dims=2)
    assert_allclose(stack, alone, atol=2e-4)
    if sigma is None:
        denoiser = Denoiser(model=model and torchpde.pretrained(model), has_safeguards=True)
        *listed, other = denoiser([open_image(image)[0] for image in (*images, SMALL)])
        assert_allclose([result.values for result in listed], alone, atol=2e-4)
        assert_allclose(other.values, denoise(SMALL, model), atol=1e-5)


def test_sigma_by_channel_and_by_pixel():
    image = noisy(COLOUR[:24, :32])
    result = denoise(image, PM, sigma=[0.1, 0, 0.05])
    assert_array_equal(result[..., 1], image[..., 1])
    assert_allclose(result[..., 2], denoise(image[..., 2], PM, sigma=0.05), atol=1e-6)

    levels = np.linspace(0.02, 0.15, 64) * np.ones((48, 1))
    expected = torchpde.pretrained("nonlocal-diffusion")(
        torch.from_numpy(SMALL), torch.from_numpy(levels)
    )
    assert_allclose(denoise(SMALL, sigma=levels), expected.detach(), atol=1e-5)


def test_a_lower_strength_keeps_its_share_of_the_grain():
    whole, gentle = (denoise(SMALL, strength=strength) - SMALL for strength in (1, 0.7))
    np.testing.assert_allclose(gentle, 0.7 * whole, atol=1e-5)


def test_strength_multiplies_the_level():
    assert_allclose(
        denoise(SMALL, PM, sigma=0.04, strength=2), denoise(SMALL, PM, sigma=0.08), atol=1e-6
    )
    changes = [np.std(denoise(SMALL, strength=strength) - SMALL) for strength in (0, 0.5, 1, 2)]
    assert 0 == changes[0] < changes[1] < changes[2] < changes[3]


@pytest.mark.parametrize("shape", [(3, 24, 24), (24, 24, 3), (12, 20, 16)])
def test_three_spacings_make_a_volume(shape):
    volume = noisy(ball(shape))
    expected = Heat(spatial_dims=3, spacing=(3, 0.5, 0.5))(torch.from_numpy(volume), sigma=0.1)
    for spacing in [(3, 0.5, 0.5), (3e-3, 5e-4, 5e-4)]:
        heat = Heat(spatial_dims=3, spacing=(6, 1, 1))
        assert_allclose(denoise(volume, heat, sigma=0.1, spacing=spacing), expected, atol=1e-6)
    assert_allclose(denoise(volume, heat, sigma=0.1), expected, atol=1e-6)


def test_diffusion_is_even_in_millimetres():
    spike = np.zeros((15, 61, 61))
    spike[7, 30, 30] = 1
    result = denoise(spike, Heat(steps=60, dt=0.2), sigma=0.1, spacing=(3, 0.5, 0.5))
    z, y, _ = np.meshgrid(3 * np.arange(-7, 8), *[0.5 * np.arange(-30, 31)] * 2, indexing="ij")
    assert (result * z**2).sum() == pytest.approx((result * y**2).sum(), rel=1e-4)
    assert (result * y**2).sum() > 1


@pytest.mark.parametrize(("spacing", "axis"), [((1, 1, 1), 0), ((0.5, 0.5, 3), 2)])
def test_a_2d_model_takes_a_volume_slice_by_slice_and_says_so(spacing, axis):
    volume = noisy(ball((16, 20, 18)))
    with pytest.warns(UserWarning, match=f"slice by slice, across axis {axis}"):
        result = denoise(volume, "learned-diffusion", sigma=0.08, spacing=spacing)
    expected = denoise(
        np.moveaxis(volume, axis, 0), "learned-diffusion", sigma=0.08, spatial_dims=2
    )
    assert_allclose(np.moveaxis(result, axis, 0), expected, atol=1e-5)


def test_a_volume_is_better_denoised_as_one():
    clean = gaussian_filter(ball((32, 40, 40)), 0.7)
    whole, sliced = (denoise(noisy(clean), "perona-malik", spatial_dims=n) for n in (3, 2))
    assert psnr(whole, clean) > psnr(sliced, clean) + 0.5


@pytest.mark.parametrize("model", ["heat", "coupled-pde", None])
def test_non_finite_pixels_are_counted_or_masked(model):
    image = noisy(GREY)
    holed = image.copy()
    holed[5, 5], holed[9, 70], holed[40:70, 20:50] = np.inf, -np.inf, np.nan
    with pytest.raises(ValueError, match=r'902 NaN or infinite values.*nan="mask"'):
        denoise(holed, model)
    result, known = denoise(holed, model, nan="mask"), np.isfinite(holed)
    assert_array_equal(result[~known], holed[~known])
    assert psnr(result[known], GREY[known]) > psnr(denoise(image, model)[known], GREY[known]) - 0.2
    assert np.isnan(denoise(np.full((20, 20), np.nan), model, nan="mask")).all()


@pytest.mark.parametrize("steps", [6, 200])
def test_a_run_that_diverged_is_reported(steps):
    with pytest.raises(ValueError, match=r"Fusion diverged.*smaller dt"):
        denoise(SMALL, torchpde.Fusion(steps=steps, dt=5.0, lam=0.5))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        ("photo.png", {}, "read the file"),
        (SMALL > 0.5, {}, "integers or floats"),
        (SMALL + 0j, {}, "integers or floats"),
        (np.ma.masked_less(SMALL, 0.5), {}, "filled"),
        (SMALL[0], {}, "needs 2 axes"),
        (SMALL[:0], {}, "empty"),
        (SMALL, {"channel_axis": -1}, "besides channel_axis"),
        (SMALL, {"channel_axis": 2}, "not an axis"),
        (SMALL, {"channel_axis": True}, "integer"),
        (SMALL, {"spatial_dims": 4}, "2 or 3"),
        (SMALL, {"spacing": (1, 1, 1)}, "needs 3 axes"),
        (SMALL, {"spacing": (1, 1, 1), "spatial_dims": 2}, "each of the 2"),
        (SMALL, {"spacing": (1, 0)}, "positive"),
        (SMALL, {"spacing": 2}, "each axis"),
        (SMALL, {"alpha": True}, "channel_axis"),
        (SMALL, {"sigma": -1}, "not negative"),
        (SMALL, {"sigma": np.nan}, "finite"),
        (SMALL, {"sigma": "25"}, "a number"),
        (SMALL, {"sigma": [1, 2]}, "does not fit"),
        (SMALL, {"strength": -1}, "strength"),
        (SMALL, {"data_range": 0}, "data_range"),
        (SMALL, {"nan": "omit"}, "mask"),
        (SMALL, {"memory_limit": "lots"}, "1.5GB"),
        (SMALL, {"device": "abacus"}, "cannot be used"),
        (SMALL, {"model": "perona"}, "perona-malik"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_says_what_to_do(image, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(image, **{"model": PM} | options)


@pytest.mark.parametrize("model", ["fusion", None])
def test_a_no_data_value_far_below_the_data_does_no_harm(model):
    image = noisy(GREY)
    image[:, :40] = -9999
    result, inside = denoise(image, model), np.s_[:, 48:]
    assert psnr(result[inside], GREY[inside]) > psnr(image[inside], GREY[inside]) + 4


@pytest.mark.parametrize("model", [*CORE, None])
@pytest.mark.parametrize("sigma", [1e-8, 3e-7])
def test_edges_a_million_times_the_noise_do_not_overflow(model, sigma):
    image = noisy(ball((64, 64)), sigma)
    assert np.std(denoise(image, model) - image) < 0.01
