"""HDF5, read back by h5py."""

import json
import signal
import sys
from itertools import count

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.file_support import denoised, expected, noisy, only_line, run
from tests.files.test_floats import written
from tests.files.test_medical import SPACING, VOLUME
from tests.files.test_missing import HOLE, assert_denoised_around_holes, with_holes
from torchpde import _files
from torchpde._files import results
from torchpde._files.hdf5 import reading
from torchpde._files.hdf5.disk import Disk


def save(path, data=VOLUME, attributes=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/raw", data=data, **options).attrs.update(attributes)
    return path


def load(path, name="scan/raw"):
    with h5py.File(path) as file:
        return file[name][...]


def everything_but_the_pixels(path):
    found = {}

    def add(name, member):
        found[name] = {k: repr(v) for k, v in member.attrs.items() if not k.endswith("_LIST")}
        if isinstance(member, h5py.Dataset):
            scales = [[scale.name for scale in dim.values()] for dim in member.dims]
            values = None if member.ndim == 3 else member[()].tolist()
            found[name, "storage"] = member.shape, member.chunks, member.compression, scales, values

    with h5py.File(path) as file:
        add("/", file)
        file.visititems(add)
    return found


def experiment(path, dtype="i2", **options):
    save(path, VOLUME.astype(dtype), {"element_size_um": SPACING, "by": "Müller"}, **options)
    with h5py.File(path, "r+") as file:
        file.attrs["origin"], file["z"] = [1, 2, 3], np.arange(6) * 3
        file["z"].make_scale()
        file["scan/raw"].dims[0].attach_scale(file["z"])
        file["the same"], file["a link"] = file["scan/raw"], h5py.SoftLink("/scan/raw")
    return path


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "f4"])
@pytest.mark.parametrize("options", [{}, {"chunks": (2, 6, 8), "compression": "gzip"}])
def test_a_file_changes_in_one_datasets_pixels_alone(tmp_path, dtype, options):
    source = experiment(tmp_path / "a.h5", dtype, **options)
    before, target = source.read_bytes(), denoised(source)
    assert source.read_bytes() == before
    assert everything_but_the_pixels(target) == everything_but_the_pixels(source)
    assert load(target).dtype == dtype
    assert_allclose(load(target), expected(VOLUME.astype(dtype), spacing=SPACING), atol=1e-3)


def test_floats_take_the_place_of_integers_under_every_name(tmp_path):
    source = experiment(tmp_path / "a.h5", chunks=(2, 6, 8), compression="lzf")
    for path, want in zip(written(source), (VOLUME + 0.25, VOLUME * 0 - 0.25), strict=True):
        assert everything_but_the_pixels(path) == everything_but_the_pixels(source)
        for name in ("scan/raw", "the same", "a link"):
            assert_array_equal(load(path, name), want.astype("f4"), strict=True)


@pytest.mark.parametrize("ending", ["h5", "zarr"])
@pytest.mark.parametrize("chunks", [None, (1, 32, 32)])
def test_a_dataset_above_the_size_limit_goes_through_in_pieces(
    tmp_path, monkeypatch, capsys, ending, chunks
):
    data, reads, read = noisy(40, 32, 32), [], reading.LazyDataset.__getitem__
    source = save(tmp_path / "a.h5", data, {"axes": "theta:y:x"}, chunks=chunks)
    assert run(source, tmp_path / "b.npy", "--size-limit", "10KB") == 1
    assert "size limit" in only_line(capsys)
    monkeypatch.setattr(
        reading.LazyDataset, "__getitem__", lambda *args: reads.append(read(*args)) or reads[-1]
    )
    target = denoised(source, "--size-limit", "10KB", name=f"b.{ending}")
    assert 0 < max(piece.nbytes for piece in reads) < data.nbytes / 2
    result = load(target) if ending == "h5" else zarr.load(target)
    assert_allclose(result, expected(data, spatial_dims=2), atol=1)


def test_one_of_several_datasets_is_named_after_the_file(tmp_path, capsys):
    source = save(tmp_path / "a.h5", attributes={"axes": "zyx"})
    with h5py.File(source, "r+") as file:
        file["dark"] = VOLUME[0]
    assert run(source, tmp_path / "b.h5") == 1
    assert f"such as {source / 'scan/raw'}" in only_line(capsys)
    assert run(source / "nothing", tmp_path / "b.h5") == 1
    assert "named nothing" in only_line(capsys)
    assert run(source / "scan/raw", source, "--overwrite") == 1
    assert "never replaced" in only_line(capsys)
    assert run(source / "scan/raw", f"{tmp_path}/out/") == 0
    assert_array_equal(load(tmp_path / "out/a.h5"), expected(VOLUME, spatial_dims=3))
    assert_array_equal(load(tmp_path / "out/a.h5", "dark"), VOLUME[0])


