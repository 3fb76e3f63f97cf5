"""What the recipes share besides the training loop: their command line, and a few small parts."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpde._fit.loop import Callback, Recipe, train
from torchpde._fit.progress import Status
from torchpde._model import WEIGHTS
from training.cuda_graph import GraphedStep

T = TypeVar("T")
_draw: Callable[[int], Any]

#: bfloat16 is twice as quick where the processor has it, and many times slower where it has not.
_HAS_BFLOAT16 = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


class Batch(NamedTuple):
    """Images or volumes, and what a model is told of their noise. White is 1."""

    clean: Tensor
    noisy: Tensor
    sigma: Tensor
    spectrum: Tensor


def set_up(arguments: argparse.ArgumentParser, out: Path = WEIGHTS) -> argparse.Namespace:
    """Add the options of all recipes, read the command line, and make the folders."""
    arguments.add_argument(
        "--runs", type=Path, default=Path("runs"), help="for checkpoints: delete it to start afresh"
    )
    arguments.add_argument("--out", type=Path, default=out, help="the folder for the weights")
    arguments.add_argument("--device", type=torch.device, default="cpu", help="for the networks")
    arguments.add_argument(
        "--workers", type=int, default=0, help="the processes that draw examples for the networks"
    )
    args = arguments.parse_args()
    for folder in (args.runs, args.out):
        folder.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    return args


def run(recipe: Recipe, checkpoint: Path, callback: Callback | None = None) -> None:
    """Train where the model is. On a GPU, the recipe has to suit `GraphedStep`."""
    device = next(recipe.model.parameters()).device
    quicker = GraphedStep(device) if device.type == "cuda" else None
    train(recipe, checkpoint, callback, take_step=quicker)


def drawn_by(workers: int, draw: Callable[[int], T], seeds: Iterable[int]) -> Iterator[T]:
    """Start to `draw` for each seed, in processes that keep ahead of whoever takes the results.

    They are forked, so call this before the GPU is first used.
    """
    if not workers:
        return map(draw, seeds)
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (draw,))
    results = pool.map(_draw_in_worker, seeds)
    pool.shutdown(wait=False)
    return results


def _start_worker(draw: Callable[[int], Any]) -> None:
    """Forking hands over the function, with all pictures that it holds, without a copy."""
    global _draw
    _draw = draw
    torch.set_num_threads(1)
    os.nice(10)


def _draw_in_worker(seed: int) -> Any:
    return _draw(seed)


def mixed_precision() -> torch.autocast:
    """Multiply in bfloat16 while training. Reports are in float32, as the weights are used."""
    return torch.autocast("cpu", enabled=_HAS_BFLOAT16 and torch.is_grad_enabled())


def mse_over_sigma(model: torch.nn.Module, batch: Sequence[Tensor]) -> Tensor:
    """The squared error grows about as sigma does, so this weighs all noise levels alike."""
    clean, noisy, sigma = batch
    return 100 * ((model(noisy, sigma) - clean) ** 2 / sigma).mean()


def rms_error(result: Tensor, clean: Tensor, sigma: Tensor) -> Tensor:
    """Each patch's rms error, which is closer to mean PSNR than its square. All levels count."""
    error, level = (result - clean).square().flatten(1).mean(1), sigma.flatten(1).mean(1)
    return (10 * (error / level + 0.01 * level)).sqrt().mean()


def trapezoid(iterations: int, rise: float, fall: float, done: int) -> float:
    """A schedule that rises and falls in straight lines, for these shares of the run."""
    progress = (done + 1) / iterations
    return min(0.02 + progress / rise, 1, (1 - progress) / fall)


def decay(weights: list[Tensor], strength: float, rate: float | Tensor) -> None:
    """Decoupled weight decay, as in AdamW."""
    torch._foreach_mul_(weights, 1 - strength * rate)


def report_every(iterations: int, report: Callable[[], str]) -> Callback:
    @torch.no_grad()
    def callback(status: Status) -> None:
        if status.iteration % iterations == 0:
            print(f"iteration {status.iteration}: {report()}", flush=True)

    return callback
