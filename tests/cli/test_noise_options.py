"""What the command is told of the noise and says of it, and `torchpde estimate`."""

import json
import re
import sys

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from pydicom.data import get_testdata_file
from skimage.io import imread

import torchpde
from tests.files.file_support import MODEL, colour, denoised, expected, names, noisy, only_line, run
from torchpde import noise
from torchpde._cli import main

IMAGE = noisy(64, 80)
COUNTS = np.random.default_rng(0).poisson(IMAGE / 400).astype(np.uint16)


def save(path, data=IMAGE):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(data).save(path)
    return path


def test_the_line_gives_the_kind_the_level_and_what_was_removed(tmp_path, capsys):
    result = imread(denoised(save(tmp_path / "a.png")))
    sigma, removed = re.search(
        r"gaussian noise, sigma (\S+); removed (\S+) rms", capsys.readouterr().err
    ).groups()
    assert float(sigma) == pytest.approx(10, rel=0.1)
    assert float(removed) == pytest.approx(np.std(result - 1.0 * IMAGE), rel=0.02)


def test_a_folder_gets_one_summary_and_quiet_gets_only_warnings(tmp_path, capsys):
    save(tmp_path / "in/a.png"), save(tmp_path / "in/b.tif", COUNTS)
    save(tmp_path / "in/c.png", np.where(IMAGE % 17 == 0, 255 * (IMAGE % 2), IMAGE))
    denoised(tmp_path / "in")
    warning, note, summary, count = capsys.readouterr().err.splitlines()
    assert re.search("warning: .*c.png: .* salt and pepper .* --noise gaussian", warning)
    assert re.search("note: .*b.tif: .* float32", note)
    assert "gaussian and poisson and impulse noise" in summary
    assert count == "torchpde: 3 denoised"
    denoised(tmp_path / "in", "--quiet", "--overwrite")
    assert capsys.readouterr().err.splitlines() == [warning]


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["--noise", "gaussian:12"], {"sigma": 12}),
        (["--noise", "poisson"], {"noise": "poisson"}),
        (["--noise", "poisson:2,3"], {"noise": noise.PoissonGaussian(2, 3)}),
        (["--noise", "rician:12"], {"noise": noise.Rician(12)}),
        (["--noise", "rician", "--sigma", "12"], {"noise": noise.Rician(12)}),
        (["--noise", "speckle:0.01"], {"noise": noise.Speckle(0.01)}),
        (["--noise", "impulse"], {"noise": "impulse"}),
    ],
)
def test_stated_noise_and_floats_are_as_in_python(tmp_path, words, options):
    result = tifffile.imread(
        denoised(save(tmp_path / "a.png"), *words, "--dtype", "float32", name="b.tif")
    )
    assert result.dtype == np.float32
    assert_allclose(result, expected(IMAGE, dtype="float32", **options), atol=1e-3)


def test_levels_are_in_real_units_after_a_files_slope(tmp_path, capsys):
    scan = nibabel.Nifti1Image(IMAGE.T.astype("i2"), np.eye(4))
    scan.header.set_slope_inter(4, 100)
    scan.to_filename(source := tmp_path / "a.nii")
    result = nibabel.load(denoised(source, "--noise", "rician:200", "--dtype", "float32"))
    assert "rician noise, sigma 200;" in capsys.readouterr().err
    real = expected(4.0 * IMAGE + 100, noise="rician", sigma=200)
    assert_allclose(result.get_fdata().T, real, atol=0.05)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--noise", "pink"], 2, "cannot read the noise"),
        (["--noise", "gaussian:-1"], 2, "cannot read the noise"),
        (["--noise", "poisson:1,2,3"], 2, "cannot read the noise"),
        (["--noise", "gaussian:5", "--sigma", "5"], 1, "takes no --sigma"),
        (["--dtype", "float32"], 1, "PNG cannot hold float32"),
        (["--report", "r.txt"], 1, "one of .json"),
        (["--residual", "a.png"], 1, "is an input"),
        (["--residual", "b.png"], 1, "take the place of"),
        (["--residual", "r.xyz"], 1, "which format"),
    ],
)
def test_misuse_gets_one_line_and_writes_nothing(
    tmp_path, monkeypatch, capsys, words, status, message
):
    monkeypatch.chdir(tmp_path)
    assert run(save(tmp_path / "a.png"), "b.png", *words) == status
    assert message in only_line(capsys)
    assert names(tmp_path) == ["a.png"]


