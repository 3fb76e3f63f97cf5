"""The whole time loop as one operator, for `torch.compile`.

A compiler that saw the loop would unroll it, and take longer with every step. The operator runs
the model's own back end instead, under autograd, and keeps that graph for its backward pass. Where
the graph is gone, that pass runs the model once more, with the random numbers of the first time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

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
from torchpde._util.tensors import hides_random_state

_RANDOM_STATES = (2, 8192)
"""Room for the generators of the CPU and of one device. The CPU's has 5,056 bytes."""
_MOST_COPIED = 4096
"""A compiler may overwrite a small input and compute it again, so the graph takes a copy."""
_NO_CUDA_GRAPH = torch.Tag.cudagraph_unsafe
"""The operators keep tensors from call to call, which the compiler's CUDA graphs do not allow."""


class _Graph(NamedTuple):
    result: Tensor
    leaves: list[Tensor]


_graphs: WeakKeyDictionary[torch.UntypedStorage, _Graph] = WeakKeyDictionary()
"""By the memory of a call's random states, which the compiler holds until the backward pass."""


def result(described: Description, inputs: Inputs) -> Tensor:
    """`Solver(problem_of(described, inputs)).result()`."""
    weights = _weights_in_use(described, inputs.data)
    images = {name: getattr(inputs, name) for name in ("data", "unit", "guide", "fixed")}
    groups = [{n: t for n, t in images.items() if t is not None}, inputs.tables, weights]
    # An operator takes a flat list of tensors, and their names as text.
    flags = ["is_complex"] if inputs.is_complex else []
    layout = ";".join(" ".join(names) for names in (*groups, inputs.passed, flags))
    tensors = [tensor for group in groups for tensor in group.values()]
    # torch 2.9 would merge two equal calls, even of a random step, but never two empty tensors.
    unique = torch.empty(0, device="cpu")
    wanted = [tensor.requires_grad and torch.is_grad_enabled() for tensor in tensors]
    return _evolve(described.handle, layout, tensors, wanted, unique)[0]


def _unpack(layout: str, tensors: list[Tensor]) -> tuple[Inputs, dict[str, Tensor]]:
    *groups, passed, flags = map(str.split, layout.split(";"))
    remaining = iter(tensors)
    images, tables, weights = ({name: next(remaining) for name in names} for names in groups)
    inputs = Inputs(**images, tables=tables, passed=dict.fromkeys(passed), is_complex=bool(flags))
    return inputs, weights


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


class _Holder(nn.Module):
    def __init__(self, model: Settings):
        super().__init__()
        self.model = model

    def forward(self, work: Callable[[], Any]) -> Any:
        return work()


def _with_weights(model: Settings, weights: dict[str, Tensor], work: Callable[[], Any]) -> Any:
    """``work()``, while the model has these tensors. Steps that autograd recomputes need them."""
    if not weights:
        return work()
    swapped = {f"model.{name}": tensor for name, tensor in weights.items()}
    return torch.func.functional_call(_Holder(model), swapped, (work,))


def _solve(model: Settings, inputs: Inputs) -> Tensor:
    return Solver(problem_of(description_of(model), inputs)).result().contiguous()


@contextmanager
def _autograd() -> Iterator[None]:
    """An operator runs below autograd, which it has to switch on again."""
    switch, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with (
        switch(keys.AutogradFunctionality, False),
        switch(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def _leaves(tensors: list[Tensor], wanted: list[bool]) -> list[Tensor]:
    detached = (t.detach().clone() if t.numel() <= _MOST_COPIED else t.detach() for t in tensors)
    return [leaf.requires_grad_(w) for leaf, w in zip(detached, wanted, strict=True)]


def _still_holds(leaf: Tensor, tensor: Tensor, wanted: bool) -> bool:
    """Whether a leaf of the forward pass can stand for `tensor` in the backward pass."""
    return leaf.requires_grad == wanted and (leaf.numel() <= _MOST_COPIED or leaf.is_set_to(tensor))


def _random_states(device: torch.device) -> list[Tensor]:
    if device.type == "cpu" or hides_random_state(device):
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def _set_random_states(states: Sequence[Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0])
    if len(states) > 1:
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
    "torchpde::evolve", mutates_args=(), tags=(torch.Tag.nondeterministic_seeded, _NO_CUDA_GRAPH)
)
def _evolve(
    handle: Tensor, layout: str, tensors: list[Tensor], wanted: list[bool], unique: Tensor
) -> tuple[Tensor, Tensor]:
    model, packed = handles.find(handle), handle.new_zeros(_RANDOM_STATES, dtype=torch.uint8)
    for row, state in zip(packed, _random_states(tensors[0].device), strict=False):
        row[: len(state)] = state
    with _autograd() if any(wanted) else torch.no_grad():
        leaves = _leaves(tensors, wanted) if any(wanted) else tensors
        inputs, weights = _unpack(layout, leaves)
        u = _with_weights(model, weights, lambda: _solve(model, inputs))
    if any(wanted):
        _graphs[packed.untyped_storage()] = _Graph(u, leaves)
    return u.detach(), packed


@torch.library.custom_op("torchpde::evolve_backward", mutates_args=(), tags=(_NO_CUDA_GRAPH,))
def _evolve_backward(
    handle: Tensor,
    layout: str,
    tensors: list[Tensor],
    wanted: list[bool],
    random_states: Tensor,
    cotangent: Tensor,
) -> list[Tensor]:
    model, graph = handles.find(handle), _graphs.pop(random_states.untyped_storage(), None)
    if graph and not all(map(_still_holds, graph.leaves, tensors, wanted)):
        graph = None

    def gradients() -> list[Tensor | None]:
        if graph:
            return vector_jacobian([graph.result], leaves, [cotangent], False)
        with _drawing_as_before(random_states, cotangent.device):
            return vector_jacobian([_solve(model, inputs)], leaves, [cotangent], False)

    with _autograd():
        leaves = graph.leaves if graph else _leaves(tensors, wanted)
        inputs, weights = _unpack(layout, leaves)
        # A second run must not update a batch norm's statistics again.
        weights |= {name: buffer.clone() for name, buffer in model.named_buffers()}
        found = _with_weights(model, weights, gradients)
    taken = {tensor.untyped_storage() for tensor in (cotangent, *tensors)}
    return [
        _own(g, leaf, taken) for g, leaf in zip(found, leaves, strict=True) if leaf.requires_grad
    ]


def _own(gradient: Tensor | None, leaf: Tensor, taken: set[torch.UntypedStorage]) -> Tensor:
    """An operator's results are contiguous, and share no memory with anything."""
    if gradient is None:
        return leaf.new_zeros(leaf.shape)
    memory = gradient.untyped_storage()
    if memory in taken or memory.nbytes() != gradient.nbytes or not gradient.is_contiguous():
        return gradient.clone(memory_format=torch.contiguous_format)
    taken.add(memory)
    return gradient


def _remember(ctx: Any, inputs: Any, output: Any) -> None:
    handle, ctx.layout, tensors, *_ = inputs
    ctx.wanted = [tensor.requires_grad for tensor in tensors]
    ctx.save_for_backward(handle, output[1], *tensors)


def _backward(ctx: Any, cotangent: Tensor, _: Any) -> Any:
    handle, states, *tensors = ctx.saved_tensors
    found = iter(_evolve_backward(handle, ctx.layout, tensors, ctx.wanted, states, cotangent))
    return None, None, [next(found) if wanted else None for wanted in ctx.wanted], None, None


_evolve.register_fake(
    lambda handle, layout, tensors, wanted, unique: (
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
