"""The folder of compiled kernels, which several processes may share."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock

from torchpde._engine.backends.cpu import compiler

SOURCE = compiler.Source('extern "C" int answer() { return 42; }')


@pytest.fixture
def path(monkeypatch, tmp_path):
    """The place of `SOURCE` in an empty cache."""
    monkeypatch.setenv("TORCHPDE_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    return compiler._places(SOURCE)[0]


def test_two_cold_builds_never_replace_an_intact_library(path, monkeypatch):
    """Both have found the cache empty, and their libraries differ, as a time stamp makes them."""
    build, load, both_built, mapped = compiler.build, compiler._load, threading.Barrier(2), []

    def stamped(source, tools, binary):
        build(source, tools, binary)
        binary.write_bytes(binary.read_bytes() + str(binary).encode())
        both_built.wait(60)

    def watched(library):
        mapped.append((library.stat().st_ino, library.read_bytes()))
        return load(library)

    monkeypatch.setattr(compiler, "build", stamped)
    monkeypatch.setattr(compiler, "_load", watched)
    with ThreadPoolExecutor(2) as pool:
        assert [built.answer() for built in pool.map(compiler._build, [SOURCE] * 2)] == [42, 42]
    assert mapped == [(path.stat().st_ino, path.read_bytes())] * 2
    assert compiler._is_intact(path)


def test_a_library_that_another_process_is_writing_is_left_to_it(path, monkeypatch):
    monkeypatch.setattr(compiler, "_LONGEST_WAIT", 0)
    with FileLock(f"{path}.lock"):
        path.write_bytes(b"its checksum is yet to come")
        assert compiler.library(SOURCE).answer() == 42
    assert path.read_bytes() == b"its checksum is yet to come"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_the_cache_is_the_users_unless_one_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("TORCHPDE_CACHE", raising=False)
    assert compiler._places(SOURCE)[0].parent == tmp_path / "torchpde"
    monkeypatch.setenv("TORCHPDE_CACHE", str(tmp_path / "named"))
    assert compiler._places(SOURCE)[0].parent == tmp_path / "named"
