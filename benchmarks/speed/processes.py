"""Memory and cold start, each measured in a process of its own. Memory needs Linux."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.speed.models import CORE
from benchmarks.timing import print_table

LARGE = 8192
PEAK = """
import pathlib, re, torch, torchpde
def status(key):
    text = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.search(key + r":\\s*(\\d+)", text)[1])
def job(x):
    u = model(x)
    if u.requires_grad:
        u.sum().backward()
model = torchpde.{model}
x = torch.rand({shape})
job(torch.rand(8, 8))
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = status("VmRSS")
job(x)
print((status("VmHWM") - before) / x.nbytes)
"""
COLD = """
import sys, time, torch
# As in an installed package, the bytecode is there already.
sys.pycache_prefix, sys.dont_write_bytecode = {bytecode!r}, False
start = time.perf_counter()
import torchpde
torchpde.denoise(torch.rand(512, 512), {model})
print(time.perf_counter() - start)
"""


def checkouts(args: argparse.Namespace) -> dict[str, Path]:
    """The folders from which a process imports this code, and the release if one is named."""
    ours = {"seconds": Path(__file__).parents[2]}
    return ours | ({"the release": args.release} if args.release else {})


def printed_by(script: str, folder: Path | None = None, **environment: str) -> float:
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, cwd=folder, env=os.environ | environment))


def memory(args: argparse.Namespace) -> None:
    def row(name: str) -> list[str]:
        runs = [(f"{name}(20, backend='fused')", (LARGE, LARGE))]
        for steps in (25, 400):
            model = f"{name}({steps}, torchpde.Learn(0.02), backend='fused')"
            runs.append((model, (4, 1, 256, 256)))
        peaks = [printed_by(PEAK.format(model=model, shape=shape)) for model, shape in runs]
        return [f"`{name}`", *(f"{images:.1f}" for images in peaks)]

    header = ["", f"inference at {LARGE}²", "training, 25 steps", "training, 400 steps"]
    # Nothing is timed, so two may run at once. The last model takes longest, and starts first.
    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(row, CORE[::-1]))[::-1]
    print_table("Peak memory beyond the input, in multiples of the input", header, rows)


def cold_start(args: argparse.Namespace) -> None:
    folders = checkouts(args)

    def seconds(model: str, folder: Path) -> float:
        with tempfile.TemporaryDirectory() as empty:
            script = COLD.format(model=model, bytecode=bytecode)
            return printed_by(script, folder, TORCHPDE_CACHE=empty)

    def row(label: str, model: str) -> list[str]:
        turns = [[seconds(model, folder) for folder in folders.values()] for _ in range(3)]
        return [label, *(f"{statistics.median(times):.2f}" for times in zip(*turns, strict=True))]

    models = {f"`{name}`": f"torchpde.{name}()" for name in CORE} | {"the default denoiser": "None"}
    with tempfile.TemporaryDirectory() as bytecode:
        for folder in folders.values():
            seconds("torchpde.Heat()", folder)
        title = "One 512² image in a new process, after `import torch`"
        print_table(title, ["", *folders], map(row, models, models.values()))
