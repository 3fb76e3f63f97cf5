"""torchpde beside its peers, on the same work and the same threads.

It prints the tables of docs/results/speed.md, but for those of `interfaces.py`.

python -m benchmarks.speed [PART ...] [--device cuda] [--plot FILE]
"""

import argparse
import os
from pathlib import Path

import cv2
import diplib
import numba
import SimpleITK
import torch

from benchmarks.speed import filters, memory, models

PARTS = {
    "filters": filters.by_size,
    "volume": filters.volume,
    "tv": filters.time_to_quality,
    "models": models.inference,
    "training": models.training,
    "memory": memory.peaks,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
parser.add_argument("--device", default="cpu", help="for torchpde, deepinv and the copy")
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
parser.add_argument("--sizes", type=int, nargs="+", default=[256, 512, 2048])
parser.add_argument("--plot", type=Path, help="draw the first table into this file")
args = parser.parse_args()
if unknown := set(args.parts) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")

os.environ["OMP_NUM_THREADS"] = str(args.threads)
# First, since starting Numba's threads resets those of the OpenMP that it shares with torch.
numba.set_num_threads(min(args.threads, numba.config.NUMBA_NUM_THREADS))
torch.set_num_threads(args.threads)
cv2.setNumThreads(args.threads)
diplib.SetNumberOfThreads(args.threads)
SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(args.threads)
print(f"torch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads, float32")
for part in args.parts or PARTS:
    PARTS[part](args)
