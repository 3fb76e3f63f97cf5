"""Finding a C++ compiler, and what to tell it on each system."""

import importlib.util
import os
import platform
import shlex
import shutil
import sys
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

INSTALL = 'For a compiler, run pip install "torchpde[ziglang]", or name g++ or clang++ in CXX.'

FLAGS = [
    "-std=c++17",
    "-O2",
    "-shared",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-strict-aliasing",
]
# A kernel calls no library, so the compiler must not add a call of its own.
FLAGS += ["-fno-exceptions", "-fno-rtti", "-ffreestanding", "-fno-stack-protector"]
# What has to be inlined says so, and the rest then compiles in half the time.
FLAGS += ["-fno-inline-functions"]


class CannotCompile(Exception):
    """There is no C++ compiler, it does not work, or it has nowhere to write."""

    def __init__(self, reason: str, cure: str = INSTALL):
        super().__init__(reason)
        self.warning = f"torchpde runs unfused, several times slower, because {reason}. {cure}"


class Toolchain(NamedTuple):
    command: tuple[str, ...]
    system: str = sys.platform
    tunings: tuple[tuple[str, ...], ...] = ((),)
    """Flags to try in turn, from the quickest code to the most portable."""

    @property
    def name(self) -> str:
        return Path(self.command[0]).name

    @property
    def suffix(self) -> str:
        return {"win32": ".dll", "darwin": ".dylib"}.get(self.system, ".so")

    def arguments(self, source: Path, library: Path, contracts: bool) -> list[str]:
        """The command line. With `contracts`, a product and a sum may round once, together."""
        flags = [*FLAGS, f"-ffp-contract={'fast' if contracts else 'off'}"]
        flags += [] if self.system == "win32" else ["-fPIC"]
        return [*self.command, str(source), "-o", str(library), *flags]

    def identity(self) -> str:
        """It changes when the compiler is replaced or upgraded."""
        program = Path(shutil.which(self.command[0]) or self.command[0]).resolve()
        return f"{self} {program} {program.stat().st_size} {program.stat().st_mtime_ns}"


def zig(*flags: str) -> tuple[str, ...] | None:
    """The command of the clang in the `ziglang` package, if that is installed."""
    package = importlib.util.find_spec("ziglang")
    program = package and package.origin and shutil.which("zig", path=Path(package.origin).parent)
    # Zig would first build a C runtime from source, which takes minutes.
    return (program, "cc", "-nostdlib", "-DNO_RUNTIME", "-g0", *flags) if program else None


def split_command(text: str, system: str = sys.platform) -> tuple[str, ...]:
    """The words of $CXX. On Windows a backslash is part of a path."""
    if shutil.which(text):
        return (text,)
    return tuple(shlex.split(text.replace("\\", "\\\\") if system == "win32" else text))


def candidates() -> tuple[Toolchain, ...]:
    """The compilers to try: $CXX, or else the usual ones. Raises `CannotCompile` without any."""
    return _candidates(os.environ.get("CXX"), os.environ.get("PATH"))


@lru_cache(maxsize=1)
def _candidates(chosen: str | None, path: str | None) -> tuple[Toolchain, ...]:
    commands: list[tuple[str, ...] | None]
    if chosen == "ziglang":
        commands = [zig()]
    elif chosen:
        try:
            commands = [split_command(chosen)]
        except ValueError as error:
            raise CannotCompile(f"CXX={chosen} is not a command ({error})") from None
    elif sys.platform == "win32":
        commands = [zig(), ("clang++",), ("g++",)]
    else:
        commands = [("g++",), ("c++",), ("clang++",), zig()]
    present = [command for command in commands if command and shutil.which(command[0], path=path)]
    found = [Toolchain(command, tunings=_tunings(command)) for command in present]
    if not found:
        raise CannotCompile(
            f"CXX={chosen} was not found" if chosen else "no C++ compiler was found"
        )
    return tuple(found)


def _tunings(command: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ((),)
    usual = ("-march=native",), ()
    if sys.platform == "darwin" or any(name in Path(command[0]).name for name in ("clang", "zig")):
        return usual
    # On x86, GCC interleaves independent operations only if it is asked to.
    best = "-march=native", "-fschedule-insns", "-fsched-pressure"
    # A kernel calls no library, and searching them takes a sixth of a small kernel's time.
    return (*best, "-nostdlib") if sys.platform == "linux" else best, *usual


@cache
def processor() -> str:
    """Kernels use every instruction of this processor, and a cache may be shared with others."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        traits = [line for line in first if line.startswith(("vendor_id", "flags", "Features"))]
    except OSError:
        traits = []
    traits = traits or [platform.node(), platform.processor()]
    return " ".join([platform.system(), platform.machine(), *platform.libc_ver(), *traits])


def divides_slowly() -> bool:
    """Whether an estimate of 1/x, refined, is quicker than a division. On AMD's cores it is not."""
    return "AuthenticAMD" not in processor()
