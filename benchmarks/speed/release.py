"""This code against a checkout of release 0.1.0. Each has a process, and they take turns."""

import argparse
import json
import statistics
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen

import numpy as np

import torchpde
from benchmarks.speed.models import CORE
from benchmarks.speed.processes import checkouts
from benchmarks.timing import noisy_photo, print_table
from torchpde._model import learnable

MODELS = [name for name in CORE if name not in ("Heat", "TotalVariation")]
INFERENCE = {"512²": (512, 512), "2048²": (2048, 2048)}
TRAINING = {"1×8²": (1, 1, 8, 8), "16×48²": (16, 1, 48, 48), "8×180²": (8, 1, 180, 180)}
TURNS, SECONDS_A_TURN = 3, 0.1

# For each line that it reads, it prints the times of one turn.
WORKER = """
import json, sys, time, warnings, numpy, torch, torchpde
warnings.filterwarnings("ignore", ".*explode on flat regions")
def job():
    start = time.perf_counter()
    u = model(x)
    if learned:
        u.square().mean().backward()
    return time.perf_counter() - start
last = None
for line in sys.stdin:
    name, steps, learned, image, seconds = json.loads(line)
    if line != last:
        last, x = line, torch.from_numpy(numpy.load(image))
        coefficients = {part: torchpde.Learn(value) for part, value in learned.items()}
        model = getattr(torchpde, name)(steps, backend="fused", **coefficients)
        job()
    times = []
    while sum(times) < seconds:
        times.append(job())
    print(json.dumps(times), flush=True)
"""


def speed_ups(args: argparse.Namespace) -> None:
    if not args.release:
        print("\nTo compare with the release, name a checkout of it in --release.")
        return
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for label, shape in (INFERENCE | TRAINING).items():
            np.save(folder / label, noisy_photo(*shape))
        command = [sys.executable, "-c", WORKER]
        workers = [
            stack.enter_context(Popen(command, stdin=PIPE, stdout=PIPE, cwd=checkout, text=True))
            for checkout in checkouts(args).values()
        ]
        title = "Times as fast as the release, in 20 steps of inference and in 10 of training"
        header = ["", *INFERENCE, *(f"training, {label}" for label in TRAINING)]
        print_table(title, header, (_row(name, workers, folder) for name in MODELS))


def _row(name: str, workers: list[Popen[str]], folder: Path) -> list[str]:
    parts = learnable(getattr(torchpde, name)()).named_children()
    learned = {label: part.nominal for label, part in parts if hasattr(part, "raw")}
    jobs = [(20, {}, label) for label in INFERENCE] + [(10, learned, label) for label in TRAINING]
    ratios = [
        _ratio(workers, [name, steps, values, str(folder / f"{label}.npy"), SECONDS_A_TURN])
        for steps, values, label in jobs
    ]
    return [f"`{name}`", *(f"{ratio:.2f}" for ratio in ratios)]


def _ratio(workers: list[Popen[str]], job: list[object]) -> float:
    times: list[list[float]] = [[] for _ in workers]
    for _ in range(TURNS):
        for worker, so_far in zip(workers, times, strict=True):
            assert worker.stdin and worker.stdout
            print(json.dumps(job), file=worker.stdin, flush=True)
            so_far += json.loads(worker.stdout.readline())
    ours, released = map(statistics.median, times)
    return released / ours
