"""Compiling C++ to a library, once per machine."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchpde._engine.backends.cpu import toolchain
from torchpde._engine.backends.cpu.toolchain import CannotCompile, Toolchain
from torchpde._util.atomic import atomic_paths

_LONGEST_WAIT = 10
"""In seconds, for another process that writes the same library."""


class Source(NamedTuple):
    text: str
    contracts: bool = False
    """Whether the compiler may use fused multiply-adds, which round otherwise than torch."""
    flags: tuple[str, ...] = ()
    """They overrule the usual ones."""


_loaded: dict[Source, ctypes.CDLL] = {}
_broken: dict[Toolchain, str] = {}


@cache
def read_source(*names: str) -> str:
    folder = Path(__file__).with_name("cpp")
    return "".join((folder / name).read_text(encoding="utf-8") for name in names)


def _folder() -> Path:
    if chosen := os.environ.get("TORCHPDE_CACHE"):
        return Path(chosen)
    from platformdirs import user_cache_path

    return user_cache_path("torchpde", appauthor=False)


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


@cache
def _key(source: Source) -> str:
    return _digest(
        f"{toolchain.processor()} {toolchain.FLAGS} {source} {read_source('windows.hpp')}"
    )[:32]


def _path(source: Source, tools: Toolchain) -> Path:
    return _folder() / f"{_key(source)}-{_digest(tools.identity())[:12]}{tools.suffix}"


def _places(source: Source) -> list[Path]:
    """Where the cache may hold `source`. Without a compiler, the work of any will do."""
    try:
        return [_path(source, tools) for tools in toolchain.candidates()]
    except (CannotCompile, OSError):
        return [path.with_suffix("") for path in _folder().glob(f"{_key(source)}-*.sha256")]


def is_cached(source: Source) -> bool:
    return source in _loaded or any(map(os.path.exists, _places(source)))


def seconds_to_build(source: Source) -> float:
    """A guess at how long `library` would take now."""
    return 0.0 if is_cached(source) else 0.03 + len(source.text) * 6e-6


def library(source: Source) -> ctypes.CDLL:
    """Load the library of `source`, compiling it unless it is in the cache."""
    if source not in _loaded:
        _loaded[source] = next(filter(None, map(_load, _places(source))), None) or _build(source)
    return _loaded[source]


def libraries(sources: Sequence[Source]) -> None:
    """Load them all, and compile those that need it side by side."""
    if len(missing := [source for source in set(sources) if not is_cached(source)]) > 1:
        with ThreadPoolExecutor(len(missing)) as pool:
            list(pool.map(library, missing))
    for source in sources:
        library(source)


def _checksum_of(path: Path) -> Path:
    return path.with_name(path.name + ".sha256")


def _is_intact(path: Path) -> bool:
    """Loading a cut-off library would crash the process, so each has a checksum beside it."""
    try:
        return _digest(path.read_bytes()).encode() == _checksum_of(path).read_bytes()
    except OSError:
        return False


def _load(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path.absolute())) if _is_intact(path) else None
    except OSError:
        return None


def build(source: Source, tools: Toolchain, binary: Path) -> None:
    """Compile `source` to the file `binary`, in a folder that may be littered."""
    text = binary.with_suffix(".cpp")
    text.write_text(read_source("windows.hpp") + source.text, encoding="utf-8")
    # Zig would keep a copy of everything, for good.
    caches = dict.fromkeys(("ZIG_LOCAL_CACHE_DIR", "ZIG_GLOBAL_CACHE_DIR"), str(binary.parent))
    for tuning in tools.tunings:
        arguments = [*tools.arguments(text, binary, source.contracts), *source.flags, *tuning]
        try:
            done = subprocess.run(
                arguments, capture_output=True, text=True, errors="replace", env=os.environ | caches
            )
        except OSError as error:
            raise CannotCompile(f"{tools.name} does not run: {error}") from error
        if done.returncode == 0 and binary.exists():
            return
    reason = next((line for line in done.stderr.splitlines() if "error" in line), "no library")
    raise CannotCompile(f"{tools.name} failed: {reason}")


def _build(source: Source) -> ctypes.CDLL:
    candidates = toolchain.candidates()
    for tools in candidates:
        if tools not in _broken:
            try:
                return _build_with(source, tools)
            except CannotCompile as error:
                _broken[tools] = str(error)
            except OSError as error:
                reason = f"the temporary folder cannot be written ({error.strerror or error})"
                raise CannotCompile(reason, "Free some space, or name another in TMPDIR.") from None
    raise CannotCompile(_broken[candidates[0]])


def _build_with(source: Source, tools: Toolchain) -> ctypes.CDLL:
    path = _path(source, tools)
    # Windows does not delete a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        binary = Path(scratch, path.name)
        build(source, tools, binary)
        _keep(binary.read_bytes(), path)
        try:
            return _load(path) or ctypes.CDLL(str(binary))
        except OSError as error:
            raise CannotCompile(f"what {tools.name} built does not load: {error}") from None


def _keep(content: bytes, path: Path) -> None:
    """Put a library in the cache, unless another process has done so in the meantime.

    That one may have mapped its file, and on a network disk it would crash if the file went away.
    """
    from filelock import FileLock

    # A cache that cannot be written or locked only means compiling again in the next process.
    with suppress(OSError, NotImplementedError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path.with_name(path.name + ".lock"), timeout=_LONGEST_WAIT):
            if not _is_intact(path):
                with atomic_paths([path, _checksum_of(path)]) as (draft, checksum):
                    draft.write_bytes(content)
                    checksum.write_text(_digest(content), encoding="ascii")
