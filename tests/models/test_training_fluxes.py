"""The recipes compute the learned steps in their own way, which must teach the same."""

import shutil

import pytest
import torch
from skimage import data

import torchpde
from training.nonlocal_diffusion.objective import loss_of, states
from training.precision import QUICKEST


@pytest.mark.skipif(not shutil.which("g++"), reason="the recipe needs g++")
def test_the_recipe_of_the_default_has_the_gradients_of_the_model():
    model = torchpde.pretrained("nonlocal-diffusion")
    weights = list(model.grey.requires_grad_().parameters())
    clean = torch.tensor(data.camera()[None, None, 100:169, 200:242] / 255).float()
    sigma = torch.full_like(clean, 0.1)
    noisy = clean + sigma * torch.randn_like(clean)

    def gradient(result):
        found = torch.autograd.grad(loss_of(result, clean, sigma), weights, materialize_grads=True)
        return torch.cat([part.flatten() for part in found])

    quick, exact = gradient(states(model, noisy, sigma)[-1].u), gradient(model(noisy, sigma))
    tolerance = {torch.float32: 0.02, torch.bfloat16: 0.2}[QUICKEST]
    assert (quick - exact).norm() < tolerance * exact.norm()
