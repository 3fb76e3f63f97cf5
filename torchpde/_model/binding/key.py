"""When one trace of a model's step may stand for all steps, and when for later calls too."""

import operator
import pickle
import random
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchpde._engine.problem import is_map
from torchpde._graph.node import Unfusable
from torchpde._model.definition.coefficients import Coefficient, Frozen
from torchpde._model.definition.contract import Contract
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.settings import Settings
from torchpde._model.definition.signatures import LEADING_ARGUMENTS
from torchpde._model.definition.weight_functions import Classic

_BOOKKEEPING = {"_handle", *vars(nn.Module())} - {"training"}
_SIMPLE = {bool, int, float, str, type(None)}


def trace_key(model: Settings, tables: Mapping[str, Tensor]) -> Hashable | None:
    """All that the trace of a built-in model depends on; None if any of it is unknown."""
    values = [_key_of_table(model, name, table) for name, table in tables.items()]
    settings = None if None in values else _key_of_settings(model)
    return settings and (settings, *values)


def program_key(model: Settings, tables: Mapping[str, Tensor]) -> Hashable | None:
    """The same, but for the values in the tables, which only a tape may then read."""
    forms: list[Any] = [(n, t.shape, t.dtype, t.device, t.requires_grad) for n, t in tables.items()]
    if not all(table.is_cpu for table in tables.values()):
        # A step goes by these where it cannot read a value.
        parts = model._modules.values()
        forms += [part.expected_largest() for part in parts if isinstance(part, Coefficient)]
    settings = _key_of_settings(model)
    return settings and (settings, *forms)


def ingredients(model: Settings) -> list[Any]:
    """The objects that a frozen built-in model consists of. While they stay, so does its key."""
    kind = type(model)
    found = [kind, kind.adjust_tables, *_own_values(model)]
    found += [getattr(kind, method, None) for method in LEADING_ARGUMENTS]
    for part in model._modules.values():
        if part is not None:
            found += type(part), _has_hooks(part), *_own_values(part)
    return found


def is_made_of(model: Settings, known: list[Any]) -> bool:
    """Whether these are still its `ingredients`, which is quicker to ask than its key."""
    now = ingredients(model)
    return len(now) == len(known) and all(map(operator.is_, now, known))


def _key_of_settings(model: Settings) -> tuple[Any, ...] | None:
    if not _is_built_in(model):
        return None
    kind = type(model)
    key: list[Any] = [kind, *(getattr(kind, method, method) for method in LEADING_ARGUMENTS)]
    key += [item for item in vars(model).items() if item[0] not in _BOOKKEEPING]
    key += [_key_of_part(part) for part in model._modules.values()]
    return None if None in key else tuple(key)


def _key_of_part(part: nn.Module | None) -> Any:
    if isinstance(part, Coefficient):
        return part.nominal
    if part is None or _has_hooks(part) or not _is_built_in(part):
        return None
    if isinstance(part, Curve):
        classic = _key_of_part(part.classic)
        return classic and (classic, part.knots)
    return type(part) if isinstance(part, Classic) else None


def _key_of_table(model: Settings, name: str, table: Tensor) -> Hashable | None:
    if is_map(table, model.spatial_dims):
        return name, table.shape[0]  # Its values are an input of the program.
    if table.requires_grad:
        return None
    if table.is_cpu:
        return name, table.shape, table.dtype, str(table.tolist())
    # Reading would stall the device, but a frozen coefficient has its value in its part.
    is_frozen = name == "n" or type(model._modules.get(name)) is Frozen
    return name if is_frozen and type(model).adjust_tables is Contract.adjust_tables else None


@contextmanager
def only_computing(model: Settings) -> Iterator[None]:
    """Decline a step that has other effects, which a trace would have once and not in each step."""
    modules = list(_in_steps(model))
    if any(map(_has_hooks, modules[1:])):
        raise Unfusable("a hook has to see one of its modules in each step")
    if all(map(_is_built_in, modules)):
        yield
        return
    holders = [holder for module in modules for holder in _holders(module)]
    contents, generators = [holder.copy() for holder in holders], _random_states()
    try:
        yield
    finally:
        # The steps are about to run for real, so undo what the trace did.
        changed = [pair for pair in zip(holders, contents, strict=True) if not _same(*pair)]
        for holder, content in changed:
            holder.clear()
            (holder.update if isinstance(holder, dict) else holder.extend)(content)
        if drew := pickle.dumps(_random_states()) != pickle.dumps(generators):
            random.setstate(generators[0])
            np.random.set_state(generators[1])
    if changed or drew:
        raise Unfusable("it draws random numbers" if drew else "its step changes the model")


def _is_built_in(module: nn.Module) -> bool:
    """Whether all of its code is torchpde's, with no method replaced on the instance."""
    is_ours = type(module).__module__.partition(".")[0] == "torchpde"
    return is_ours and _are_simple(_own_values(module))


def _own_values(module: nn.Module) -> list[Any]:
    return [value for name, value in vars(module).items() if name not in _BOOKKEEPING]


def _are_simple(values: Iterable[Any]) -> bool:
    others = [value for value in values if type(value) not in _SIMPLE]
    return all(type(value) is tuple and _are_simple(value) for value in others)


def _has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )


def _in_steps(module: nn.Module) -> Iterator[nn.Module]:
    yield module
    for child in module._modules.values():
        if child is not None and not isinstance(child, Coefficient):
            yield from _in_steps(child)


def _holders(module: nn.Module) -> list[Any]:
    own = _own_values(module)
    return [vars(module), module._buffers, *(v for v in own if isinstance(v, list | dict))]


def _same(a: Any, b: Any) -> bool:
    items = [list(map(id, c.values() if isinstance(c, dict) else c)) for c in (a, b)]
    return items[0] == items[1]


def _random_states() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()
