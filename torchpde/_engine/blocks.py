"""Inference on a large image, one overlapping block at a time.

Only the input and the result are then as large as the image, whatever fields the model has.
"""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchpde._engine import tiling
from torchpde._engine.memory import empty_image
from torchpde._engine.problem import Problem
from torchpde._engine.tracing import programs_of
from torchpde._graph.node import Unfusable

_PLANES = (slice(None), slice(None))


class Untileable(Exception):
    """No overlap is known to make tiles agree with the whole image. The message says why."""


def halos(problem: Problem) -> list[int]:
    """The overlap along each axis that makes the result on a tile that of the whole image.

    It is the reach of the trace, or that which the model states, whichever is less.
    """
    if problem.stop:
        raise Untileable("tol looks at the whole image")
    if problem.guide is not None:
        raise Untileable("it may look anywhere in its guide")
    stated = problem.reach
    try:
        exact = programs_of(problem).reach(problem.steps)
    except Unfusable as reason:
        if stated is None:
            raise Untileable(f"its reach is unknown: {reason}. Define total_reach()") from None
        return [stated] * problem.dims
    return exact if stated is None else [min(reach, stated) for reach in exact]


def in_blocks(
    solve: Callable[[Problem], Tensor], problem: Problem, pixels: int, least_halos: int
) -> Tensor:
    """``solve(problem)``, by blocks of about so many `pixels` if that is exact."""
    size = problem.data.shape[2:]
    if problem.periodic:
        return solve(problem)
    try:
        overlaps = halos(problem)
    except Untileable:
        return solve(problem)
    counts = _counts(size, overlaps, pixels, least_halos)
    if math.prod(counts) == 1:
        return solve(problem)
    result = empty_image(problem.like)
    for core in tiling.cut(tuple(slice(0, n) for n in size), counts):
        window = tiling.widened(core, overlaps, problem.alignment, size)
        kept = tiling.within(core, window)
        result[*_PLANES, *core] = solve(problem.within(window))[*_PLANES, *kept]
    return result


def _counts(
    size: Sequence[int], overlaps: Sequence[int], pixels: int, least_halos: int
) -> list[int]:
    side = round(pixels ** (1 / len(size)))
    longest = [max(side, least_halos * halo) for halo in overlaps]
    return [math.ceil(n / length) for n, length in zip(size, longest, strict=True)]
