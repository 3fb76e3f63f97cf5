"""LearnedDiffusion in 3D: its equation, and the shipped weights."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchpde
from tests.model.test_export import run_onnx
from torchpde import LearnedDiffusion
from torchpde._cli import main
from torchpde._model import adapted
from torchpde._numerics import learned_flux
from torchpde._numerics.stencil_bank import StencilBank


def small(steps=2):
    return LearnedDiffusion(steps, stencils=9, features=4, spatial_dims=3)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 5, 3), (7, 8, 9)])
def test_the_bank_is_a_strided_convolution_and_its_transpose_the_adjoint(shape):
    bank, u = StencilBank(10, 1, dims=3).double(), torch.randn(2, 1, *shape, dtype=torch.float64)
    mirrored = torch.from_numpy(np.pad(u, [(0, 0)] * 2 + [(2, 3)] * 3, "symmetric"))
    assert_close(bank(u), F.conv3d(mirrored, bank.taps, stride=2))
    flux = torch.randn_like(bank(u))
    assert_close((bank(u) * flux).sum(), (u * bank.transposed(flux, u)).sum())


@pytest.mark.parametrize("shape", [(1, 1, 13, 17, 10), (5, 2, 1, 4, 3)])
def test_boxes_give_the_result_of_the_whole(shape, monkeypatch):
    monkeypatch.setattr(learned_flux, "_BOX", (2, 3, 4))
    model, x = small().double(), torch.rand(shape, dtype=torch.float64)
    for sigma in (0.2, 0.1 + 0.2 * x):
        whole = model(x, sigma)
        with torch.no_grad():
            assert_close(model(x, sigma), whole)


@torch.no_grad()
def test_channels_go_one_by_one_and_the_mean_is_kept():
    model, x = small(), torch.rand(2, 3, 5, 8, 7)
    sigma = torch.tensor([0.1, 0.2, 0.3]).view(3, 1, 1, 1)
    assert_close(model(x, sigma)[1, 2], model(x[1, 2], 0.3), atol=1e-5, rtol=0)
    assert_close(model(x, sigma).mean((2, 3, 4)), x.mean((2, 3, 4)))


@pytest.mark.parametrize("place", [30, 31])
def test_no_voxel_is_felt_beyond_the_stated_reach(place):
    model, x = small(3).double(), torch.rand(4, 4, 64, dtype=torch.float64, requires_grad=True)
    model(x, 0.3)[..., place].sum().backward()
    felt = x.grad.abs().amax((0, 1)).nonzero()
    assert model.total_reach() - 2 < (felt - place).abs().max() <= model.total_reach()


def test_it_is_saved_pickled_and_started_afresh(tmp_path):
    model, x = small(), torch.rand(6, 7, 8)
    model.save(tmp_path / "a.safetensors")
    torch.save(model, tmp_path / "a.pt")
    unpickled = torch.load(tmp_path / "a.pt", weights_only=False)
    for other in (torchpde.load(tmp_path / "a.safetensors"), unpickled):
        assert torch.equal(other(x, 0.2), model(x, 0.2))
    unpickled.grey[0].stencils.raw.detach().zero_()
    unpickled.reset_parameters()
    assert torch.equal(unpickled.grey[0].stencils.raw, model.grey[0].stencils.raw)


def test_weights_serve_only_their_own_number_of_axes():
    with pytest.raises(ValueError, match="for volumes only"):
        adapted(small(), spatial_dims=2)
    with pytest.raises(ValueError, match="2D only"):
        torchpde.pretrained("learned-diffusion-fast", spatial_dims=3)


@pytest.mark.slow
def test_it_exports_for_volumes_of_any_size(tmp_path):
    model, saved, exported = small(1), tmp_path / "a.safetensors", tmp_path / "a.onnx"
    model.save(saved)
    assert main(["export", "--model", saved, "--out", exported]) == 0
    for shape in [(1, 1, 3, 8, 11), (2, 1, 9, 5, 4)]:
        x, sigma = torch.rand(shape), torch.full(shape[:1], 0.2)
        assert_close(run_onnx(exported, image=x, sigma=sigma), model(x, sigma), atol=1e-5, rtol=0)