@pytest.mark.parametrize(
    "attributes",
    [
        {"DIMENSION_LABELS": ["y", "time", "x"]},
        {"DIMENSION_LABELS": np.array(["y", "time", "x"], "S4")},
        {"axes": np.bytes_("ytx")},
        {"axes": ["y", "angle", "x"]},
        {"axistags": json.dumps({"axes": [{"key": key} for key in "ytx"]})},
    ],
)
def test_the_names_of_the_axes(tmp_path, attributes):
    result = load(denoised(save(tmp_path / "a.h5", VOLUME.swapaxes(0, 1), attributes)))
    assert_array_equal(result.swapaxes(0, 1), expected(VOLUME, spatial_dims=2))


def test_the_scales_of_the_dimensions_name_the_axes(tmp_path):
    with h5py.File(save(tmp_path / "a.h5", VOLUME.swapaxes(0, 1)), "r+") as file:
        for dim, name in zip(file["scan/raw"].dims, ("lat", "time", "lon"), strict=True):
            file[name] = np.arange(3)
            dim.attach_scale(file[name])
    result = load(denoised(tmp_path / "a.h5"))
    assert_array_equal(result.swapaxes(0, 1), expected(VOLUME, spatial_dims=2))


@pytest.mark.parametrize("options", [{"fillvalue": -99}, {"attributes": {"_FillValue": [-99]}}])
def test_missing_pixels(tmp_path, options):
    source = save(tmp_path / "a.h5", data := with_holes(-99, "i2"), **options)
    assert_denoised_around_holes(load(denoised(source)), data)
    result, residual = map(load, written(source))
    assert (result[HOLE] == -99).all()
    assert_array_equal(np.isnan(residual), HOLE)


@pytest.mark.parametrize("how", ["link", "virtual", "external"])
def test_pixels_that_are_kept_in_another_file_are_not_overwritten(tmp_path, capsys, how):
    other = save(tmp_path / "other.h5", VOLUME[0])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if how == "link":
            file["raw"] = h5py.ExternalLink(str(other), "scan/raw")
        elif how == "virtual":
            layout = h5py.VirtualLayout((12, 16), "i2")
            layout[:] = h5py.VirtualSource(str(other), "scan/raw", (12, 16))
            file.create_virtual_dataset("raw", layout)
        else:
            file.create_dataset("raw", (12, 16), "i2", external=str(other))
    before = other.read_bytes()
    assert run(tmp_path / "a.h5/raw", tmp_path / "b.h5") == 1
    assert "kept elsewhere" in only_line(capsys)
    assert other.read_bytes() == before


def rewritten(source, change, *, floats=False):
    """Write a file's picture back with other pixels."""
    picture, target = _files.read(source), source.with_stem("out")
    typed = results.as_float32 if floats else results.in_own_type
    _files.write(target, typed(picture, change(picture.data)))
    return target


@pytest.mark.parametrize("floats", [False, True])
@pytest.mark.parametrize(
    ("dtype", "options"),
    [("i2", {"scaleoffset": 2}), ("f4", {"scaleoffset": 0, "compression": "lzf"})],
)
def test_a_lossy_filter_does_not_touch_the_result(tmp_path, dtype, options, floats):
    source = save(tmp_path / "a.h5", (VOLUME[0] % 3).astype(dtype), chunks=(4, 4), **options)
    want = (VOLUME[0] / 8).astype(dtype)
    target = rewritten(source, lambda _: want, floats=floats)
    assert_array_equal(load(target), want)
    with h5py.File(target) as file:
        assert file["scan/raw"].compression == options.get("compression", "gzip")


def test_a_type_of_few_bits_does_not_clip_the_result(tmp_path):
    kind, properties = h5py.h5t.STD_I16LE.copy(), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    kind.set_precision(9)
    properties.set_chunk((4, 4))
    properties.set_filter(h5py.h5z.FILTER_NBIT)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"raw", kind, h5py.h5s.create_simple((12, 16)), properties)
    assert_array_equal(load(rewritten(tmp_path / "a.h5", lambda _: VOLUME[0]), "raw"), VOLUME[0])


