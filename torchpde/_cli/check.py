"""Run the models on a device by every route, compare and time them, and print a table."""

import argparse
import importlib.metadata
import math
import platform
import statistics
import time
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from torchpde import __version__
from torchpde._cli import options
from torchpde._cli.table import as_text
from torchpde._model import WHITE, Curve, Diffusion, Learned, adapted
from torchpde._util.messages import describe, printable
from torchpde.models._names import MODELS
from torchpde.models._pretrained import resolve

_ROUTES = ("conv", "slices", "fused")
_SIGMA = 0.1
_COMPARED_SIZE = (5, 27, 45)
_MOST_GREY_LEVELS, _MOST_OF_GRADIENT = 0.01, 0.01
_TIMED_SECONDS, _LARGEST_SIZE = 0.1, 16384


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_device(parser)
    parser.add_argument(
        "--model",
        action="append",
        metavar="NAME|FILE",
        help="check this model; may be given several times (default: all)",
    )
    parser.add_argument(
        "--size",
        type=_size,
        metavar="N",
        help="time an image of N by N pixels (default: 256 on the CPU, 1024 elsewhere)",
    )


def _size(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= _LARGEST_SIZE):
        raise argparse.ArgumentTypeError(f"expected 1 to {_LARGEST_SIZE} pixels, got {text!r}")
    return int(text)


def run(args: argparse.Namespace) -> int:
    device = args.device
    size = args.size or (256 if device.type == "cpu" else 1024)
    models = {name: resolve(name) for name in args.model or MODELS}
    print(_surroundings(device), flush=True)
    rows, notes = [], []
    for name, model in tqdm(models.items(), unit="model", leave=False, disable=None):
        row, remarks = _checked(model, device, size)
        rows.append({"model": name} | row)
        notes += [printable(f"{name}: {remark}") for remark in remarks]
    print(as_text(rows), *notes, sep="\n")
    print(
        f"Times are for {size} x {size} pixels. Errors are the worst route's, against conv on the "
        "CPU:\nthe root mean square in grey levels, and the share of the gradient."
    )
    failed = sum(row["result"] != "ok" for row in rows)
    print(f"{failed} of {len(rows)} models failed." if failed else "All routes agree.")
    return int(failed > 0)


def _checked(
    model: Diffusion, device: torch.device, size: int
) -> tuple[dict[str, str | float], list[str]]:
    """A row of the table, and what else there is to say."""
    dims, channels = model.spatial_dims, _channels(model)
    small = _picture(2, channels or 3, *_COMPARED_SIZE[-dims:])
    large = _picture(1, channels or 1, *[round(size ** (2 / dims))] * dims).to(device)
    expected, expected_gradient = _result_and_gradient(adapted(model, backend="conv"), small)
    times, errors, remarks = dict.fromkeys(_ROUTES, math.nan), [], []
    kernels, result = "none", "ok"
    for route in _ROUTES:
        try:
            on_route = adapted(model, backend=route).to(device)
            found, gradient = _result_and_gradient(on_route, small.to(device))
            error = float((found - expected).square().mean().sqrt()) * WHITE
            share = float((gradient - expected_gradient).norm() / expected_gradient.norm())
            errors.append((error, share))
            if not (error <= _MOST_GREY_LEVELS and share <= _MOST_OF_GRADIENT):
                result = "DIFFERS"
                remarks.append(f"{route} is off by {error:.2g}, and its gradient by {share:.2g}")
            with torch.no_grad():
                times[route] = _milliseconds(on_route, large)
                taken, _, reason = on_route.explain_route(large, _SIGMA).partition(", because ")
            if reason:
                remarks.append(f"{route} runs as {taken}, because {reason}")
            elif taken != route:
                kernels = taken
        except Exception as error:
            result = "FAILS"
            remarks.append(f"{route} fails: {describe(error)}")
    worst = torch.tensor(errors or [(math.nan, math.nan)]).amax(0).tolist()
    row: dict[str, str | float] = {"result": result, "fused by": kernels}
    row |= {f"{route} ms": milliseconds for route, milliseconds in times.items()}
    return row | {"error": f"{worst[0]:.0e}", "gradient": f"{worst[1]:.0e}"}, remarks


def _channels(model: Diffusion) -> int | None:
    """How many channels the model was tuned for, if it has values for each."""
    learned = (part for part in model.modules() if isinstance(part, Learned))
    counts = [part.raw.shape[-1] for part in learned if part.source.per_channel]
    counts += [part.per_channel or 0 for part in model.modules() if isinstance(part, Curve)]
    return next(filter(None, counts), None)


def _picture(*shape: int) -> Tensor:
    """An edge with noise on it."""
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return 0.3 + 0.4 * (torch.arange(shape[-1]) >= shape[-1] // 2) + _SIGMA * noise


def _result_and_gradient(model: Diffusion, x: Tensor) -> tuple[Tensor, Tensor]:
    """Kernels for inference and for training may differ, so the result comes from both."""
    with torch.no_grad():
        inferred = model(x, _SIGMA)
    x = x.clone().requires_grad_()
    u = model(x, _SIGMA)
    (gradient,) = torch.autograd.grad((u - 0.5).square().sum(), x)
    return torch.stack([inferred, u.detach()]).cpu(), gradient.cpu()


def _milliseconds(model: Diffusion, x: Tensor) -> float:
    def seconds() -> float:
        start = time.perf_counter()
        model(x, _SIGMA)
        if not x.is_cpu:
            torch.accelerator.synchronize(x.device)
        return time.perf_counter() - start

    seconds()
    times = [seconds()]
    while sum(times) < _TIMED_SECONDS:
        times.append(seconds())
    return 1000 * statistics.median(times)


def _surroundings(device: torch.device) -> str:
    versions = [f"torchpde {__version__}", f"torch {torch.__version__}"]
    for package in importlib.metadata.packages_distributions().get("triton", []):
        versions.append(f"{package} {importlib.metadata.version(package)}")
    versions += [f"Python {platform.python_version()}", platform.platform()]
    return f"{', '.join(versions)}\n{device}: {printable(_hardware(device))}\n"


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        return f"{torch.cuda.get_device_name(device)}, capability {major}.{minor}, {toolkit}"
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    name = next(names, platform.processor() or platform.machine())
    return f"{name}, {torch.get_num_threads()} thread(s)"
