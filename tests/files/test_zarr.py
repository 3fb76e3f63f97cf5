"""Zarr's codecs and groups, and the metadata of OME-Zarr."""

import numcodecs
import numpy as np
import pytest
import SimpleITK as sitk
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.file_support import add_array, denoised, expected, noisy
from tests.files.test_hdf5 import rewritten
from tests.files.test_medical import VOLUME
from torchpde._files import read

SCALE = {"type": "scale", "scale": [2, 0.5, 0.25]}
SHIFT = {"type": "translation", "translation": [30, 20, 10]}


def create(path, data, **options):
    zarr.create_array(path, shape=data.shape, dtype=data.dtype, **options)[:] = data
    return path


@pytest.mark.parametrize("floats", [False, True])
@pytest.mark.parametrize(
    ("dtype", "codec"),
    [
        ("f4", numcodecs.Quantize(0, "f4")),
        ("f4", numcodecs.BitRound(2)),
        ("f4", numcodecs.FixedScaleOffset(0, 1, "f4", "u1")),
        ("f4", numcodecs.AsType("f2", "f4")),
        ("f4", numcodecs.Delta("f4")),
        ("i2", numcodecs.Delta("i2", "i1")),
        ("i2", numcodecs.Delta("i2")),
    ],
    ids=str,
)
def test_no_filter_spoils_the_result_and_the_compressor_stays(tmp_path, dtype, codec, floats):
    options = {"filters": [codec], "compressors": numcodecs.Zlib(3), "order": "F"}
    source = create(tmp_path / "a.zarr", np.ones((12, 16), dtype), zarr_format=2, **options)
    want = (VOLUME[0] / 3).astype(dtype)
    result = zarr.open_array(rewritten(source, lambda _: want, floats=floats))
    assert_array_equal(result[:], want)
    assert (result.compressors, result.order) == ((numcodecs.Zlib(3),), "F")
    assert bool(result.filters) == (codec == numcodecs.Delta("i2") and not floats)


@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
@pytest.mark.parametrize("floats", [False, True])
def test_the_codecs_of_version_3(tmp_path, floats):
    pytest.importorskip(
        "zarr.codecs.numcodecs", reason="this Zarr has no lossy filter for version 3"
    )
    filters = [{"name": "numcodecs.bitround", "configuration": {"keepbits": 2}}]
    options = {"compressors": zarr.codecs.GzipCodec(level=7), "chunks": (3, 4), "shards": (6, 8)}
    source = create(tmp_path / "a.zarr", np.ones((12, 16), "f4"), filters=filters, **options)
    want = VOLUME[0] / np.float32(3)
    result = zarr.open_array(rewritten(source, lambda _: want, floats=floats))
    assert_array_equal(result[:], want)
    assert (result.compressors, result.shards) == ((options["compressors"],), (6, 8))


@pytest.mark.parametrize("version", [2, 3])
def test_a_dataset_of_xarray_has_one_variable_among_its_coordinates(tmp_path, version):
    coordinates = {"lat": (("y", "x"), np.ones((12, 16))), "y": np.arange(12) * 2, "x": range(16)}
    cloud = (("y", "x"), noisy(12, 16) % 2, {"flag_values": [0, 1]})
    dataset = xarray.Dataset({"heat": (("y", "x"), VOLUME[0]), "cloud": cloud}, coordinates)
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=False)
    result = xarray.open_zarr(denoised(tmp_path / "a.zarr"), consolidated=False)
    assert_array_equal(result.heat, expected(VOLUME[0], spacing=(2, 1)))
    assert_array_equal(result.cloud, dataset.cloud)
    assert read(tmp_path / "a.zarr/heat").steps == {"Y": 2, "X": 1}


def space(names="zyx", unit="millimeter"):
    return [{"name": name, "type": "space", "unit": unit} for name in names]


def ome_image(path, transformations=(SCALE,), data=VOLUME, beside=(), **multiscale):
    group = zarr.open_group(path, mode="a")
    add_array(group, "0", data)
    multiscale["datasets"] = [{"path": "0", "coordinateTransformations": list(transformations)}]
    group.attrs["ome"] = {"multiscales": [multiscale], **dict(beside)}
    return path


def version_0_6(output):
    other = {"name": "atlas", "axes": space("abc", "meter")}
    return {
        "transformations": [
            {"type": "sequence", "transformations": [SCALE, SHIFT], "output": output}
        ],
        "coordinateSystems": [other, {"name": "own", "axes": space()}],
        "coordinateTransformations": [{"type": "scale", "scale": [9, 9, 9], "output": "atlas"}],
    }


@pytest.mark.parametrize("inner", ["", "0"])
@pytest.mark.parametrize(
    "metadata",
    [
        {"axes": space(), "transformations": [SCALE, SHIFT]},
        {"axes": space(("ap", "dv", "ml")), "transformations": [SCALE, SHIFT]},
        {"axes": [{"name": "z"}, *space("yx")], "transformations": [SCALE, SHIFT]},
        {
            "axes": space(unit="micrometer"),
            "transformations": [SCALE, SHIFT],
            "coordinateTransformations": [{"type": "scale", "scale": [1000] * 3}],
        },
        version_0_6("own"),
        version_0_6({"name": "own"}),
    ],
)
def test_an_ome_image_keeps_its_size_and_place(tmp_path, metadata, inner):
    source = ome_image(tmp_path / "a.zarr", **metadata) / inner
    picture = read(source)
    assert picture.axes == "ZYX"
    result = sitk.ReadImage(denoised(source, "--sigma", "0", name="b.nrrd"))
    assert_allclose([result.GetSpacing(), result.GetOrigin()], [(0.25, 0.5, 2), (10, 20, 30)])


def test_the_type_of_an_axis_counts_before_its_name(tmp_path):
    axes = [{"name": "z", "type": "time", "unit": "millisecond"}, *space(("v", "u"))]
    picture = read(ome_image(tmp_path / "a.zarr", axes=axes))
    assert (picture.axes, picture.timing) == ("TYX", (0, 0.002))


@pytest.mark.parametrize("inner", ["labels", "labels/cells", "labels/cells/0", "own", "own/0"])
def test_labels_are_labels_by_any_path(tmp_path, inner):
    store = ome_image(tmp_path / "a.zarr", axes=space())
    zarr.open_group(store / "labels", mode="a")
    ome_image(store / "labels/cells", data=VOLUME // 500, axes=space())
    ome_image(store / "own", data=VOLUME // 500, axes=space(), beside={"image-label": {}})
    assert read(store / inner).is_mask
    assert not read(store).is_mask


def test_no_pyramid_or_thumbnail_shows_the_old_pixels(tmp_path):
    group = zarr.open_group(source := tmp_path / "a.zarr", mode="w", zarr_format=2)
    for name, step in {"0": 1, "half": 2, "quarter": 4}.items():
        add_array(group, name, VOLUME[0, ::step, ::step])
    group.attrs["multiscales"] = [
        {"axes": ["y", "x"], "datasets": [{"path": "0"}, {"path": name}]}
        for name in ("half", "quarter")
    ]
    (source / "thumbnail.jpg").write_bytes(b"old")
    target = rewritten(source, lambda data: data * 0 + 7)
    assert [np.unique(array[:]).tolist() for _, array in zarr.open_group(target).arrays()] == [
        [7]
    ] * 3
    assert not (target / "thumbnail.jpg").exists()
