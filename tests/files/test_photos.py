"""PNG, JPEG, WebP and BMP, read back by Pillow and ITK."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import SimpleITK as sitk
import skimage
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from tests.files.file_support import colour, denoised, expected, noisy, only_line, run
from torchpde._cli import main

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(path, mode=None):
    with Image.open(path) as image:
        return np.array(ImageOps.exif_transpose(image).convert(mode or image.mode))


def info(path):
    with Image.open(path) as image:
        image.load()
        return image.info | {"mode": image.mode, "tags": dict(image.getexif())}


def png_bytes(width, height, depth, colour_type, rows, *chunks):
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    content = zlib.compress(b"".join(b"\0" + row for row in rows))
    parts = [(b"IHDR", header), *chunks, (b"IDAT", content), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in parts
    )


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        *(("a.png", n) for n in (1, 2, 3, 4)),
        ("a.webp", 3),
        ("a.webp", 4),
        ("a.BMP", 1),
        ("a.bmp", 3),
    ],
)
def test_lossless_formats_hold_the_result_of_the_library(tmp_path, name, channels):
    data = colour(channels)
    Image.fromarray(data.squeeze()).save(tmp_path / name, lossless=True)
    want = expected(data, channel_axis=-1, alpha=channels in (2, 4))
    assert not np.array_equal(want, data)
    assert_array_equal(pixels(denoised(tmp_path / name)), want.squeeze())


def test_alpha_survives_in_bmp(tmp_path):
    Image.fromarray(colour(4)).save(tmp_path / "a.png")
    result = pixels(denoised(denoised(tmp_path / "a.png", name="b.bmp")))
    assert_array_equal(result[..., 3], colour(4)[..., 3])


def test_sixteen_bit_colour_keeps_its_low_bits(tmp_path):
    data = colour(dtype=np.uint16, white=65535)
    sitk.WriteImage(sitk.GetImageFromArray(data, isVector=True), tmp_path / "a.png")
    result = sitk.GetArrayFromImage(sitk.ReadImage(denoised(tmp_path / "a.png")))
    assert_array_equal(result, expected(data), strict=True)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_few_bits_stay_few(tmp_path, depth):
    rows = np.random.default_rng(0).integers(0, 256, (9, -(-13 * depth // 8)), np.uint8)
    (tmp_path / "a.png").write_bytes(png_bytes(13, 9, depth, 0, map(bytes, rows)))
    result, step = denoised(tmp_path / "a.png", "--sigma", "60"), 255 / (2**depth - 1)
    assert result.read_bytes()[24] == depth
    want = expected(pixels(tmp_path / "a.png", "L"), sigma=60)
    assert_array_equal(pixels(result, "L"), np.rint(want / step) * step)


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])
def test_a_palette_is_denoised_as_colours(tmp_path, capsys, name):
    Image.fromarray(colour()).quantize(64).save(tmp_path / name)
    want = expected(pixels(tmp_path / name, "RGB"))
    assert_array_equal(pixels(denoised(tmp_path / name)), want)
    assert "palette" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])
@pytest.mark.parametrize(("classes", "speckled"), [(7, 0.5), (150, 0), (150, 0.4)])
def test_a_palette_of_classes_is_not_denoised(tmp_path, capsys, name, classes, speckled):
    rng = np.random.default_rng(0)
    regions = np.kron(rng.integers(0, classes, (8, 8)), np.ones((8, 8)))
    labels = np.where(rng.random((64, 64)) < speckled, rng.integers(0, classes, (64, 64)), regions)
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(rng.bytes(768))
    image.save(tmp_path / name)
    assert not denoised(tmp_path / name).exists()
    assert "holds labels" in capsys.readouterr().err


def coding(path):
    with Image.open(path) as image:
        tables = [image.quantization[table] for *_, table in image.layer]
        return np.array(tables), [layer[1:3] for layer in image.layer]


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("L", {"quality": 100}),
        ("RGB", {"quality": 60}),
        ("RGB", {"quality": 98, "subsampling": "4:2:2"}),
        ("RGB", {"qtables": [[1, 9] * 32, [2] * 64, [3] * 64], "subsampling": "4:4:4"}),
        ("RGB", {"quality": 97, "keep_rgb": True}),
        ("CMYK", {"quality": 99}),
    ],
)
def test_a_jpeg_is_never_coded_more_coarsely(tmp_path, mode, options):
    source, mask, filled = (tmp_path / name for name in ("a.jpg", "mask.png", "filled.jpg"))
    Image.fromarray(colour()).convert(mode).save(source, **options)
    (tables, sampling), (new_tables, new_sampling) = coding(source), coding(denoised(source))
    assert (new_tables <= tables).all() and new_tables.max() <= 12
    assert set(new_sampling) == {(1, 1)}
    Image.fromarray(np.pad(np.ones((4, 4), bool), ((2, 18), (2, 26)))).save(mask)
    assert main(["inpaint", source, mask, filled, "--model", "heat"]) == 0
    assert_array_equal(coding(filled)[0], tables)
    assert coding(filled)[1] == sampling
    drift = np.abs(pixels(filled).astype(int) - pixels(source))[16:].mean()
    assert drift < (0.5 if sampling[0] == (1, 1) else 1)  # decoders smooth subsampled colours


@pytest.mark.parametrize("size", [(96, 128), (91, 75)])
def test_inpaint_keeps_a_jpegs_blocks_away_from_the_mask(tmp_path, size):
    source, mask, filled = (tmp_path / name for name in ("a.jpg", "mask.npy", "filled.jpg"))
    photo = 40 + 0.7 * skimage.data.astronaut()[100:, 180:][: size[0], : size[1]]
    photo[4:12, 4:12] = 0, 255, 0
    Image.fromarray(photo.astype("u1")).save(source, quality=90, subsampling=2)
    np.save(mask, np.pad(np.ones((16, 16), bool), [(0, side - 16) for side in size]))
    assert main(["inpaint", source, mask, filled, "--model", "heat"]) == 0
    before, after = pixels(source).astype(int), pixels(filled)
    assert np.array_equal(after[20:76, :60], before[20:76, :60])
    assert (after[4:12, 4:12, 0] > 40).all()


def test_a_lossless_input_gets_the_finest_jpeg(tmp_path):
    Image.fromarray(colour()).save(tmp_path / "a.png")
    assert coding(denoised(tmp_path / "a.png", name="b.jpg"))[0].max() == 1


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_the_same_pixels_are_transparent(tmp_path, mode):
    image = Image.fromarray(noisy()).convert(mode)
    image.save(tmp_path / "a.png", transparency=image.getpixel((5, 5)))
    result = denoised(tmp_path / "a.png")
    opacity = pixels(tmp_path / "a.png", "RGBA")[..., 3]
    assert 0 < opacity.mean() < 255
    assert_array_equal(pixels(result, "RGBA")[..., 3], opacity)
    assert info(result)["mode"] == mode.replace("P", "RGBA")


def test_png_keeps_gamma_text_and_resolution(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 55000))
    chunks.add_itxt("Author", "Zoë", zip=True)
    Image.fromarray(colour()).save(tmp_path / "a.png", pnginfo=chunks, dpi=(300, 150))
    assert info(denoised(tmp_path / "a.png")) == info(tmp_path / "a.png")
    assert info(tmp_path / "a.png").keys() >= {"gamma", "Author", "dpi"}


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.webp", "a.tif"])
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.webp", "b.tif"])
def test_the_colour_profile_and_resolution_cross_formats(tmp_path, source, target):
    Image.fromarray(colour()).save(tmp_path / source, icc_profile=PROFILE, dpi=(300, 300))
    found = info(denoised(tmp_path / source, name=target))
    assert found["icc_profile"] == PROFILE
    if "webp" not in source + target:
        assert_allclose(np.array(found["dpi"], float), 300, atol=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.bmp"])
def test_a_photograph_shows_the_same_way_up(tmp_path, orientation, target):
    exif = Image.Exif()
    exif.update({0x0112: orientation, 0x010F: "Maker"})
    Image.fromarray(noisy()).save(tmp_path / "a.jpg", exif=exif)
    result = denoised(tmp_path / "a.jpg", "--sigma", "0", name=target)
    assert_allclose(pixels(result), pixels(tmp_path / "a.jpg"), atol=8 if "jpg" in target else 0)
    assert target == "b.bmp" or info(result)["tags"][0x010F] == "Maker"


def test_cmyk_stays_in_jpeg_and_becomes_rgb_elsewhere(tmp_path):
    Image.new("CMYK", (16, 16), (200, 50, 0, 60)).save(tmp_path / "a.jpg", quality=100)
    assert_allclose(pixels(denoised(tmp_path / "a.jpg"))[8, 8], (200, 50, 0, 60), atol=2)
    result = pixels(denoised(tmp_path / "a.jpg", name="b.png"))
    assert_allclose(result, pixels(tmp_path / "a.jpg", "RGB"), atol=1)


def test_a_poorer_format_says_what_it_drops(tmp_path, capsys):
    data = colour(4, dtype=np.uint16, white=65535)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    result = pixels(denoised(tmp_path / "a.png", "--sigma", "0", name="b.jpg"))
    assert np.abs(result - data[..., :3] / 257).mean() < 5
    said = capsys.readouterr().err
    assert "drops: alpha" in said
    assert "0..65535 are written as uint8 0..255" in said


def test_values_below_zero_do_not_wrap_around_in_png(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[-1000, 0], [1000, 3000]], np.int16))
    result = pixels(denoised(tmp_path / "a.tif", "--sigma", "0", name="b.png"))
    assert_array_equal(result, [[0, 16384], [32768, 65535]])
    assert "-1000..3000" in capsys.readouterr().err


def test_the_content_decides_how_a_file_is_read(tmp_path):
    Image.fromarray(colour()).save(tmp_path / "a.png", "JPEG")
    assert_array_equal(pixels(denoised(tmp_path / "a.png")), expected(pixels(tmp_path / "a.png")))


@pytest.mark.parametrize("name", ["a.png", "a.webp"])
def test_an_animation_is_not_cut_to_one_frame(tmp_path, capsys, name):
    first, second = map(Image.fromarray, noisy(2, 24, 32))
    first.save(tmp_path / name, save_all=True, append_images=[second])
    assert run(tmp_path / name, tmp_path / "b.png") == 1
    assert "animation" in only_line(capsys)


def test_a_huge_header_is_refused_by_default(tmp_path, capsys):
    (tmp_path / "a.png").write_bytes(png_bytes(10**5, 10**5, 8, 2, [b"\0"]))
    assert run(tmp_path / "a.png", tmp_path / "b.png") == 1
    assert "30,000,000,000 bytes" in only_line(capsys)