@pytest.mark.parametrize("image", [IMAGE, colour()])
def test_the_residual_and_the_output_add_up_to_the_input(tmp_path, image):
    source = save(tmp_path / "a.png", image)
    result = imread(denoised(source, "--residual", tmp_path / "r.tif"))
    assert_array_equal(result + tifffile.imread(tmp_path / "r.tif"), image)
    assert run(source, tmp_path / "c.png", "--residual", tmp_path / "r.tif") == 1
    denoised(source, "--residual", tmp_path / "r.png", "--overwrite")
    assert_array_equal(result + (imread(tmp_path / "r.png") - 128.0), image)


def test_a_folder_gets_a_folder_of_residuals(tmp_path):
    save(tmp_path / "in/a.tif"), save(tmp_path / "in/deep/b.png")
    denoised(tmp_path / "in", "--residual", tmp_path / "removed")
    assert names(tmp_path / "removed") == ["a.tif", "deep/b.png"]
    assert run(tmp_path / "in", tmp_path / "out", "--residual", tmp_path / "in/removed") == 1


def test_a_store_gets_its_line_its_floats_and_its_residual(tmp_path, capsys):
    zarr.create_array(tmp_path / "a.zarr", shape=IMAGE.shape, dtype="u1", chunks=(32, 40))[:] = (
        IMAGE
    )
    result = denoised(tmp_path / "a.zarr", "--dtype", "float32", "--residual", tmp_path / "r.zarr")
    assert "gaussian noise" in capsys.readouterr().err
    assert_allclose(zarr.open(result)[:], expected(IMAGE, dtype="float32"), atol=1e-3)
    assert_allclose(zarr.open(result)[:] + zarr.open(tmp_path / "r.zarr")[:], IMAGE, atol=1e-3)


def test_the_report_is_enough_to_repeat_the_run(tmp_path):
    source = save(tmp_path / 'a "b".png')
    first = denoised(
        source, "--strength", "0.8", "--noise", "poisson", "--report", tmp_path / "r.json"
    )
    report = json.loads((tmp_path / "r.json").read_text())
    options, (file,) = report["options"], report["files"]
    assert (report["version"], file["inputs"]) == (torchpde.__version__, [str(source)])
    assert file["images"][0]["kind"] == "poisson"
    words = [word for key in ("model", "noise", "strength") for word in (f"--{key}", options[key])]
    words += ["--classic"] * options["classic"]
    assert main(["denoise", options["source"], tmp_path / "again.png", *words]) == 0
    assert_array_equal(imread(tmp_path / "again.png"), imread(first))


def test_dicom_names_the_version_the_model_and_the_noise(tmp_path):
    assert run(get_testdata_file("CT_small.dcm"), tmp_path / "a.dcm", "--sigma", "20") == 0
    description = pydicom.dcmread(tmp_path / "a.dcm").DerivationDescription
    for part in (torchpde.__version__, "perona-malik", "gaussian noise, sigma 20"):
        assert part in description


def test_estimate_prints_a_line_for_each_file_and_goes_on_after_a_bad_one(tmp_path, capsys):
    save(tmp_path / "a.png"), save(tmp_path / "c.png", COUNTS)
    (tmp_path / "b.png").write_text("not a picture")
    assert main(["estimate", tmp_path]) == 1
    printed = capsys.readouterr()
    assert printed.out.splitlines() == [
        f"{tmp_path / name}: {torchpde.estimate_noise(data)}"
        for name, data in (("a.png", IMAGE), ("c.png", COUNTS))
    ]
    assert "b.png: cannot be read" in printed.err


