"""No command replaces an input, or opens an output to more people. Sidecars follow their image."""

import json
import os
import stat
import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import torchpde
from tests.files.file_support import denoised, names, noisy, only_line, run
from tests.files.test_atomic import contents
from torchpde._cli import main
from torchpde._util.atomic import atomic_path

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    previous = os.umask(0o022)
    Image.fromarray(noisy()).save("a.png")
    Image.fromarray(noisy() > 150).save("mask.png")
    yield
    os.umask(previous)


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.mark.parametrize(
    "words",
    [
        "inpaint scan.h5/raw mask.png scan.h5",
        "inpaint a.png scan.h5/mask scan.h5",
        "inpaint a.png mask.png model.png --model model.png",
        "inpaint a.png detached.nhdr pixels.npy",
        "denoise a.png model.png --model model.png",
        "denoise a.png b.png --model model.png --residual model.png",
        "denoise a.png b.png --model heat --report a.json",
        "denoise detached.nhdr pixels.npy --model heat",
        "denoise detached.nhdr b.npy --model heat --residual pixels.npy",
        "denoise scan.h5/raw b.h5 --model heat --residual scan.h5",
        "export --model model.png --out model.png",
    ],
)
def test_no_input_is_replaced(tmp_path, capsys, words):
    with h5py.File("scan.h5", "w") as file:
        file["raw"], file["mask"] = noisy(), np.eye(24, 32)
    torchpde.Heat().save("model.png")
    Path("a.json").write_text("{}")
    np.save("pixels.npy", np.eye(24, 32, dtype="u1"))
    Path("detached.nhdr").write_text(
        "NRRD0004\ntype: uchar\ndimension: 2\nsizes: 32 24\nencoding: raw\nbyte skip: -1\n"
        "data file: pixels.npy\n\n"
    )
    before = contents(tmp_path)
    assert main([*words.split(), "--overwrite"]) == 1
    assert "inputs are never replaced" in only_line(capsys)
    assert contents(tmp_path) == before


def test_a_zarr_group_takes_a_new_array_but_is_not_replaced():
    zarr.open_group("a.zarr").create_array("raw", shape=(24, 32), dtype="u1")[:] = noisy()
    assert run("a.zarr/raw", "a.zarr", "--overwrite") == 1
    assert run("a.zarr/raw", "a.zarr/clean") == 0


@posix
@pytest.mark.parametrize(("given", "wanted"), [(0o600, 0o600), (0o640, 0o640), (0o444, 0o644)])
@pytest.mark.parametrize("target", ["b.png", "b.h5", "b.zarr", "new/"])
def test_every_output_is_as_private_as_its_input(tmp_path, given, wanted, target):
    Path("a.json").write_text("{}")
    Path("a.png").chmod(given)
    before = set(tmp_path.rglob("*"))
    assert run("a.png", target, "--residual", "r.tif", "--report", "r.json") == 0
    outputs = set(tmp_path.rglob("*")) - before
    assert len(outputs) >= 4
    for path in outputs:
        assert mode(path) == (wanted | (wanted & 0o444) >> 2 if path.is_dir() else wanted)


@posix
@pytest.mark.parametrize("private", ["a.png", "mask.png", "b.png"])
def test_inpaint_keeps_the_privacy_of_all_its_files(private):
    Path("b.png").touch()
    Path(private).chmod(0o600)
    assert main(["inpaint", "a.png", "mask.png", "b.png", "--model", "heat", "--overwrite"]) == 0
    assert mode("b.png") == 0o600


@posix
def test_a_saved_model_is_as_private_as_the_one_that_it_replaces():
    Path("model.safetensors").touch(0o600)
    torchpde.Heat().save("model.safetensors")
    assert mode("model.safetensors") == 0o600


@posix
def test_each_new_folder_is_as_private_as_the_one_that_it_mirrors():
    for folder, rights in {"in": 0o750, "in/a": 0o700, "in/b": 0o755}.items():
        Path(folder).mkdir(rights)
        np.save(f"{folder}/x.npy", noisy())
    assert run("in", "deep/out", "--residual", "removed") == 0
    for root in ("deep/out", "removed"):
        assert [mode(f"{root}/{name}") for name in ("", "a", "b")] == [0o750, 0o700, 0o750]
        assert [mode(f"{root}/{name}/x.npy") for name in ("", "a")] == [0o640, 0o600]


