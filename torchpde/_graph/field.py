"""A stand-in for an image, which records what is done to it, or declines."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpde._graph import channels
from torchpde._graph.border import Border
from torchpde._graph.node import ChannelMean, Extend, Graph, Offset, Pointwise, Tap, Uniform
from torchpde._graph.operations import (
    ON_BOOLEANS,
    OPERATIONS,
    PLAIN_LOG,
    SOLVES,
    WHOLE_PART,
    Primitive,
    look_up,
)


class Field:
    """An image in a graph. It takes part in torch's pointwise operations as a tensor would."""

    __slots__ = ("graph", "is_aliased", "is_boolean", "position")
    __array_ufunc__ = None

    def __init__(self, graph: Graph, position: int, is_boolean: bool = False):
        self.graph, self.position, self.is_boolean = graph, position, is_boolean
        #: Whether the real tensor would share its memory with another, as after `detach`.
        self.is_aliased = False

    def shifted(self, offsets: list[Offset], border: Border) -> list[Any]:
        """The neighbour of every pixel, for each offset."""
        graph = self.graph
        if self.is_boolean or any(len(offset) != graph.dims for offset in offsets):
            graph.decline("a stencil does not fit the image that it is applied to")
        extended = graph.add(Extend(self.position, border))
        return [_result(graph, graph.add(Tap(extended, offset))) for offset in offsets]

    def channel_mean(self) -> Any:
        graph = self.graph
        mean = graph.add(ChannelMean(self.position))
        return _result(graph, graph.add(Tap(mean, (0,) * graph.dims)))

    def __getitem__(self, index: Any) -> Any:
        return self._channel(channels.indexed(self.graph, index))

    def chunk(self, chunks: int, dim: int = 0) -> tuple[Any, ...]:
        return self.split(-(-self.graph.channels // chunks), dim)

    def split(self, size: Any, dim: int = 0) -> tuple[Any, ...]:
        count = self.graph.channels
        if size not in (1, [1] * count, (1,) * count) or not channels.is_axis(self.graph, dim):
            self.graph.decline("it splits an image into other parts than single channels")
        return tuple(map(self._channel, range(count)))

    def _channel(self, channel: int) -> Any:
        """One species. All channels hold it, since the images of a kernel have one shape."""
        graph = self.graph
        if self.is_boolean or channels.is_single(graph, self.position):
            graph.decline("it takes a channel of a mask, or of a single channel")
        alone = self.lifted(channels.one_hot(graph, channel)).choose(self, 0)
        picked = alone.channel_mean() * graph.channels
        graph.picks.add(picked.position)
        picked.is_aliased = self.is_aliased = True
        return picked

    def lifted(self, value: Any) -> "Field":
        """A number, a coefficient or a field, as a field of this graph."""
        if isinstance(value, Field):
            return value
        return Field(self.graph, self.graph.lift(value), _is_boolean(value))

    def choose(self, chosen: Any, other: Any) -> Any:
        """`torch.where` with this condition, for the formulas of the table of operations."""
        return _primitive(self.graph, OPERATIONS["where"], (self, chosen, other))

    def mark_as_solution(self, b: Any, operator: Callable[[Any], Any]) -> None:
        """Note that this z solves ``z − operator(z) = b``, by a linear iteration from b.

        The operator has to be symmetric, and must not depend on b. The adjoint then runs the same
        iteration on the cotangent, and needs none of its intermediate values.
        """
        applied = operator(Field(self.graph, self.position).detach())
        _primitive(self.graph, SOLVES, (self, b, applied))

    def whole_part(self) -> Any:
        """Of a small number that is not negative. It passes no gradient on."""
        return _primitive(self.graph, WHOLE_PART, (self,))

    def plain_log(self) -> Any:
        """Of a number that is at least 1. Infinity and NaN may give any result."""
        return _primitive(self.graph, PLAIN_LOG, (self,))

    def look_up(self, values: Sequence[Any]) -> Any:
        """The one of these coefficients that each pixel's whole part numbers, if any does."""
        nodes = [self.lifted(value) for value in values]
        if not all(isinstance(self.graph.nodes[node.position], Uniform) for node in nodes):
            self.graph.decline("it looks up values that differ from pixel to pixel")
        return _primitive(self.graph, look_up(len(nodes)), (self, *nodes))

    def where(self, condition: Any, other: Any) -> Any:
        return record("where", condition, self, other)

    @property
    def dtype(self) -> torch.dtype:
        return torch.bool if self.is_boolean else self.graph.dtype

    @property
    def device(self) -> torch.device | None:
        return self.graph.device

    def to(self, target: Any) -> "Field":
        if getattr(target, "dtype", target) != self.graph.dtype:
            self.graph.decline("it changes the dtype or the device of an image")
        return Field(self.graph, self.position) if self.is_boolean else self

    type_as = to

    def float(self) -> "Field":
        return self.to(torch.float32)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is Tensor.where:
            return Field.where(*args, **(kwargs or {}))
        if function in (torch.cat, torch.concat):
            return _joined(*args, **(kwargs or {}))
        if function in (torch.chunk, torch.split):
            return getattr(Field, function.__name__)(*args, **(kwargs or {}))
        return record(name_of(function), *args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in OPERATIONS and name not in ON_BOOLEANS:
            self.graph.decline(_unknown(name))
        return partial(record, name, self)

    def __bool__(self) -> bool:
        self.graph.decline("it branches on the image")

    def __rtruediv__(self, other: Any) -> Any:
        return self.reciprocal() * other


def name_of(function: Any) -> str:
    """The name by which the table of operations would know one of torch's functions."""
    name = getattr(function, "__name__", repr(function))
    if name == "__get__":
        return function.__self__.__name__
    name = name[2:-2] if name.startswith("__") else name
    return "div" if name == "truediv" else name


def record(name: str, *arguments: Any, **keywords: Any) -> Field:
    """Add an operation to the graph of the fields among its operands."""
    if keywords.pop("inplace", False):
        return _updated(arguments[0], record(name, *arguments, **keywords))
    operands = (*arguments, *keywords.values())
    fields = [operand for operand in operands if isinstance(operand, Field)]
    if not fields:
        # They are in a list, as for `torch.stack`. No graph is at hand to keep the reason.
        Graph().decline(_unknown(name))
    graph = fields[0].graph
    if name == "where" or any(map(_is_boolean, operands)):
        return _with_booleans(name, fields[0], [*arguments, *keywords.values()], bool(keywords))
    operation = OPERATIONS.get(name)
    if operation is None or not arguments:
        graph.decline(_unknown(name))
    if isinstance(operation, Primitive):
        if keywords or len(arguments) != operation.operands:
            graph.decline(f"it calls {name!r} with options")
        result = _primitive(graph, operation, arguments)
        if name == "detach":
            result.is_aliased = fields[0].is_aliased = True
        return result

    def as_operand(value: Any) -> Any:
        return fields[0].lifted(value) if isinstance(value, Tensor) else value

    first, *others = arguments
    named = {key: as_operand(value) for key, value in keywords.items()}
    result = operation(fields[0].lifted(first), *map(as_operand, others), **named)
    return _result(graph, result.position, result.is_boolean)


def _joined(parts: Any, dim: int = 0) -> Field:
    """`torch.cat` of one image for each channel."""
    graph = next(part for part in parts if isinstance(part, Field)).graph
    singles = all(
        isinstance(part, Field) and not part.is_boolean and channels.is_single(graph, part.position)
        for part in parts
    )
    if not (singles and len(parts) == graph.channels and channels.is_axis(graph, dim)):
        graph.decline("it uses 'cat' on other parts than the image's single channels")
    joined = parts[0]
    for channel, part in enumerate(parts):
        joined = part.lifted(channels.one_hot(graph, channel)).choose(part, joined)
    return joined


def _with_booleans(name: str, field: Field, operands: list[Any], has_keywords: bool) -> Field:
    """Booleans have a logic of their own, select with `where`, and count as 0 or 1 in a sum."""
    graph, flags = field.graph, list(map(_is_boolean, operands))
    numbers = [Field(graph, field.lifted(operand).position) for operand in operands]
    if all(flags) and name in ON_BOOLEANS and not has_keywords:
        return Field(graph, ON_BOOLEANS[name](*numbers).position, is_boolean=True)
    selects = name == "where" and flags == [True, False, False]
    counts = name in ("add", "mul", "div") and len(flags) == 2
    if has_keywords or not (selects or counts):
        graph.decline(f"it uses {name!r} with booleans in a way that is not known")
    # Without an image among the other operands, torch picks a dtype of its own.
    others = [operand for operand, flag in zip(operands, flags, strict=True) if not flag]
    typed = any(getattr(operand, "dtype", None) == graph.dtype for operand in others)
    if not typed and graph.dtype != torch.get_default_dtype():
        graph.decline(f"it turns booleans into {torch.get_default_dtype()}")
    return _primitive(graph, OPERATIONS[name], numbers)


def _is_boolean(value: Any) -> bool:
    if isinstance(value, Field):
        return value.is_boolean
    return isinstance(value, bool) or (isinstance(value, Tensor) and value.dtype == torch.bool)


def _primitive(graph: Graph, operation: Any, operands: Any) -> Field:
    positions = [o.position if isinstance(o, Field) else graph.lift(o) for o in operands]
    return _result(graph, graph.add(Pointwise(operation, tuple(positions))), operation.is_boolean)


def _result(graph: Graph, position: int, is_boolean: bool = False) -> Field:
    """A new image. Under `torch.no_grad` within the step, it passes no gradient on."""
    if graph.with_gradients and not torch.is_grad_enabled():
        position = graph.add(Pointwise(_DETACH, (position,)))
    return Field(graph, position, is_boolean)


def _updated(field: Field, result: Field) -> Field:
    """Change an image in place, where that is the same as giving its name to the result."""
    unseen_by_autograd = field.graph.with_gradients and not torch.is_grad_enabled()
    if field.is_aliased or unseen_by_autograd or field.is_boolean != result.is_boolean:
        field.graph.decline("it changes a detached or boolean image in place")
    field.position = result.position
    return field


def _unknown(name: str) -> str:
    return f"it uses {name!r}, which is not a stencil or a known pointwise operation"


def _operators(name: str) -> dict[str, Callable[..., Field]]:
    return {
        "": lambda *operands: record(name, *operands),
        "r": lambda field, other: record(name, other, field),
        "i": lambda field, other: _updated(field, record(name, field, other)),
    }


def _add_operators() -> None:
    for name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
        setattr(Field, f"__{name}__", _operators(name)[""])
    for name in ("add", "sub", "mul", "truediv", "pow", "and", "or", "xor"):
        for prefix, operator in _operators(name.removeprefix("true")).items():
            if f"__{prefix}{name}__" not in vars(Field):
                setattr(Field, f"__{prefix}{name}__", operator)


_DETACH: Any = OPERATIONS["detach"]
_add_operators()