@pytest.mark.parametrize("floats", [False, True])
@pytest.mark.parametrize("version", ["earliest", "latest"])
@pytest.mark.parametrize("chunks", [None, (5, 7), (12, 16)])
def test_no_old_pixel_and_no_thumbnail_stays_in_the_files_bytes(tmp_path, chunks, version, floats):
    with h5py.File(source := tmp_path / "a.h5", "w", libver=version, userblock_size=512) as file:
        options = {"compression": "gzip"} if chunks else {}
        file.create_dataset("entry/raw", data=VOLUME[0], chunks=chunks, **options)
        file["entry/thumbnail/data"] = thumbnail = noisy(10, 10).ravel()
        file["entry/preview_enabled"] = 1
    with h5py.File(source) as file:
        old = file["entry/raw"].id.read_direct_chunk((0, 0))[1] if chunks else VOLUME[0].tobytes()
    target = rewritten(source, lambda data: data * 0 + 7, floats=floats)
    assert (load(target, "entry/raw") == 7).all()
    assert load(target, "entry/preview_enabled") == 1
    assert old[-24:] not in target.read_bytes()
    assert thumbnail.tobytes() not in target.read_bytes()


def test_attributes_and_references_survive_floats(tmp_path):
    with h5py.File(source := tmp_path / "a.h5", "w", libver="latest") as file:
        raw = file.create_dataset("raw", data=VOLUME[0], compression="gzip", compression_opts=7)
        raw.attrs.update(large=np.arange(20_000.0), empty=h5py.Empty("f4"), own=raw.ref)
        raw.attrs.create("latin", b"\xb5m", dtype=h5py.string_dtype("ascii"))
        raw.attrs["fixed"] = np.bytes_(b"\xb5m")
        file.attrs["main"], file["other"] = raw.ref, [1, 2]
        file["corner"] = np.array([raw.regionref[:2, :3]], h5py.regionref_dtype)
        rows = [(1, raw.ref), (2, file["other"].ref), (3, h5py.Reference())]
        file["table"] = np.array(rows, [("number", "i4"), ("image", h5py.ref_dtype)])
    with h5py.File(rewritten(source, lambda data: data / 4, floats=True)) as file:
        raw, (first, second, third) = file["raw"], file["table"]["image"]
        assert (raw.dtype, raw.compression_opts) == ("f4", 7)
        assert file[file.attrs["main"]] == file[raw.attrs["own"]] == file[first] == raw
        assert (file[second], bool(third)) == (file["other"], False)
        assert_array_equal(raw[file["corner"][0]], VOLUME[0, :2, :3] / 4)
        assert_array_equal(raw.attrs["large"], np.arange(20_000.0))
        assert (raw.attrs["latin"], raw.attrs["fixed"]) == ("\udcb5m", b"\xb5m")
        assert raw.attrs["empty"] == h5py.Empty("f4")


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": h5py.enum_dtype({"air": 0, "bone": 1}, basetype="u1")},
        {"attributes": {"flag_values": [0, 1], "flag_meanings": "sea land"}},
        {"attributes": {"flag_masks": [1]}},
        {"attributes": {"IMAGE_SUBCLASS": np.bytes_("IMAGE_INDEXED")}},
    ],
)
def test_codes_are_no_image(tmp_path, options):
    source = save(tmp_path / "a.h5", noisy() % 2, **options)
    assert not denoised(source).exists()
    with h5py.File(source, "r+") as file:
        file["light"] = VOLUME[0]
    assert_array_equal(_files.read(source).data, VOLUME[0])


def test_flags_among_measurements_pass_through(tmp_path):
    attributes = {"flag_values": [-99, -98], "valid_min": 0}
    source = save(tmp_path / "a.h5", data := with_holes(-99, "i2"), attributes)
    assert_denoised_around_holes(load(denoised(source)), data)


def test_a_result_for_another_dataset_is_not_undone(tmp_path, capsys):
    with h5py.File(source := save(tmp_path / "a.h5", VOLUME[0]), "r+") as file:
        file["dark"] = VOLUME[1]
    target = tmp_path / "b.h5"
    assert run(source / "dark", target) == 0
    assert run(source / "dark", target, "--overwrite", "--sigma", "50") == 0
    capsys.readouterr()
    assert run(source / "scan/raw", target, "--overwrite") == 1
    assert "holds a result for dark" in only_line(capsys)
    assert_array_equal(load(target, "dark"), expected(VOLUME[1], sigma=50))


