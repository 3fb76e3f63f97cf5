"""Every model through each interface, on small and large inputs, with the worst gaps first.

python -m benchmarks.speed.interfaces [PATTERN ...] [--targets] [--against CHECKOUT] [--list]

A row is named "interface model shape variant", and a pattern such as "train Perona*" selects the
rows whose names begin so. All rows take hours, most of it for `torch.compile`.
"""

import argparse
import json
import os
import statistics
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from fnmatch import fnmatchcase
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any, NamedTuple

import numpy as np
import torch

import torchpde
from benchmarks.timing import print_table
from torchpde.models._pretrained import is_network, shipped_names

ROOT = Path(__file__).parents[2]
CLASSICS = ("Heat", "PeronaMalik", "TotalVariation")
PAPERS = ("IsotropicTV", "Fusion", "AdaptiveThreshold", "DLHPDE", "CoupledPDE")
SHIPPED_PAPERS = ("isotropic-tv", "fusion", "adaptive-threshold", "dlhpde", "coupled-pde")
LEARNED = ("learned-diffusion-fast", "learned-diffusion", "nonlocal-diffusion")
TINY, SMALL, BATCH, HD = (1, 1, 8, 8), (1, 1, 128, 128), (8, 1, 256, 256), (1, 3, 1080, 1920)
FEATURES, DEEP_FEATURES = (16, 64, 56, 56), (32, 256, 14, 14)
TURNS = 3


class Row(NamedTuple):
    """`worker.py` says what the first four mean."""

    interface: str
    model: str
    shape: tuple[int, ...]
    variant: str = ""
    target: float = 1.0
    """How many times as fast as commit 0263595 it should be."""
    has_peers: bool = False

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape))
        return f"{self.interface} {self.model} {shape} {self.variant}".strip()


def rows_with_targets() -> Iterator[Row]:
    yield Row("train", "PeronaMalik", BATCH, "k", 4, has_peers=True)
    yield Row("train", "PeronaMalik", FEATURES, "k", 4)
    yield Row("train", "PeronaMalik", DEEP_FEATURES, "k", 5)
    yield from (Row("train", name, BATCH, has_peers=True) for name in ("Heat", "TotalVariation"))
    yield from (Row("train", name, BATCH, target=2.5) for name in PAPERS)
    yield from (Row("train", "PeronaMalik", BATCH, variant, 3) for variant in ("curve", "guide"))
    for name in ("perona-malik", *SHIPPED_PAPERS):
        yield Row("forward", name, (1, 1, 1024, 1024), target=3)
    yield from (Row("train", name, (16, 1, 128, 128), target=2) for name in LEARNED)
    yield Row("denoise", "PeronaMalik", HD, "sigma", 2)
    yield Row("denoise", "PeronaMalik", HD, "blind", 3)
    yield Row("forward", "PeronaMalik", TINY)
    yield from (Row("forward", name, BATCH) for name in (*CLASSICS, "DLHPDE", LEARNED[-1]))
    yield Row("forward", "PeronaMalik", (1, 1, 32, 32), "guide")
    yield Row("train", "PeronaMalik", TINY, "k")
    yield Row("train", "PeronaMalik", BATCH, "compiled")
    yield from (Row("cold", name, (1, 1, 512, 512)) for name in ("PeronaMalik", LEARNED[-1]))


def all_rows() -> Iterator[Row]:
    yield from rows_with_targets()
    classes = [name for name in torchpde.models.__all__ if getattr(torchpde, name).fusable]
    names = [name for name in shipped_names() if not name.endswith("-3d")]
    for model in (*classes, *names):
        for shape in (TINY, BATCH):
            yield Row("forward", model, shape)
            yield Row("train", model, shape, has_peers=shape == BATCH and not is_network(model))
        for shape in (SMALL, HD):
            yield from (Row("denoise", model, shape, variant) for variant in ("sigma", "blind"))
            yield Row("command", model, shape)
        yield from (Row("fit", model, shape) for shape in (SMALL, BATCH))
        yield Row("cold", model, (1, 1, 512, 512))
    for shape in ((1, 1, 1024, 1024), (1, 1, 3000, 4000)):
        yield from (Row("forward", name, shape) for name in LEARNED)
    yield from (Row("estimate_noise", "PeronaMalik", shape) for shape in (SMALL, HD))
    for variant in ("channels_last", "bfloat16", "curve"):
        for interface in ("forward", "train"):
            yield Row(interface, "PeronaMalik", FEATURES, variant)


