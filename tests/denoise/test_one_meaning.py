"""An image means the same in a file, as an xarray and as a bare array, whatever its axes."""

import numpy as np
import pytest
import skimage
import tifffile
import xarray
from numpy.testing import assert_allclose

from torchpde import denoise, estimate_noise
from torchpde._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "rgb"}
SCENES = [skimage.data.camera(), skimage.data.coins(), skimage.data.brick()]


def noisy(axes, channels):
    """Unrelated scenes along C, and one scene in several tints along S."""
    lengths = {"T": 2, "Z": 4, "C": channels, "S": 3, "Y": 24, "X": 32}
    outer = [axis for axis in axes if axis not in "YX"]
    clean = np.empty([lengths[axis] for axis in (*outer, *"YX")])
    for index in np.ndindex(clean.shape[:-2]):
        at = dict(zip(outer, index, strict=True))
        top = 100 + at.get("Z", 0) + 30 * at.get("T", 0)
        scene = SCENES[at.get("C", 0) % 3][top : top + 24, 100:132]
        clean[index] = scene * (1 - 0.1 * at.get("S", 0))
    clean = clean.transpose([[*outer, *"YX"].index(axis) for axis in axes])
    return np.random.default_rng(0).normal(clean, 20).astype(np.float32)


def as_bare_array(data, axes, model):
    """Three bare channels are RGB, so three stains are separate images here."""
    inner = "ZYX" if "Z" in axes else "YX"
    channel = (
        "S" if "S" in axes else "C" if "C" in axes and data.shape[axes.index("C")] != 3 else ""
    )
    order = np.argsort([(channel + inner).find(axis) for axis in axes], kind="stable")
    channel_axis = -1 - len(inner) if channel else None
    result = denoise(
        data.transpose(order), model, spatial_dims=len(inner), channel_axis=channel_axis
    )
    return result.transpose(np.argsort(order))


@pytest.mark.parametrize("model", [None, "learned-diffusion-fast", "perona-malik"])
@pytest.mark.parametrize(
    ("axes", "channels"),
    [
        ("YX", 1), ("YXS", 1), ("SYX", 1), ("TYX", 1), ("TYXS", 1), ("ZYX", 1), ("ZYXS", 1),
        ("CYX", 2), ("CYX", 3), ("CYX", 4), ("TCYX", 3), ("ZCYX", 3), ("CZYX", 2), ("TZCYX", 2),
    ],
)  # fmt: skip
def test_each_layout_gives_one_result(tmp_path, model, axes, channels):
    data, source, target = noisy(axes, channels), tmp_path / "in.tif", tmp_path / "out.tif"
    colours = {"photometric": "rgb" if "S" in axes else "minisblack"}
    colours |= {"planarconfig": "separate"} if axes == "SYX" else {}
    tifffile.imwrite(source, data, ome=True, metadata={"axes": axes}, **colours)
    assert main(["denoise", source, target, *(["--model", model] if model else [])]) == 0
    from_file = tifffile.imread(target)
    assert np.std(from_file - data) > 8

    labelled = xarray.DataArray(data, dims=[NAMES[axis] for axis in axes])
    assert_allclose(denoise(labelled, model), from_file, atol=0.01)
    assert_allclose(denoise(labelled.T, model).T, from_file, atol=0.01)
    assert_allclose(as_bare_array(data, axes, model), from_file, atol=0.01)


def test_an_estimate_of_stains_keeps_them_apart():
    stains = xarray.DataArray(noisy("CYX", 3), dims=("channel", "y", "x"))
    model = "learned-diffusion-fast"
    expected = denoise(stains, model)
    assert_allclose(denoise(stains, model, noise=estimate_noise(stains)), expected, atol=0.01)
    assert np.abs(denoise(stains, model, shared_edges=True) - expected).max() > 5


def test_evaluate_scores_stains_as_denoise_treats_them(tmp_path, capsys):
    data = noisy("CYX", 3)
    clean = np.stack([scene[100:124, 100:132] for scene in SCENES]).astype(np.float32)
    for name, image in (("noisy.tif", data), ("clean.tif", clean)):
        tifffile.imwrite(tmp_path / name, image, imagej=True, metadata={"axes": "CYX"})
    files = ["--clean", tmp_path / "clean.tif", "--noisy", tmp_path / "noisy.tif"]
    assert main(["evaluate", *files, "--format", "csv", "--data-range", "255"]) == 0
    header, _, row = (line.split(",") for line in capsys.readouterr().out.splitlines())
    error = np.mean((denoise(data, spatial_dims=2) - clean) ** 2)
    assert float(row[header.index("mse")]) == pytest.approx(error, rel=1e-3)
