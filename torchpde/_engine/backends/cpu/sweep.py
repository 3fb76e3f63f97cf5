"""Planning a step as one sweep down a tile, which `cpp/sweep.hpp` runs.

A layer is a row in 2D, and a plane in 3D. In a turn at the front t, a step of the schedule takes
`pace` layers, from t − lag on.
"""

from typing import NamedTuple

from torchpde._graph.border import Outside
from torchpde._graph.program import Program
from torchpde._graph.schedule import Fill, Schedule

RING = -1
_ROWS_IN_A_TURN = 4
"""A stage then finds most of its rows in the nearest cache, fresh from the stage before it."""


class Sweep(NamedTuple):
    lags: list[int]
    """One for each step of the schedule."""
    homes: list[tuple[int, int]]
    """(home, shift) of each buffer, whose layer i is layer i − shift of a whole buffer or RING."""
    ring: int
    """The layers in the ring."""
    pace: int
    """The layers in a turn."""
    result_lags: list[int]


def plan_sweep(schedule: Schedule, program: Program, streams: bool) -> Sweep:
    """If it `streams`, the inputs and results are in the ring too, and it takes a single step."""
    axis = 3 - max(program.dims, 2)
    # For each buffer: the lag of its newest layer and of its oldest, and how far its first reader
    # has to stay behind for the ghost layers to be set.
    newest = dict.fromkeys(range(program.inputs), 0)
    oldest = dict(newest) if streams else {}
    lead: dict[int, int] = {}
    lags = []
    for step in schedule.steps:
        if isinstance(step, Fill):
            lag, (before, after) = newest[step.buffer], step.widths[2 * axis : 2 * axis + 2]
            mirrors = step.border is not None and step.border.outside is Outside.MIRROR
            lead[step.buffer] = max(before - 1, 0) if mirrors else 0
            depth = max(lead[step.buffer] + before, 2 * after - 1 if mirrors else after)
            uses = [(step.buffer, lag + depth)]
        else:
            needs = [newest[b] + max(offset[axis], lead.get(b, 0)) for b, offset in step.reads]
            lag = max(needs, default=0)
            newest |= dict.fromkeys(step.writes, lag)
            uses = [(b, lag - offset[axis]) for b, offset in step.reads]
            uses += [(b, lag) for b in step.writes]
        lags.append(lag)
        for buffer, age in uses:
            oldest[buffer] = max(oldest.get(buffer, age), age)

    pace = _ROWS_IN_A_TURN if program.dims == 2 else 1
    homes = {}
    if not streams:
        homes = {i: (i, 0) for i in range(program.inputs)}
        for result, old in zip(schedule.results, program.evolving, strict=True):
            # A result overwrites those layers of its input that nothing will read again.
            is_read = old < program.inputs and old in oldest
            homes[result] = old, max(oldest[old] - newest[result] + pace, 0) if is_read else 0
    # The fields follow each other round the ring, each into the layer that the next has left.
    ring = 0
    for buffer in range(schedule.buffers):
        if buffer not in homes:
            homes[buffer] = RING, -(ring + oldest[buffer])
            ring += oldest[buffer] - newest[buffer] + pace
    ordered = [homes[buffer] for buffer in range(schedule.buffers)]
    return Sweep(lags, ordered, max(ring, pace), pace, [newest[r] for r in schedule.results])
