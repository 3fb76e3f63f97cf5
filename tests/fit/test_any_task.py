"""fit with any loss, target, optimiser and samples."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

from torchpde import Heat, Learn, PeronaMalik, fit
from torchpde.noise import Gaussian

X = torch.rand(4, 1, 10, 12, generator=torch.Generator().manual_seed(0))
WHOLE = {"patch_size": None, "augment": False, "batch_size": 4}
pytestmark = pytest.mark.usefixtures("replayed")


def network(*rest):
    return nn.Sequential(Heat(2, Learn(0.05)), *rest)


def test_it_is_the_loop_that_a_user_would_write():
    classes, make = (X[:, 0] * 3).byte(), partial(torch.optim.SGD, lr=0.5, momentum=0.5)
    ours = network(nn.Conv2d(1, 3, 1))
    theirs, seen = copy.deepcopy(ours), []
    history = fit(
        ours, X, classes, loss=F.cross_entropy, optimizer=make, iterations=5, callback=seen.append,
        validation=TensorDataset(X[:3].flip(2), classes[:3].flip(1)), **WHOLE,
    )  # fmt: skip
    optimizer = make(theirs.parameters())
    for status in seen:
        optimizer.zero_grad()
        (loss := F.cross_entropy(theirs(X), classes.long())).backward()
        optimizer.step()
        assert status.loss == pytest.approx(loss.item())
    assert [status.iteration for status in seen] == [1, 2, 3, 4, 5]
    assert_close(ours.state_dict(), theirs.state_dict())
    expected = F.cross_entropy(theirs(X[:3].flip(2)), classes[:3].flip(1).long()).item()
    assert history.validation[5] == seen[-1].validation == pytest.approx(expected)


def test_all_parts_of_a_dict_get_one_patch():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.ones(()))

        def forward(self, depth, photo, level):
            assert depth.shape[1:] == (1, 4, 4) and level.shape == (len(depth),)
            assert_close(photo, (255 * depth).byte().expand(-1, 3, -1, -1) / 255)
            return self.gain * F.interpolate(depth, scale_factor=2)

    finer, net = 2 * F.interpolate(X, scale_factor=2), Net()
    samples = [
        {"depth": x, "photo": (255 * x).byte().expand(3, -1, -1), "level": 3, "path": "a", "y": y}
        for x, y in zip(X, finer, strict=True)
    ]
    history = fit(net, samples, patch_size=4, iterations=1, optimizer=torch.optim.LBFGS)
    assert history.validation[1] < 1e-8 and net.gain.item() == pytest.approx(2)


def test_a_guided_layer_learns_from_a_target_with_gaps():
    def loss(result, target):
        return (result - target)[target.isfinite()].abs()

    keywords = {"guide": X.flip(3).expand(-1, 2, -1, -1), "fixed": X > 0.8}
    target = PeronaMalik(3, k=60)(X, **keywords).masked_fill(X < 0.2, torch.nan)
    layer = PeronaMalik(3, k=Learn(30.0))
    with pytest.warns(UserWarning, match="takes no guid,"):
        fit(layer, {"x": X, "guid": X, **keywords}, target, loss=loss, iterations=30, **WHOLE)
    assert float(layer.k) == pytest.approx(60, 0.05) and layer.reference_sigma == 25


def mean_or_zero(errors):
    return errors.mean() if len(errors) else torch.zeros(())


SPARSE_LOSSES = {
    "empty": lambda result, target: (result - target)[target.isfinite()].square(),
    "mask last": lambda result, target: (result - target).square()[target.isfinite()].mean(),
    "nanmean": lambda result, target: (result - target).square().nanmean(),
    "plain zero": lambda result, target: mean_or_zero((result - target)[target.isfinite()] ** 2),
    "0/0": lambda result, target: (
        (result - target.nan_to_num()).square().mul(target.isfinite()).sum()
        / target.isfinite().sum()
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SPARSE_LOSSES)
def test_batches_without_truth_do_not_slow_training(name):
    generator = torch.Generator().manual_seed(0)
    x, lots = (torch.rand(2, 1, 64, 64, generator=generator) for _ in range(2))
    target = Heat(2, 0.2)(x).masked_fill(lots > 0.004, torch.nan)
    layer, seen = Heat(2, Learn(0.02)), []
    options = {"patch_size": 12, "batch_size": 1, "iterations": 150, "callback": seen.append}
    history = fit(layer, x, target, loss=SPARSE_LOSSES[name], **options)
    assert 40 < len(history.training) == sum(status.loss >= 0 for status in seen) < 110
    assert float(layer.dt) == pytest.approx(0.2, 0.15)


def test_truth_in_one_image_alone_is_trained_on():
    target = torch.full_like(X, torch.nan)
    plain = fit(Heat(2, Learn(0.02)), X, 0 * X + 0.5, loss=F.l1_loss, iterations=1, **WHOLE)
    known = (plain.held_out[0] + 1) % len(X)
    target[known], layer = Heat(2, 0.2)(X[known]), Heat(2, Learn(0.02))
    with pytest.warns(UserWarning, match="no held-out patch holds any truth"):
        fit(layer, X, target, loss=SPARSE_LOSSES["empty"], iterations=60, **WHOLE)
    assert float(layer.dt) == pytest.approx(0.2, 0.1)


def test_one_label_for_each_image():
    net = network(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(1, 2))
    history = fit(net, X, torch.ones(4, dtype=torch.long), loss=F.cross_entropy, iterations=3)
    assert history.best_iteration == 3


def test_signals():
    layer, x = Heat(2, Learn(0.1), spatial_dims=1), X[:, 0, :1]
    fit(layer, x, Heat(2, 0.2, spatial_dims=1)(x), iterations=40)
    assert float(layer.dt) == pytest.approx(0.2, 0.05)


def test_a_denoiser_takes_the_new_options_too():
    sizes, layer = set(), Heat(2, Learn(0.02))
    layer.register_forward_pre_hook(lambda m, args: sizes.add((m.training, *args[0].shape[2:])))
    history = fit(
        layer, clean=0 * X, noise=Gaussian(0.1), sigma=0.1, loss=nn.L1Loss(), patch_size=None,
        validation=0 * X[..., :7], callback=lambda status: status.iteration == 7,
    )  # fmt: skip
    assert sizes == {(True, 10, 12), (False, 10, 7)}
    assert len(history.training) == history.best_iteration == 7 and history.held_out == []


def test_a_stopped_run_resumes_with_its_optimiser(tmp_path):
    def run(stop=None, **options):
        def callback(status):
            status.optimizer.param_groups[0]["lr"] *= 0.9
            return status.iteration == stop

        layer, make = Heat(2, Learn(0.02)), partial(torch.optim.Adam, lr=0.1)
        fit(
            layer,
            X,
            0 * X + 0.5,
            loss=F.l1_loss,
            optimizer=make,
            callback=callback,
            iterations=6,
            **options,
        )
        return float(layer.dt)

    assert run(3, checkpoint=tmp_path / "run") < run(checkpoint=tmp_path / "run") == run()
    with pytest.raises(ValueError, match="another augment"):
        run(checkpoint=tmp_path / "run", augment=False)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, X[..., :7]), {}, "patch_size=None and augment=False"),
        ((X, X.expand(-1, 2, -1, -1)), {}, "needs a result of the target's shape"),
        ((X, X[:3]), {"loss": F.l1_loss}, "4 inputs, but 3 targets"),
        (([{"x": X[0]}],), {}, "no target"),
        (([{"picture": X[0], "y": X[0]}],), {}, "one of the keys x"),
        (([{"x": X[0] / 0, "y": X[0]}],), {}, "NaN or infinite"),
        (({"x": X}, X), {"sigma": 0.1}, "its own"),
        ((X, X), {"loss": lambda a, b: 1.0}, "return a tensor"),
        ((X, X), {"loss": lambda a, b: b.mean()}, "no gradient"),
        ((X, X.where(X > 0.9, torch.nan)), {"loss": F.l1_loss}, "leave out the target's gaps"),
        ((X, X), {"optimizer": "sgd"}, "function of the parameters"),
        ((X, X), {"callback": 3}, "function of one argument"),
    ],
)
def test_mistakes_are_explained(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(network(), *arguments, **options)
