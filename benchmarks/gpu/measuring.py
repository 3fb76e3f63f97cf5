"""Contenders that do the same work, and how they are timed."""

import math
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.timing import synchronize

SIGMA = 25 / 255
_SECONDS, _TURNS = 0.06, 3

Shape = tuple[int, ...]
Table = tuple[str, Sequence[str], list[list[str]]]


class Key(NamedTuple):
    name: str
    work: str
    shape: Shape
    contender: str


class Figure(NamedTuple):
    milliseconds: float
    megabytes: float
    """The peak, beyond the inputs."""
    error: float
    """The root mean square of the difference from the first contender, in grey levels."""


Figures = dict[Key, Figure]


def picture(shape: Shape, device: torch.device, tiny: bool) -> Tensor:
    """Waves and steps, with noise."""
    shape = (1, shape[1], *[8] * (len(shape) - 2)) if tiny else shape
    y, x = (torch.arange(side, device=device) for side in shape[-2:])
    clean = (
        0.5 + 0.2 * (y[:, None] / 9 + x / 23).sin() + 0.2 * (x / 40 - y[:, None] / 31).sin().sign()
    )
    generator = torch.Generator(device).manual_seed(0)
    return clean + SIGMA * torch.randn(shape, device=device, generator=generator)


def job(layer: Callable[[Tensor], Tensor], model: nn.Module, work: str) -> Callable[..., Tensor]:
    def train(x: Tensor) -> Tensor:
        result = layer(x := x.detach().requires_grad_())
        torch.autograd.grad(result, [x, *model.parameters()], x.detach(), allow_unused=True)
        return result.detach()

    return train if work == "training" else torch.no_grad()(layer)


def _as_a_graph(run: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[Tensor], Tensor]:
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = run(x)

    def replay(_: Tensor) -> Tensor:
        graph.replay()
        return result

    return replay


@dataclass
class Contest:
    name: str
    work: str
    shape: Shape
    make_input: Callable[[], Any]
    """Inputs are not kept, since many processes share the GPU's memory."""
    contenders: dict[str, Callable[[Any], Any]]
    graphed: str | None = None
    """The contender that also runs as a CUDA graph, which takes no time in Python."""

    def warm_up(self) -> None:
        for run in self.contenders.values():
            run(self.make_input())
            _release_memory()

    def measure(self) -> Figures:
        x, peaks, errors, first = self.make_input(), {}, {}, None
        contenders = dict(self.contenders)
        if self.graphed and x.is_cuda:
            contenders["graph"] = _as_a_graph(contenders[self.graphed], x)
        for name, run in contenders.items():
            result, peaks[name] = _with_peak(run, x)
            result = torch.as_tensor(result)
            grey_levels = result.float() * (255 if result.is_floating_point() else 1)
            first = grey_levels if first is None else first
            errors[name] = float((grey_levels - first).square().mean().sqrt())
        # They take turns, so drift hits all of them alike.
        times: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(_TURNS):
            for name, run in contenders.items():
                times[name].append(_seconds(run, x))
        del x, first, result, grey_levels, contenders, run
        _release_memory()
        return {
            Key(self.name, self.work, self.shape, name): Figure(
                1e3 * statistics.median(times[name]), peaks[name] / 1e6, errors[name]
            )
            for name in times
        }


def run_contests(
    make: Callable[..., list[Contest]], arguments: Any, device: torch.device, ready: Any, turn: Any
) -> Figures:
    """In a process of its own. It times nothing until all are `ready`, and it is its `turn`."""
    torch.set_num_threads(1)
    try:
        if device.type == "cuda":  # Timing, memory and graphs all go by the current device.
            torch.cuda.set_device(device.index or 0)
        contests = make(*arguments)
        for contest in contests:
            contest.warm_up()
    finally:
        ready.wait()
    with turn:
        figures = {key: found for each in contests for key, found in each.measure().items()}
    for key, found in figures.items():
        print(*key, *(f"{number:.3g}" for number in found), file=sys.stderr)
    return figures


def _seconds(run: Callable[[Any], Any], x: Any) -> float:
    """Of one call in a loop, which waits for the GPU only at its end."""

    def timed(calls: int) -> float:
        synchronize()
        start = time.perf_counter()
        for _ in range(calls):
            run(x)
        synchronize()
        return (time.perf_counter() - start) / calls

    once = timed(1)
    return once if once > _SECONDS / 2 else timed(math.ceil(_SECONDS / once))


def _with_peak(run: Callable[[Any], Any], x: Any) -> tuple[Any, float]:
    if not torch.cuda.is_initialized():
        return run(x), math.nan
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    return run(x), torch.cuda.max_memory_allocated() - before


def _release_memory() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


def shown(shape: Shape) -> str:
    return "×".join(map(str, shape))
