"""The files that reading an input touches, which no output may replace."""

import numpy as np
import pytest

from torchpde._files import read
from torchpde._files.formats import files_of

h5py = pytest.importorskip("h5py")
zarr = pytest.importorskip("zarr")
pytest.importorskip("nrrd")
pytest.importorskip("SimpleITK")

IMAGE = np.arange(48, dtype="u1").reshape(6, 8)


def names(path):
    return [file.name for file in files_of(path)]


@pytest.mark.parametrize("block", [0, 512, 32768])
def test_a_dataset_is_in_its_file_also_behind_a_user_block(block, tmp_path):
    with h5py.File(tmp_path / "a.dat", "w", userblock_size=block) as file:
        file["scan/raw"], file["other"] = IMAGE, IMAGE + 1
    assert names(tmp_path / "a.dat/scan/raw") == ["a.dat"]
    assert np.array_equal(read(tmp_path / "a.dat/scan/raw").data, IMAGE)


def test_hdf5_leads_to_other_files(tmp_path):
    (tmp_path / "d.raw").write_bytes(IMAGE.tobytes())
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("raw", IMAGE.shape, "u1", external=str(tmp_path / "d.raw"))
        file["back"] = h5py.ExternalLink("a.h5", "/")
    layout = h5py.VirtualLayout(IMAGE.shape, "u1")
    layout[...] = h5py.VirtualSource("c.h5", "raw", IMAGE.shape)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_virtual_dataset("raw", layout)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"] = h5py.ExternalLink("/moved/away/b.h5", "raw")
    assert names(tmp_path / "a.h5/raw") == ["a.h5", "b.h5", "c.h5", "d.raw"]


@pytest.mark.parametrize("name", ["a.nhdr", "a.nrrd", "a.mhd", "a.mha"])
@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("患者 1.raw", ["患者 1.raw"]),
        ("LIST\ns02.raw\ns01.raw", ["s02.raw", "s01.raw"]),
        ("s%02d.raw 1 3 2", ["s01.raw", "s03.raw"]),
        ("s%02d.raw 1 99999999999 1", ["s01.raw", "s02.raw", "s03.raw"]),
    ],
)
def test_a_header_names_the_files_of_its_pixels(name, value, expected, tmp_path):
    for file in ("患者 1.raw", "s01.raw", "s02.raw", "s03.raw"):
        (tmp_path / file).touch()
    field = "NRRD0004\nData File: " if ".n" in name else "NDims = 2\nElementDataFile = "
    (tmp_path / name).write_text(f"{field}{value}\n", encoding="utf-8")
    assert names(tmp_path / name) == [name, *expected]


def test_an_array_is_in_its_store(tmp_path):
    zarr.open_group(tmp_path / "a.zarr", mode="w").create_array(
        "scan/raw", shape=(6, 8), dtype="u1"
    )
    assert names(tmp_path / "a.zarr/scan/raw") == ["raw", "scan", "a.zarr"]


@pytest.mark.parametrize("name", ["a.h5", "a.nhdr", "a.mha", "a.png", "missing.nrrd"])
def test_a_damaged_file_is_only_itself(name, tmp_path):
    if "missing" not in name:
        (tmp_path / name).write_bytes(b"\x89HDF\r\n\x1a\n"[: 8 * (name == "a.h5")] + b"\xff" * 99)
    assert names(tmp_path / name) == [name]
