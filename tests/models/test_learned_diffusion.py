"""What is particular to LearnedDiffusion and its shipped weights."""

import numpy as np
import pytest
import skimage
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchpde
from torchpde._numerics.stencil_bank import StencilBank
from torchpde.metrics import psnr

shipped_models = pytest.mark.parametrize(
    "name", ["nonlocal-diffusion", "learned-diffusion", "learned-diffusion-fast"]
)
GREY = torch.tensor(skimage.data.camera()[80:208, 180:308]) / 255
COLOUR = torch.tensor(skimage.data.astronaut()[40:168, 160:288]).permute(2, 0, 1) / 255


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (9, 12)])
def test_the_transpose_is_the_adjoint(shape):
    bank, u = StencilBank(10, 3), torch.randn(2, 3, *shape, dtype=torch.float64)
    flux = torch.randn_like(bank(u))
    assert_close((bank(u) * flux).sum(), (u * bank.transposed(flux, u)).sum())


def test_the_bank_is_a_strided_convolution():
    bank, u = StencilBank(10, 3), torch.randn(1, 3, 20, 21)
    mirrored = torch.from_numpy(np.pad(u, [(0, 0)] * 2 + [(3, 4)] * 2, "symmetric"))
    assert_close(bank(u), F.conv2d(mirrored, bank.taps, stride=2), atol=1e-4, rtol=0)


@shipped_models
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("level", [5, 25, 75])
@torch.no_grad()
def test_it_beats_total_variation_at_every_level(name, clean, level):
    sigma = level / 255
    noisy = clean + sigma * torch.randn_like(clean)
    axis = 0 if clean.ndim == 3 else None
    chambolle = skimage.restoration.denoise_tv_chambolle
    rivals = [chambolle(noisy.numpy(), w * sigma, channel_axis=axis) for w in (0.3, 0.6, 0.9, 1.2)]
    best = max(psnr(torch.from_numpy(rival), clean) for rival in rivals)
    assert psnr(torchpde.pretrained(name)(noisy, sigma), clean) > best + 0.4


@shipped_models
@torch.no_grad()
def test_it_follows_a_noise_map(name):
    model, sigma = torchpde.pretrained(name), torch.linspace(-0.1, 0.25, 128).clamp(min=0)[None]
    noisy = GREY + sigma * torch.randn_like(GREY)
    result = model(noisy, sigma)
    assert psnr(result, GREY) > psnr(model(noisy, sigma.square().mean().sqrt()), GREY) + 1.5
    assert_close(result[:, :20], GREY[:, :20], atol=0.2 / 255, rtol=0)


@shipped_models
@torch.no_grad()
def test_a_star_far_above_the_noise_survives(name):
    noisy = torch.randn(40, 40)
    noisy[20, 21] = 1e6
    assert (torchpde.pretrained(name)(noisy, 1.0) - noisy).abs().max() < 10


@shipped_models
@torch.no_grad()
def test_other_channel_counts_go_one_by_one_and_the_mean_is_kept(name):
    model, x = torchpde.pretrained(name), torch.rand(2, 4, 15, 18)
    sigma = torch.tensor([0.1, 0.2, 0.3, 0.05]).view(4, 1, 1)
    assert_close(model(x, sigma)[1, 2], model(x[1, 2], 0.3), atol=1e-5, rtol=0)
    assert_close(model(x, sigma).mean((2, 3)), x.mean((2, 3)))


@pytest.mark.parametrize(
    ("name", "most"), [("learned-diffusion", 60_000), ("nonlocal-diffusion", 250_000)]
)
def test_the_grey_network_is_small(name, most):
    grey = torchpde.pretrained(name).grey
    assert sum(weight.numel() for weight in grey.parameters()) <= most
