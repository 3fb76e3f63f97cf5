"""Hoisting what depends on the guide alone out of a step, so that it is computed once.

The guide has channels of its own. So the hoisted work is cut wherever it takes their mean, into
*preludes*: programs that run one after the other, each on a batch of its own shape. The guide and
the outputs of the preludes are the *guide images*, numbered in that order.
"""

from collections.abc import Container, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpde._graph.node import (
    ChannelMean,
    Input,
    Node,
    Pointwise,
    Tap,
    Unfusable,
    Uniform,
    with_operands,
)
from torchpde._graph.trace import Trace, program_of


def hoist_guide(part: Trace, preludes: list[Trace], *, repeats: bool) -> Trace:
    """`part`, whose last input is the guide, with what it hoists added to `preludes`.

    Unless the part `repeats`, it keeps whatever follows the means.
    """
    program, nodes = part.program, part.program.nodes
    guide, levels = program.inputs - 1, _levels(part)
    means = {p: _averaged_source(nodes, p) for p in levels if _is_mean(nodes, p)}
    hoisted = levels if repeats else {guide, *means}
    inputs = {*range(guide), *hoisted}
    wanted = {p for p in _upstream(nodes, program.outputs, inputs) if p in hoisted}
    pieces = []
    for level in reversed(range(max(levels.values()) + 1)):
        if made := sorted(p for p in wanted if levels[p] == level):
            outputs = [means.get(p, p) for p in made]
            earlier = {p for p in levels if levels[p] < level}
            read = [p for p in _upstream(nodes, outputs, earlier) if p in earlier]
            pieces.append((made, outputs, read))
            wanted.update(read)

    numbers = {guide: 0}
    for made, outputs, read in reversed(pieces):
        first = 1 + sum(len(prelude.means) for prelude in preludes)
        prelude = _extract(part, read, outputs)._replace(means=tuple(p in means for p in made))
        preludes.append(prelude._replace(guide_images=tuple(numbers[p] for p in read)))
        numbers |= {p: first + i for i, p in enumerate(made)}
    read = [p for p in _upstream(nodes, program.outputs, inputs) if p in hoisted]
    rest = _extract(part, [*range(guide), *read], program.outputs)
    return rest._replace(guide_images=tuple(numbers[p] for p in read))


def with_real_images(part: Trace) -> Trace:
    """`part`, with the `Hoisted` images that torch computed during its trace as its last inputs."""
    nodes = part.program.nodes
    found = {p: -1 - n.index for p, n in enumerate(nodes) if isinstance(n, Input) and n.index < 0}
    rest = _extract(part, [*range(part.program.inputs), *found], part.program.outputs)
    return rest._replace(guide_images=tuple(found.values()))


def check_channels(parts: Sequence[Trace], guide: Tensor, like: Tensor) -> None:
    """Decline `parts` in which images with unlike numbers of channels meet."""
    channels, axis = [guide.shape[1]], 1 - like.ndim
    for part in parts:
        uniforms = [u for u in part.uniforms if isinstance(u, Tensor) and u.ndim >= -axis]
        met = {1, *(u.shape[axis] for u in uniforms), *(channels[i] for i in part.guide_images)}
        own = max(met) if part.means else like.shape[1]
        if not met <= {1, own}:
            raise Unfusable("it mixes the image with all channels of the guide")
        channels += [1 if is_mean else own for is_mean in part.means]


def _levels(part: Trace) -> dict[int, int]:
    """For each node that depends on the guide alone, which prelude would give it. The guide: −1."""
    program, nodes = part.program, part.program.nodes
    means_before, varying = {program.inputs - 1: 0}, set(range(program.inputs - 1))
    for position in program.live:
        node = nodes[position]
        if varying.intersection(node.operands) or _changes_with_the_step(part, node):
            varying.add(position)
        elif counts := [means_before[p] for p in node.operands if p in means_before]:
            means_before[position] = max(counts) + isinstance(node, ChannelMean)
    images = (p for p in means_before if isinstance(nodes[p], Pointwise | Tap))
    return {program.inputs - 1: -1} | {p: means_before[p] - _is_mean(nodes, p) for p in images}


def _changes_with_the_step(part: Trace, node: Node) -> bool:
    value = part.uniforms[node.column] if isinstance(node, Uniform) else None
    return torch.is_tensor(value) and value.ndim > part.program.dims + 2


def _is_mean(nodes: Sequence[Node], position: int) -> bool:
    node = nodes[position]
    return isinstance(node, Tap) and isinstance(nodes[node.source], ChannelMean)


def _averaged_source(nodes: Sequence[Node], position: int) -> int:
    return nodes[nodes[position].operands[0]].operands[0]


def _upstream(nodes: Sequence[Node], outputs: Sequence[int], inputs: Container[int]) -> list[int]:
    """The nodes that `outputs` depend on, as far back as `inputs`."""
    needed = set(outputs)
    for position in reversed(range(len(nodes))):
        if position in needed and position not in inputs:
            needed.update(nodes[position].operands)
    return sorted(needed)


def _extract(part: Trace, inputs: Sequence[int], outputs: Sequence[int]) -> Trace:
    """The program that leads from some nodes of `part` to others."""
    old, moved = part.program, {position: i for i, position in enumerate(inputs)}
    nodes: list[Node] = [Input(i) for i in range(len(inputs))]
    uniforms: list[Tensor | float] = []
    for position in _upstream(old.nodes, outputs, moved):
        if position in moved:
            continue
        node = old.nodes[position]
        if isinstance(node, Uniform):
            uniforms.append(part.uniforms[node.column])
            node = replace(node, column=len(uniforms) - 1)
        nodes.append(with_operands(node, moved))
        moved[position] = len(nodes) - 1
    results = tuple(moved[position] for position in outputs)
    return Trace(program_of(tuple(nodes), len(inputs), results, old.dims), uniforms)
