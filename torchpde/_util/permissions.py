"""Opening an output to no more people than its inputs are open to."""

import os
import stat
import struct
import sys
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_READ, _WRITE, _ENTER = 4, 2, 1
_ACL_USERS_AND_GROUPS = (2, 4, 8)  # the tags of the entries that the group's bits stand for


class Access(NamedTuple):
    """What a file allows those who do not own it."""

    gid: int
    acl: frozenset[tuple[int, int, int]]
    group: int
    others: int


def access_to(paths: Iterable[Path]) -> set[Access]:
    """The access to each of the paths that exists."""
    found = set()
    for path in paths if sys.platform != "win32" else ():  # where folders decide
        with suppress(OSError):
            status = path.stat()
            rights = (_rights(status.st_mode >> shift, status) for shift in (3, 0))
            found.add(Access(status.st_gid, _acl(path), *rights))
    return found


def restrict(path: Path, limits: Collection[Access]) -> None:
    """Take from a file or folder every right that one of the `limits` withholds."""
    if not limits or path.is_symlink():
        return
    if len(groups := {limit.gid for limit in limits if limit.group != limit.others}) == 1:
        with suppress(OSError):  # only a member may give a file to a group
            os.chown(path, -1, *groups)
    status, acl = path.stat(), _acl(path)
    group = others = 0o7
    for limit in limits:
        if (limit.gid, limit.acl) == (status.st_gid, acl):
            group, others = group & limit.group, others & limit.others
        else:  # anyone here may be in either class there
            shared = limit.group & limit.others
            group, others = group & shared, others & shared
    mode = stat.S_IMODE(status.st_mode)
    if withheld := mode & 0o077 & ~(group << 3 | others):
        with suppress(OSError):  # FAT and some network disks have no permissions
            path.chmod(mode & ~withheld)


def with_contents(path: Path) -> list[Path]:
    """A file, or a folder and all that is in it."""
    return [path, *path.rglob("*")] if path.is_dir() else [path]


def _rights(bits: int, status: os.stat_result) -> int:
    """The same for files and folders: who may read a file may enter a store made of it."""
    needed = _READ | _ENTER if stat.S_ISDIR(status.st_mode) else _READ
    return bits & _WRITE | (_READ | _ENTER if bits & needed == needed else 0)


def _acl(path: Path) -> frozenset[tuple[int, int, int]]:
    """Whom Linux's access control list names, and whether each may read and write."""
    try:
        entries = struct.iter_unpack("<HHI", os.getxattr(path, "system.posix_acl_access")[4:])
    except (AttributeError, OSError):
        return frozenset()
    return frozenset(
        (tag, who, bits & ~_ENTER) for tag, bits, who in entries if tag in _ACL_USERS_AND_GROUPS
    )
