"""A wide step on a GPU: each gather as one launch, whose threads loop over the channels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torchpde._engine.backend import Declined
from torchpde._engine.backends.triton import compiler
from torchpde._engine.backends.triton.codegen import Source
from torchpde._engine.wide import Launcher, Step, WideKernel
from torchpde._graph.gather import Gather, Image
from torchpde._graph.node import Constant, Input, Node, Pointwise, Uniform
from torchpde._graph.program import Program

_TILE = 256


def gather_source(gather: Gather) -> Source:
    """Shared maps are loaded before the loop, and sums over the channels stored after it."""
    axes, images = "zyx"[-gather.dims :], [*gather.sources, *gather.targets]
    before, loop = _find_pixels(axes, gather.margin), []
    after: list[str] = []
    loop.append("uniforms = table + (image * per_image + channel * per_channel)")
    loop.append("own = (image * channels + channel) * pixels + here")
    loop.append("own_padded = (image * channels + channel) * padded_pixels + here_padded")
    for position, node in enumerate(gather.formula.nodes):
        if isinstance(node, Input):
            i, offset = gather.reads[node.index]
            apart = "".join(
                f" + {d} * stride_{axis}" for d, axis in zip(offset, axes, strict=True) if d
            )
            lines = before if images[i].is_shared else loop
            lines.append(f"v{position} = tl.load({_address(i, images[i])}{apart})")
        else:
            loop.append(f"v{position} = {_value(node)}")
    for i, output in enumerate(gather.formula.outputs, len(gather.sources)):
        address, value, lines = _address(i, images[i]), f"v{output}", loop
        if images[i].is_shared:
            before.append(f"total{i} = tl.full(({_TILE},), 0, T)")
            loop.append(f"total{i} = total{i} + {value}")
            value, lines = f"total{i}", after
        so_far = f"tl.load({address}) + " if gather.adds else ""
        lines.append(f"tl.store({address}, {so_far}{value}, live)")
    parameters = (
        *((f"image{i}", "*") for i in range(len(images))),
        ("table", "*"),
        *((name, "i64") for name in ("per_image", "per_channel")),
        *((name, "i32") for name in ("channels", *(f"size_{axis}" for axis in axes))),
    )
    lines = [
        f"def one_pass({', '.join(name for name, _ in parameters)}):",
        *before,
        "channel = channels - channels",
        "while channel < channels:",
        *(f"    {line}" for line in [*loop, "channel += 1"]),
        *after,
    ]
    return Source("\n    ".join(lines) + "\n", parameters)


def _find_pixels(axes: str, margin: Sequence[int]) -> list[str]:
    """Lanes beyond the image compute its last pixel, so that no load needs a mask."""
    lines = [
        "pixels = " + " * ".join(f"size_{axis}" for axis in axes),
        f"tiles = (pixels + {_TILE - 1}) // {_TILE}",
        "image = (tl.program_id(0) // tiles).to(tl.int64)",
        f"here = tl.program_id(0) % tiles * {_TILE} + tl.arange(0, {_TILE})",
        "live = here < pixels",
        "here = tl.minimum(here, pixels - 1)",
        "rest, here_padded, padded_pixels = here, 0, tl.full((), 1, tl.int64)",
    ]
    for axis, width in reversed(list(zip(axes, margin, strict=True))):
        lines += [
            f"stride_{axis} = padded_pixels",
            f"here_padded = here_padded + (rest % size_{axis} + {width}) * stride_{axis}",
            f"rest = rest // size_{axis}",
            f"padded_pixels = padded_pixels * (size_{axis} + {2 * width})",
        ]
    return [
        *lines,
        "shared = image * pixels + here",
        "shared_padded = image * padded_pixels + here_padded",
        "one = tl.full((), 1, T)",
    ]


def _address(i: int, image: Image) -> str:
    cell = "shared" if image.is_shared else "own"
    return f"image{i} + {cell}_padded" if image.is_padded else f"image{i} + {cell}"


def _value(node: Node) -> str:
    match node:
        case Uniform(column):
            return f"tl.load(uniforms + {column})"
        case Constant(number):
            return f"tl.full((), {number!r}, T)"
        case Pointwise(operation, operands) if operation.triton:
            return operation.triton.format(*(f"v{operand}" for operand in operands))
    raise Declined(f"Triton's kernels do not know the node {node}")


@contextmanager
def _launching(
    launch: compiler.Launcher, images: Mapping[int, Tensor], like: Tensor
) -> Iterator[Step]:
    tiles = len(like) * math.ceil(math.prod(like.shape[2:]) / _TILE)

    def step(changed: Mapping[int, Tensor], row: Tensor) -> None:
        given = {**images, **changed}
        launch(tiles, [*map(given.get, range(len(given))), row, *row.stride()[:2], *like.shape[1:]])

    with compiler.on(like.device):
        yield step


class WideTritonKernel(WideKernel):
    def __init__(
        self, program: Program, shared: frozenset[int], dtype: torch.dtype, device: torch.device
    ):
        super().__init__(program, shared)
        self._build = partial(compiler.launcher, dtype=dtype, device=device)

    def seconds_to_compile(self, backward: bool) -> float:
        return 2.0 * len(self.gathers(backward))

    def launchers(self, gathers: Sequence[Gather]) -> list[Launcher]:
        return [partial(_launching, self._build(gather_source(gather))) for gather in gathers]