@posix
def test_a_draft_is_its_owners_alone():
    with atomic_path("b.txt") as draft:
        draft.write_text("secret")
        assert any(mode(folder) == 0o700 for folder in list(draft.parents)[:2])
    assert mode("b.txt") == 0o644


@posix
@pytest.mark.parametrize("is_member", [True, False])
def test_another_group_gets_nothing(monkeypatch, is_member):
    others = {*os.getgroups(), *[4321] * (os.geteuid() == 0)} - {Path("a.png").stat().st_gid}
    if not others:
        pytest.skip("this user is in one group only")
    os.chown("a.png", -1, group := min(others))
    Path("a.png").chmod(0o640)

    def refuse(*_):
        raise PermissionError

    if not is_member:
        monkeypatch.setattr(os, "chown", refuse)
    result = denoised(Path("a.png"))
    assert (mode(result), result.stat().st_gid == group) == (
        0o640 if is_member else 0o600,
        is_member,
    )


def test_one_user_in_an_access_list_does_not_stand_for_the_group():
    entries = [(1, 6, -1), (2, 4, 4321), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr("a.png", "system.posix_acl_access", acl)
    except (AttributeError, OSError):
        pytest.skip("needs access control lists")
    assert (mode("a.png"), mode(denoised(Path("a.png")))) == (0o640, 0o600)


@pytest.mark.parametrize(
    ("before", "options", "after"),
    [
        ("m.tif m.tfw m.prj m.tif.aux.xml", [], "m.tif m.tfw m.prj m.tif.aux.xml"),
        ("m.tif m.TFW m.tif.aux.xml m.tif.ovr", ["--format", "png"], "m.png m.PGW m.png.aux.xml"),
        ("d.1.nii.gz d.1.bval d.1.bvec d.json", ["--format", "nii"], "d.1.nii d.1.bval d.1.bvec"),
        ("p.jpg p.png p.xmp p.jpg.json", [], "p.jpg p.png p.xmp p.jpg.json"),
    ],
)
def test_sidecars_follow_their_image_in_a_folder(before, options, after):
    Path("in").mkdir()
    for name in before.split():
        if name.endswith((".tif", ".gz", ".jpg", ".png")):
            assert run("a.png", f"in/{name}") == 0
        else:
            Path("in", name).write_text("its content")
    assert run("in", "out", *options) == 0
    assert names(Path("out")) == sorted(after.split())
    assert Path("out", after.split()[-1]).read_text() == "its content"


@pytest.mark.parametrize("command", [["denoise", "a.png"], ["inpaint", "a.png", "mask.png"]])
def test_sidecars_follow_a_single_file_and_replace_only_on_request(capsys, command):
    Path("a.pgw").write_text("world")
    Path("b.tfw").write_text("another")
    words = [*command, "b.tif", "--model", "heat"]
    assert main(words) == 1
    assert "b.tfw exists" in only_line(capsys)
    assert not Path("b.tif").exists()
    assert main([*words, "--overwrite"]) == 0
    assert Path("b.tfw").read_text() == "world"


def test_a_report_is_no_sidecar_and_takes_the_place_of_none(capsys):
    Path("a.json").write_text("{}")
    assert run("a.png", "b.png", "--report", "b.json") == 1
    assert "sidecar" in only_line(capsys)
    assert run("a.png", "a.tif") == 0
    assert run("mask.png", "c.png", "--report", "c.json") == 0
    assert run("c.png", "d.png") == 0
    assert not Path("d.json").exists()


def test_a_sidecar_neither_shows_nor_counts_the_old_pixels():
    tifffile.imwrite("m.tif", noisy())
    Path("m.json").write_text('{"shapes": [1], "imageData": "iVBORw0KGgoAAAA"}')
    Path("m.xmp").write_text('<a b="c" xmpGImg:image="/9j/4AAQ&#xA;SkZJRg=="/>')
    statistics = '<MDI key="STATISTICS_MEAN">9</MDI><Histograms>1|2</Histograms>'
    Path("m.tif.aux.xml").write_text(f"<P><SRS>here</SRS>{statistics}</P>")
    assert run("m.tif", "n.tif") == 0
    assert json.loads(Path("n.json").read_text()) == {"shapes": [1], "imageData": None}
    assert Path("n.xmp").read_text() == '<a b="c" xmpGImg:image=""/>'
    assert Path("n.tif.aux.xml").read_text() == "<P><SRS>here</SRS></P>"
