"""Running tasks: one thread reads ahead and one writes behind, while the model computes."""

import argparse
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchpde._cli import inputs
from torchpde._cli.folders.console import ConsoleLog
from torchpde._cli.folders.file_denoiser import IN_FLOATS, DenoisedPicture, FileDenoiser
from torchpde._cli.folders.plan import FileTask
from torchpde._cli.folders.writer import check_task, write_task
from torchpde._denoise.lazy import RoundingLosesLight
from torchpde._denoise.values import is_lazy
from torchpde._files import Picture
from torchpde._files.palette import why_labels
from torchpde._files.rescaling import Window

# At most three batches are in memory: one each being read, denoised and written.
_BATCH_VALUES = 2**21
_BATCH_FILES = 64


class _Work(NamedTuple):
    task: FileTask
    pictures: list[Picture]
    outcomes: Sequence[DenoisedPicture] = ()


@dataclass(frozen=True)
class BatchRunner:
    args: argparse.Namespace
    fingerprint: str
    window: Window | None
    denoiser: FileDenoiser
    log: ConsoleLog

    def run(self, tasks: Sequence[FileTask]) -> None:
        """Do all the tasks. One that fails is reported, and does not stop the others."""
        batches = self._read_batches(tasks)
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            reading: Future[list[_Work]] = reader.submit(next, batches, [])
            writing: list[Future[None]] = []
            while batch := reading.result():
                reading = reader.submit(next, batches, [])
                results = self._denoise_batch(batch)
                for future in writing:
                    future.result()
                writing = []
                for work in results:
                    # To write a lazy picture is to compute it, and here Ctrl-C can stop that.
                    if is_lazy(work.pictures[0].data):
                        self._write(work)
                    else:
                        writing.append(writer.submit(self._write, work))
            for future in writing:
                future.result()

    def _read_batches(self, tasks: Sequence[FileTask]) -> Iterator[list[_Work]]:
        batch, size = [], 0
        for task in tasks:
            with self.log.catch_failure(task):
                pictures = [
                    replace(picture, fingerprint=self.fingerprint, window=self.window)
                    for picture in inputs.read(task.sources, self.args, lazy=task.writes_chunks)
                ]
                if all(picture.is_mask for picture in pictures):
                    self.log.add_skip(task, f"it {why_labels(pictures[0])}")
                    continue
                check_task(self.args, task, pictures)
                batch.append(_Work(task, pictures))
                size += sum(picture.data.size for picture in pictures)
            if size >= _BATCH_VALUES or len(batch) == _BATCH_FILES:
                yield batch
                batch, size = [], 0
        yield batch

    def _denoise_batch(self, batch: list[_Work]) -> list[_Work]:
        try:
            outcomes = iter(self.denoiser([picture for work in batch for picture in work.pictures]))
        except Exception as error:
            if len(batch) == 1:
                self.log.add_failure(batch[0].task, error)
                return []
        else:
            return [
                work._replace(outcomes=[next(outcomes) for _ in work.pictures]) for work in batch
            ]
        # Find the files at fault by halves, so that the others still run in batches.
        halves = batch[: len(batch) // 2], batch[len(batch) // 2 :]
        return [work for half in halves for work in self._denoise_batch(half)]

    def _write(self, work: _Work) -> None:
        with self.log.catch_failure(work.task):
            try:
                self._write_outcomes(work, work.outcomes)
            except RoundingLosesLight:  # which a streamed picture shows only as it is written
                self._write_outcomes(work, self.denoiser.in_floats()(work.pictures), IN_FLOATS)

    def _write_outcomes(
        self, work: _Work, outcomes: Sequence[DenoisedPicture], *notes: str
    ) -> None:
        results = [outcome.picture for outcome in outcomes]
        lost = write_task(self.args, work.task, work.pictures, results)
        reports = [report for outcome in outcomes for report in outcome.reports]
        own = (note for result in results for note in result.notes)
        self.log.add_result(work.task, reports, [*notes, *own, *lost])
