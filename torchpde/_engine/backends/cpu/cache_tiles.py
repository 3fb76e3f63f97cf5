"""Choosing the tiles of the CPU runtime, and how many steps each takes at once."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from torchpde._engine.backends.cpu.one_loop import OneLoop

# A rough model of a core. Costs are per cell, in units of one vector operation.
_NEAREST_CACHE, _NEAR_CACHE, _FAR_CACHE = 36_000, 800_000, 6_000_000
_NEAREST_ACCESS, _NEAR_ACCESS, _FAR_ACCESS, _MEMORY_ACCESS = 0.5, 1.0, 1.4, 20.0
_FRESH_MEMORY = 200
"""What the page faults of a second buffer cost, which a single pass does without."""
_ROW = 24
"""What the ends of a row cost, in cells."""
_ROW_OF_STATES = 100
"""The same in a backward pass, which reads many states from afar: prefetching starts anew."""
_CALL = 300
"""What it costs to start an instruction on a layer of a sweep."""
_SHORTEST_LAYER, _WIDEST_INTERLEAVED = 200, 64
_SHORTEST_SIDES = 8, 8, 2 * _ROW
_DEEPEST_WAVE = 30
_FEWEST_ROWS, _MOST_ROWS = 16, 48
"""Of a wave's turn."""
_LONGEST_PASS = 4_000_000_000
"""About a tenth of a second. Python sees Ctrl-C only between passes."""

Triple = tuple[int, int, int]


class Task(NamedTuple):
    size: Triple
    reach: Triple
    planes: int
    steps: int
    at_once: bool
    """Whether all steps have to be one pass."""
    threads: int


class Work(NamedTuple):
    """What one step asks for each cell."""

    operations: int
    accesses: int
    images: int
    """How many images a tile copies in and out."""
    instructions: int


class Replay(NamedTuple):
    """The forward steps that a backward pass takes again, for the states that were not stored."""

    work: Work
    state_bytes: int


class Memory(NamedTuple):
    """The bytes that a tile needs."""

    per_cell: int
    per_cell_of_layer: int
    """Those of a sweep's ring, or 0 without one."""
    streamed: int
    """The same for a single step that streams, or 0 if it cannot."""
    is_wave: bool
    """Whether the steps follow each other down the tile, so that only some rows are in use."""


def is_worth_sweeping(shape: Sequence[int]) -> bool:
    """A sweep starts each stage anew for each layer, which only a long layer repays."""
    return len(shape) > 1 and math.prod(shape[1:]) >= _SHORTEST_LAYER


