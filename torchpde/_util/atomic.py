"""Output that appears whole or not at all.

A draft is made in a hidden scratch folder beside its target, forced to the disk, and then renamed.
Its writer holds a lock in that folder, which tells a live draft from what a killed process left.
"""

import errno
import functools
import io
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchpde._util import interrupts
from torchpde._util.permissions import access_to, restrict, with_contents

_PREFIX = ".torchpde-draft-"


@contextmanager
def atomic_path(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to `path` if the block succeeds.

    The block may make a file or a folder there. A folder replaces only a folder. The output is
    open to no more people than any of the `inputs`, or than what it replaces.
    """
    with atomic_paths([Path(path)], inputs) as (draft,):
        yield draft


@contextmanager
def atomic_paths(targets: Sequence[Path], inputs: Iterable[Path] = ()) -> Iterator[list[Path]]:
    """As `atomic_path`, for outputs that belong together: none is moved until all are whole."""
    with ExitStack() as stack:
        scratches: dict[Path, Path] = {}
        for target in targets:
            if not target.parent.is_dir():
                raise FileNotFoundError(
                    f"cannot write {target}: the folder {target.parent} does not exist"
                )
            if target.parent not in scratches:
                with _failing_as(target):
                    scratches[target.parent] = stack.enter_context(_scratch_in(target.parent))
        drafts = [scratches[target.parent] / "new" / target.name for target in targets]
        with _failing_as(targets[-1]):
            yield drafts
            limits = access_to(inputs)
            for draft, target in zip(drafts, targets, strict=True):
                own_limits = limits | access_to(with_contents(target))
                for path in with_contents(draft):
                    _force_to_disk(path)
                    restrict(path, own_limits)
        for draft, target in zip(drafts, targets, strict=True):
            if not (scratches[target.parent] / "old").exists():
                raise OSError(f"cannot write {target}: its draft was deleted in the meantime")
            if target.is_dir() and not draft.is_dir():
                raise IsADirectoryError(f"cannot write the file {target}: it is a folder")
        # A library that has swallowed an interrupt may have left a draft unfinished.
        interrupts.raise_if_pending()
        with interrupts.hold_signals():
            for draft, target in zip(drafts, targets, strict=True):
                if target.is_dir():
                    target.rename(scratches[target.parent] / "old" / target.name)
                draft.replace(target)
            stack.close()


def create(path: Path, mode: str = "w+") -> BinaryIO:
    """Open a file on which every failed write raises an error."""
    return _WithoutDescriptor(io.FileIO(path, mode))


class _WithoutDescriptor(io.BufferedRandom):
    """Given a descriptor, Pillow and NumPy write to it in C, and overlook a short write."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def clear_leftovers(folder: Path) -> None:
    """Remove the drafts that killed processes have left in a folder."""
    for scratch in folder.glob(_PREFIX + "[0-9a-f]" * 16):
        with suppress(OSError):  # its writer is alive, or it is not ours to remove
            # A writer makes its subfolders once it has the lock.
            if (scratch / "old").is_dir() and not scratch.is_symlink():
                with _lock(scratch):
                    pass  # Windows cannot remove a lock that is held
                _remove(scratch)


# Listing a large folder for each of its files would take quadratic time.
_clear_leftovers_once = functools.cache(clear_leftovers)


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    _clear_leftovers_once(folder)
    # Drafts are their owner's alone, except on Windows, where the output would inherit that.
    mode = 0o777 if sys.platform == "win32" else 0o700
    scratch = folder / (_PREFIX + secrets.token_hex(8))
    with ExitStack() as stack:
        stack.callback(_remove, scratch)
        scratch.mkdir(mode)
        with suppress(OSError):  # on a disk without locks, nobody clears the folder either
            stack.enter_context(_lock(scratch))
        (scratch / "new").mkdir()
        (scratch / "old").mkdir()
        yield scratch


@contextmanager
def _lock(scratch: Path) -> Iterator[None]:
    """Hold a scratch folder's lock, which the system releases when the process dies."""
    from filelock import FileLock

    lock = FileLock(scratch / "lock", blocking=False)
    try:
        held = lock.acquire()
    except NotImplementedError as error:
        raise OSError("this disk has no locks") from error
    with held:
        yield


def _remove(scratch: Path) -> None:
    # A folder may have made way for a draft that never came.
    for displaced in scratch.glob("old/*"):
        if not os.path.lexists(scratch.parent / displaced.name):
            displaced.rename(scratch.parent / displaced.name)
    shutil.rmtree(scratch, ignore_errors=True)


def _force_to_disk(path: Path) -> None:
    """Network disks report a failed write only now, and a power cut must not find it half done."""
    if path.is_file():
        with path.open("r+b") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                    raise


@contextmanager
def _failing_as(target: Path) -> Iterator[None]:
    """Let the system's errors name the output, rather than its draft or nothing."""
    try:
        yield
    except OSError as error:
        named = error.filename2 or error.filename
        if not error.strerror or _PREFIX in str(target) or (named and _PREFIX not in str(named)):
            raise
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from error
