"""Values that PNG, JPEG, WebP or BMP cannot hold as they are."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from tests.files.file_support import colour, denoised, noisy, only_line, run
from torchpde import _files as files
from torchpde._cli import main

HOLE = np.pad(np.ones((4, 4), bool), ((2, 18), (2, 26)))


def converted(tmp_path, data, name, *options, **tags):
    tifffile.imwrite(tmp_path / "a.tif", data, **tags)
    return denoised(tmp_path / "a.tif", "--sigma", "0", *options, name=name)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-0.1, 0.9), (0, 1.2), (-0.2, 1.02), (5, 900)])
def test_no_float_is_clipped(tmp_path, low, high):
    data = np.linspace(low, high, 24 * 32, dtype="f4").reshape(24, 32)
    result = np.array(Image.open(converted(tmp_path, data, "b.png")), float)
    ends = (low, high) if high > 2 else (min(low, 0), max(high, 1))
    assert_allclose(ends[0] + result / 65535 * np.diff(ends), data, atol=1e-5 * np.diff(ends)[0])


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_a_cameras_bits_stay_visible(tmp_path, bits):
    data = noisy(dtype="u2", white=2**bits - 1)
    assert_allclose(Image.open(converted(tmp_path, data, "b.bmp")), noisy(), atol=1)


def test_a_residual_is_shown_around_middle_grey(tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in/a.tif", noisy(dtype="u2", white=4095))
    denoised(tmp_path / "in", "--format", "bmp", "--residual", tmp_path / "removed")
    assert_allclose(np.mean(Image.open(tmp_path / "removed/a.bmp")), 128, atol=1)


def test_alpha_keeps_its_own_scale(tmp_path):
    data = np.dstack([colour(dtype="u2", white=1023), np.full((24, 32), 65535, "u2")])
    result = np.array(Image.open(converted(tmp_path, data, "b.webp", extrasamples=[2])))
    assert_allclose(result, colour(), atol=1)  # WebP leaves out an alpha that is opaque


@pytest.mark.parametrize(("dtype", "hot", "name"), [("u2", 65535, "b.jpg"), ("f4", 1e8, "b.png")])
def test_a_hot_pixel_does_not_crush_the_picture(tmp_path, dtype, hot, name):
    data = noisy(48, 64, dtype=dtype, white=1023)
    data[5, 5] = hot
    with pytest.raises(ValueError, match="fewer than 16 levels"):
        files.write(tmp_path / name, files.Picture(data, "YX"))


@pytest.mark.parametrize(("dtype", "fill"), [("f4", -9999), ("f4", 1e30), ("u2", 65535)])
def test_an_undeclared_fill_value_does_not_crush_the_picture(tmp_path, dtype, fill):
    data = np.where(HOLE, fill, noisy(dtype=dtype, white=255)).astype(dtype)
    with pytest.raises(ValueError, match="fewer than 16 levels"):
        files.write(tmp_path / "b.jpg", files.Picture(data, "YX"))


@pytest.mark.parametrize(
    ("dtype", "offset", "format"), [("f4", 0, "png"), ("i2", -500, "png"), ("u2", 0, "bmp")]
)
def test_a_folder_has_one_scale_also_over_several_runs(tmp_path, dtype, offset, format):
    (tmp_path / "in").mkdir()
    frames = [(noisy(dtype=float) * factor + offset).astype(dtype) for factor in (2, 7)]
    for number, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"in/{number}.tif", frame)
    options = ("--sigma", "0", "--format", format, "--skip-existing")
    (denoised(tmp_path / "in", *options) / f"0.{format}").unlink()
    results = [
        np.array(Image.open(path)) for path in sorted(denoised(tmp_path / "in", *options).iterdir())
    ]
    line = np.polyfit(np.ravel(frames), np.ravel(results), 1)
    assert_allclose(np.polyval(line, frames), results, atol=0.6)
    assert np.max(results) > np.iinfo(results[0].dtype).max / 2


@pytest.mark.parametrize(
    ("dtype", "white", "hot"),
    [("f4", 1, 1), ("i2", 20, 20), ("u2", 1023, 65535), ("u2", 500, 500)],
)
def test_no_file_of_a_folder_comes_out_black(tmp_path, dtype, white, hot):
    (tmp_path / "in").mkdir()
    odd = noisy(48, 64, dtype=dtype, white=white)
    odd[5, 5] = hot
    tifffile.imwrite(tmp_path / "in/a.tif", odd)
    tifffile.imwrite(tmp_path / "in/b.tif", noisy(dtype="u2", white=1023 if hot > white else 65535))
    assert run(tmp_path / "in", tmp_path / "out", "--sigma", "0", "--format", "bmp") == 1
    (result,) = (tmp_path / "out").iterdir()
    assert result.name == "b.bmp" and np.std(Image.open(result)) > 0.9 * noisy().std()


@pytest.mark.parametrize(("dtype", "nodata"), [("f4", np.nan), ("i2", -9999), ("u2", 7), ("u1", 0)])
def test_missing_pixels_are_transparent_in_png_and_refused_elsewhere(
    tmp_path, capsys, dtype, nodata
):
    data = np.where(HOLE, nodata, noisy(dtype=int)).astype(dtype)
    result = converted(tmp_path, data, "b.png", "--nodata", str(nodata))
    with Image.open(result) as image:
        assert_array_equal(np.array(image) == image.info["transparency"], HOLE)
        assert dtype == "f4" or np.array_equal(np.array(image)[~HOLE], data[~HOLE])
    capsys.readouterr()
    for name in ("b.jpg", "b.webp", "b.bmp"):
        assert run(tmp_path / "a.tif", tmp_path / name, "--nodata", str(nodata)) == 1
        assert "no mark for its missing pixels" in only_line(capsys)


def test_pixels_that_inpaint_fills_are_no_longer_missing(tmp_path):
    source, mask, target = (tmp_path / name for name in ("a.tif", "mask.tif", "b.bmp"))
    tifffile.imwrite(source, np.where(HOLE, np.nan, noisy() / 255))
    tifffile.imwrite(mask, HOLE)
    assert main(["inpaint", source, mask, target, "--model", "heat"]) == 0
    assert np.array(Image.open(target))[HOLE].min() >= noisy().min()
