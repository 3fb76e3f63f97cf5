"""Writing so that HDF5 meets no exception, at which it may crash or fail to close the file."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files.hdf5.library import da, open_file
from torchpde._util import interrupts


class Disk(io.FileIO):
    """A file that keeps a failed write to itself."""

    _error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Around calls of HDF5. A signal or a failed write is raised only after them."""
        try:
            with interrupts.hold_signals():
                yield
        finally:
            if self._error:
                raise self._error
        interrupts.raise_if_pending()

    def store(self, data: Any, dataset: Any) -> None:
        """Compute a Dask array here, as an open file cannot travel to a cluster's workers."""
        da.store(data, _Target(dataset, self), lock=False, scheduler="synchronous")


@contextmanager
def open_for_writing(path: Path, *, is_new: bool) -> Iterator[tuple[Any, Disk]]:
    """h5py's file, and the one beneath it."""
    file = None
    with Disk(path, "w+" if is_new else "r+") as disk:
        try:
            with disk.guard():
                file = open_file(disk, "w" if is_new else "r+")
            yield file, disk
        finally:
            with disk.guard():
                if file is not None:
                    file.close()


class _Target:
    def __init__(self, dataset: Any, disk: Disk) -> None:
        self._dataset, self._disk = dataset, disk

    def __setitem__(self, index: Any, block: np.ndarray) -> None:
        with self._disk.guard():
            self._dataset[index] = block
