"""The kernels with another compiler, and for Windows, macOS and Arm."""

import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.engine.other_systems import SYSTEMS, Recording, cross_build
from tests.engine.test_fusion import Pointwise, assert_agrees, many_operations
from tests.models.catalogue import picture
from torchpde import DLHPDE, Heat, Learn
from torchpde._engine import route
from torchpde._engine.backends import CONV
from torchpde._engine.backends.cpu import codegen, compiler, toolchain
from torchpde._engine.backends.cpu.kernel import Cpu, CpuKernel
from torchpde._engine.backends.operators.backend import KERNELS
from torchpde._engine.backends.operators.library import FOLD

ARM_LIBRARIES = Path("/usr/aarch64-linux-gnu")
EMULATORS = {
    "aarch64-linux-gnu": ["qemu-aarch64", "-L", ARM_LIBRARIES],
    "x86_64-windows-gnu": ["wine"],
}

needs_zig = pytest.mark.skipif(not toolchain.zig(), reason="needs the ziglang extra")


@pytest.fixture
def no_kernels_yet(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHPDE_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setattr(compiler, "_broken", {})
    monkeypatch.setattr(route, "BACKENDS", [CONV, Cpu()])
    monkeypatch.setattr(route, "_said", set())


def test_a_windows_path_keeps_its_backslashes():
    words = toolchain.split_command(r'"C:\Program Files\clang++.exe" -IC:\include', "win32")
    assert words == (r"C:\Program Files\clang++.exe", r"-IC:\include")


def test_the_warning_names_the_extra(no_kernels_yet, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(UserWarning, match=r'pip install "torchpde\[ziglang\]"'):
        Heat(backend="fused")(torch.rand(4, 4))


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_the_cache_tells_compilers_apart(monkeypatch):
    places = []
    for command in ("g++", "g++ -O3"):
        monkeypatch.setenv("CXX", command)
        places += compiler._places(compiler.Source(""))
    assert len(set(places)) == 2


def test_a_broken_compiler_gives_way_to_the_next(no_kernels_yet, monkeypatch):
    """On a Mac without the developer tools, g++ exists but only says so."""
    broken = toolchain.Toolchain((shutil.which("false"),))
    candidates = (broken, *toolchain.candidates())
    monkeypatch.setattr(toolchain, "candidates", lambda: candidates)
    assert compiler.library(compiler.Source('extern "C" int seven() { return 7; }')).seven() == 7


@needs_zig
@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_ziglang_builds_kernels_that_agree(dtype, tolerance, no_kernels_yet, monkeypatch):
    monkeypatch.setenv("CXX", "ziglang")
    assert_agrees(Pointwise(many_operations), picture(1, 1, 9, 11, dtype=dtype), tolerance)
    assert_agrees(DLHPDE(2, k=Learn(2.0)), picture(1, 1, 9, 230, dtype=dtype), tolerance)


@needs_zig
@pytest.mark.slow
@pytest.mark.parametrize("target", ["aarch64-macos", "x86_64-macos", "x86_64-windows-gnu"])
def test_the_runtime_for_feature_maps_builds_for(target, tmp_path):
    variant = codegen.Variant(backward=True, interleaved=True, bfloat16=True, channels_last=True)
    source = codegen.runtime_source(torch.float32, variant, stages=False)
    assert b"pull_back" in cross_build([source], target, tmp_path)[0].read_bytes()


def recorded(model, dtype, monkeypatch):
    """The last step that `model` takes on a picture, for which a sweep pays."""
    calls, advance = [], CpuKernel.advance
    with monkeypatch.context() as patch:
        patch.setattr(CpuKernel, "advance", lambda *given: calls.append(given) or advance(*given))
        model.to(dtype)(picture(1, 2, 9, 210, dtype=dtype))
    kernel, images, table = calls[-1][:3]
    return Recording(kernel, [image.detach() for image in images], table.detach())


@needs_zig
@pytest.mark.slow
@pytest.mark.parametrize("target", SYSTEMS)
def test_kernels_build_for(target, monkeypatch, tmp_path):
    kernel = recorded(
        Pointwise(many_operations, backend="fused"), torch.float32, monkeypatch
    ).kernel
    learned = {
        k.source(b): k.name.encode() for k in (*KERNELS.values(), FOLD) for b in (False, True)
    }
    sources = [*kernel.sources(backward=True), *learned]
    magic = {"win32": b"MZ", "darwin": b"\xcf\xfa\xed\xfe", "linux": b"\x7fELF"}[SYSTEMS[target][0]]
    names = [b"advance", b"step", b"pull_back", b"adjoint", *learned.values()]
    for library, name in zip(cross_build(sources, target, tmp_path), names, strict=True):
        content = library.read_bytes()
        assert content.startswith(magic) and name in content


@needs_zig
@pytest.mark.slow
@pytest.mark.parametrize("target", EMULATORS)
@pytest.mark.parametrize(
    ("model", "dtype", "tolerance"),
    [
        (Pointwise(many_operations, backend="fused"), torch.float32, 1e-5),
        (DLHPDE(2, k=Learn(2.0), backend="fused"), torch.float64, 0),
        (DLHPDE(2, shared_edges=True, backend="fused"), torch.float64, 0),
    ],
    ids=["maths", "one-loop", "sweep"],
)
def test_an_emulator_agrees_with_this_machine(
    target, model, dtype, tolerance, monkeypatch, tmp_path
):
    if not shutil.which(EMULATORS[target][0]) or ("linux" in target and not ARM_LIBRARIES.exists()):
        pytest.skip("needs Debian's wine, or its qemu-user and libc6-arm64-cross")
    # Wine sets up a Windows folder on its first run, which must not be the user's own.
    monkeypatch.setenv("WINEPREFIX", str(tmp_path.parent / "wine"))
    recording = recorded(model, dtype, monkeypatch)
    found = recording.replayed(target, EMULATORS[target], tmp_path)
    assert found.abs().amax((1, 2, 3, 4))[:2].min() > 0
    assert_close(found, recording.expected, atol=10 * tolerance, rtol=tolerance)
