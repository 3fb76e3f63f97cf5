"""An operator of a step: its reference in torch, and the kernels that back ends register for it."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpde._util.tensors import are_ordinary

Inputs = TypeVar("Inputs", bound=tuple[Any, ...])
Result = TypeVar("Result")

# `torch.library.custom_op` would import the whole compiler on its first call.
_LIBRARY = torch.library.Library("torchpde", "FRAGMENT")
_SCHEMA_TYPES = {Tensor: "Tensor", Tensor | None: "Tensor?", int: "int"}


class Implementation(Enum):
    """What the back end of a call has chosen for its operators."""

    REFERENCE = auto()
    KERNEL = auto()
    MIXED_PRECISION = auto()
    """The kernel, whose backward pass may round the factors of its products to bfloat16."""


class Backward(NamedTuple):
    """What a backward pass gets beside the inputs."""

    results: Sequence[Tensor]
    gradients: Sequence[Tensor]
    """Those of the results."""
    wanted: set[str]
    """The inputs that need a gradient."""
    bfloat16: bool


class Operator(Generic[Inputs, Result]):
    """A function of a NamedTuple of `inputs`, which is also ``torch.ops.torchpde.<its name>``.

    The reference defines it, and serves whatever a kernel does not: other devices and dtypes,
    tracers, `torch.func`, and second derivatives.
    """

    def __init__(self, reference: Callable[[Inputs], Result], inputs: type[Inputs], results: int):
        self.reference, self.name = reference, reference.__name__
        self._inputs: Any = inputs
        self._accepts: dict[str, Callable[[Inputs], bool]] = {}
        fields = ", ".join(f"{_SCHEMA_TYPES[t]} {n}" for n, t in inputs.__annotations__.items())
        _LIBRARY.define(
            f"{self.name}({fields}, bool bfloat16) -> ({', '.join(['Tensor'] * results)})"
        )
        _LIBRARY.define(
            f"{self.name}_backward({fields}, Tensor[] results, Tensor[] gradients, bool[] wanted, "
            "bool bfloat16) -> Tensor?[]"
        )
        self._forward_op = getattr(torch.ops.torchpde, self.name).default
        self._backward_op = getattr(torch.ops.torchpde, f"{self.name}_backward").default
        torch.library.register_autograd(
            self._forward_op, self._backward, setup_context=self._save, lib=_LIBRARY
        )

    def __call__(self, inputs: Inputs, implementation: Implementation) -> Result:
        if implementation is not Implementation.REFERENCE:
            accepts = self._accepts.get(inputs[0].device.type)
            tensors = (each for each in inputs if isinstance(each, Tensor))
            if accepts and are_ordinary(tensors) and accepts(inputs):
                return self._forward_op(*inputs, implementation is Implementation.MIXED_PRECISION)
        return self.reference(inputs)

    def register_kernels(
        self,
        device_type: str,
        accepts: Callable[[Inputs], bool],
        forward: Callable[[Inputs], Result],
        backward: Callable[[Inputs, Backward], dict[str, Tensor]],
    ) -> None:
        """`backward` returns at least the wanted gradients, by the names of the inputs."""
        names = self._inputs._fields

        def forward_kernel(*arguments: Any) -> Result:
            return forward(self._inputs(*arguments[:-1]))

        def backward_kernel(*arguments: Any) -> list[Tensor | None]:
            *inputs, results, gradients, flags, bfloat16 = arguments
            wanted = {name for name, is_wanted in zip(names, flags, strict=True) if is_wanted}
            found = backward(self._inputs(*inputs), Backward(results, gradients, wanted, bfloat16))
            return [found[name] if name in wanted else None for name in names]

        self._accepts[device_type] = accepts
        _LIBRARY.impl(self.name, forward_kernel, device_type.upper())
        _LIBRARY.impl(f"{self.name}_backward", backward_kernel, device_type.upper())

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        *inputs_, ctx.bfloat16 = inputs
        ctx.numbers = {n: each for n, each in enumerate(inputs_) if isinstance(each, int)}
        tensors = (None if n in ctx.numbers else each for n, each in enumerate(inputs_))
        ctx.save_for_backward(*tensors, *_as_tuple(output))

    def _backward(self, ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(self._inputs._fields)
        inputs = [ctx.numbers.get(n, tensor) for n, tensor in enumerate(saved[:count])]
        wanted = ctx.needs_input_grad[:count]
        if torch.is_grad_enabled() or not are_ordinary(gradients):
            return *self._reference_backward(inputs, gradients, wanted), None
        return *self._backward_op(*inputs, saved[count:], gradients, wanted, ctx.bfloat16), None

    def _reference_backward(
        self, inputs: list[Any], gradients: Sequence[Tensor], wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # One input may descend from another. Only their uses in this operator count here.
            views = {n: each.view_as(each) for n, each in enumerate(inputs) if wanted[n]}
            arguments = (views.get(n, each) for n, each in enumerate(inputs))
            results = _as_tuple(self.reference(self._inputs(*arguments)))
        pairs = [pair for pair in zip(results, gradients, strict=True) if pair[0].requires_grad]
        results, gradients = zip(*pairs, strict=True)
        found = torch.autograd.grad(
            results, [*views.values()], gradients, create_graph=create_graph
        )
        by_place = dict(zip(views, found, strict=True))
        return [by_place.get(n) for n in range(len(inputs))]


def _as_tuple(result: Any) -> tuple[Tensor, ...]:
    return result if isinstance(result, tuple) else (result,)
