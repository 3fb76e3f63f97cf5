import re
import sys
import warnings

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchpde
from tests.fit.tuning_support import pairs
from torchpde._cli import main
from torchpde._fit import training_folders
from torchpde._fit.checkpoint import TrainingState
from torchpde._fit.seeds import permutation
from torchpde.metrics import psnr

NOISY, CLEAN = ((255 * images[:, 0].clamp(0, 1)).round().byte().numpy() for images in pairs(4, 64))
QUICK = ["--model", "poor.safetensors", "--out", "tuned.safetensors", "--iterations", "50"]
PAIRS = ["--noisy", "noisy", "--clean", "clean"]


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, images in {"noisy": NOISY, "clean": CLEAN}.items():
        (tmp_path / folder).mkdir()
        for number, image in enumerate(images):
            Image.fromarray(image).save(f"{folder}/scène {number}.png")
    (tmp_path / "noisy" / "notes.txt").write_text("not an image")
    torchpde.PeronaMalik(steps=6, dt=0.05, k=8).save("poor.safetensors")


def denoised_by(model):
    assert main(["denoise", "noisy/scène 1.png", "out.png", "--model", model, "--overwrite"]) == 0
    return float(psnr(np.array(Image.open("out.png")), CLEAN[1], data_range=255))


def weights(path="tuned.safetensors"):
    return torchpde.load(path).state_dict()


@pytest.mark.parametrize("data", [PAIRS, PAIRS[:2], [*PAIRS[2:], "--noise", "gaussian:25"]])
def test_the_tuned_file_denoises_better(data, tmp_path, capsys):
    assert main(["tune", *QUICK, *data]) == 0
    assert "k=Learn(" in capsys.readouterr().out
    assert not list(tmp_path.glob("*.checkpoint"))
    assert denoised_by("tuned.safetensors") > denoised_by("poor.safetensors") + 3


def test_the_default_model_is_fine_tuned_with_the_levels_that_denoise_gives_it(monkeypatch):
    forward, shapes = torchpde.LearnedDiffusion.forward, set()

    def watched(model, x, sigma):
        shapes.add(sigma.shape[1:])
        return forward(model, x, sigma)

    monkeypatch.setattr(torchpde.LearnedDiffusion, "forward", watched)
    options = ["--iterations", "2", "--patch-size", "16", "--batch-size", "64"]
    assert main(["tune", "--out", "m", *PAIRS, *options]) == 0
    assert shapes == {(1, 1, 1)}
    start, tuned = torchpde.pretrained("learned-diffusion").state_dict(), weights("m")
    assert 0 < max((tuned[name] - value).abs().max() for name, value in start.items()) < 0.01


def reported(capsys):
    text = capsys.readouterr().out
    rows = re.findall(r"^  (\w+).*?(\S+) dB$", text, re.M)
    return text, {name: float(gain) for name, gain in rows}


def test_the_report_compares_the_input_the_start_the_result_and_the_default(capsys):
    options = ["--noise", "gaussian:25", "--validation", "0.5", "--iterations", "20"]
    assert main(["tune", *QUICK, *PAIRS[2:], *options]) == 0
    text, gains = reported(capsys)
    assert "on 2 held-out images" in text and list(gains) == ["input", "start", "result", "default"]
    clean = torch.tensor(CLEAN[permutation(4, 0, 0)[:2], None] / 255).float()
    noisy = torchpde.noise.parse("gaussian:25")(clean, torch.Generator().manual_seed(0))
    for name, path in {"start": "poor", "result": "tuned", "default": None}.items():
        result = torchpde.denoise(noisy, path and torchpde.load(f"{path}.safetensors"))
        ratio = (noisy - clean).square().mean() / (result - clean).square().mean()
        assert gains[name] == pytest.approx(10 * ratio.log10().item(), abs=0.4)
    assert "the default denoiser does better" in text


def test_the_input_is_scored_with_its_salt_and_pepper(capsys):
    assert main(["tune", *QUICK, *PAIRS[2:], "--noise", "impulse:0.1", "--iterations", "1"]) == 0
    assert reported(capsys)[1]["start"] > 10


def test_without_a_clear_gain_the_start_is_written(capsys):
    # Where the noisy image is its own target, a model that does next to nothing is right.
    torchpde.Heat(1, 1e-30).save("poor.safetensors")
    assert main(["tune", *QUICK, "--noisy", "noisy", "--clean", "noisy", "--iterations", "3"]) == 0
    text = capsys.readouterr().out
    assert "held-out regions of" in text and "starting weights are kept" in text
    assert float(torchpde.load("tuned.safetensors").dt) == pytest.approx(1e-30, abs=0, rel=1e-6)


def test_options_shape_the_model():
    options = ["--classic", "--per-step", "--curves", "--shared-edges", "--iterations", "5"]
    assert main(["tune", "--model", "perona-malik", "--out", "m", *PAIRS, *options]) == 0
    model = torchpde.load("m")
    assert model.k.value.shape == (model.steps,) and model.shared_edges
    assert isinstance(model.diffusivity, torchpde.Curve)


