import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from skimage.data import astronaut
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpde
from tests.fit import tuning_support
from tests.fit.tuning_support import SIGMA, pairs, quality, short_run
from torchpde import Curve, Heat, Learn, PeronaMalik, Predict, fit, metrics
from torchpde._fit.image_noise import ImageNoise
from torchpde._model import learnable
from torchpde.models._names import MODELS
from torchpde.noise import Gaussian, PoissonGaussian, SaltAndPepper, Speckle

QUICK = {"iterations": 10, "patch_size": 16}
NOISY, CLEAN = pairs()


def layer(k=4.0, **options):
    return PeronaMalik(steps=6, dt=0.15, k=Learn(k), **options)


def tuned(*data, model=None, **options):
    model = model or layer()
    fit(model, *data, **QUICK | options)
    return model


@pytest.fixture(scope="module")
def best_on_a_grid():
    grid = np.geomspace(5, 100, 60)
    return max(quality(PeronaMalik(steps=6, dt=0.15, k=k), NOISY, CLEAN) for k in grid)


@pytest.mark.parametrize("k", [6.0, 150.0])
def test_pairs_lead_from_a_poor_start_to_the_optimum(k, best_on_a_grid):
    model = layer(k)
    fit(model, NOISY, CLEAN, iterations=100)
    assert quality(model, NOISY, CLEAN) > best_on_a_grid - 0.01


@pytest.mark.parametrize(
    "data",
    [
        {"noisy": NOISY},
        {"noisy": NOISY, "sigma": SIGMA},
        {"clean": CLEAN, "noise": Gaussian(SIGMA)},
    ],
)
def test_half_of_each_pair_is_enough(data, best_on_a_grid):
    model = layer()
    fit(model, **data, iterations=100)
    assert quality(model, NOISY, CLEAN) > best_on_a_grid - 0.1


def test_the_loss_without_clean_images_estimates_the_true_one():
    blind = fit(layer(25.0), NOISY, sigma=SIGMA, iterations=1, validation=0).validation[0]
    true = metrics.mse(layer(25.0)(NOISY), CLEAN).mean().item()
    assert blind * SIGMA**2 == pytest.approx(true, abs=0.03 * SIGMA**2)


def test_the_probe_follows_brightness_and_claims_no_noise_that_is_not_there():
    ramp = torch.linspace(0.02, 1, 256).expand(1, 256, 256)
    noisy = PoissonGaussian(0.01)(ramp)
    found = ImageNoise.of(noisy)
    for columns in (slice(8, 40), slice(208, 240)):
        patch, true = noisy[..., columns], (noisy - ramp)[..., columns].std().item()
        assert found.draw(patch).std().item() == pytest.approx(true, rel=0.2)
    blurred = nn.functional.avg_pool2d(patch, 3, stride=1)
    assert found.draw(blurred).diff().std() < 1.5 * blurred.diff().std()


def photons(clean):
    return PoissonGaussian(0.03, 0.02)(clean, torch.Generator().manual_seed(0))


def speckled(clean):
    return Speckle(0.04)(clean, torch.Generator().manual_seed(0))


def unlike_bands(clean):
    return clean + (Gaussian(0.1)(clean) - clean) * torch.tensor([0.2, 0.5, 1.5]).view(3, 1, 1)


@pytest.mark.parametrize(
    ("name", "channels", "noise"),
    [
        ("perona-malik", 1, photons),
        ("perona-malik", 1, speckled),
        ("perona-malik", 3, unlike_bands),
        ("learned-diffusion-fast", 3, photons),
        ("learned-diffusion-fast", 3, unlike_bands),
    ],
)
def test_the_loss_is_that_of_what_denoise_returns(name, channels, noise):
    clean = torch.tensor(0.1 + astronaut()[::4, ::4, :channels] / 300).float().movedim(2, 0)
    noisy, model, results = noise(clean), learnable(torchpde.pretrained(name)), []
    expected = torchpde.denoise(noisy, model, channel_axis=0)

    def loss(result, target):
        results.append(result.detach())
        return (result - target).square()

    options = {"patch_size": None, "augment": False, "iterations": 1, "batch_size": 1}
    with warnings.catch_warnings(action="ignore"):  # One step may find nothing better.
        fit(model, noisy, clean, loss=loss, pass_sigma=True, **options)
    torch.testing.assert_close(results[0][0], expected, atol=2e-3, rtol=0)


