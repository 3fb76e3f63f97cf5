"""The default for volumes: when it is taken, and that it beats slices."""

import json

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.ndimage import gaussian_filter

import torchpde
from tests.denoise.denoise_support import GREY, as_uint8, ball, noisy, psnr
from torchpde import denoise
from torchpde._cli import main
from torchpde._denoise import lazy
from torchpde._denoise.pipeline import Pipeline
from torchpde.models._pretrained import DEFAULT_MODEL, VOLUME_MODEL

FOLDS = np.tanh(60 * gaussian_filter(np.random.default_rng(1).normal(size=(48, 40, 40)), 3))
CLEAN = 0.5 + 0.25 * FOLDS[:24]


def gain_over_slices(volume, clean, **options):
    with pytest.warns(UserWarning, match="slice by slice"):
        sliced = denoise(volume, DEFAULT_MODEL, spatial_dims=3, **options)
    return psnr(denoise(volume, spatial_dims=3, **options), clean) - psnr(sliced, clean)


@pytest.mark.filterwarnings("error")
def test_a_volume_gets_the_3d_model_whatever_its_spacing():
    volume = noisy(CLEAN[:6, :20, :20])
    expected = denoise(volume, VOLUME_MODEL, sigma=0.08)
    assert_array_equal(denoise(volume, sigma=0.08, spatial_dims=3), expected)
    assert_array_equal(denoise(volume, sigma=0.08, spacing=(3, 1, 1)), expected)


@pytest.mark.parametrize("sigma", [0.02, 0.08, 0.25])
def test_it_beats_slices_at_every_level(sigma):
    assert gain_over_slices(noisy(CLEAN, sigma), CLEAN, sigma=sigma) > 1


@pytest.mark.parametrize("axis", range(3))
def test_it_beats_slices_that_are_thick_along_any_axis(axis):
    clean = np.moveaxis(0.5 + 0.25 * FOLDS.reshape(24, 2, 40, 40).mean(1), 0, axis)
    assert gain_over_slices(noisy(clean), clean, sigma=0.08, spacing=np.roll((2, 1, 1), axis)) > 1


def test_it_beats_slices_when_there_are_few():
    assert gain_over_slices(noisy(CLEAN[:3]), CLEAN[:3], sigma=0.08) > 0.3


def test_it_beats_slices_under_other_noise():
    rng, levels = np.random.default_rng(0), np.linspace(0.02, 0.2, 24)[:, None, None]
    assert gain_over_slices(noisy(CLEAN, levels), CLEAN, sigma=levels) > 1
    rician = np.hypot(noisy(CLEAN, 0.1), rng.normal(0, 0.1, CLEAN.shape))
    assert gain_over_slices(rician, CLEAN, noise="rician", sigma=0.1) > 1
    assert gain_over_slices(rng.poisson(10 * CLEAN) / 10, CLEAN) > 1
    shared = gaussian_filter(rng.normal(size=CLEAN.shape), (0.8, 0, 0))
    assert gain_over_slices(CLEAN + 0.08 * shared / shared.std(), CLEAN) > 0


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((6, 20, 20, 3), {"spatial_dims": 3, "channel_axis": 3}, "three colours"),
        ((2, 20, 20), {"spatial_dims": 3}, "fewer than 3 slices"),
        ((6, 20, 20), {"spacing": (10, 1, 1)}, "10 pixels apart"),
        ((40, 50, 50), {"spatial_dims": 3, "memory_limit": "10MB"}, "memory limit"),
    ],
)
def test_where_slices_serve_better_they_are_taken_and_the_cause_is_given(shape, options, cause):
    volume = noisy(ball(shape))
    with pytest.warns(UserWarning, match=f"{cause}.*slice by slice"):
        result = denoise(volume, sigma=0.08, **options)
    with pytest.warns(UserWarning, match="2D only"):
        assert_array_equal(result, denoise(volume, DEFAULT_MODEL, sigma=0.08, **options))


def test_an_image_is_refused():
    with pytest.raises(ValueError, match="for volumes only"):
        denoise(GREY, VOLUME_MODEL)


