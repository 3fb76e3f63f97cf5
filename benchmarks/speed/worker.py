"""Runs the rows of `interfaces.py`, on whichever torchpde is first on the path. It needs Linux.

A model is a class, which takes 10 steps, or the name of shipped weights. To train a class, all its
coefficients are learned, or `k` alone in a variant. Gradients reach the input too.
"""

import ctypes
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skimage
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torchpde
from benchmarks.contenders import build, plain_layer

SIGMA, GUIDE_CHANNELS = 25 / 255, 16
# As in an installed package, the bytecode is there already.
COLD = """
import os, sys, time, torch
sys.pycache_prefix, sys.dont_write_bytecode = {bytecode!r}, False
start, used = time.perf_counter(), sum(os.times()[:4])
import torchpde
torchpde.denoise(torch.rand({shape}), {model})
print(time.perf_counter() - start, sum(os.times()[:4]) - used)
"""

Shape = list[int]
Job = Callable[[], Any]
"""It returns its result, or the `Seconds` that count."""
scratch = tempfile.TemporaryDirectory()


class Seconds(NamedTuple):
    passed: float
    of_processor: float


def photos(*shape: int) -> tuple[Tensor, Tensor]:
    """scikit-image's cameraman, repeated to `shape`: with noise, and clean."""
    photo = torch.from_numpy(skimage.data.camera()) / 255
    clean = photo.tile(-(-shape[-2] // 512), -(-shape[-1] // 512))[: shape[-2], : shape[-1]]
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return clean + SIGMA * noise, clean.expand(shape)


def picture(shape: Shape) -> np.ndarray:
    """One noisy image in 8 bits, with its channels last."""
    return (
        (255 * photos(*shape)[0][0]).clamp(0, 255).byte().movedim(0, -1).squeeze(-1).numpy().copy()
    )


def arguments(shape: Shape, variant: str) -> dict[str, Tensor]:
    x, _ = photos(*shape)
    if variant == "guide":
        return {"x": x, "guide": photos(shape[0], GUIDE_CHANNELS, *shape[2:])[0]}
    if variant == "channels_last":
        return {"x": x.contiguous(memory_format=torch.channels_last)}
    return {"x": x.bfloat16() if variant == "bfloat16" else x}


def forward(name: str, shape: Shape, variant: str) -> Job:
    model, given = build(name, variant).requires_grad_(False), arguments(shape, variant)
    x = given.pop("x")
    return lambda: model(x, **given)


def train(name: str, shape: Shape, variant: str) -> Job:
    model = build(name, variant, learns=True)
    layer = torch.compile(model, fullgraph=True) if variant == "compiled" else model
    return with_gradients(layer, model, arguments(shape, variant))


def with_gradients(layer: Any, model: torchpde.Diffusion, given: dict[str, Tensor]) -> Job:
    leaves = [*(tensor.requires_grad_() for tensor in given.values()), *model.parameters()]
    cotangent = torch.ones_like(given["x"]).copy_(photos(*given["x"].shape)[0].flip(-1))

    def job() -> tuple[Tensor, Tensor]:
        u = layer(**given)
        return u, torch.autograd.grad(u, leaves, cotangent, allow_unused=True)[0]

    return job


def plain(name: str, shape: Shape, variant: str, wrap: Callable[[Any], Any] = lambda f: f) -> Job:
    """The same equation in torch's own operations. `wrap` may compile it."""
    model, given = build(name, variant, learns=True), arguments(shape, variant)
    return with_gradients(plain_layer(model, given["x"], wrap), model, given)


def plain_compiled(name: str, shape: Shape, variant: str) -> Job:
    torch.compiler.reset()
    return plain(name, shape, variant, torch.compile)


def denoise(name: str, shape: Shape, variant: str) -> Job:
    model, image = build(name), picture(shape)
    sigma = 255 * SIGMA if variant == "sigma" else None
    return lambda: torch.from_numpy(torchpde.denoise(image, model, sigma=sigma))


def estimate_noise(name: str, shape: Shape, variant: str) -> Job:
    image = picture(shape)
    return lambda: torch.tensor(torchpde.estimate_noise(image).sigma)


def fit(name: str, shape: Shape, variant: str) -> Job:
    """Ten iterations."""
    pair = photos(*shape)

    def job() -> None:
        torchpde.fit(build(name, learns=True), *pair, iterations=10, progress=False)

    return job


def command(name: str, shape: Shape, variant: str) -> Job:
    folder = Path(tempfile.mkdtemp(dir=scratch.name))
    skimage.io.imsave(folder / "noisy.png", picture(shape), check_contrast=False)
    build(name).save(folder / "model.safetensors")
    line = "-m torchpde denoise noisy.png clean.png --model model.safetensors --overwrite"

    def job() -> None:
        subprocess.run([sys.executable, *line.split()], cwd=folder, check=True, capture_output=True)

    return job


def cold(name: str, shape: Shape, variant: str) -> Job:
    """Importing torchpde and denoising one image, in a new process with no kernel in the cache."""
    model = f"torchpde.{name}()" if hasattr(torchpde, name) else repr(name)
    script = COLD.format(model=model, shape=shape[2:], bytecode=scratch.name)

    def job() -> Seconds:
        environment = os.environ | {"TORCHPDE_CACHE": tempfile.mkdtemp(dir=scratch.name)}
        printed = subprocess.check_output([sys.executable, "-Pc", script], env=environment)
        return Seconds(*map(float, printed.split()))

    return job


def peak_bytes(job: Job) -> int:
    def status(key: str) -> int:
        return 1024 * int(re.findall(key + r":\s*(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    job()
    return status("VmHWM") - before


def sample_of(result: Any) -> list[float]:
    tensors = [t.detach().flatten() for t in tree_leaves(result) if isinstance(t, Tensor)]
    return [value for t in tensors for value in t[:: len(t) // 500 + 1].tolist()]


def processor_time() -> float:
    """That of this process, and of those that it has started."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def times_of(job: Job, seconds: float, is_busy: bool) -> list[float]:
    clock = processor_time if is_busy else time.perf_counter
    times: list[float] = []
    end = time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        start = clock()
        result = job()
        times.append(result[is_busy] if isinstance(result, Seconds) else clock() - start)
    return times


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs: dict[str, Job] = {}
    for line in sys.stdin:
        answer: Any = None
        match json.loads(line):
            case ["prepare", [interface, *given] as row]:
                jobs[str(row)] = job = globals()[interface](*given)
                sample = sample_of(job())
                answer = 0 if interface in ("cold", "command") else peak_bytes(job), sample
            case ["time", row, *how]:
                answer = times_of(jobs[str(row)], *how)
            case ["forget"]:
                jobs.clear()
        print(json.dumps(answer), flush=True)
