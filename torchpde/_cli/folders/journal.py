"""What an interrupted run has finished, so that the same command resumes it."""

import argparse
import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from torchpde._cli.folders.plan import FileTask
from torchpde._files.formats import file_of
from torchpde._util.atomic import atomic_path


class Journal:
    """One file for each command, kept away from the user's folders."""

    def __init__(self, args: argparse.Namespace, fingerprint: str) -> None:
        places = (args.source, args.target, args.residual, args.report)
        command = (
            fingerprint,
            args.format,
            [place and os.path.realpath(place) for place in places],
        )
        name = hashlib.sha256(ascii(command).encode()).hexdigest()
        self._path = user_state_path("torchpde", appauthor=False) / f"{name}.json"
        self._entries: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            self._entries = json.loads(self._path.read_bytes())

    def entry(self, task: FileTask) -> Any:
        """The report's entry for a task that was finished, unless its files have changed since."""
        return self._entries.get(_fingerprint(task)) if self._entries else None

    def save(self, entries: Mapping[FileTask, Any]) -> None:
        if not entries:
            return
        text = json.dumps({_fingerprint(task): entry for task, entry in entries.items()})
        with suppress(OSError):  # --skip-existing resumes without it
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with atomic_path(self._path) as draft:
                draft.write_text(text, encoding="ascii")

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()


def _fingerprint(task: FileTask) -> str:
    return hashlib.sha256(ascii([*map(_stamp, task.sources + task.targets)]).encode()).hexdigest()


def _stamp(path: Path) -> tuple[str, int, int] | None:
    with suppress(OSError):
        status = file_of(path).stat()
        return os.path.realpath(path), status.st_size, status.st_mtime_ns
    return None
