"""Telling the user how a run goes: a progress bar, errors at once, and notes at the end."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from torchpde._cli.folders.plan import FilePlan, FileTask
from torchpde._denoise.report import ImageReport, summary, warnings_of
from torchpde._util.messages import as_options, describe_for, say, say_error


class ConsoleLog:
    """Collects the outcome of each task, from any thread."""

    def __init__(self, plan: FilePlan, *, quiet: bool) -> None:
        """A `quiet` one says only what went wrong, or may have."""
        self.reports: dict[FileTask, Sequence[ImageReport]] = {}
        self.failures: dict[FileTask, str] = {}
        self._quiet = quiet
        self._warnings = defaultdict[str, list[Path]](list)
        self._plan = plan
        self._lock = threading.Lock()
        self._counts = Counter[str]()
        self._notes = defaultdict[str, list[Path]](list)
        total = sum(len(task.sources) for task in plan.tasks)
        # None shows the bar on a terminal only.
        self._bar = tqdm(
            total=total, unit="file", disable=None if plan.is_folder and not quiet else True
        )

    def add_result(
        self, task: FileTask, reports: Sequence[ImageReport], notes: Sequence[str]
    ) -> None:
        with self._lock:
            self.reports[task] = reports
            for warning in warnings_of(reports, counted=False):
                self._warnings[as_options(warning)].append(task.sources[0])
        self._count("denoised", task, notes)

    def add_already_done(self, task: FileTask) -> None:
        self._count("already done", task)

    def add_skip(self, task: FileTask, cause: str) -> None:
        self._count("skipped", task, [f"skipped, {cause}"])

    def refuse_existing(self, tasks: Sequence[FileTask]) -> None:
        """Report all the outputs that are in the way in one line."""
        if existing := [target for task in tasks for target in task.existing]:
            say(
                f"error: {_some(existing)}: already there; pass --overwrite to replace, or "
                "--skip-existing to do only the rest"
            )
        for task in tasks:
            self.failures[task] = "its output is already there"
            self._count("failed", task)

    def add_failure(self, task: FileTask, error: Exception) -> None:
        self.failures[task] = describe_for(task.sources[0], error)
        say_error(f"{task.sources[0]}: {self.failures[task]}", error)
        self._count("failed", task)

    @contextmanager
    def catch_failure(self, task: FileTask) -> Iterator[None]:
        """Report an error in the block as this task's, and go on."""
        try:
            yield
        except Exception as error:
            self.add_failure(task, error)

    def close(self) -> int:
        """Print the notes and the summary, and return the exit status."""
        self._bar.close()
        for warning, sources in self._warnings.items():
            say(f"warning: {_some(sources)}: {warning}")
        if not self._quiet:
            self._summarise()
        return 1 if self._counts["failed"] else 0

    def _summarise(self) -> None:
        for note, sources in self._notes.items():
            say(f"note: {_some(sources)}: {note}")
        for cause, strays in self._plan.strays.items():
            say(f"note: {_some(strays)}: skipped, {cause}")
        if reports := [report for each in self.reports.values() for report in each]:
            say(f"{_some([task.sources[0] for task in self.reports])}: {summary(reports)}")
        if self._plan.is_folder:
            outcomes = ("denoised", "already done", "skipped", "failed")
            say(", ".join(f"{self._counts[key]} {key}" for key in outcomes if self._counts[key]))

    def _count(self, outcome: str, task: FileTask, notes: Sequence[str] = ()) -> None:
        with self._lock:
            self._counts[outcome] += len(task.sources)
            self._bar.update(len(task.sources))
            for note in dict.fromkeys(notes):
                self._notes[note].append(task.sources[0])


def _some(paths: Sequence[Path]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])
