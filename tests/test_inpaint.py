"""inpaint, and its command."""

import dask.array as da
import nibabel
import numpy as np
import pytest
import skimage
import tifffile
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torchpde import Heat, inpaint
from torchpde._cli import main
from torchpde._inpaint import filling

GREY = skimage.data.camera()[100:164, 200:280]
COLOUR = skimage.data.astronaut()[80:120, 180:230]
RANDOM = np.random.default_rng(0).random(GREY.shape)
SOME = RANDOM[:40, :50] < 0.3


def error(result, clean):
    return np.sqrt(np.mean((result - clean.astype(float)) ** 2))


def test_it_beats_biharmonic_inpainting():
    clean, mask = GREY / 255, RANDOM < 0.7
    theirs = skimage.restoration.inpaint_biharmonic(clean * ~mask, mask)
    assert error(inpaint(clean * ~mask, mask), clean) < 0.95 * error(theirs, clean)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, ">u2", np.int64, np.float16, np.float64])
def test_known_pixels_keep_their_bits_and_the_others_do_not_count(dtype):
    image = COLOUR.astype(dtype)
    junk = np.where(SOME[..., None], np.nan if image.dtype.kind == "f" else 7, image).astype(dtype)
    result = inpaint(junk, SOME)
    assert result.dtype == junk.dtype and error(result, COLOUR) < 5
    assert_array_equal(result[~SOME], image[~SOME])
    assert_array_equal(result, inpaint(image, SOME))


def test_the_scale_does_not_matter():
    image = GREY[:40, :50] * 1e-9 + 5e-3
    assert error((inpaint(image, SOME) - 5e-3) * 1e9, GREY[:40, :50]) < 8


@pytest.mark.parametrize("shape", [(70, 91), (20, 21, 24)])
def test_heat_continues_a_plane_through_a_wide_hole(shape):
    plane = sum(np.indices(shape)) / sum(shape)
    mask = np.pad(np.ones([n - 10 for n in shape], bool), 5)
    assert_allclose(inpaint(plane, mask, "heat", spatial_dims=len(shape)), plane, atol=0.01)


def test_a_volume_is_filled_from_its_other_slices():
    volume, mask = np.stack([GREY[:16, :20]] * 5), np.zeros((5, 16, 20), bool)
    mask[2] = True
    ours, heat = (
        error(inpaint(volume, mask, m, spatial_dims=3)[2], volume[2]) for m in (None, "heat")
    )
    assert ours < heat < 0.5 * volume.std()


def test_tiles_change_nothing(monkeypatch):
    image, mask = np.tile(GREY[:20] / 255, 4), np.tile(RANDOM[:20] < 0.1, 4)
    mask[:, 100:200] = False
    whole = inpaint(image, mask, Heat(2))
    monkeypatch.setitem(filling._TILE_SIDE, 2, 16)
    assert_allclose(inpaint(image, mask, Heat(2)), whole, atol=1e-6)


def test_kinds_of_image():
    expected = inpaint(COLOUR, SOME, "heat")
    batch = torch.from_numpy(COLOUR).permute(2, 0, 1).expand(2, -1, -1, -1)
    for mask in (SOME, torch.from_numpy(SOME).expand(2, 1, -1, -1)):
        assert_array_equal(inpaint(batch, mask, "heat")[1].permute(1, 2, 0), expected)
    assert_array_equal(inpaint(Image.fromarray(COLOUR), Image.fromarray(SOME), "heat"), expected)
    lazy = inpaint(da.from_array(COLOUR, 20), da.from_array(SOME, 30), "heat")
    assert lazy.chunksize == (20, 20, 3)
    assert_array_equal(lazy.compute(), expected)
    rgba = np.dstack([COLOUR, np.where(SOME, 0, 200).astype(np.uint8)])
    assert_array_equal(inpaint(rgba, SOME, "heat"), np.dstack([expected, np.full(SOME.shape, 200)]))


