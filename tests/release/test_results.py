"""Frozen classes give what they gave at commit 52e1389, and all that it stored still opens."""

import copy
import shutil
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import torchpde
from tests.release import cases
from tests.release.cases import DATA, SIGMA

RECORDED = load_file(DATA / "results.safetensors")
FROZEN = {
    name: (model, source)
    for name, model, source in cases.frozen_models()
    if f"frozen/{name}" in RECORDED
}
STORED = list(cases.stored_models())


def assert_as_stored(model, name):
    assert_close(model(RECORDED["image"], SIGMA), RECORDED[f"stored/{name}"], rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", [key[7:] for key in RECORDED if key.startswith("frozen/")])
def test_a_frozen_class(name):
    model, source = FROZEN[name]
    if name.startswith(("TotalVariation", "GuoYinLiu")):  # The changelog's upgrade step.
        model.eps = 1 if name.startswith("Total") else 0.5
    result = model(RECORDED[source].double(), SIGMA if "," in name else None)
    assert_close(result, RECORDED[f"frozen/{name}"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", ["conv", "fused"])
@pytest.mark.parametrize("kind", [cases.Tanh, cases.Telegraph])
@pytest.mark.filterwarnings("error")
def test_a_subclass_from_the_manual_fuses_and_tiles(kind, backend):
    assert_as_stored(kind(backend=backend), kind.__name__)
    model, image = kind(steps=1, backend=backend), torch.rand(60, 70).numpy()
    whole = torchpde.denoise(image, model, sigma=SIGMA)
    assert_close(torchpde.denoise(image, model, sigma=SIGMA, memory_limit="300kB"), whole)


@pytest.mark.parametrize("name", STORED)
def test_a_saved_model(name):
    path = DATA / f"{name}.safetensors"
    assert_as_stored(torchpde.load(path, into=cases.stored_models()[name]), name)
    if name in ("learned", "given", "network"):
        assert_as_stored(torchpde.load(path), name)


@pytest.mark.parametrize("name", STORED)
def test_a_state_dict(name):
    model = cases.stored_models()[name]
    model.load_state_dict(torch.load(DATA / "states.pt")[name], strict=True)
    assert_as_stored(model, name)


def test_pickled_models_run_train_and_save_again(tmp_path):
    for name, model in torch.load(DATA / "models.pt", weights_only=False).items():
        assert_as_stored(model, name)
        assert repr(model).startswith(type(model).__name__)
        model.save(tmp_path / "again")
        assert_as_stored(torchpde.load(tmp_path / "again", into=copy.deepcopy(model)), name)
        if name in STORED:
            model(RECORDED["image"]).sum().backward()
            assert any(weight.grad is not None for weight in model.parameters())


def test_pickles_open_before_torchpde_is_imported():
    script = "import sys, torch; [torch.load(path, weights_only=False) for path in sys.argv[1:]]"
    command = [sys.executable, "-c", script, DATA / "others.pt", DATA / "models.pt"]
    subprocess.run(command, cwd=DATA.parents[2], check=True)


def test_a_checkpoint_of_fit_resumes_to_the_same_model(tmp_path):
    checkpoint, training_calls = shutil.copy(DATA / "checkpoint", tmp_path), []
    model, history = cases.tuning(
        RECORDED, checkpoint, lambda model, _: training_calls.append(model.training)
    )
    assert sum(training_calls) == 5
    assert_close(model(RECORDED["image"], SIGMA), RECORDED["tuned"], rtol=0, atol=1e-4)
    recorded, noise, learn, grid, *functions = torch.load(DATA / "others.pt", weights_only=False)
    assert history.training == pytest.approx(recorded.training, rel=1e-3)
    assert (noise, learn) == (torchpde.noise.Gaussian(0.1), torchpde.Learn(2.0))
    assert_close(grid.laplacian(RECORDED["image"]), model.grid.laplacian(RECORDED["image"]))
    assert functions == [torchpde.denoise, torchpde.fit]
