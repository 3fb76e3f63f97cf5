"""Writing a task's output together with its residual and its sidecar files."""

import argparse
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torchpde._cli.folders.file_denoiser import IN_FLOATS
from torchpde._cli.folders.plan import FileTask
from torchpde._cli.folders.residuals import is_for_viewing, residual_of
from torchpde._cli.outputs import InputFiles
from torchpde._files import Picture, sidecars
from torchpde._files.convert import check_missing
from torchpde._files.formats import file_of
from torchpde._files.writing import format_for, write_all, write_draft
from torchpde._util.permissions import access_to, restrict


def check_task(args: argparse.Namespace, task: FileTask, pictures: Sequence[Picture]) -> None:
    """Refuse before the work what could not be written after it."""
    format = format_for(task.targets[0], pictures, floats=args.dtype is not None)
    check_missing(pictures[0], format)
    if task.residual:
        format_for(task.residual, pictures, floats=not is_for_viewing(task.residual, pictures[0]))
    if not (args.overwrite or args.skip_existing):
        if task.residual and os.path.lexists(task.residual):
            raise FileExistsError(f"{task.residual} exists: pass --overwrite to replace it")
        sidecars.check_places(task.sidecars)


def write_task(
    args: argparse.Namespace, task: FileTask, before: Sequence[Picture], after: Sequence[Picture]
) -> list[str]:
    """Returns notes on what the format could not keep."""
    if args.dtype is None and any(picture.stored_as is not None for picture in after):
        try:
            format_for(task.targets[0], after)
        except ValueError as error:
            raise ValueError(f"{IN_FLOATS}, and {error}") from None
    companions = sidecars.copiers(task.sidecars, overwrite=args.overwrite)
    if task.residual:
        pairs = zip(before, after, strict=True)
        removed = [residual_of(old, new, task.residual) for old, new in pairs if not old.is_mask]
        companions[task.residual] = partial(write_draft, pictures=removed)
    mirrored = [_source_folders(Path(args.source), source) for source in task.sources]
    for target, folders in zip(task.targets, mirrored, strict=False):
        _make_folder(target.parent, folders)
    for path in companions:
        _make_folder(path.parent, mirrored[0])
    files = InputFiles(*task.sources, models=[args.model]).paths
    limits = {*files, *(folder for folders in mirrored for folder in folders)}
    return write_all(task.targets, after, limits, overwrite=args.overwrite, companions=companions)


def _source_folders(root: Path, source: Path) -> list[Path]:
    """The folders from IN down to a file's own, or the file if it is IN."""
    folders = [up for up in reversed(source.parents) if up.is_relative_to(root)]
    return folders or [file_of(source)]


def _make_folder(folder: Path, mirrored: Sequence[Path]) -> None:
    """Make a folder and its missing parents, each no more open than the one that it mirrors."""
    if folder.is_dir() or folder == folder.parent:
        return
    _make_folder(folder.parent, mirrored[:-1] or mirrored)
    folder.mkdir(exist_ok=True)
    restrict(folder, access_to(mirrored))
