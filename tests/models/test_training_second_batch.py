"""The second process of the default's recipe must teach the weights as they are now."""

import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import torchpde
from training.nonlocal_diffusion.examples import Examples
from training.nonlocal_diffusion.noises import plain
from training.nonlocal_diffusion.objective import objective
from training.nonlocal_diffusion.second_batch import BATCH, SecondBatch


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="the recipe needs g++")
def test_a_second_batch_adds_its_gradient_at_the_latest_weights(tmp_path):
    for folder in ("train400", "colour-train", "cc0-train"):
        (tmp_path / folder).mkdir()
        for picture in (data.astronaut, data.coffee):
            Image.fromarray(picture()).save(tmp_path / folder / f"{picture.__name__}.png")
    model, examples = torchpde.pretrained("nonlocal-diffusion"), Examples(tmp_path, "L")
    weights = list(model.grey.requires_grad_().parameters())
    second_batch = SecondBatch(model.grey, tmp_path)

    for iteration in (1, 2):
        second_batch.start(iteration)
        torch.manual_seed(iteration)
        batch = examples.batch(*BATCH, np.random.default_rng([iteration, 1]), plain)
        model.zero_grad()
        (-objective(model, batch)).backward()
        alone = torch.cat([weight.grad.flatten() for weight in weights])
        second_batch.add_gradient()
        assert torch.cat([weight.grad.flatten() for weight in weights]).norm() < 0.02 * alone.norm()
        for weight in weights:
            weight.detach().mul_(0.9)
