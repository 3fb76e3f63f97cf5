"""Peak memory, measured in a process of its own. It needs Linux."""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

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


def printed_by(script: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", script]))


def peaks(args: argparse.Namespace) -> None:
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
