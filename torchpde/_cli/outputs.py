"""The one rule that protects a command's inputs, applied before the work and not after it."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from torchpde._files.formats import ZARR, by_content, by_name, files_of
from torchpde._files.listing import scan
from torchpde._files.sidecars import sidecars_of
from torchpde._util.permissions import with_contents


class InputFiles:
    """Every file that a command reads, whether the user has named it or another file does."""

    def __init__(self, *sources: Path | None, models: Iterable[str | None] = ()) -> None:
        """Each source is an image, a dataset or a folder of images. A model may be a mere name."""
        self._folders: list[Path] = []
        self._files = [Path(model) for model in models if model and Path(model).is_file()]
        for source in filter(None, sources):
            images = [source]
            if os.path.isdir(source) and by_content(source) is not ZARR:  # noqa: PTH112
                images = [path for path, format in scan(source) if format]
                above = {up for image in images for up in image.parents}
                self._folders += [up for up in above if up.is_relative_to(source)]
            self._files += [file for image in images for file in _files_behind(image)]
        self._identities = set(map(identity, self._files))
        self._ancestors = {up for file in self._files for up in _real_path(file).parents}

    @property
    def paths(self) -> list[Path]:
        """The files and folders whose permissions an output must not exceed."""
        return [*self._folders, *(path for file in self._files for path in with_contents(file))]

    def conflict(self, target: Path) -> str | None:
        """Why `target` must not be written, or None if it may."""
        if identity(target) in self._identities:
            return f"{target} is an input, and inputs are never replaced"
        place = _real_path(target)
        if place in self._ancestors or self._identities & set(map(identity, place.parents)):
            return f"{target} and the input lie within one another; write somewhere else"
        if target.is_dir() and by_content(target) is not ZARR and any(target.iterdir()):
            return f"{target} is a folder of other things, and is never replaced"
        return None


def check_output(
    path: Path, suffixes: Sequence[str], overwrite: bool, inputs: InputFiles | None = None
) -> None:
    """Refuse the name of an output file. With no `suffixes`, any ending will do."""
    if path.is_dir() and not (by_name(path) is by_content(path) is ZARR):
        raise IsADirectoryError(f"{path} is a folder: name a file")
    if inputs and (conflict := inputs.conflict(path)):
        raise ValueError(conflict)
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists: pass --overwrite to replace it")


def identity(path: Path) -> object:
    """The same for all names of a file, through links and on disks that ignore case."""
    try:
        status = path.stat()
    except OSError:
        return _real_path(path)
    return (status.st_dev, status.st_ino) if status.st_ino else _real_path(path)


def _files_behind(image: Path) -> Iterator[Path]:
    own, *linked = files_of(image)
    yield own
    # A Zarr group above the array is safe as its ancestor, and may take a new array.
    yield from (file for file in linked if not file.is_dir())
    yield from sidecars_of(own)


def _real_path(path: Path) -> Path:
    """Before Python 3.13, `resolve` raises an error at a link that leads in a circle."""
    return Path(os.path.realpath(path))
