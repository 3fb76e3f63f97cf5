"""What is particular to NonlocalDiffusion, its shipped weights and its recipe."""

import itertools

import numpy as np
import pytest
import skimage
import torch
from scipy.spatial.distance import cdist

import torchpde
from torchpde import NonlocalDiffusion
from torchpde._numerics.nonlocal_means import WINDOW, window_attention
from torchpde.metrics import psnr


def small(steps):
    torch.manual_seed(0)
    model = NonlocalDiffusion(steps, stencils=4, features=4, backend="conv").double()
    for weight in model.parameters():
        weight.data += 0.1 * torch.rand_like(weight)  # The first stencils are narrow.
    return model


@pytest.mark.parametrize("shift", [0, 8])
def test_the_mean_is_that_of_non_local_means_in_each_window(shift):
    keys, values = (torch.randn(1, 21, 37, n, dtype=torch.float64) for n in (3, 2))
    means = window_attention(keys, values, shift)
    for top, left in itertools.product(range(-shift, 21, WINDOW), range(-shift, 37, WINDOW)):
        window = 0, slice(max(top, 0), top + WINDOW), slice(max(left, 0), left + WINDOW)
        own, given, found = (t[window].flatten(0, 1).numpy() for t in (keys, values, means))
        weights = np.exp(-cdist(own, own, "sqeuclidean") / 2)
        np.testing.assert_allclose(found, weights @ given / weights.sum(1)[:, None], atol=1e-12)


def test_gradcheck_through_every_kind_of_step():
    model, x = small(6), torch.rand(1, 1, 7, 19, dtype=torch.float64, requires_grad=True)
    sigma = (0.1 + 0.1 * torch.rand_like(x)).requires_grad_()
    assert torch.autograd.gradcheck(model, (x, sigma), fast_mode=True)


@pytest.mark.parametrize("steps", [2, 3, 6, 10])
def test_no_pixel_beyond_the_stated_reach_matters(steps):
    model, middle = small(steps), 7 * 32
    x = (0.05 * torch.rand(8, 1, 4, 15 * 32, dtype=torch.float64)).requires_grad_()
    # Each image of the batch is watched at another place within a window.
    watched = middle + torch.tensor([0, 5, 9, 14, 17, 22, 26, 31])
    model(x, 0.1)[range(8), 0, 0, watched].sum().backward()
    image, column = x.grad.abs().sum((1, 2)).nonzero().T
    farthest = (column - watched[image]).abs().max()
    assert 0.8 * model.total_reach() < farthest <= model.total_reach()


@pytest.mark.parametrize("options", [{"spatial_dims": 3}, {"spacing": (2, 1, 1)}])
def test_volumes_are_refused(options):
    with pytest.raises(ValueError, match="2D only"):
        torchpde.pretrained("nonlocal-diffusion", **options)


@torch.no_grad()
def test_repeated_patterns_gain_on_the_local_model():
    torch.manual_seed(0)
    clean = torch.tensor(skimage.data.camera()[150:160, 250:262]).repeat(10, 8) / 255
    noisy = clean + 0.1 * torch.randn_like(clean)
    ours, local = (
        torchpde.pretrained(f"{n}-diffusion")(noisy, 0.1) for n in ("nonlocal", "learned")
    )
    assert psnr(ours, clean) > psnr(local, clean) + 1


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("filling", [0.0, 0.5])
@torch.no_grad()
def test_noise_is_removed_beside_an_area_without_any(channels, filling):
    torch.manual_seed(0)
    noisy = 0.5 + 0.1 * torch.randn(channels, 64, 96)
    noisy[..., 48:] = filling
    rim = torchpde.pretrained("nonlocal-diffusion")(noisy, 0.1)[..., 38:46]
    assert rim.std() < 0.015
