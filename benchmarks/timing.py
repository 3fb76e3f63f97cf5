"""What the timed benchmarks share."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain

import numpy as np
import torch


def seconds(jobs: Mapping[str, Callable[[], object]], budget: float = 1.0) -> dict[str, float]:
    """The median warm time of each job. They take turns, so drift hits all of them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for name, job in jobs.items():
        # A job that takes seconds is warm for nearly all of its first run.
        if (first := _timed(job)) > 3 * budget:
            times[name].append(first)
    for turn in range(1, 4):
        for name, job in jobs.items():
            while sum(times[name]) < budget * turn / 3:
                times[name].append(_timed(job))
    return {name: statistics.median(runs) for name, runs in times.items()}


def _timed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    synchronize()
    return time.perf_counter() - start


def synchronize() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def noisy_photo(*shape: int) -> np.ndarray:
    """scikit-image's cameraman, repeated to `shape`, from 0 to 1, with noise of 25 grey levels."""
    import skimage

    photo = skimage.data.camera() / np.float32(255)
    clean = np.tile(photo, (-(-shape[-2] // 512), -(-shape[-1] // 512)))[: shape[-2], : shape[-1]]
    return clean + 25 / 255 * np.random.default_rng(0).standard_normal(shape, np.float32)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
