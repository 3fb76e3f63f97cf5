"""Measures a GPU, and prints the figures of docs/results/gpu.md as tables.

python -m benchmarks.gpu [NAME ...] [--processes N] [--tiny]

It needs only torch, Triton, NumPy and safetensors. Most of its time goes into `torch.compile`, so
several processes get their contenders ready side by side. They then time them one after the other.
"""

import argparse
import importlib.metadata
import multiprocessing
import os
import sys
import time

import torch

from benchmarks.gpu import classics, networks
from benchmarks.gpu.measuring import run_contests
from benchmarks.timing import print_table


def main() -> None:
    tasks = classics.tasks() + networks.tasks()
    names = list(dict.fromkeys(name for _, name, _ in tasks))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(names)}")
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--processes", type=int, help="default: what the cores and memory allow")
    parser.add_argument("--tiny", action="store_true", help="only try it out, on a few pixels")
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"unknown name {unknown.pop()!r}")
    is_gpu, start = args.device.type == "cuda", time.perf_counter()
    if is_gpu and not torch.cuda.is_available():
        parser.error("there is no GPU: pass --device cpu --tiny to try the command out")
    card = torch.cuda.get_device_properties(args.device) if is_gpu else None
    processes = args.processes or (min(os.cpu_count() or 1, card.total_memory >> 32) if card else 1)

    tasks = [task for task in tasks if task[1] in (args.names or names)]
    context, figures, failures = multiprocessing.get_context("spawn"), {}, []
    # Processes compile side by side already.
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
    with context.Manager() as manager, context.Pool(min(processes, len(tasks))) as pool:
        for first in range(0, len(tasks), processes):
            some = tasks[first : first + processes]
            shared = args.device, manager.Barrier(len(some)), manager.Lock()
            jobs = [(make, (*task, args.device, args.tiny), *shared) for make, *task in some]
            running = [pool.apply_async(run_contests, job) for job in jobs]
            for (_, *task), result in zip(some, running, strict=True):
                try:
                    figures |= result.get()
                except Exception as error:  # Too little memory, say. The others still count.
                    failures.append(f"{' '.join(task)} failed: {error}")
                    print(failures[-1], file=sys.stderr)

    print(f"{card.name if card else args.device}, torch {torch.__version__}", end="")
    print(f", Triton {importlib.metadata.version('triton')}" if is_gpu else "")
    for table in (*classics.tables(figures), *networks.tables(figures)):
        if table[-1]:
            print_table(*table)
    print(f"\nThis took {time.perf_counter() - start:.0f} s in {processes} processes.")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