class Worker:
    """A process that imports torchpde from one checkout."""

    def __init__(self, checkout: Path, threads: int, stack: ExitStack):
        path = os.pathsep.join([str(checkout.resolve()), str(ROOT)])
        environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": str(threads)}
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        process = Popen(command, stdin=PIPE, stdout=PIPE, env=environment, text=True)
        self.process = stack.enter_context(process)

    def ask(self, *request: object) -> Any:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit(f"a worker failed on {request}")
        return json.loads(answer)


class Figures(NamedTuple):
    seconds: float
    megabytes: float
    sample: np.ndarray


def measure(row: Row, workers: dict[str, Worker], budget: float, busy: bool) -> dict[str, Figures]:
    """The median warm time of each contender. They take turns, so drift hits all alike."""
    ours, job = workers["ours"], row[:4]
    contenders = {name: (worker, job) for name, worker in workers.items()}
    contenders["inference"] = ours, ("forward", row.model, row.shape, "")
    if row.has_peers:
        contenders |= {peer: (ours, (peer, *job[1:])) for peer in ("plain", "plain_compiled")}
    prepared = {name: worker.ask("prepare", job) for name, (worker, job) in contenders.items()}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(1, TURNS + 1):
        for name, (worker, job) in contenders.items():
            if (left := budget * turn / TURNS - sum(times[name])) > 0 or row.interface == "cold":
                times[name] += worker.ask("time", job, left, busy)
    for worker in workers.values():
        worker.ask("forget")
    return {
        name: Figures(
            (min if busy else statistics.median)(times[name]), peak / 1e6, np.array(sample)
        )
        for name, (peak, sample) in prepared.items()
    }


def cells(row: Row, found: dict[str, Figures]) -> dict[str, str]:
    ours = found["ours"]
    shown = {"": f"`{row}`", "ms": f"{1e3 * ours.seconds:.3f}", "MB": f"{ours.megabytes:.0f}"}
    shown["÷ inference"] = f"{ours.seconds / found['inference'].seconds:.1f}"
    for name in ("other", "plain", "plain_compiled"):
        if theirs := found.get(name):
            ratio = theirs.seconds / ours.seconds
            shown[f"speed-up over {name}"] = f"{ratio:.2f} ({theirs.megabytes:.0f} MB)"
    if "other" in found:
        shown["target"] = f"{row.target:g}"
    rivals = [found[name].sample for name in found.keys() - {"ours", "inference"}]
    if rivals and ours.sample.size:
        shown["results differ by"] = f"{max(abs(ours.sample - s).max() for s in rivals):.0e}"
    return shown


def gap(row: Row, found: dict[str, Figures]) -> float:
    """By how much a row misses its target, or else how much longer it takes than inference."""
    if "other" in found:
        return row.target * found["ours"].seconds / found["other"].seconds
    return found["ours"].seconds / found["inference"].seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument("--targets", action="store_true", help="only the rows that have a target")
    parser.add_argument("--against", type=Path, help="another checkout, to give ratios to")
    parser.add_argument("--no-peers", action="store_true", help="skip the forms in plain torch")
    parser.add_argument("--list", action="store_true", help="name the rows, and time nothing")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--seconds", type=float, default=0.6, help="for each contender in a row")
    parser.add_argument(
        "--busy", action="store_true", help="on a busy machine: take the least processor time"
    )
    args = parser.parse_args()
    if args.against and not (args.against / "torchpde/__init__.py").exists():
        parser.error(f"{args.against} is no checkout of torchpde")
    rows: dict[str, Row] = {}
    for row in rows_with_targets() if args.targets else all_rows():
        if any(fnmatchcase(str(row), f"{pattern}*") for pattern in args.patterns):
            known = rows.get(str(row), row)
            has_peers = (row.has_peers or known.has_peers) and not args.no_peers
            rows[str(row)] = known._replace(has_peers=has_peers)
    if not rows:
        parser.error("no row matches: --list names them all")
    if args.list:
        print(*rows, sep="\n")
        return

    checkouts = {"ours": ROOT} | ({"other": args.against} if args.against else {})
    results = []
    with ExitStack() as stack:
        workers = {name: Worker(path, args.threads, stack) for name, path in checkouts.items()}
        for row in rows.values():
            results.append((row, found := measure(row, workers, args.seconds, args.busy)))
            print(*cells(row, found).values(), sep=" | ", file=sys.stderr)
    table = [cells(*result) for result in sorted(results, key=lambda r: gap(*r), reverse=True)]
    header = list(dict.fromkeys(name for line in table for name in line))
    title = f"torch {torch.__version__}, {args.threads} threads. MB is the peak beyond the inputs"
    print_table(title, header, ([line.get(name, "") for name in header] for line in table))


if __name__ == "__main__":
    main()
