"""An operator of a step: its reference in torch, and the kernels that back ends register for it."""

from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpde._util.tensors import are_ordinary, is_transformed, records_gradients

Inputs = TypeVar("Inputs", bound=tuple[Any, ...])
Result = TypeVar("Result")

# `torch.library.custom_op` would import the whole compiler on its first call.
_LIBRARY = torch.library.Library("torchpde", "FRAGMENT")
_SCHEMA_TYPES = {Tensor: "Tensor", Tensor | None: "Tensor?", int: "int"}


class Implementation(IntEnum):
    """What the back end of a call has chosen for its operators."""

    REFERENCE = auto()
    CPU = auto()
    CPU_MIXED_PRECISION = auto()
    """Its backward pass may round the factors of its products to bfloat16."""
    TRITON = auto()


class Backward(NamedTuple):
    """What a backward pass gets beside the inputs."""

    results: Sequence[Tensor]
    gradients: Sequence[Tensor]
    """Those of the results."""
    wanted: set[str]
    """The inputs that need a gradient."""
    bfloat16: bool


class Kernels(NamedTuple):
    """One implementation of an operator."""

    accepts: Callable[[Any], bool]
    forward: Callable[[Any], Any]
    backward: Callable[[Any, Backward], dict[str, Tensor]]
    """It returns at least the wanted gradients, by the names of the inputs."""


class Operator(Generic[Inputs, Result]):
    """A function of a NamedTuple of `inputs`, which is also ``torch.ops.torchpde.<its name>``.

    The reference defines it, and serves whatever a kernel does not: other devices and dtypes,
    tracers, `torch.func`, and second derivatives.
    """

    def __init__(self, reference: Callable[[Inputs], Result], inputs: type[Inputs], results: int):
        self.reference, self.name = reference, reference.__name__
        self._inputs: Any = inputs
        #: Back ends register theirs here.
        self.kernels: dict[int, Kernels] = {}
        fields = ", ".join(f"{_SCHEMA_TYPES[t]} {n}" for n, t in inputs.__annotations__.items())
        _LIBRARY.define(
            f"{self.name}({fields}, int implementation) -> ({', '.join(['Tensor'] * results)})"
        )
        _LIBRARY.define(
            f"{self.name}_backward({fields}, Tensor[] results, Tensor[] gradients, bool[] wanted, "
            "int implementation) -> Tensor?[]"
        )
        self._forward_op = getattr(torch.ops.torchpde, self.name).default
        self._backward_op = getattr(torch.ops.torchpde, f"{self.name}_backward").default
        for device in ("CPU", "CUDA"):
            _LIBRARY.impl(self.name, self._forward_kernel, device)
            _LIBRARY.impl(f"{self.name}_backward", self._backward_kernel, device)
        torch.library.register_autograd(
            self._forward_op, self._backward, setup_context=self._save, lib=_LIBRARY
        )

    def __call__(self, inputs: Inputs, implementation: Implementation) -> Result:
        kernels = None if is_transformed() else self.kernels.get(implementation)
        tensors = [each for each in inputs if isinstance(each, Tensor)]
        if not (kernels and are_ordinary(tensors) and kernels.accepts(inputs)):
            return self.reference(inputs)
        if records_gradients(tensors):
            return self._forward_op(*inputs, implementation.value)
        return kernels.forward(inputs)

    def _forward_kernel(self, *arguments: Any) -> Result:
        return self.kernels[arguments[-1]].forward(self._inputs(*arguments[:-1]))

    def _backward_kernel(self, *arguments: Any) -> list[Tensor | None]:
        *inputs, results, gradients, flags, implementation = arguments
        names, backward = self._inputs._fields, self.kernels[implementation].backward
        wanted = {name for name, is_wanted in zip(names, flags, strict=True) if is_wanted}
        bfloat16 = implementation == Implementation.CPU_MIXED_PRECISION
        found = backward(self._inputs(*inputs), Backward(results, gradients, wanted, bfloat16))
        return [found[name] if name in wanted else None for name in names]

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        *inputs_, ctx.implementation = inputs
        ctx.numbers = {n: each for n, each in enumerate(inputs_) if isinstance(each, int)}
        tensors = (None if n in ctx.numbers else each for n, each in enumerate(inputs_))
        ctx.save_for_backward(*tensors, *_as_tuple(output))

    def _backward(self, ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(self._inputs._fields)
        inputs = [ctx.numbers.get(n, tensor) for n, tensor in enumerate(saved[:count])]
        wanted = ctx.needs_input_grad[:count]
        if torch.is_grad_enabled() or not are_ordinary(gradients):
            return *self._reference_backward(inputs, gradients, wanted), None
        results = saved[count:]
        return *self._backward_op(*inputs, results, gradients, wanted, ctx.implementation), None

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