@pytest.mark.parametrize("name", ["t00000/s00/{}/cells", "DataSet/ResolutionLevel {}/Data"])
def test_a_pyramid_is_not_left_stale(tmp_path, capsys, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[name.format(0)], file[name.format(1)] = VOLUME[0], VOLUME[0, ::2, ::2]
    assert run(tmp_path / "a.h5" / name.format(0), tmp_path / "b.h5") == 1
    assert "other levels" in only_line(capsys)
    assert run(tmp_path / "a.h5" / name.format(0), tmp_path / "b.zarr") == 0


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.parametrize("moment", [1, 2, 4])
def test_a_signal_within_a_write_ends_the_run_in_order(tmp_path, monkeypatch, moment):
    source, calls, write = save(tmp_path / "a.h5", VOLUME[0], chunks=(4, 4)), count(1), Disk.write

    def interrupted(*arguments):
        if next(calls) == moment:
            signal.raise_signal(signal.SIGTERM)
        return write(*arguments)

    monkeypatch.setattr(Disk, "write", interrupted)
    assert run(source, tmp_path / "b.h5") == 130
    assert list(tmp_path.iterdir()) == [source]


def nexus_group(file, path, data=VOLUME, **attributes):
    group = file.create_group(path)
    group.attrs.update({"NX_class": np.bytes_("NXdata"), "signal": "counts"} | attributes)
    group["counts"] = data
    return group


@pytest.mark.parametrize("style", ["default", "only group", "before 2014"])
def test_nexus_says_which_array_is_its_image(tmp_path, style):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/a_stage/positions"] = np.ones((1024, 2))
        group = nexus_group(file, "entry/data", VOLUME[0])
        group["errors"] = VOLUME[1]
        nexus_group(file, "entry/spectrum", np.arange(9))
        if style == "default":
            nexus_group(file, "calibration/data", VOLUME[2])
            file.attrs["default"], file["entry"].attrs["default"] = "entry", [np.bytes_("data")]
        elif style == "before 2014":
            del group.attrs["signal"]
            group["counts"].attrs["signal"] = 1
    assert_array_equal(_files.read(tmp_path / "a.nxs").data, VOLUME[0])


@pytest.mark.parametrize("name", ["a.nxs", "a.nxs/entry/detector/data"])
@pytest.mark.parametrize(
    ("attributes", "axes", "steps"),
    [
        ({"axes": ["angle", ".", "."]}, "IYX", {}),
        ({"axes": "angle", "angle_indices": 2}, "YXI", {}),
        ({"axes": ["sample_x", "sample_y", "energy"]}, "XYI", {}),
        ({"axes": ["u", "v", "w"]}, "ZYX", {"Z": 3, "Y": 0.5, "X": 0.25}),
        ({"axes": "u:v:angle"}, "YXI", {"Y": 3, "X": 0.5}),
        ({"axes": ["h", "k", "l"]}, "???", {}),
    ],
)
def test_the_axes_of_nexus(tmp_path, name, attributes, axes, steps):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = nexus_group(file, "entry/data", **attributes)
        file["entry/detector/data"] = group["counts"]
        group["u"], group["v"], group["w"] = (
            np.arange(6) * 3,
            np.arange(13) / 2,
            np.arange(16) * 250,
        )
        for key, unit in zip("uvw", ("mm", "mm", "µm"), strict=True):
            group[key].attrs["units"] = unit
    picture = _files.read(tmp_path / name)
    assert (picture.axes, picture.steps) == (axes, steps)


@pytest.mark.parametrize(("depths", "axes"), [(range(6), "ZYX"), ([0, 1, 2, 5, 9, 30], "IYX")])
def test_netcdf_has_one_variable_among_its_coordinates(tmp_path, depths, axes):
    attributes = {"coordinates": "lat lon", "ancillary_variables": "error"}
    with h5py.File(source := save(tmp_path / "a.nc", attributes=attributes), "r+") as file:
        file["scan/lat"] = file["scan/lon"] = np.ones((12, 16))
        file["scan/error"], file["depth_bounds"] = VOLUME, np.ones((6, 2))
        scales = {"depth": depths, "j": np.arange(12.0), "i": np.arange(16.0)}
        for dim, (name, values) in zip(file["scan/raw"].dims, scales.items(), strict=True):
            file[name] = values
            dim.attach_scale(file[name])
        file["depth"].attrs["bounds"] = "depth_bounds"
    assert _files.read(source).axes == axes
    assert_array_equal(load(denoised(source)), expected(VOLUME, spatial_dims=2 + ("Z" in axes)))
