"""A step as a list of nodes. A node names its operands by their positions in the list."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor

from torchpde._graph.border import Border
from torchpde._graph.operations import Primitive

Offset = tuple[int, ...]


class Unfusable(Exception):
    """A step does something that the graph cannot hold exactly. The message says what."""


@dataclass(frozen=True, slots=True)
class Input:
    """An image."""

    index: int
    operands: ClassVar[tuple[int, ...]] = ()


@dataclass(frozen=True, slots=True)
class Uniform:
    """A number that all pixels of a channel share. It comes from a table, so it may change."""

    column: int
    needs_gradient: bool
    operands: ClassVar[tuple[int, ...]] = ()


@dataclass(frozen=True, slots=True)
class Constant:
    value: float
    operands: ClassVar[tuple[int, ...]] = ()


@dataclass(frozen=True, slots=True)
class Pointwise:
    operation: Primitive
    operands: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class _OfOne:
    source: int

    @property
    def operands(self) -> tuple[int, ...]:
        return (self.source,)


@dataclass(frozen=True, slots=True)
class Extend(_OfOne):
    """An image with a border around it, which only a `Tap` reads."""

    border: Border


@dataclass(frozen=True, slots=True)
class ChannelMean(_OfOne):
    """The mean of an image over its channels, which only a `Tap` reads."""


@dataclass(frozen=True, slots=True)
class Tap(_OfOne):
    """The neighbour of each pixel in an `Extend`, or the pixel itself in a `ChannelMean`."""

    offset: Offset


@dataclass(frozen=True, slots=True)
class Sum(_OfOne):
    """An image's sum over its pixels, which an adjoint adds to the gradient of a uniform."""

    column: int


Node = Input | Uniform | Constant | Pointwise | Extend | ChannelMean | Tap | Sum


def with_operands(node: Node, moved: Mapping[int, int]) -> Node:
    """The same node, once its operands have `moved` to other positions."""
    if isinstance(node, Pointwise):
        return Pointwise(node.operation, tuple(moved[operand] for operand in node.operands))
    return replace(node, source=moved[node.source]) if isinstance(node, _OfOne) else node


class Hoisted:
    """Real images that a step computes from its guide alone, and so once for all steps.

    Each becomes an input of the program. While the graph grows, they count down from −1.
    """

    def __init__(self, batch: Tensor):
        self.shape = batch.shape
        self.images: list[Tensor] = []

    def is_image(self, value: Any) -> bool:
        if not isinstance(value, Tensor):
            return False
        with torch._C.DisableTorchFunction():  # The `Watch` hides the shape of a table.
            return any(size != 1 for size in value.shape[2 - len(self.shape) :])

    def index(self, image: Tensor) -> int:
        sizes = zip(reversed(image.shape), reversed(self.shape), strict=False)
        if image.ndim > len(self.shape) or any(size not in (1, full) for size, full in sizes):
            raise Unfusable("it mixes the image with all channels of the guide")
        if not any(image is known for known in self.images):
            self.images.append(image)
        return next(i for i, known in enumerate(self.images) if known is image)


class Graph:
    """Nodes in the order of their making. Equal nodes are made once.

    It also knows what it must about the tensors that its images stand for.
    """

    def __init__(
        self,
        dims: int = 0,
        dtype: torch.dtype | None = None,
        device: torch.device | None = None,
        with_gradients: bool = False,
        channels: int = 1,
        hoisted: "Hoisted | None" = None,
    ):
        self.dims, self.device, self.with_gradients = dims, device, with_gradients
        self.channels, self.hoisted = channels, hoisted
        #: The nodes that stand for one channel of an image, though every channel holds them.
        self.picks: set[int] = set()
        self.dtype = dtype or torch.get_default_dtype()
        self.nodes: list[Node] = []
        self.uniforms: list[Tensor | float] = []
        self.refusal: str | None = None
        self._positions: dict[Node, int] = {}
        self._lifted: dict[Any, int] = {}

    def add(self, node: Node) -> int:
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return position

    def lift(self, value: Any) -> int:
        """Make a number or a tensor a leaf. Only 0 and 1 are compiled in."""
        key: Any
        if self.hoisted and self.hoisted.is_image(value):
            return self.add(Input(-1 - self.hoisted.index(value)))
        if isinstance(value, Tensor):
            key = (id(value),)
        elif not isinstance(value, int | float):
            self.decline(f"it computes with a {type(value).__name__}")
        elif value in (0, 1):
            return self.add(Constant(float(value)))
        else:
            key = value
        if key not in self._lifted:
            learned = self.with_gradients and isinstance(value, Tensor) and value.requires_grad
            self._lifted[key] = self.add(Uniform(len(self.uniforms), learned))
            self.uniforms.append(value)
        return self._lifted[key]

    def decline(self, reason: str) -> NoReturn:
        """Give up. The reason is kept, since the step may catch the exception."""
        self.refusal = self.refusal or reason
        raise Unfusable(reason)
