"""Reading a file's structure in a process of its own, which then may crash or hang.

The HDF5 library does both at some damaged files, and one of them must not stop a whole folder.
As a script, this module imports nothing but h5py.
"""

import faulthandler
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

_PATIENCE = 20  # seconds, for each group or dataset
_STARTED, _SURVIVED = "started", "survived"


def check_survivable(path: Path) -> None:
    """Refuse a file that is fatal to read. Lesser errors are left to the real reading."""
    lines = _report(path)
    if _STARTED in lines and _SURVIVED not in lines:
        raise ValueError("it is so damaged that the HDF5 library crashes or hangs on it")


def linked_files(path: Path) -> list[Path]:
    """The files that its external links, virtual datasets and external storage lead to."""
    return [Path(json.loads(line)) for line in _report(path) if line.startswith('"')]


def _report(path: Path) -> list[str]:
    status = path.stat()
    return _run_child(path.absolute(), (status.st_ino, status.st_size, status.st_ctime_ns))


@lru_cache(maxsize=2**16)
def _run_child(path: Path, version: object) -> list[str]:
    done = subprocess.run([sys.executable, "-P", __file__, path], capture_output=True)
    return done.stdout.decode().splitlines()


def _read_all_but_the_pixels(path: str) -> Iterator[str]:
    """Yields the names of other files, as this one gives them."""
    import h5py

    def read(file: Any, name: str) -> Iterator[str]:
        if name != "/" and isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
            yield link.filename
            return
        member = file[name]
        for key in member.attrs:
            with suppress(Exception):
                member.attrs[key]
        yield from (other for other, _, _ in member.external or ())
        if member.is_virtual:
            yield from (source.file_name for source in member.virtual_sources())
        member.fillvalue  # noqa: B018

    faulthandler.dump_traceback_later(_PATIENCE, exit=True)
    with suppress(Exception), h5py.File(path) as file:
        names = ["/"]
        file.visit_links(names.append)
        for name in names:
            faulthandler.dump_traceback_later(_PATIENCE, exit=True)
            with suppress(Exception):
                yield from read(file, name)


def _main(path: str) -> None:
    print(_STARTED, flush=True)
    files, seen = [path], {os.path.realpath(path)}
    for file in files:
        folder = Path(file).parent
        for name in _read_all_but_the_pixels(file):
            # HDF5 looks beside the file, also for the last part of the name, and where we work.
            for place in (Path(folder, name), Path(folder, Path(name).name), Path(name)):
                if place.is_file() and (real := os.path.realpath(place)) not in seen:
                    seen.add(real)
                    files.append(real)
                    print(json.dumps(real), flush=True)
    print(_SURVIVED)


if __name__ == "__main__":
    _main(sys.argv[1])
