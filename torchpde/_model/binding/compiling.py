"""The whole time loop as one operator, for `torch.compile`.

A compiler that saw the loop would unroll it, and take longer with every step. The operator runs
the model's own back end instead, and its backward pass runs the model once more, with the random
numbers of the first time.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._engine.loop import Solver
from torchpde._engine.replay import vector_jacobian
from torchpde._model.binding.equation import problem_of
from torchpde._model.binding.inputs import Inputs
from torchpde._model.definition import handles
from torchpde._model.definition.contract import PerStep
from torchpde._model.definition.description import Description
from torchpde._model.definition.settings import Settings, description_of

_RANDOM_STATES = (2, 8192)
"""Room for the generators of the CPU and of one device. The CPU's has 5,056 bytes."""


def result(described: Description, inputs: Inputs) -> Tensor:
    """`Solver(problem_of(described, inputs)).result()`."""
    weights = _weights_in_use(described, inputs.data)
    images = {name: getattr(inputs, name) for name in ("data", "unit", "guide", "fixed")}
    groups = [{n: t for n, t in images.items() if t is not None}, inputs.tables, weights]
    # An operator takes a flat list of tensors, and their names as text.
    layout = ";".join(" ".join(names) for names in (*groups, inputs.passed))
    tensors = [tensor for group in groups for tensor in group.values()]
    # torch 2.9 would merge two equal calls, even of a random step, but never two empty tensors.
    unique = torch.empty(0, device="cpu")
    return _evolve(described.handle, layout, tensors, unique)[0]


def _unpack(layout: str, tensors: list[Tensor]) -> tuple[Inputs, dict[str, Tensor]]:
    *groups, passed = map(str.split, layout.split(";"))
    remaining = iter(tensors)
    images, tables, weights = ({name: next(remaining) for name in names} for names in groups)
    return Inputs(**images, tables=tables, passed=dict.fromkeys(passed)), weights


def _weights_in_use(described: Description, x: Tensor) -> dict[str, Tensor]:
    """The parameters that the steps use, and that no table stands for."""
    model = described.model
    idle = [*model.idle_modules(x), *described.coefficients.values(), *described.curves.values()]
    for part in described.modules.values():
        if isinstance(part, PerStep):
            idle += list(part)[model.steps :]
    prefixes = tuple(
        f"{name}." for name, module in model.named_modules() if any(module is m for m in idle)
    )
    return {name: p for name, p in model.named_parameters() if not name.startswith(prefixes)}


class _Runner(nn.Module):
    def __init__(self, model: Settings):
        super().__init__()
        self.model = model

    def forward(self, inputs: Inputs, cotangent: Tensor | None, leaves: Sequence[Tensor]) -> Any:
        # Steps that autograd recomputes must still find the weights that were swapped in.
        u = Solver(problem_of(description_of(self.model), inputs)).result().contiguous()
        return u if cotangent is None else vector_jacobian([u], leaves, [cotangent], False)


def _run(handle: Tensor, layout: str, tensors: list[Tensor], cotangent: Tensor | None) -> Any:
    """The result, or with a `cotangent` the gradients of `tensors`."""
    model, (inputs, swapped) = handles.find(handle), _unpack(layout, tensors)
    if cotangent is not None:
        # The second run must not update a batch norm's statistics again.
        swapped |= {name: buffer.clone() for name, buffer in model.named_buffers()}
    swapped = {f"model.{name}": tensor for name, tensor in swapped.items()}
    return torch.func.functional_call(_Runner(model), swapped, (inputs, cotangent, tensors))


def _random_states(device: torch.device) -> list[Tensor]:
    if device.type == "cpu":
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def _set_random_states(states: Sequence[Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states[1], device)


@contextmanager
def _drawing_as_before(packed: Tensor, device: torch.device) -> Iterator[None]:
    now = _random_states(device)
    _set_random_states([packed[i, : len(state)].clone() for i, state in enumerate(now)], device)
    try:
        yield
    finally:
        _set_random_states(now, device)


@torch.library.custom_op(
    "torchpde::evolve", mutates_args=(), tags=(torch.Tag.nondeterministic_seeded,)
)
def _evolve(
    handle: Tensor, layout: str, tensors: list[Tensor], unique: Tensor
) -> tuple[Tensor, Tensor]:
    packed = handle.new_zeros(_RANDOM_STATES, dtype=torch.uint8)
    for row, state in zip(packed, _random_states(tensors[0].device), strict=False):
        row[: len(state)] = state
    with torch.no_grad():
        return _run(handle, layout, tensors, None), packed


@torch.library.custom_op("torchpde::evolve_backward", mutates_args=())
def _evolve_backward(
    handle: Tensor,
    layout: str,
    tensors: list[Tensor],
    wanted: list[bool],
    random_states: Tensor,
    cotangent: Tensor,
) -> list[Tensor]:
    # An operator runs below autograd, which it has to switch on again.
    switch, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with (
        switch(keys.AutogradFunctionality, False),
        switch(keys.ADInplaceOrView, False),
        torch.enable_grad(),
        _drawing_as_before(random_states, cotangent.device),
    ):
        inputs = [t.detach().requires_grad_(w) for t, w in zip(tensors, wanted, strict=True)]
        found = _run(handle, layout, inputs, cotangent)
    return [
        tensor.new_zeros(tensor.shape) if gradient is None else _fresh(gradient)
        for tensor, gradient in zip(inputs, found, strict=True)
        if tensor.requires_grad
    ]


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _remember(ctx: Any, inputs: Any, output: Any) -> None:
    handle, ctx.layout, tensors, _ = inputs
    ctx.wanted = [tensor.requires_grad for tensor in tensors]
    ctx.save_for_backward(handle, output[1], *tensors)


def _backward(ctx: Any, cotangent: Tensor, _: Any) -> Any:
    handle, states, *tensors = ctx.saved_tensors
    found = iter(_evolve_backward(handle, ctx.layout, tensors, ctx.wanted, states, cotangent))
    return None, None, [next(found) if wanted else None for wanted in ctx.wanted], None


_evolve.register_fake(
    lambda handle, layout, tensors, unique: (
        tensors[0].new_empty(tensors[0].shape),
        handle.new_empty(_RANDOM_STATES, dtype=torch.uint8),
    )
)
_evolve.register_autograd(_backward, setup_context=_remember)
_evolve_backward.register_fake(
    lambda handle, layout, tensors, wanted, random_states, cotangent: [
        tensor.new_empty(tensor.shape) for tensor, w in zip(tensors, wanted, strict=True) if w
    ]
)
