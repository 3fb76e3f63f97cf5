"""Declining to fuse a step that does more than compute: a trace would do that only once."""

import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from torchpde._graph.node import Unfusable
from torchpde._model.binding.key import has_hooks, own_attributes
from torchpde._model.definition.coefficients import Coefficient


@contextmanager
def refuse_side_effects(model: nn.Module) -> Iterator[None]:
    modules = list(modules_in_steps(model))
    if any(map(has_hooks, modules[1:])):
        raise Unfusable("a hook has to see one of its modules in each step")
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


def modules_in_steps(module: nn.Module) -> Iterator[nn.Module]:
    yield module
    for child in module.children():
        if not isinstance(child, Coefficient):
            yield from modules_in_steps(child)


def _holders(module: nn.Module) -> list[Any]:
    _, own = own_attributes(module)
    return [v for v in (vars(module), module._buffers, *own) if isinstance(v, list | dict)]


def _same(a: Any, b: Any) -> bool:
    items = [list(map(id, c.values() if isinstance(c, dict) else c)) for c in (a, b)]
    return items[0] == items[1]


def _random_states() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()
