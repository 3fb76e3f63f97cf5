"""Each recipe of the shipped weights takes a few tiny steps, is interrupted, and resumes."""

import importlib
import sys
from functools import partial

import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from skimage import data

import torchpde
from torchpde._fit import loop
from training import core_weights
from training.learned_diffusions.__main__ import Plan
from training.learned_diffusions.objective import objective
from training.noise_estimator import __main__ as estimator
from training.recipes import Batch
from training.soap import Soap
from training.volumes.__main__ import Round as VolumeRound

pytestmark = [
    pytest.mark.usefixtures("replayed"),
    pytest.mark.filterwarnings("ignore:training found nothing better"),
]

FEW_DRAWINGS = {"drawings": lambda count, shape: torch.randn(1, 1, *shape).expand(count, 1, *shape)}
RECIPES = {
    "fit with a penalty": ("core_weights", "DATA perona-malik", {"ITERATIONS": 3}),
    "within bounds": (
        "core_weights",
        "DATA isotropic-tv",
        FEW_DRAWINGS | {"CONSTRAINED": {"isotropic-tv": [core_weights.Stage(2, side=12)] * 2}},
    ),
    "values for volumes": (
        "core_volume_values",
        "isotropic-tv",
        {"ITERATIONS": {"isotropic-tv": 3}, "_POOL": 2, "THICKNESSES": (1, 2)},
    ),
    "volumes": (
        "volumes.__main__",
        "DATA",
        {
            "SIZE": {"steps": 2, "stencils": 4, "features": 4},
            "ROUNDS": [VolumeRound(1, 2, 0.1, 2), VolumeRound(1, 3, 0.1, 2)],
            "EARLY": (1, (8, 8, 8)),
            "LATE": (1, (10, 10, 10)),
            "THIN_EVERY": 3,
            "HELD_OUT": 1,
            "spectral_round.ITERATIONS": 3,
            "spectral_round.BATCH": 2,
            "spectral_round.SHARD": 1,
            "spectral_round.FIRST_VOLUMES": 1,
        },
    ),
    "learned diffusions": (
        "learned_diffusions.__main__",
        "DATA",
        {
            "PLANS": {"small": Plan(partial(torchpde.NonlocalDiffusion, 3), (4, 2), 1e-3, (2, 1))},
            "SECOND_SHARDS": range(3, 5),
            "BATCH": 1,
            "SHARD": 2,
            "SHARDS": 3,
            "PER_SHARD": 2,
            "REPORT_EVERY": 4,
        },
    ),
    "noise estimator": (
        "noise_estimator.__main__",
        "DATA",
        {
            "SHARD": 3,
            "FIRST": estimator.FIRST._replace(shards=range(2), steps=3, batch=4),
            "SECOND": estimator.SECOND._replace(shards=range(25, 27), steps=2, batch=4),
            "THIRD": estimator.THIRD._replace(shards=range(50, 52), steps=2, batch=4),
        },
    ),
}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    for name, mode in {
        "train400": "L",
        "colour-train": "RGB",
        "cc0-train": "RGB",
        "nips2017/images": "RGB",
    }.items():
        (root / name).mkdir(parents=True)
        for n in range(4):
            photo = Image.fromarray(data.astronaut()[80 * n :][:180, 100:280])
            photo.convert(mode).save(root / name / f"{n}.png")
    (root / "nips2017/images.csv").write_text("ImageId,AuthorProfileURL\n0,a\n1,b\n")
    return root


@pytest.fixture
def run(folders, tmp_path, monkeypatch):
    """Runs a recipe in the folder of a name, and returns the weights that it wrote."""
    monkeypatch.setattr("torchpde._fit.checkpoint._SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr("torchpde._fit.validation.VALIDATION_PATCHES", 2)

    def run(name, module, arguments, constants):
        recipe = importlib.import_module(f"training.{module}")
        for constant, value in constants.items():
            monkeypatch.setattr(f"{recipe.__name__}.{constant}", value)
        words = [word.replace("DATA", str(folders)) for word in arguments.split()]
        places = ["--runs", str(tmp_path / name), "--out", str(tmp_path / name / "out")]
        monkeypatch.setattr(sys, "argv", [module, *words, *places])
        recipe.main()
        return [load_file(path) for path in sorted((tmp_path / name / "out").rglob("*.*"))]

    yield run
    torch.set_flush_denormal(False)


@pytest.mark.parametrize("name", RECIPES)
def test_an_interrupted_recipe_resumes_to_the_same_weights(name, run, monkeypatch):
    take_step, steps, last = loop._take_step, [], None

    def counted_step(recipe, state):
        if len(steps) == last:
            raise KeyboardInterrupt
        steps.append([weight.detach().clone() for weight in recipe.model.parameters()])
        return take_step(recipe, state)

    monkeypatch.setattr(loop, "_take_step", counted_step)
    expected, total = run("unbroken", *RECIPES[name]), len(steps)
    assert expected and not all(map(torch.equal, steps[0], steps[1]))
    last = total + 2 + total // 5
    with pytest.raises(KeyboardInterrupt):
        run("broken", *RECIPES[name])
    last = None
    torch.testing.assert_close(run("broken", *RECIPES[name]), expected, rtol=0, atol=0)
    assert len(steps) == 2 * total


def test_the_energies_get_their_weights(run):
    rof, tgv = run("energies", "core_weights", "DATA rof tgv", {"VARIATIONAL_ITERATIONS": 1})
    assert "lam.raw" in rof and "alpha.raw" in tgv


def test_the_penalty_on_dead_planes_reaches_every_step():
    model, clean = torchpde.NonlocalDiffusion(3, recompute=False), torch.rand(1, 1, 32, 32)
    for step in model.grey:
        step.spread.bias.data[0] = -100
    objective(model, Batch(clean, clean, torch.full_like(clean, 0.1), None)).backward()
    assert all(step.spread.bias.grad[0] < 0 for step in model.grey)


def test_soap_treats_a_3d_convolution_as_its_squarer_matrix():
    def as_matrix(weight):
        return weight.movedim(1, -1).reshape(12, -1)

    kernel, matrix = torch.zeros(4, 2, 3, 3, 3), torch.zeros(12, 18)
    optimizer = Soap([kernel, matrix], 0.1, longest=1)
    for _ in range(3):
        kernel.grad = torch.randn_like(kernel)
        matrix.grad = as_matrix(kernel.grad)
        optimizer.step()
    torch.testing.assert_close(as_matrix(kernel), matrix)
    assert matrix.abs().mean() > 0.01
