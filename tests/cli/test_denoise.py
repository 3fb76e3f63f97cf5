"""`torchpde denoise`: its options, its errors, and folders."""

import io
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage.io import imread

import torchpde
from tests.files.file_support import colour, denoised, expected, names, noisy, only_line, run
from torchpde import _files as files
from torchpde._cli import main
from torchpde._cli.folders import runner
from torchpde._cli.folders.file_denoiser import FileDenoiser
from torchpde._files import png

FORMATS = [".png", ".jpg", ".webp", ".bmp", ".tif", ".npy", ".nii", ".nii.gz"]


def save(path, data=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(noisy() if data is None else data).save(path)
    return path


@pytest.fixture
def photo(tmp_path):
    return save(tmp_path / "a.png")


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate(["a.png", "b.png", "c.png"]):
        save(tmp_path / "in" / name, noisy(seed=seed))
    return tmp_path / "in"


def test_the_module_runs_with_no_options_and_says_what_it_did(photo):
    command = [sys.executable, "-m", "torchpde", "denoise", "a.png", "b.png"]
    done = subprocess.run(command, cwd=photo.parent, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")
    assert re.fullmatch(
        r"torchpde: a.png: gaussian noise, sigma \S+; removed \S+ rms\n", done.stderr
    )
    assert_allclose(imread(photo.with_name("b.png")), torchpde.denoise(noisy()), atol=1)


def test_without_words_every_command_is_listed(capsys):
    assert main([]) == 0
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()}
    assert listed >= {"denoise", "tune", "evaluate", "models", "demo"}


def test_sigma_is_in_the_units_of_the_file_and_strength_multiplies_it(tmp_path):
    data = noisy(dtype=np.uint16, white=65535)
    result = denoised(save(tmp_path / "a.png", data), "--sigma", "1000", "--strength", "2.5")
    assert_allclose(imread(result), expected(data, sigma=2500), atol=1)


def test_a_saved_model_is_used(photo):
    model = torchpde.Heat(steps=3)
    model.save(photo.with_name("mine.safetensors"))
    words = ["denoise", photo, photo.with_name("b.png"), "--device", "cpu", "--model"]
    assert main([*words, photo.with_name("mine.safetensors")]) == 0
    assert_array_equal(imread(photo.with_name("b.png")), torchpde.denoise(noisy(), model))


def test_the_default_model_does_not_take_three_stains_for_rgb(tmp_path):
    data = noisy(72, 32).reshape(3, 24, 32)  # Three scenes: bands of one would help each other.
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "CYX"})
    assert main(["denoise", tmp_path / "a.tif", tmp_path / "b.tif"]) == 0
    assert_allclose(tifffile.imread(tmp_path / "b.tif"), list(map(torchpde.denoise, data)), atol=1)


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["missing.png", "b.png"], 1, "missing.png: no such file"),
        (["line\nbreak\x1b.png", "b.png"], 1, "line break\\x1b.png"),
        (["a.png", "b.gif"], 1, "use .dcm, .png"),
        (["a.png", "nowhere/b.png"], 1, "no folder nowhere"),
        (["a.png", "a.png", "--overwrite"], 1, "never replaced"),
        (["a.png", ".", "--overwrite"], 1, "never replaced"),
        ([".", "./", "--overwrite"], 1, "never replaced"),
        ([".", "b.png"], 1, "is a folder"),
        (["a.png", ""], 1, "empty"),
        (["a.png", "b.png", "--model", "perona"], 1, "perona-malik"),
        (["a.png", "b.png", "--model", "a.png"], 1, "a.png"),
        (["a.png", "b.png", "--format", "tif"], 1, "contradicts"),
        (["a.png", "b.png", "--scheduler", "cluster"], 1, "for Zarr"),
        (["a.png", "b.png", "--memory-limit", "1kB"], 1, "--memory-limit is too small"),
        (["a.png", "b.png", "--memory-limit", "lots"], 2, "500MB"),
        (["a.png", "b.png", "--sigma", "-1"], 2, "0 or more"),
        (["a.png", "b.png", "--sigma", "nan"], 2, "0 or more"),
        (["a.png", "b.png", "--device", "abacus"], 2, "choose from cpu"),
        (["a.png", "b.png", "--overwrite", "--skip-existing"], 2, "not allowed"),
        (["a.png"], 2, "OUT"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(
    photo, monkeypatch, capsys, words, status, said
):
    monkeypatch.chdir(photo.parent)
    content = photo.read_bytes()
    assert main(["denoise", "--model", "heat", *words]) == status
    assert said in only_line(capsys)
    assert (list(photo.parent.iterdir()), photo.read_bytes()) == ([photo], content)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("kept", [0, 0.02, 0.6])
def test_a_file_that_is_cut_short_is_named(tmp_path, capsys, suffix, kept):
    path = tmp_path / f"a{suffix}"
    files.write(path, files.Picture(colour(), "YXS"))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert run(path, tmp_path / f"b{suffix}") == 1
    assert f"{path}: cannot be read" in only_line(capsys)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_size_limit_holds_for_every_format(tmp_path, capsys, suffix):
    path = tmp_path / f"a{suffix}"
    files.write(path, files.Picture(colour(), "YXS"))
    assert run(path, tmp_path / "b.npy", "--size-limit", str(colour().nbytes - 1)) == 1
    assert "raise --size-limit" in only_line(capsys)
    assert run(path, tmp_path / "b.npy", "--size-limit", str(colour().nbytes)) == 0


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    (tmp_path / "a.nii").touch()
    monkeypatch.delitem(sys.modules, "torchpde._files.nifti", raising=False)
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert run(tmp_path / "a.nii", tmp_path / "b.nii") == 1
    assert "'medical' extra" in only_line(capsys)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_recognised_under_another_name(photo, capsys, link):
    link(photo, photo.with_name("b.png"))
    assert run(photo, photo.with_name("b.png"), "--overwrite") == 1
    assert "never replaced" in only_line(capsys)


def test_a_file_goes_into_a_folder_under_its_name(photo):
    assert run(photo, f"{photo.parent}/new/") == 0
    assert names(photo.parent) == ["a.png", "new/a.png"]


def test_the_best_device_is_the_default(photo, monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr("torchpde._cli.denoise.run", lambda args: chosen.append(args.device))
    run(photo, "b.png")
    assert chosen == [torch.device("cuda")]


def test_a_folder_is_mirrored_without_its_strays(tmp_path, capsys):
    images = ["Été 1.PNG", "deep/er/[b] 'c'.TIFF", "z.JPG"]
    for name in images:
        save(tmp_path / "in" / name)
    for name in ["notes.txt", "._z.JPG", ".git/a.png", "Thumbs.db"]:
        (tmp_path / "in" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "in" / name).write_text("stray")
    (tmp_path / "in" / "deep" / "loop").symlink_to(tmp_path / "in")
    assert names(denoised(tmp_path / "in")) == sorted(images)
    said = capsys.readouterr().err
    assert "Thumbs.db and 1 more: skipped" in said
    assert "3 denoised" in said


def test_bad_files_are_reported_and_the_rest_are_done(folder, capsys):
    (folder / "b.png").write_text("not a picture")
    np.save(folder / "b.npy", np.full((24, 32), np.nan))
    assert run(folder, folder.parent / "out") == 1
    first, second, _, summary = capsys.readouterr().err.splitlines()
    assert "b.png: cannot be read" in first
    assert "b.npy: the image has 768 NaN" in second
    assert summary == "torchpde: 2 denoised, 2 failed"
    assert names(folder.parent / "out") == ["a.png", "c.png"]


def test_a_subfolder_that_cannot_be_listed_is_a_failure(folder, monkeypatch, capsys):
    def iterdir(path, real=Path.iterdir):
        if path.name == "locked":
            raise PermissionError
        return real(path)

    (folder / "locked").mkdir()
    monkeypatch.setattr(Path, "iterdir", iterdir)
    assert run(folder, folder.parent / "out") == 1
    assert "3 denoised, 1 failed" in capsys.readouterr().err


def test_outputs_are_replaced_or_skipped_only_on_request(folder, capsys):
    mine = folder.parent / "out" / "b.png"
    mine.parent.mkdir()
    mine.write_text("mine")
    assert run(folder, mine.parent) == 1
    assert "--overwrite" in capsys.readouterr().err
    mine.with_name("c.png").unlink()
    assert run(folder, mine.parent, "--skip-existing") == 0
    assert "1 denoised, 2 already done" in capsys.readouterr().err
    assert mine.read_text() == "mine"
    assert run(folder, mine.parent, "--overwrite") == 0
    assert_array_equal(imread(mine), expected(noisy(seed=1)))


def test_an_output_folder_inside_the_input_is_not_read(folder):
    assert [run(folder, folder / "out", "--overwrite") for _ in range(2)] == [0, 0]
    assert names(folder / "out") == ["a.png", "b.png", "c.png"]


def test_no_output_lands_on_another_input(folder):
    save(folder / "in" / "a.png", colour())
    assert run(folder, folder.parent, "--overwrite") == 1
    assert_array_equal(imread(folder / "a.png"), noisy())


def test_a_new_format_does_not_merge_two_names(folder, capsys):
    save(folder / "a.bmp")
    assert run(folder, folder.parent / "out", "--format", "tif") == 1
    assert "another input" in capsys.readouterr().err
    assert names(folder.parent / "out") == ["b.tif", "c.tif"]


def test_a_folder_without_images_is_an_error(tmp_path, capsys):
    assert run(tmp_path, tmp_path / "out") == 1
    assert "no images" in only_line(capsys)


@pytest.mark.parametrize(("error", "status"), [(OSError("disk full"), 1), (KeyboardInterrupt, 130)])
def test_a_failed_write_leaves_the_old_file(photo, monkeypatch, error, status):
    def half_write(path, pictures):
        path.write_bytes(b"half")
        raise error

    photo.with_name("b.png").write_text("old")
    monkeypatch.setattr(png, "write", half_write)
    assert run(photo, photo.with_name("b.png"), "--overwrite") == status
    assert names(photo.parent) == ["a.png", "b.png"]
    assert photo.with_name("b.png").read_text() == "old"


def test_small_images_share_a_batch_but_not_a_noise_level(folder):
    quiet = expected(noisy(seed=2))
    save(folder / "c.png", quiet)
    batches = []
    with torch.nn.modules.module.register_module_forward_pre_hook(
        lambda module, args: (
            batches.append(len(args[0])) if type(module) is torchpde.PeronaMalik else None
        )
    ):
        out = denoised(folder)
    assert batches == [3]
    assert_array_equal(imread(out / "a.png"), expected(noisy()))
    assert_array_equal(imread(out / "c.png"), expected(quiet))


def test_reading_and_writing_overlap_the_computation(folder, monkeypatch):
    """Reading c, denoising b and writing a can only pass the barrier together."""
    barrier = threading.Barrier(3, timeout=30)

    def waiting(function, on_call):
        calls = iter(range(1, 10))

        def wrapper(*args, **options):
            if next(calls) == on_call:
                barrier.wait()
            return function(*args, **options)

        return wrapper

    monkeypatch.setattr(runner, "_BATCH_FILES", 1)
    monkeypatch.setattr(png, "read", waiting(png.read, 3))
    monkeypatch.setattr(FileDenoiser, "__call__", waiting(FileDenoiser.__call__, 2))
    monkeypatch.setattr(png, "write", waiting(png.write, 1))
    assert names(denoised(folder)) == ["a.png", "b.png", "c.png"]


def test_a_terminal_gets_a_progress_bar(folder, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    denoised(folder)
    assert "3/3" in sys.stderr.getvalue()
