"""What an interrupted run has finished, so that the same command resumes it."""

import argparse
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from torchpde import __version__
from torchpde._cli.folders.plan import FileTask
from torchpde._files.formats import file_of
from torchpde._model import Diffusion
from torchpde._util.atomic import atomic_path
from torchpde._util.tensor_file import checksum

# Where the work is done, and where its results go.
_WITHOUT_EFFECT = {"run", "source", "target", "format", "overwrite", "skip_existing", "quiet"}
_WITHOUT_EFFECT |= {"report", "residual", "size_limit", "memory_limit", "scheduler", "device"}


def fingerprint_of(args: argparse.Namespace, models: Iterable[Diffusion]) -> str:
    """The same for two runs with the same options and weights, whichever files they are given."""
    options = sorted(item for item in vars(args).items() if item[0] not in _WITHOUT_EFFECT)
    return _digest(__version__, options, [(model, weights_digest(model)) for model in models])


def weights_digest(model: Diffusion) -> str:
    return checksum("", dict([*model.named_parameters(), *model.named_buffers()]))


class Journal:
    """One file for each command, kept away from the user's folders."""

    def __init__(self, args: argparse.Namespace, fingerprint: str) -> None:
        places = (args.source, args.target, args.residual, args.report)
        name = _digest(fingerprint, args.format, [at and os.path.realpath(at) for at in places])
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
    return _digest(*map(_stamp, task.sources + task.targets))


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _stamp(path: Path) -> tuple[str, int, int] | None:
    with suppress(OSError):
        status = file_of(path).stat()
        return os.path.realpath(path), status.st_size, status.st_mtime_ns
    return None