@pytest.mark.parametrize("mapped", [False, True])
def test_tiles_and_dask_give_the_result_of_the_whole(mapped, monkeypatch):
    volume, runs, run = noisy(np.tile(CLEAN[:5, :17], 5)), [], Pipeline.run
    sigma = np.linspace(0.05, 0.1, 200) * np.ones_like(volume) if mapped else None
    options = {"spatial_dims": 3, "sigma": sigma}
    whole = denoise(volume, **options)
    monkeypatch.setattr(
        Pipeline, "run", lambda pipeline, tiles: runs.append(tiles) or run(pipeline, tiles)
    )
    monkeypatch.setattr(lazy, "_LARGEST_BLOCK", 0)
    assert_allclose(denoise(volume, memory_limit="4MB", **options), whole, atol=1e-5)
    chunked = denoise(da.from_array(volume, (5, 17, 101)), **options)
    assert_allclose(chunked.compute(scheduler="synchronous"), whole, atol=1e-5)
    assert len(runs) >= 4


def test_a_time_lapse_is_denoised_along_time_on_request(tmp_path):
    clean = np.stack([GREY[:40, n // 3 :][:, :40] for n in range(12)])
    frames = xarray.DataArray(noisy(clean), dims=("time", "y", "x"))
    apart, along = denoise(frames, sigma=0.08), denoise(frames, sigma=0.08, spatial_dims=3)
    assert psnr(along, clean) > psnr(apart, clean) + 1

    source, target = tmp_path / "a.tif", tmp_path / "b.tif"
    tifffile.imwrite(source, frames.values, imagej=True, metadata={"axes": "TYX"})
    assert main(["denoise", source, target, "--sigma", "0.08", "--axes", "ZYX"]) == 0
    with tifffile.TiffFile(target) as tiff:
        assert_allclose(tiff.asarray(), along, atol=1e-6)
        assert tiff.series[0].axes == "TYX"


def test_the_command_gives_each_file_its_default_and_reports_both(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    volume, image = as_uint8(noisy(CLEAN[:6])), as_uint8(noisy(GREY[:32, :32]))
    nibabel.Nifti1Image(volume.T, np.eye(4)).to_filename("in/a.nii")
    Image.fromarray(image).save("in/b.png")
    assert main(["denoise", "in", "out", "--sigma", "20", "--report", "both.json"]) == 0
    assert "slice by slice" not in capsys.readouterr().err
    assert_array_equal(nibabel.load("out/a.nii").dataobj, denoise(volume, VOLUME_MODEL, sigma=20).T)
    assert_array_equal(Image.open("out/b.png"), denoise(image, sigma=20))
    report = json.loads((tmp_path / "both.json").read_text())
    assert [report[key]["name"] for key in ("model", "volume_model")] == [
        DEFAULT_MODEL,
        VOLUME_MODEL,
    ]

    assert main(["denoise", "in/a.nii", "a.nii", "--sigma", "20", "--report", "one.json"]) == 0
    assert json.loads((tmp_path / "one.json").read_text())["model"]["name"] == VOLUME_MODEL
    assert main(["denoise", "in/a.nii", "b.nii", "--spacing", "9", "1", "1"]) == 0
    assert capsys.readouterr().err.count("9 pixels apart") == 1
    assert main(["evaluate", "--clean", "in"]) == 0
    assert {DEFAULT_MODEL, VOLUME_MODEL} <= set(capsys.readouterr().out.split())


def test_tune_starts_from_it_and_improves_on_a_kind_of_volume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clean").mkdir()
    clean = 0.5 + 0.06 * (-1.0) ** np.indices((16, 16, 16)).sum(0)
    tifffile.imwrite("clean/a.tif", as_uint8(clean), metadata={"axes": "ZYX"})
    command = "tune --volumes --clean clean --noise gaussian:25 --out a.safetensors --iterations 20"
    assert main([*command.split(), "--batch-size", "1", "--patch-size", "24"]) == 0
    assert torchpde.load("a.safetensors").stencils == torchpde.pretrained(VOLUME_MODEL).stencils
    before, after = (
        denoise(noisy(clean, 0.1), m, sigma=0.1) for m in (VOLUME_MODEL, "a.safetensors")
    )
    assert psnr(after, clean) > psnr(before, clean) + 0.5
