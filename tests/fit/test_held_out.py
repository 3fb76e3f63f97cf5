"""The weights are judged by data that training has not seen."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from skimage import data
from torch import nn

import torchpde
from tests.fit.tuning_support import pairs, quality
from torchpde import Heat, Learn, PeronaMalik, fit, pretrained
from torchpde._fit.checkpoint import TrainingState
from torchpde._fit.progress import History
from torchpde._fit.regions import split_regions
from torchpde._fit.scores import is_clear_gain
from torchpde._fit.shrinkage import shrink
from torchpde.noise import Gaussian


class Recorder(nn.Module):
    """Notes which values it is shown, in training and in validation."""

    def __init__(self, dims):
        super().__init__()
        self.layer = torchpde.Heat(1, Learn(0.01), spatial_dims=dims, data_range=1e4)
        self.seen = {True: set(), False: set()}

    def forward(self, x):
        self.seen[self.training] |= set(x.flatten().tolist())
        return self.layer(x)


@pytest.mark.filterwarnings("ignore:training found nothing better")
@pytest.mark.parametrize("options", [{"sigma": 1}, {"loss": F.l1_loss}])
@pytest.mark.parametrize(
    ("shape", "patch_size"),
    [
        ((1, 1, 90, 70), 16),
        ((3, 2, 20, 33), 64),
        ((20, 1, 9, 9), 64),
        ((3, 1, 9, 9), None),
        ((1, 1, 5, 40, 30), 16),
        ((2, 1, 300), 64),
    ],
)
def test_no_value_is_both_trained_on_and_judged(shape, patch_size, options):
    x = torch.arange(torch.Size(shape).numel()).float().view(shape)
    model = Recorder(len(shape) - 2)
    history = fit(model, x, x + 1, iterations=12, patch_size=patch_size, **options)
    trained, judged = model.seen[True], model.seen[False]
    assert history.held_out and judged and not trained & judged
    assert len(trained) > 0.5 * x.numel()


def test_flat_and_busy_regions_are_held_out_alike():
    trained, held_out = split_regions([(64, 64)] * 20, 64, lambda region: -region.image)
    assert [region.image for region in held_out] == [17, 12, 7, 2] and len(trained) == 16


@pytest.mark.parametrize(
    ("gains", "is_clear"),
    [
        ([1e-6] * 16, True),
        ([1e-6], True),
        ([0.0] * 16, False),
        ([0.5] * 3 + [-0.01] * 13, True),
        ([0.1, -0.08] * 8, False),
        ([0.1, -0.08] * 400, True),
        ([0.01] * 15 + [-0.2], False),
        ([0.1] * 15 + [float("nan")], False),
    ],
)
def test_a_gain_is_clear_if_it_is_consistent(gains, is_clear):
    assert is_clear_gain([1.0] * len(gains), [1 - gain for gain in gains]) == is_clear


def test_a_network_that_only_learns_its_images_by_heart_keeps_its_weights():
    class Table(nn.Module):
        def __init__(self):
            super().__init__()
            self.values = nn.Parameter(torch.zeros(64))

        def forward(self, x):
            return self.values[(64 * x).long()]

    generator, table = torch.Generator().manual_seed(0), Table()
    x, y = (torch.rand(4, 1, 16, 16, generator=generator) for _ in range(2))
    options = {"loss": F.mse_loss, "iterations": 30, "network_learning_rate": 0.05}
    assert fit(Table(), x, y - 0.5, validation=0, **options).best_iteration > 0
    with pytest.warns(UserWarning, match="weights are kept"):
        fit(table, x, y - 0.5, **options)
    assert not table.values.any()


def test_a_model_that_is_kept_denoises_as_before():
    noisy, _ = pairs()
    model = PeronaMalik(3, k=Learn(1.0))
    model.register_forward_hook(lambda m, inputs, result: result + (m.k.value - 1).abs())
    with pytest.warns(UserWarning, match="weights are kept"):
        fit(model, noisy, noisy, sigma=0.01, iterations=3)
    assert (model.reference_sigma, float(model.k)) == (25, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dims", "sigma"), [(1, 25), (2, 25), (2, None), (3, 25)])
def test_noisy_images_alone_are_judged_in_any_units(dims, sigma):
    shape = (2, 1, *[{1: 400, 2: 40, 3: 16}[dims]] * dims)
    noisy = 128 + 25 * torch.randn(shape, generator=torch.Generator().manual_seed(0)).double()
    model = torchpde.Heat(2, Learn(0.01), spatial_dims=dims, data_range=255).double()
    fit(model, noisy, sigma=sigma, iterations=3, patch_size=16)
    assert float(model.dt) > 0.011


def test_a_model_cannot_game_the_estimate_of_its_error():
    _, clean = pairs(count=4)
    white = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noisy = clean + 0.1 * F.avg_pool2d(white, 3, 1, 1)

    class Filter(nn.Conv2d):
        def forward(self, x, sigma):
            return x + super().forward(x - F.avg_pool2d(x, 3, 1, 1, count_include_pad=False))

    model = Filter(1, 1, 1, bias=False)
    # Noise is claimed at the finest scale, where there is little. That rewards its negative.
    options = {"sigma": 0.2, "pass_sigma": True, "network_learning_rate": 1, "validation": 0}
    model.weight.data.fill_(-8)
    with warnings.catch_warnings(action="ignore"):
        gamed = fit(copy.deepcopy(model), noisy, iterations=1, **options).validation[0]
    nn.init.zeros_(model.weight)
    history = fit(model, noisy, iterations=30, **options)
    assert gamed < min(history.validation.values())
    assert -2.5 < model.weight.item() < 0


def test_images_that_are_too_many_to_keep_teach_alike(monkeypatch):
    noisy, _ = pairs(count=2)
    models = [PeronaMalik(6, k=Learn(10.0)) for _ in range(2)]
    for model in models:
        fit(model, noisy, iterations=8, batch_size=2, patch_size=None, validation=0)
        monkeypatch.setattr("torchpde._fit.teacher._MOST_KEPT_PIXELS", 0)
    assert 12 < float(models[0].k) == pytest.approx(float(models[1].k), rel=0.01)


def test_a_learned_diffusion_does_not_learn_to_leave_noise_that_was_measured_too_low():
    noisy, _ = pairs(count=2)
    model = torchpde.pretrained("learned-diffusion-fast")
    model.dt = 1.5 * float(model.dt)
    with pytest.warns(UserWarning, match="weights are kept"):
        history = fit(model, noisy, sigma=0.07, iterations=4, batch_size=2, patch_size=24)
    assert min(history.validation.values()) < history.validation[0]


@pytest.mark.parametrize(("gain", "share"), [(0.001, 0.1), (0.008, 0.5), (1.0, 1.0)])
def test_weights_go_as_far_as_their_gain_outweighs_the_harm_to_other_scenes(gain, share):
    model = nn.Linear(1, 1, bias=False)
    start, best = ({"weight": torch.full((1, 1), value)} for value in (0.0, 1.0))
    state = TrainingState(model, None, History(best_iteration=9), best, start, [[gain]], [[0.0]])
    shrink(lambda: [[gain * (1 - model.weight.item()) ** 2]], 0.008, state)
    assert model.weight.item() == pytest.approx(share)
    assert state.history.validation[9] == pytest.approx(gain * (1 - share) ** 2)


def test_the_start_is_kept_if_the_only_clear_gain_is_less_than_its_harm():
    model = nn.Linear(1, 1, bias=False)
    start, best = ({"weight": torch.full((1, 1), value)} for value in (0.0, 1.0))
    history = History(validation={0: 0.1, 9: 0.097}, best_iteration=9)
    state = TrainingState(model, None, history, best, start, [[0.1]], [[0.097]])
    shrink(lambda: [[0.097 if model.weight.item() > 0.7 else 0.1]], 0.008, state)
    assert model.weight.item() == 0
    assert (history.best_iteration, history.validation) == (0, {0: 0.1, 9: 0.097})


@pytest.mark.filterwarnings("ignore:training found nothing better")
def test_a_few_small_pairs_do_not_harm_another_picture():
    crops = [data.camera()[100:132, 200:232], data.coins()[40:72, 40:72]]
    crops.append(data.astronaut()[60:92, 200:232, 1])
    clean, other = (
        torch.tensor(np.array(x) / 255).float() for x in (crops, [[data.coins()[100:228]]])
    )
    generator, model = torch.Generator().manual_seed(0), pretrained("learned-diffusion-fast")
    noisy, other_noisy = (Gaussian(0.06)(x, generator) for x in (clean, other))
    before = quality(model, other_noisy, other, sigma=0.06)
    fit(model, noisy[:, None], clean[:, None], sigma=0.06, iterations=50, batch_size=3)
    assert quality(model, other_noisy, other, sigma=0.06) > before - 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cameras_correlated_noise_alone_does_not_ruin_a_learned_diffusion():
    clean = torch.tensor(data.astronaut()[:192, 128:384] / 255).float().movedim(-1, 0)
    clean = F.avg_pool2d(torch.stack([*clean.chunk(2, -1)]), 3, 1)
    white = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noisy = clean + 0.06 * F.avg_pool2d(white, 3, 1, 1)
    model = pretrained("learned-diffusion-fast")
    before = F.mse_loss(torchpde.denoise(noisy, model), clean)
    fit(model, noisy, iterations=100, batch_size=4, patch_size=48)
    assert F.mse_loss(torchpde.denoise(noisy, model), clean) < 1.02 * before


@pytest.mark.filterwarnings("ignore")
def test_steps_that_overshoot_on_other_pictures_are_never_kept():
    """Without fine detail, one long step is the best way to smooth."""
    white = torch.randn(4, 1, 40, 40, generator=torch.Generator().manual_seed(0))
    noisy = Heat(40, 0.2)(white)
    model = torchpde.DLHPDE(2, Learn(0.4, per_step=True), k=300, alpha=1e-6, backend="slices")
    options = {"sigma": 0.1, "iterations": 30, "batch_size": 2, "learning_rate": 0.3}
    fit(model, noisy, Heat(60, 0.2)(noisy), validation=0.25, **options)  # without shrinkage
    spots = (white[0] > 2).float()
    assert (model(spots) - 0.5).abs().max() < 0.85 and model.dt.value.sum() > 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_shipped_weights_do_not_learn_to_leave_noise_that_is_coarser_than_it_is_taken_for():
    clean = torch.from_numpy(data.camera()[None, None, 100:228, 150:278]) / 255
    coarse = F.avg_pool2d(torch.randn(1, 1, 130, 130), 3, 1)
    noisy = clean + 0.3 * coarse + 0.05 * torch.randn_like(clean)
    model = torchpde.pretrained("perona-malik")
    before = (model(noisy, 0.06) - clean).norm()
    torchpde.fit(
        model.requires_grad_(), noisy, sigma=0.06, pass_sigma=True, iterations=20, patch_size=32
    )
    assert (model(noisy, 0.06) - clean).norm() <= 1.01 * before