def test_photons_alone_lead_to_the_best_that_denoise_can_do():
    _, clean = pairs(count=1, side=80)
    noisy, model = photons(clean), layer(25.0)

    def score(model):
        return float(metrics.psnr(torchpde.denoise(noisy, model), clean))

    fit(model, noisy, pass_sigma=True, iterations=30, batch_size=2)
    best = max(score(PeronaMalik(steps=6, dt=0.15, k=k)) for k in (30, 42, 60, 85))
    assert score(model) > best - 0.1


def test_each_loss_wins_by_its_own_measure():
    measures = {
        "mse": lambda result: (result - CLEAN).square().mean(),
        "l1": lambda result: (result - CLEAN).abs().mean(),
        "ssim": lambda result: -metrics.ssim(result, CLEAN).mean(),
    }
    options = {"iterations": 60, "patch_size": 48, "batch_size": 6, "validation": 0}
    results = {loss: tuned(NOISY, CLEAN, loss=loss, **options)(NOISY) for loss in measures}
    for loss, measure in measures.items():
        assert min(results, key=lambda name: measure(results[name]).item()) == loss


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "heat" else pytest.mark.slow) for n in MODELS]
)
def test_the_defaults_improve_every_model(name):
    # In its first steps, TGV's dual fields have not reached the bounds that its weights set.
    # Its own lam is so near the best that the held-out patches disagree on the gain.
    options = {"steps": 15, "lam": 0.08} if name == "tgv" else {"steps": 3}
    model = learnable(MODELS[name](**options), curves=True)
    before = quality(model, NOISY, CLEAN, sigma=SIGMA)
    fit(model, NOISY, CLEAN, sigma=SIGMA, pass_sigma=True, iterations=30, patch_size=32)
    assert quality(model, NOISY, CLEAN, sigma=SIGMA) > before + 0.02


def test_all_forms_of_the_same_data_give_one_result():
    noisy, clean = ((255 * images.clamp(0, 1)).byte() for images in (NOISY, CLEAN))
    dataset = TensorDataset(noisy / 255, clean / 255)
    expected = float(tuned(noisy / 255, clean / 255).k)
    for data in [
        (noisy, clean),
        ((noisy.numpy().astype(np.uint16) * 257).astype(">u2"), clean.numpy()),
        (list(noisy[:, 0]), TensorDataset(clean)),
        (dataset,),
        (DataLoader(dataset, batch_size=2),),
        (list(dataset),),
    ]:
        assert float(tuned(*data).k) == pytest.approx(expected, rel=1e-4)
    for white in (1e-6, 255, 1e6):
        model = tuned(noisy / 255 * white, clean / 255 * white, model=layer(data_range=white))
        assert float(model.k) == pytest.approx(expected, rel=1e-4)
    assert tuned(noisy, clean, sigma=20).reference_sigma == pytest.approx(20)


@pytest.mark.parametrize("loss", ["mse", nn.functional.mse_loss])
def test_an_iteration_converts_only_its_patches(loss, monkeypatch):
    noisy, clean = ((255 * images.clamp(0, 1)).byte().numpy() for images in (NOISY, CLEAN))
    require, sizes = np.require, set()

    def watched(values, *options):
        sizes.add(values.shape)
        return require(values, *options)

    tuned(noisy, clean, loss=loss, callback=lambda _: monkeypatch.setattr(np, "require", watched))
    assert max(sizes) == (1, 16, 16)


def test_images_may_differ_in_size_and_channels():
    def varied(images):
        return [images[0, 0], images[1:4, 0], images[4, :, :9, :30], images[5, :, :1, :1]]

    assert float(tuned(varied(NOISY), varied(CLEAN)).k) > 5


def test_volumes_train():
    volume = tuned(NOISY[:, 0], CLEAN[:, 0], model=Heat(2, Learn(0.002), spatial_dims=3))
    assert float(volume.dt) > 0.003


def test_the_layer_and_denoise_agree_afterwards():
    noisy = CLEAN + (NOISY - CLEAN) / 3
    model = tuned(noisy, CLEAN, sigma=SIGMA / 3)
    direct = model(noisy[0, 0]).detach()
    torch.testing.assert_close(torchpde.denoise(noisy[0, 0], model, sigma=SIGMA / 3), direct)
    assert tuned(noisy, CLEAN).reference_sigma == pytest.approx(255 * SIGMA / 3, rel=0.15)


@pytest.mark.parametrize("noise", [Gaussian(SIGMA), SaltAndPepper(0.05)])
def test_a_second_noisy_shot_does_not_count_as_noise_of_the_first(noise):
    first, second = (noise(CLEAN, torch.Generator().manual_seed(seed)) for seed in (1, 2))
    level = 255 * (first - CLEAN).square().mean((1, 2, 3)).sqrt().median().item()
    for target in (CLEAN, second, (3 * CLEAN + second) / 4):
        assert tuned(first, target).reference_sigma == pytest.approx(level, rel=0.07)


def test_two_shots_teach_as_much_as_clean_pairs():
    second = Gaussian(SIGMA)(CLEAN, torch.Generator().manual_seed(2))
    models = (tuned(NOISY, target, iterations=60, patch_size=24) for target in (second, CLEAN))
    of_shots, of_pairs = (quality(model, NOISY, CLEAN, sigma=SIGMA) for model in models)
    assert of_shots > of_pairs - 0.1


def test_a_learned_diffusion_is_told_the_level_and_needs_none_afterwards():
    torch.manual_seed(0)
    model, noisy, calls = torchpde.LearnedDiffusion(1), CLEAN + (NOISY - CLEAN) / 2, set()
    with model.register_forward_pre_hook(lambda _, inputs: calls.add(len(inputs))):
        tuned(noisy, CLEAN, model=model)
    assert calls == {2} and model.reference_sigma == pytest.approx(255 * SIGMA / 2, rel=0.15)
    torch.testing.assert_close(model(noisy), model(noisy, model.reference_sigma / 255))


def test_one_sigma_per_image_is_passed_to_the_model():
    scales = torch.logspace(-2, 2, len(NOISY)).view(-1, 1, 1, 1)
    model = tuned(NOISY * scales, CLEAN * scales, sigma=SIGMA * scales.flatten(), iterations=30)
    alike = tuned(NOISY, CLEAN, sigma=SIGMA, pass_sigma=True, iterations=30)
    assert model.reference_sigma == layer().reference_sigma
    assert float(model.k) == pytest.approx(float(alike.k), rel=0.2)


def test_networks_take_smaller_strides_than_coefficients():
    network = nn.Conv2d(1, 1, 3, padding=1)
    model = PeronaMalik(steps=2, dt=Learn(0.02), k=Predict(network), diffusivity=Curve(3))
    start = network.weight.detach().clone()
    tuned(NOISY, CLEAN, model=nn.Sequential(model, nn.Identity()))
    assert 0 < (network.weight - start).abs().max() < 0.01
    assert model.dt.raw > 0.3 and model.diffusivity.raw.abs().max() > 0.3


def test_the_seed_alone_decides_and_nothing_else_changes():
    model, noisy, generator = layer().eval(), NOISY.clone(), torch.get_rng_state()
    with torch.no_grad():
        fit(model, noisy, CLEAN, **QUICK)
    assert torch.equal(torch.get_rng_state(), generator) and torch.equal(noisy, NOISY)
    assert (model.backend, model.training, model.k.raw.grad) == ("auto", False, None)
    torch.rand(3)
    assert float(model.k) == float(tuned(NOISY, CLEAN).k) != float(tuned(NOISY, CLEAN, seed=1).k)


def test_held_out_images_choose_the_weights_but_do_not_train():
    first = fit(layer(), NOISY, CLEAN, validation=0.34, sigma=SIGMA, **QUICK)
    assert len(first.held_out) == 2
    # Where the noisy image is its own target, any smoothing is for the worse.
    clean, model = CLEAN.clone(), layer()
    clean[first.held_out] = NOISY[first.held_out]
    with pytest.warns(UserWarning, match="nothing better"):
        second = fit(model, NOISY, clean, validation=0.34, sigma=SIGMA, **QUICK)
    assert second.training == first.training
    assert (second.best_iteration, float(model.k)) == (0, 4.0)


def test_a_run_that_diverges_retreats_and_goes_on():
    model = Heat(steps=40, dt=0.005, lam=Learn(1e-3))
    model.register_forward_hook(lambda m, _, result: result / (float(m.lam) < 0.1))
    history = fit(model, NOISY, CLEAN + (NOISY - CLEAN) / 2, learning_rate=3, **QUICK)
    assert len(history.training) < QUICK["iterations"] and history.best_iteration > 0
    assert 1e-3 < float(model.lam) < 0.1


def test_the_progress_bar_can_be_asked_for(capsys):
    tuned(NOISY, CLEAN)
    assert capsys.readouterr().err == ""
    tuned(NOISY, CLEAN, progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": PeronaMalik()}, "frozen.*Learn"),
        ({"model": "dlhpde"}, "pretrained"),
        ({"model": nn.Conv2d(1, 1, 3)}, "keeps the shape"),
        ({"model": torchpde.Fusion(steps=40, dt=50.0, lam=1.0, k=Learn(30.0))}, "not finite"),
        ({"noisy": None}, "noise model"),
        ({"noise": Gaussian(0.1)}, "noise model"),
        ({"noisy": None, "noise": 0.1}, "Gaussian"),
        ({"clean": CLEAN[:2]}, "6 noisy images, but 2 clean"),
        ({"clean": CLEAN[..., :40]}, "pair 0 must have one shape"),
        ({"noisy": NOISY[:0]}, "no noisy images"),
        ({"noisy": iter(NOISY)}, "Dataset with a length"),
        ({"noisy": NOISY.long()}, "floats"),
        ({"noisy": NOISY.movedim(1, -1)}, "channels last"),
        ({"noisy": NOISY[:, None]}, "spatial_dims=2"),
        ({"noisy": [(NOISY[0], 7)], "clean": None}, "holds int"),
        ({"noisy": NOISY.index_fill(3, torch.tensor(0), torch.nan)}, "48 NaN"),
        ({"noisy": torch.ones(2, 1, 16, 16), "clean": None}, "no noise"),
        ({"clean": None, "loss": "l1"}, "needs clean"),
        ({"loss": "psnr"}, "'mse', 'l1', 'ssim'"),
        ({"sigma": [0.1, 0.2]}, "2 values for 6"),
        ({"sigma": -1}, "positive"),
        ({"iterations": 0}, "at least 1"),
        ({"learning_rate": float("nan")}, "positive"),
        ({"validation": 1}, "share"),
        ({"validation": 0.99}, "leaves none"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**{"model": layer(), "noisy": NOISY, "clean": CLEAN, **QUICK, **change})


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    expected, history = short_run()
    checkpoint = tmp_path / "checkpoint"
    killed = subprocess.run([sys.executable, tuning_support.__file__, tmp_path / "out", checkpoint])
    assert killed.returncode == -9
    training_calls = []
    model, resumed = short_run(checkpoint, lambda m, _: training_calls.append(m.training))
    assert 0 < sum(training_calls) < 15 and resumed == history
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("pass_sigma", [False, True])
@pytest.mark.parametrize("change", [0.5, 2])
def test_a_run_resumes_after_the_noise_estimate_has_changed(
    change, pass_sigma, tmp_path, monkeypatch
):
    class Custom(PeronaMalik):
        pass

    def run(**options):
        model = Custom(steps=6, dt=0.15, k=Learn(10.0))
        return model, fit(model, NOISY, CLEAN, pass_sigma=pass_sigma, **QUICK, **options)

    expected, unbroken = run()
    run(checkpoint=tmp_path / "run", callback=lambda status: status.iteration == 3)
    measured = ImageNoise.sigma.fget
    monkeypatch.setattr(ImageNoise, "sigma", property(lambda noise: change * measured(noise)))
    model, history = run(checkpoint=tmp_path / "run")
    assert history.training[:3] == unbroken.training[:3] and history.best_iteration > 3
    assert model.reference_sigma == expected.reference_sigma
    assert float(model.k) == pytest.approx(float(expected.k), rel=0.1)


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path):
    checkpoint = tmp_path / "checkpoint"
    tuned(NOISY, CLEAN, checkpoint=checkpoint, sigma=SIGMA)
    content = checkpoint.read_bytes()
    for change, name in [
        ({"seed": 1}, "seed"),
        ({"noisy": NOISY.flip(0)}, "set of images"),
        ({"model": layer(5.0)}, "model"),
    ]:
        given = {"model": layer(), "noisy": NOISY, "clean": CLEAN, "sigma": SIGMA} | change
        with pytest.raises(ValueError, match=f"another {name}"):
            fit(**given, checkpoint=checkpoint, **QUICK)
    assert checkpoint.read_bytes() == content


@pytest.mark.slow
def test_two_processes_give_the_parameters_of_one(tmp_path):
    expected, _ = short_run()
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    on_this_host = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    subprocess.run([*torchrun, *on_this_host, tuning_support.__file__, tmp_path / "of"], check=True)
    first, second = (torch.load(tmp_path / f"of{rank}") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, expected.state_dict(), rtol=0, atol=1e-5)
    assert first["k.raw"].abs().min() > 0.1


@pytest.mark.parametrize("data", [(NOISY, CLEAN), (NOISY,)], ids=["pairs", "alone"])
@pytest.mark.parametrize("pass_sigma", [False, True])
def test_the_default_device_changes_nothing(data, pass_sigma):
    """`meta` stands for a GPU."""
    options = {"iterations": 2, "batch_size": 2, "pass_sigma": pass_sigma, "patch_size": 16}
    plain, moved = layer(), layer()
    expected = fit(plain, *data, **options)
    with torch.device("meta"):
        assert fit(moved, *data, **options) == expected
