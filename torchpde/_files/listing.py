"""Finding the images in a folder."""

import os
from collections.abc import Iterator
from pathlib import Path

from torchpde._files.formats import ZARR, Format, by_content, file_of, in_folder


def is_image_folder(path: Path) -> bool:
    """Whether an input is a folder, rather than a file, a dataset or a Zarr store."""
    if not file_of(path).exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    return path.is_dir() and by_content(path) is not ZARR


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The image files and Zarr stores in a folder and below it, sorted."""
    return [path for path, format in scan(Path(folder)) if format]


def scan(folder: Path, without: Path | None = None) -> Iterator[tuple[Path, Format | None]]:
    """Every file that is not hidden, with its format, or None for a stray one.

    A folder that cannot be listed comes as a stray too.
    """
    # Links may lead in a circle, or to the folder that is left out.
    closed = {folder.resolve(), without.resolve() if without else None}
    yield from _scan(sorted(folder.iterdir()), closed)


def _scan(paths: list[Path], closed: set[Path | None]) -> Iterator[tuple[Path, Format | None]]:
    for path in paths:
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        try:
            if not path.is_dir():
                yield path, in_folder(path)
            elif path.resolve() in closed:
                continue
            elif by_content(path) is ZARR:
                yield path, ZARR
            else:
                yield from _scan(sorted(path.iterdir()), closed | {path.resolve()})
        except OSError:
            yield path, None
