"""The key of a model. Two models with equal keys take the same step, given the same tables."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

from torch import Tensor, nn

from torchpde._model.binding.code_key import PLAIN, CodeKey, MayChange, is_library
from torchpde._model.definition.coefficients import Coefficient, Frozen, Learned, Passed
from torchpde._model.definition.readings import last_read

# Those of every module, and what its children's names already tell.
_BOOKKEEPING = {"_handle", "_parts", *vars(nn.Module())} - {"training"}
_METHODS = ("forward", "initial", "rate", "step", "adjust_tables")


def key_of(model: nn.Module, tensors: list[Tensor] | None = None) -> Hashable | None:
    """All that the model's code can read but tensors, which it adds to `tensors`; or None."""
    try:
        kind = type(model)
        methods = [getattr(kind, method, None) for method in _METHODS]
        return *methods, _key_of_module(model, [] if tensors is None else tensors)
    except MayChange:
        return None


def _key_of_module(module: nn.Module, tensors: list[Any]) -> Hashable:
    kind: Any = type(module)
    names, values = own_attributes(module)
    types = tuple(map(type, values))
    key: list[Any] = [kind, names, types, values]
    if not (PLAIN.issuperset(types) and is_library(kind)):
        key[-1] = CodeKey(kind).of((kind, *values))
    _collect_tensors(module, tensors)
    for name, child in module._modules.items():
        if child is None:
            continue
        if has_hooks(child):
            raise MayChange
        if type(child) is Frozen:
            key += name, child.source
        elif isinstance(child, Coefficient):
            key += name, type(child), _key_of_coefficient(child)
            _collect_tensors(child, tensors)
        else:
            key += name, _key_of_module(child, tensors)
    return tuple(key)


def _key_of_coefficient(part: Coefficient) -> Hashable:
    if type(part) is Learned:
        # A step goes by the expected value where it cannot read the true one.
        return part.source, part.domain, part._version, part.raw.is_cpu or last_read(part)
    return part.number if type(part) is Passed else (part.nominal, last_read(part))


def _collect_tensors(module: nn.Module, tensors: list[Any]) -> None:
    if module._parameters or module._buffers:
        tensors += [t for t in (module._parameters | module._buffers).values() if t is not None]


def own_attributes(module: nn.Module) -> tuple[tuple[str, ...], tuple[Any, ...]]:
    """The names and the values of a module's plain attributes."""
    names = _own_names(tuple(attributes := vars(module)))
    return names, tuple(map(attributes.__getitem__, names))


@lru_cache(maxsize=256)
def _own_names(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if name not in _BOOKKEEPING)


def has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )
