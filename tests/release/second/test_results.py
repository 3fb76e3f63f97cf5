"""Frozen classes give what they gave at commit 0263595, and all that it stored still opens."""

import copy
import lzma
import pickle
import shutil
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import torchpde
from tests.release.second import cases
from tests.release.second.cases import DATA, SIGMA

RECORDED = load_file(DATA / "results.safetensors")
FROZEN = {name: call for name, *call in cases.frozen_calls(RECORDED)}
STORED = list(cases.stored_models())


def unpickle(name, weights_only=False):
    with lzma.open(DATA / f"{name}.pt.xz") as file:
        return torch.load(file, weights_only=weights_only)


def assert_as_recorded(result, key, atol=2e-5):
    assert_close(result, RECORDED[key], rtol=0, atol=atol, msg=lambda text: f"{key}: {text}")


def assert_as_stored(model, name):
    assert_as_recorded(model(cases.input_for(model, RECORDED), SIGMA), f"stored/{name}")


@pytest.mark.parametrize("name", FROZEN)
def test_a_frozen_class(name):
    model, x, keywords = FROZEN[name]
    if name.startswith("TotalVariation"):  # The changelog's upgrade step.
        model.eps = 1
    assert_as_recorded(model(x, SIGMA, **keywords), f"frozen/{name}", atol=1e-9)


@torch.no_grad()
@pytest.mark.parametrize("name", STORED)
def test_a_saved_model(name):
    path = DATA / f"{name}.safetensors"
    assert_as_stored(torchpde.load(path, into=cases.stored_models()[name]), name)
    if name not in ("tgv", "declared", "fields"):
        assert_as_stored(torchpde.load(path), name)


@pytest.mark.parametrize("name", STORED)
def test_a_state_dict(name):
    model = cases.stored_models()[name]
    model.load_state_dict(unpickle("states", weights_only=True)[name], strict=True)
    assert_as_stored(model, name)


def test_pickled_models_run_train_and_save_again(tmp_path):
    for name, model in unpickle("models").items():
        assert_as_stored(model, name)
        assert repr(model).startswith(type(model).__name__)
        model.save(tmp_path / "again")
        assert_as_stored(torchpde.load(tmp_path / "again", into=copy.deepcopy(model)), name)
        assert_as_stored(pickle.loads(pickle.dumps(model)), name)
        if name in STORED:
            model(cases.input_for(model, RECORDED)).sum().backward()
            assert any(weight.grad is not None for weight in model.parameters())


def test_pickles_open_before_torchpde_is_imported():
    script = (
        "import lzma, sys, torch\n"
        "for path in sys.argv[1:]: torch.load(lzma.open(path), weights_only=False)"
    )
    paths = [DATA / f"{name}.pt.xz" for name in ("estimates", "others", "models")]
    subprocess.run([sys.executable, "-c", script, *paths], cwd=DATA.parents[3], check=True)


@pytest.mark.parametrize("name", cases.noisy_pictures())
def test_a_pickled_noise_estimate_reads_and_denoises_as_it_did(name):
    found, kind, sigma, unsure = unpickle("estimates")[name]
    assert isinstance(found, torchpde.NoiseEstimate) and kind in str(found)
    assert (found.kind, found.sigma, found.unsure) == (kind, pytest.approx(sigma), unsure)
    picture, _ = cases.noisy_pictures()[name]
    assert_as_recorded(cases.denoised_with(found, picture), f"estimate/{name}", atol=1e-4)


def test_other_pickled_objects():
    others, image = unpickle("others"), RECORDED["image"]
    assert others["plain"] == cases.plain_objects()
    assert_as_recorded(others["transform"](image), "transformed")
    assert_close(others["fields"], torchpde.CoupledPDE(1).final_state(image))
    predicted = torchpde.PeronaMalik(k=others["predict"], diffusivity=others["curve"])
    by_hand = torchpde.PeronaMalik(k=2 * image.exp(), diffusivity="exponential")
    assert_close(predicted(image), by_hand(image))
    assert (others["status"].iteration, others["status"].model) == (10, others["tuned"])


def test_a_tuned_model_keeps_its_noise_level():
    others = unpickle("others")
    assert_as_recorded(others["tuned"](RECORDED["image"], SIGMA), "tuned")
    for state in (others["state"], others["tuned"].state_dict()):
        model = cases.model_to_tune()
        model.load_state_dict(state)
        assert_as_recorded(model(RECORDED["image"], SIGMA), "tuned")


def test_a_checkpoint_of_fit_resumes_to_the_same_model(tmp_path):
    checkpoint, statuses = shutil.copy(DATA / "checkpoint", tmp_path), []
    model, history = cases.tuning(RECORDED, checkpoint, statuses.append)
    assert [status.iteration for status in statuses] == [6, 7, 8, 9, 10]
    assert_as_recorded(model(RECORDED["image"], SIGMA), "tuned", atol=1e-4)
    recorded = unpickle("others")["history"]
    assert history.training == pytest.approx(recorded.training, rel=1e-3)
    assert history.best_iteration == recorded.best_iteration
