"""The transpose of a stencil, as a stencil again, so that each pixel gathers what it is owed.

Inside the image it has the same weights at the opposite offsets. At the border, a pixel is also
owed what was read in its place beyond the edge. Those terms stand under masks.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from torchpde._graph.border import Border, Outside
from torchpde._graph.field import Field
from torchpde._graph.linear import Term, total, weights
from torchpde._graph.node import Graph, Offset

_ZERO, _MIRROR = Border(Outside.ZERO), Border(Outside.MIRROR)

Stencil = Mapping[Offset, list[Term]]
"""The cotangent of the tap at each offset."""


class _Condition(NamedTuple):
    mask: int
    holds: bool


def transpose(graph: Graph, stencil: Stencil, border: Border) -> Any:
    """The cotangent of an image, given those of its taps."""
    by_image: dict[int, dict[Offset, list[Term]]] = defaultdict(lambda: defaultdict(list))
    for offset, terms in stencil.items():
        for term in terms:
            by_image[term.image][offset].append(term)
    gathered: dict[tuple[_Condition, ...], list[Term]] = defaultdict(list)
    for image, taps in by_image.items():
        is_pointwise = not any(map(any, taps))
        is_own_transpose = _is_own_transpose(taps, border)
        beyond = border if is_own_transpose or border.outside is Outside.MIRROR else _ZERO
        for offset, terms in taps.items():
            for source, conditions in _sources(graph, offset, border, is_own_transpose):
                tap = image if is_pointwise else _tap(Field(graph, image), source, beyond).position
                gathered[conditions] += [term._replace(image=tap) for term in terms]
    result = total(graph, gathered.pop((), []))
    for conditions, terms in gathered.items():
        corrected = total(graph, [Term(result.position), *terms])
        for mask, holds in conditions:
            choose = Field(graph, mask).choose
            corrected = choose(corrected, result) if holds else choose(result, corrected)
        result = corrected
    if border.closed_axis is not None:
        result = _is_inside(graph, border.closed_axis, 1).choose(result, 0)
    return result


def _is_own_transpose(taps: Stencil, border: Border) -> bool:
    """As a blur and the Laplacian are: symmetric along each axis, with a border that mirrors."""
    is_narrow = all(abs(distance) <= 1 for offset in taps for distance in offset)
    mirrors = border.outside is Outside.MIRROR or (border.outside is Outside.EDGE and is_narrow)
    return mirrors and all(
        weights(terms) == weights(taps.get(image, []))
        for offset, terms in taps.items()
        for image in itertools.product(*({distance, -distance} for distance in offset))
    )


def _sources(
    graph: Graph, offset: Offset, border: Border, is_own_transpose: bool
) -> list[tuple[Offset, tuple[_Condition, ...]]]:
    """From where a pixel is read by a tap at `offset`, and under what conditions."""
    if is_own_transpose:
        return [(offset, ())]
    along = map(partial(_sources_along, graph, border.outside), range(graph.dims), offset)
    return [
        (tuple(source for source, _ in choice), tuple(when for _, when in choice if when))
        for choice in itertools.product(*along)
    ]


def _sources_along(
    graph: Graph, outside: Outside, axis: int, distance: int
) -> list[tuple[int, _Condition | None]]:
    if distance == 0 or outside is Outside.ZERO:
        return [(-distance, None)]
    if outside is Outside.MIRROR:
        return [
            (-distance, _Condition(_is_upright(graph, axis, -distance).position, True)),
            (distance, _Condition(_is_upright(graph, axis, distance).position, False)),
        ]
    side = 1 if distance > 0 else -1
    on_edge = _Condition(_is_inside(graph, axis, side).position, False)
    return [(-distance, None), *((-near, on_edge) for near in range(0, distance, side))]


def _is_inside(graph: Graph, axis: int, distance: int) -> Any:
    """1 where the neighbour is a pixel of the image, and else 0."""
    return _tap(Field(graph, graph.lift(1)), _along(graph, axis, distance), _ZERO)


def _is_upright(graph: Graph, axis: int, distance: int) -> Any:
    """1 where the way to the neighbour meets a mirror an even number of times, and else 0."""
    side = 1 if distance > 0 else -1
    upright = ahead = _is_inside(graph, axis, side)
    behind = _is_inside(graph, axis, -side)
    for gone in range(side, distance, side):
        offset = _along(graph, axis, gone)
        upright = upright.choose(_tap(ahead, offset, _MIRROR), 1 - _tap(behind, offset, _MIRROR))
    return upright


def _along(graph: Graph, axis: int, distance: int) -> Offset:
    return tuple(distance if other == axis else 0 for other in range(graph.dims))


def _tap(image: Field, offset: Offset, border: Border) -> Any:
    return image.shifted([offset], border)[0]