def is_worth_interleaving(shape: Sequence[int], channels_last: bool, lanes: int) -> bool:
    """Short rows are mostly border, so each lane then takes a plane, if there are enough."""
    batch, channels, _, width = shape
    planes = channels if channels_last else batch * channels
    is_full = planes >= 0.75 * -(-planes // lanes) * lanes
    return is_full and (channels_last or width <= _WIDEST_INTERLEAVED)


@lru_cache(maxsize=1024)
def choose(
    task: Task, work: Work, memory: Memory, replay: Replay | None = None
) -> tuple[Triple, int]:
    """The tile and the steps per pass that balance wasted halo against traffic to memory."""
    size, steps = task.size, task.steps
    per_step = task.planes * math.prod(size) * (work.operations + work.accesses + _ROW)
    longest = 1 if replay else max(_LONGEST_PASS // per_step, 30)
    depths = [steps] if task.at_once else [1, 2, 3, 4, 6, 8, 10, 14, 20, 30, longest]
    best: tuple[float, Any, int] = (math.inf, size, steps)
    for count in {math.ceil(steps / depth) for depth in depths}:
        depth = math.ceil(steps / count)
        # A gradient depends on the results within the reach, and those on pixels twice as far.
        halo = [depth * reach * (2 if replay else 1) for reach in task.reach]
        for tile in itertools.product(*map(_lengths, size, halo, _SHORTEST_SIDES)):
            splits = [math.ceil(n / t) for n, t in zip(size, tile, strict=True)]
            z, y, x = (t + h * min(s - 1, 2) for t, h, s in zip(tile, halo, splits, strict=True))
            cells = z * (y + 2 * (size[0] > 1)) * (x + _ROW)
            # The halo along the outer axis shrinks from step to step.
            outer, length = (0, z) if size[0] > 1 else (1, y)
            busy = 1 - (length - tile[outer]) * (depth - 1) / (2 * depth * length)
            layer, is_wave = cells // length, memory.is_wave and depth <= _DEEPEST_WAVE
            in_use = layer * min(length, _MOST_ROWS) if is_wave else cells
            copying = work.images * _MEMORY_ACCESS
            if depth == 1 and memory.streamed:
                # The images come and go while it computes, which hides about half of that.
                per_cell = steps * (
                    max(_streaming_cost(work, memory, layer), copying) + copying / 2
                )
            else:
                per_cell = busy * steps * _step_cost(work, memory, in_use, layer) + count * copying
            per_cell += (count > 1) * _FRESH_MEMORY
            if replay:
                per_cell += _replay_cost(replay, cells, depth) * (steps - count)
                per_cell *= (x + _ROW_OF_STATES) / (x + _ROW)
                per_cell += _FRESH_MEMORY * replay.state_bytes / 4 * (count - 1)
            rounds = math.ceil(task.planes * math.prod(splits) / task.threads)
            best = min(best, (rounds * cells * per_cell, tile, depth))
    return best[1], best[2]


def _replay_cost(replay: Replay, cells: int, depth: int) -> float:
    """That of computing a state again, and of keeping it until the adjoint has read it."""
    keeping = _access_cost(cells * depth * replay.state_bytes) * replay.state_bytes
    return replay.work.operations + replay.work.accesses * _NEAR_ACCESS + keeping


def wave(loop: OneLoop, height: int, steps: int) -> tuple[int, int, int]:
    """The pace, the window and the number of rings of `cpp/wave.hpp`, for a tile so tall."""
    trail = steps * (loop.lag + max(loop.shifts)) + loop.behind
    window = _power_of_2(trail + _FEWEST_ROWS)
    if steps <= _DEEPEST_WAVE and height + loop.behind > window:
        return min(window - trail, _MOST_ROWS), window, steps
    # In a single turn, each step ends before the next begins.
    return height + steps * loop.lag, _power_of_2(height + loop.behind), 1


def _power_of_2(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _step_cost(work: Work, memory: Memory, cells: int, layer: int) -> float:
    ring = layer * memory.per_cell_of_layer
    whole = _access_cost(cells * memory.per_cell + ring)
    if not ring:
        return work.operations + work.accesses * whole
    traffic = work.accesses * _access_cost(ring) + 2 * work.images * whole
    return work.operations + traffic + work.instructions * _CALL / layer


def _streaming_cost(work: Work, memory: Memory, layer: int) -> float:
    # All of the ring is used in every turn, so leaving the near cache costs it twice over.
    access = max(_access_cost(layer * memory.streamed), _NEAR_ACCESS) ** 2
    traffic = (work.accesses + 2 * work.images) * access
    return work.operations + traffic + work.instructions * _CALL / 2 / layer


def _access_cost(footprint: int) -> float:
    if footprint < _NEAR_CACHE:
        return _NEAREST_ACCESS if footprint < _NEAREST_CACHE else _NEAR_ACCESS
    return _FAR_ACCESS if footprint < _FAR_CACHE else _MEMORY_ACCESS * footprint / _FAR_CACHE


def _lengths(size: int, halo: int, shortest: int) -> set[int]:
    """Even splits of an axis. A tile is at least two halos long, so only neighbours overlap."""
    splits = [2**power * odd for power in range(12) for odd in (1, 3)]
    return {size} | {length for n in splits if (length := -(-size // n)) >= max(2 * halo, shortest)}