def test_stains_are_filled_apart_in_a_file_and_in_memory(tmp_path):
    stains = np.moveaxis(COLOUR, -1, 0) * np.array([1, 20, 200], "u2")[:, None, None]
    apart = [inpaint(stain, SOME) for stain in stains]
    assert_array_equal(inpaint(xarray.DataArray(stains, dims=("c", "y", "x")), SOME), apart)
    paths = [tmp_path / f"{name}.tif" for name in ("in", "mask", "out")]
    tifffile.imwrite(paths[0], stains, imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite(paths[1], SOME)
    assert main(["inpaint", *paths]) == 0
    assert_array_equal(tifffile.imread(paths[2]), apart)


def test_a_pixel_without_data_is_filled_only_under_the_mask():
    values, mask = np.full((6, 8), 5, np.int16), np.zeros((6, 8), bool)
    values[1, 2] = values[4, 4] = -99
    mask[1, 2] = True
    image = xarray.DataArray(values, dims=("y", "x"), attrs={"_FillValue": -99})
    result = inpaint(image, xarray.DataArray(mask.T, dims=("x", "y")), "heat")
    assert result[4, 4] == -99 and (result == 5).sum() == 47


@pytest.mark.parametrize("shape", [(1, 2), (9, 1), (3, 3)])
def test_one_known_pixel_is_enough(shape):
    image = np.full(shape, np.nan)
    image[0, 0] = 0.3
    assert_array_equal(inpaint(image, np.isnan(image)), np.full(shape, 0.3))


@pytest.mark.parametrize(
    ("image", "mask", "options", "message"),
    [
        (COLOUR, SOME.T, {}, r"needs \(40, 50, 3\) or \(40, 50\)"),
        (GREY, RANDOM < 2, {}, "no known pixel"),
        (GREY * np.nan, RANDOM < 0.5, {}, "outside the mask"),
        (GREY, "mask.png", {}, "array of booleans"),
        (COLOUR, COLOUR > 9, {"spatial_dims": 3, "model": "you-kaveh"}, "2D only"),
    ],
)
def test_wrong_arguments_are_explained(image, mask, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        inpaint(image, mask, **options)


def test_the_command(tmp_path, capsys):
    source, mask, target = (tmp_path / f"{name}.png" for name in ("in", "mask", "out"))
    Image.fromarray(COLOUR * ~SOME[..., None]).save(source)
    Image.fromarray(SOME).convert("RGBA").save(mask)
    assert main(["inpaint", source, mask, target]) == 0
    assert_array_equal(Image.open(target), inpaint(COLOUR, SOME))
    Image.fromarray(SOME[1:]).save(short := tmp_path / "short.png")
    before = target.read_bytes()
    for arguments, message in [
        ([mask, target], "--overwrite"),
        ([mask, mask, "--overwrite"], "inputs are never replaced"),
        ([short, target, "--overwrite"], "the mask has the shape (39, 50)"),
    ]:
        assert main(["inpaint", source, *arguments]) == 1 and message in capsys.readouterr().err
    assert target.read_bytes() == before


def test_the_command_keeps_a_volumes_geometry(tmp_path):
    volume = sum(np.indices((8, 9, 10))).astype(np.float32)
    mask, affine = np.zeros(volume.shape, np.uint8), np.diag([1.0, 1.0, 2.0, 1.0])
    mask[2:4, 3:6, 4:7] = 1
    paths = [tmp_path / f"{name}.nii" for name in ("in", "mask", "out")]
    for path, data in zip(paths, (np.where(mask, np.nan, volume), mask), strict=False):
        nibabel.save(nibabel.Nifti1Image(data, affine), path)
    assert main(["inpaint", *paths, "--model", "heat"]) == 0
    result = nibabel.load(paths[2])
    assert_allclose(result.get_fdata(), volume, atol=0.05)
    assert_array_equal(result.affine, affine)
    in_memory = inpaint(*map(nibabel.load, paths[:2]), "heat")
    assert_array_equal(in_memory.get_fdata(), result.get_fdata())