def test_bit_depth_pages_and_memory_do_not_change_the_result(tmp_path, monkeypatch):
    assert main(["tune", *QUICK, *PAIRS, "--sigma", "25"]) == 0
    expected = weights()
    for folder in ("deep", "mean"):
        (tmp_path / folder).mkdir()
    tifffile.imwrite("deep/all.tif", NOISY.astype(np.uint16) * 257, photometric="minisblack")
    tifffile.imwrite("mean/all.tiff", CLEAN / np.float32(255), photometric="minisblack")
    monkeypatch.setattr(training_folders, "_KEPT_IN_MEMORY", 0)
    data = ["--noisy", "deep", "--clean", "mean", "--sigma", 25 * 257]
    assert main(["tune", *QUICK, *data, "--overwrite"]) == 0
    torch.testing.assert_close(weights(), expected, rtol=0, atol=1e-3)


def test_fit_reads_folders_as_it_reads_arrays():
    from_files, from_arrays = (torchpde.PeronaMalik(k=torchpde.Learn(5.0)) for _ in range(2))
    torchpde.fit(from_files, "noisy", "clean", iterations=5)
    torchpde.fit(from_arrays, NOISY[:, None], CLEAN[:, None], iterations=5)
    assert float(from_files.k) == pytest.approx(float(from_arrays.k), rel=1e-4)


def test_three_stains_train_the_network_that_denoise_gives_them():
    tifffile.imwrite("stains.tif", NOISY[:3], imagej=True, metadata={"axes": "CYX"})
    model, channels = torchpde.pretrained("learned-diffusion-fast"), set()
    model.register_forward_pre_hook(lambda _, inputs: channels.add(inputs[0].shape[1]))
    options = {"iterations": 1, "patch_size": 16, "sigma": 25, "pass_sigma": True}
    with warnings.catch_warnings(action="ignore"):  # One step may find nothing better.
        torchpde.fit(model, "stains.tif", **options)
    assert channels == {1}


def test_values_that_are_marked_as_missing_are_refused(capsys):
    image = np.where(CLEAN[0] > 200, -9999, NOISY[0].astype(np.float32))
    tifffile.imwrite("map.tif", image, extratags=[(42113, "s", 0, "-9999")])
    assert main(["tune", *QUICK, "--noisy", "map.tif"]) == 1
    assert f"{(image < 0).sum()} values marked as missing" in capsys.readouterr().err


@pytest.mark.parametrize("noise", ["poisson:4,2", "rician:20", "speckle:0.05", "impulse:0.05"])
def test_every_kind_of_noise_can_be_added(noise):
    assert main(["tune", *QUICK, *PAIRS[2:], "--noise", noise, "--iterations", "2"]) == 0
    assert weights().keys() >= {"k.raw", "dt.raw"}


def test_the_same_command_resumes(tmp_path, monkeypatch):
    assert main(["tune", *QUICK, *PAIRS, "--out", "whole"]) == 0
    record, validated = TrainingState.record, []

    def interrupted_once(state, score):
        validated.append(state.done)
        if len(validated) == 5:
            raise KeyboardInterrupt
        record(state, score)

    monkeypatch.setattr(TrainingState, "record", interrupted_once)
    assert main(["tune", *QUICK, *PAIRS]) == 130
    assert not (tmp_path / "tuned.safetensors").exists()
    assert main(["tune", *QUICK, *PAIRS]) == 0
    assert validated.count(0) == 1
    torch.testing.assert_close(weights(), weights("whole"), rtol=0, atol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such permissions")
def test_what_is_learned_is_as_private_as_the_images(tmp_path):
    (tmp_path / "noisy" / "scène 1.png").chmod(0o600)
    assert main(["tune", *QUICK, *PAIRS, "--iterations", "2"]) == 0
    layer = torchpde.PeronaMalik(k=torchpde.Learn(5.0))
    torchpde.fit(layer, "noisy", "clean", iterations=2, checkpoint="run")
    for name in ("tuned.safetensors", "run"):
        assert (tmp_path / name).stat().st_mode & 0o077 == 0


def test_all_that_is_wrong_with_the_folders_is_listed_before_training(tmp_path, capsys):
    Image.fromarray(NOISY[0]).save("noisy/lonely.png")
    Image.fromarray(CLEAN[0]).save("clean/orphan.png")
    Image.fromarray(CLEAN[0][:30]).save("clean/scène 0.png")
    (tmp_path / "noisy" / "scène 2.png").write_bytes(b"\x89PNG broken")
    assert main(["tune", *QUICK, *PAIRS]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert all(word in line for word in ("lonely.png", "orphan.png", "64×30", "scène 2.png"))
    assert not list(tmp_path.glob("tuned*"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--noisy alone"),
        (PAIRS[2:], "--clean and --noise"),
        ([*PAIRS, "--noise", "gaussian:5"], "--clean and --noise"),
        ([*PAIRS[2:], "--noise", "pink"], "gaussian:SIGMA"),
        (["--noisy", "nowhere"], "no folder nowhere"),
        ([*PAIRS, "--out", "noisy/notes.txt"], "--overwrite"),
        ([*PAIRS, "--out", "poor.safetensors", "--overwrite"], "is an input"),
        ([*PAIRS, "--out", "clean/scène 1.png", "--overwrite"], "is an input"),
        ([*PAIRS, "--out", "nowhere/m"], "no folder nowhere"),
        ([*PAIRS, "--out", "clean"], "is a folder"),
        ([*PAIRS, "--model", "dlhpd"], "did you mean 'dlhpde'"),
        ([*PAIRS, "--volumes"], "holds no volume"),
        ([*PAIRS, "--batch-size", "0"], "at least 1"),
    ],
)
def test_misuse_gets_one_line(words, message, tmp_path, capsys):
    assert main(["tune", *QUICK, *words]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.glob("tuned*"))