@pytest.mark.parametrize("data", [IMAGE, colour(), colour(4)])
def test_the_preview_gets_smoother_from_left_to_right(tmp_path, data):
    words = ["estimate", save(tmp_path / "a.png", data), "--preview", tmp_path / "p.png"]
    assert main([*words, "--model", "perona-malik"]) == 0
    sheet = np.atleast_3d(imread(tmp_path / "p.png")).astype(float)
    tiles = np.array_split(sheet[30 : len(sheet) // 2], 5, axis=1)
    roughness = [np.abs(np.diff(tile[:, 8:-8], axis=0)).mean() for tile in tiles]
    assert roughness == sorted(roughness, reverse=True)
    assert main(words) == 1


@pytest.mark.parametrize(
    "text",
    [
        "gaussian:10", "poisson:2", "poisson:2,3", "poisson-gaussian:2,3", "rician:10",
        "speckle:0.01", "impulse:0.05", "salt-and-pepper:0.05",
    ],
)  # fmt: skip
def test_every_command_takes_every_kind_of_noise(tmp_path, capsys, text):
    source, model = save(tmp_path / "in/a.png"), ["--model", "heat", "--classic"]
    kind = noise.KINDS[text.partition(":")[0]]
    assert run(source, tmp_path / "b.png", "--noise", text) == 0
    assert f": {kind} " in capsys.readouterr().err
    assert main(["estimate", source, "--noise", text]) == 0
    assert f": {kind} " in capsys.readouterr().out

    added = ["--clean", source.parent, "--noise", text, *model]
    assert main(["evaluate", *added, "--format", "json"]) == 0
    level = 255 * noise.parse(text).level(torch.from_numpy(IMAGE / 255)).item()
    assert json.loads(capsys.readouterr().out)[0]["mse"] == pytest.approx(level**2, rel=0.25)
    assert main(["tune", *added, "--iterations", "1", "--out", tmp_path / "m.safetensors"]) == 0


def test_the_residual_of_planar_rgba_keeps_its_alpha(tmp_path):
    planes = noisy(4, 20, 24)
    planes[3] = 255
    tifffile.imwrite(
        tmp_path / "a.tif", planes, photometric="rgb", planarconfig=2, extrasamples=[2]
    )
    result = tifffile.imread(denoised(tmp_path / "a.tif", "--residual", tmp_path / "r.png"))
    removed = np.moveaxis(imread(tmp_path / "r.png"), -1, 0)
    assert_array_equal(removed[:3] - 128.0 + result[:3], planes[:3])
    assert (removed[3] == 255).all()


def test_a_streamed_file_warns_once_of_what_any_block_finds(tmp_path, capsys):
    frames = np.stack([IMAGE] * 3)
    for frame in frames[::2]:
        frame[IMAGE % 17 == 0] = 255 * (IMAGE[IMAGE % 17 == 0] % 2)
    zarr.create_array(tmp_path / "a.zarr", shape=frames.shape, dtype="u1", chunks=(1, 64, 80))[
        :
    ] = frames
    denoised(tmp_path / "a.zarr", "--axes", "TYX")
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "salt and pepper" in line)
    assert re.search("warning: .*a.zarr: .* --noise gaussian", line)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_previews_and_scores_neither_replace_nor_expose_an_input(tmp_path):
    source, sidecar = save(tmp_path / "a.png"), tmp_path / "a.json"
    source.chmod(0o600)
    sidecar.write_text("{}")
    estimate = ["estimate", source, *MODEL, "--overwrite", "--preview"]
    evaluate = ["evaluate", "--clean", source, *MODEL, "--overwrite", "--out"]
    assert main([*estimate, source]) == main([*evaluate, sidecar]) == 1
    assert (imread(source) == IMAGE).all() and sidecar.read_text() == "{}"
    for words, name in ((estimate, "p.png"), (evaluate, "s.csv")):
        assert main([*words, tmp_path / name]) == 0
        assert (tmp_path / name).stat().st_mode & 0o077 == 0


def test_estimate_takes_a_dataset_of_an_hdf5_file(tmp_path, capsys):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["first"], file["second"] = COUNTS, IMAGE
    assert main(["estimate", tmp_path / "a.h5/second"]) == 0
    assert str(torchpde.estimate_noise(IMAGE)) in capsys.readouterr().out
