"""A mask means what its maker meant, and a fill depends only on what lies around it."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import skimage
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from torchpde import inpaint
from torchpde._cli import main

RAMP = np.indices((24, 32)).sum(0).astype(np.uint8) + 40
MARKS = np.zeros(RAMP.shape, bool)
MARKS[3:7, 4:15] = True
SCRATCHED = np.where(MARKS, 255, RAMP).astype(np.uint8)
GREY = skimage.data.camera()[100:164, 200:280]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(SCRATCHED).save("in.png")


def run(mask, source="in.png", target="out.png", *options):
    return main(["inpaint", source, mask, target, "--model", "heat", *options])


def layer(marked, unmarked):
    return Image.fromarray(np.where(MARKS[..., None], marked, unmarked).astype(np.uint8))


def two_colours():
    image = layer((0, 0, 0, 255), (255, 255, 255, 0))
    image.putpixel((5, 5), (255, 0, 0, 90))
    return image


NODATA = [(42113, "s", 0, "255")]
MASKS = {
    "booleans.tif": lambda name: tifffile.imwrite(name, MARKS),
    "inverted.tif": lambda name: tifffile.imwrite(name, MARKS * 255.0, photometric="miniswhite"),
    "nodata.tif": lambda name: tifffile.imwrite(name, np.where(MARKS, 1, 255), extratags=NODATA),
    "only-nodata.tif": lambda name: tifffile.imwrite(name, MARKS * 255, extratags=NODATA),
    "nan.npy": lambda name: np.save(name, np.where(MARKS, 1, np.nan)),
    "ones.png": Image.fromarray(MARKS.astype(np.uint8)).save,
    "ones.webp": lambda name: Image.fromarray(MARKS.astype(np.uint8)).save(name, lossless=True),
    "rippled.jpg": Image.fromarray(MARKS).convert("L").save,
    "rippled.webp": Image.fromarray(MARKS).convert("RGB").save,
    "black.png": layer((0, 255), (0, 0)).save,
    "white.webp": layer((255, 255, 255, 255), (255, 255, 255, 0)).save,
    "two.tif": two_colours().save,
    "opaque.png": layer((0, 0, 9, 255), (0, 0, 0, 255)).save,
    "palette.png": layer((128, 0, 0), (0, 0, 0)).quantize().save,
    "keyed.png": lambda name: layer((0, 0, 0), (9, 9, 9)).save(name, transparency=(9, 9, 9)),
}


@pytest.mark.parametrize("name", MASKS)
def test_masks_as_people_save_them(name):
    MASKS[name](name)
    assert run(name) == 0
    assert_array_equal(Image.open("out.png"), inpaint(SCRATCHED, MARKS, "heat"))


def test_a_layer_of_pillow_is_a_mask():
    assert_allclose(inpaint(SCRATCHED, two_colours(), "heat"), RAMP, atol=1)


@pytest.mark.parametrize(
    ("mask", "said"),
    [
        (layer((0, 0), (0, 255)), "could mean"),
        (layer((255, 0), (255, 255)), "could mean"),
        (layer((255, 0), (0, 0)), "could mean"),
        (Image.fromarray(~MARKS), "black strokes on white"),
        (Image.fromarray(MARKS).convert("CMYK"), "CMYK"),
    ],
)
def test_a_mask_that_could_mean_either_is_refused(capsys, mask, said):
    mask.save("mask.tif")
    assert run("mask.tif") == 1
    assert said in capsys.readouterr().err


def test_most_pixels_may_be_missing():
    Image.fromarray(np.random.default_rng(0).random(RAMP.shape) < 0.85).save("scattered.png")
    np.save("all-but-a-patch.npy", ~MARKS)
    assert run("scattered.png") == run("all-but-a-patch.npy", target="other.png") == 0


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("painted", ["upright", "tagged alike", "tagged otherwise"])
def test_a_mask_is_turned_as_the_image_is(orientation, painted):
    def save(pixels, name, orientation):
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(pixels).save(name, exif=exif)

    save(SCRATCHED, "in.png", orientation)
    save(MARKS, "mask.png", orientation)
    shown = np.array(ImageOps.exif_transpose(Image.open("mask.png")))
    if painted == "upright":
        save(shown, "mask.png", 1)
    elif painted == "tagged otherwise":
        save(np.rot90(shown), "mask.png", 6)
    assert run("mask.png") == 0
    assert_allclose(Image.open("out.png"), RAMP, atol=1)


@pytest.mark.parametrize(("orientation", "status"), [(6, 0), (3, 1)])
def test_an_array_of_the_stored_pixels_counts_if_only_that_fits(orientation, status):
    tifffile.imwrite("in.tif", SCRATCHED, extratags=[(274, "H", 1, orientation)])
    np.save("mask.npy", MARKS)
    assert run("mask.npy", "in.tif", "out.tif") == status
    assert status or tifffile.imread("out.tif").max() < 100


@pytest.fixture
def scan():
    metal = np.zeros((10, 10, 10), np.uint8)
    metal[1:3, 2:5, 6:9] = 3
    affine = nibabel.affines.from_matvec(np.diag([-1, 1, 2]), (30, -20, 5))
    nibabel.save(nibabel.Nifti1Image(np.where(metal, 3000, 7).astype("i2"), affine), "in.nii")
    return nibabel.Nifti1Image(metal, affine)


@pytest.mark.parametrize("kind", ["scaled", "mirrored", "permuted", "nrrd", "no place", "pages"])
def test_a_mask_lies_where_its_geometry_says(scan, kind):
    name, metal = "mask.nii", np.asarray(scan.dataobj)
    nibabel.save(
        {
            "scaled": nibabel.Nifti1Image(metal * 0.37, scan.affine, dtype=np.int16),
            "mirrored": nibabel.as_closest_canonical(scan),
            "no place": nibabel.Nifti1Image(metal, np.eye(4)),
        }.get(kind, scan.as_reoriented([[2, 1], [0, -1], [1, 1]])),
        name,
    )
    assert (inpaint(*map(nibabel.load, ("in.nii", name)), "heat").get_fdata() == 7).all()
    if kind == "nrrd":
        image, mask = map(sitk.ReadImage, ("in.nii", name))
        assert (sitk.GetArrayFromImage(inpaint(image, mask, "heat")) == 7).all()
        sitk.WriteImage(mask, name := "mask.nrrd")
    elif kind == "pages":
        tifffile.imwrite(name := "mask.tif", metal.T, metadata=None)
    assert run(name, "in.nii", "out.nii") == 0
    assert (nibabel.load("out.nii").get_fdata() == 7).all()


def test_a_mask_that_lies_elsewhere_is_refused(scan, capsys):
    shifted = scan.affine @ nibabel.affines.from_matvec(np.eye(3), (0, 2, 0))
    nibabel.save(nibabel.Nifti1Image(scan.dataobj, shifted), "mask.nii")
    assert run("mask.nii", "in.nii", "out.nii") == 1
    assert "elsewhere" in capsys.readouterr().err
    assert not Path("out.nii").exists()


@pytest.mark.parametrize(("axes", "options"), [("ZYX", []), ("ZYX", ["--slices"]), ("TZCYX", [])])
def test_one_mask_serves_every_plane(axes, options):
    stack = np.broadcast_to(SCRATCHED, (2,) * (len(axes) - 2) + RAMP.shape)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": axes})
    Image.fromarray(MARKS).save("mask.png")
    assert run("mask.png", "in.tif", "out.tif", *options) == 0
    assert np.abs(tifffile.imread("out.tif") - RAMP.astype(int)).max() <= 1


@pytest.mark.parametrize(
    ("dtype", "far_out", "side"), [("u2", 60000, 1), ("u2", 9000, 6), ("f4", -1e6, 2)]
)
@pytest.mark.parametrize("share", [0.5, 1])
def test_a_far_off_bright_pixel_does_not_change_a_fill(dtype, far_out, side, share):
    image, mask = GREY.astype(dtype), np.random.default_rng(0).random(GREY.shape) < share
    mask[:, :30] = mask[:20] = False
    spoilt = image.copy()
    spoilt[2 : 2 + side, 2 : 2 + side] = far_out
    image[2 : 2 + side, 2 : 2 + side] = np.clip(far_out, GREY[~mask].min(), GREY[~mask].max())
    assert_array_equal(inpaint(spoilt, mask, "heat")[mask], inpaint(image, mask, "heat")[mask])
    if side == 1:
        assert_array_equal(inpaint(spoilt, mask)[mask], inpaint(image, mask)[mask])


def test_a_hole_in_a_small_bright_spot_is_filled_brightly():
    image, mask = GREY.astype("u2"), np.random.default_rng(0).random(GREY.shape) < 0.3
    image[30:33, 30:33], mask[29:34, 29:34] = 50000 + GREY[:3, :3].astype(int), False
    mask[31, 31] = True
    assert_allclose(inpaint(image, mask)[31, 31], 50000, rtol=0.02)


@pytest.mark.parametrize("opaque", [0, 10])
def test_hidden_colours_do_not_change_a_fill(opaque):
    cutout = np.dstack([RAMP, RAMP, RAMP, np.zeros_like(RAMP)])
    cutout[:, :opaque, 3] = 255
    other = cutout.copy()
    other[:, opaque:, :3] = 250
    first, second = (inpaint(Image.fromarray(each), MARKS) for each in (cutout, other))
    assert_array_equal(first[MARKS], second[MARKS])
    assert_array_equal(second[~MARKS], other[~MARKS])


@pytest.mark.parametrize("is_alpha", [True, False])
def test_values_under_the_mask_do_not_decide_what_is_alpha(is_alpha):
    rng = np.random.default_rng(0)
    image, mask = rng.integers(0, 200, (40, 48, 4), np.uint8), np.zeros((40, 48), bool)
    image[..., 3], mask[10:30, 10:30] = 255 if is_alpha else 200, True
    image[:, :8, 3] = 0
    other = image.copy()
    other[mask] = rng.integers(0, 256, (400, 4)) if is_alpha else 255
    assert np.array_equal(*(inpaint(each, mask, "heat") for each in (image, other)))


def test_a_zarr_store_is_replaced_on_request():
    np.save("mask.npy", MARKS)
    assert [run("mask.npy", "in.png", "out.zarr", *o) for o in ([], [], ["--overwrite"])] == [
        0,
        1,
        0,
    ]
