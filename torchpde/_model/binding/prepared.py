"""A plain call that a frozen model has had before goes straight to its kernel.

Working out the tables, the unit and the route takes as long as 20 steps on a 512² image.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchpde._engine.loop import Run
from torchpde._model.binding.equation import problem_of
from torchpde._model.binding.inputs import call_of
from torchpde._model.binding.key import ingredients, is_made_of, trace_key
from torchpde._model.definition import units
from torchpde._model.definition.coefficients import Frozen
from torchpde._model.definition.contract import Contract
from torchpde._model.definition.settings import Settings
from torchpde._model.definition.units import Sigma
from torchpde._model.definition.weight_functions import Classic
from torchpde._util.tensors import is_readable


class _Repeat(NamedTuple):
    call: tuple[Any, ...]
    ingredients: list[Any]
    batch_shape: torch.Size
    run: Callable[[Tensor], Tensor]


_last: WeakKeyDictionary[Settings, _Repeat] = WeakKeyDictionary()


def repeated(model: Settings, x: Tensor, sigma: Sigma) -> Tensor | None:
    """The result as a batch, or None if more than the settings and the shape could matter."""
    if not _is_plain(x, sigma):
        return None
    call, last = (x.shape, x.dtype, sigma), _last.get(model)
    if last and last.call == call and is_made_of(model, last.ingredients):
        batch = x.view(last.batch_shape)
        if sigma is None:
            units.check_range(batch, model.data_range)
        return last.run(batch)
    if not _is_frozen(model):
        return None
    run = Run(problem_of(model, call_of(model, x, sigma)))
    if repeater := run.stepper.repeater(run.scale):
        _last[model] = _Repeat(call, ingredients(model), run.problem.x.shape, repeater)
    return run.result()


def _is_plain(x: Tensor, sigma: Sigma) -> bool:
    return (
        is_readable(x)
        and x.dtype in (torch.float32, torch.float64)
        and x.is_contiguous()
        and not x.requires_grad
        and (sigma is None or type(sigma) in (int, float))
    )


def _is_frozen(model: Settings) -> bool:
    return (
        type(model).adjust_tables is Contract.adjust_tables
        and all(type(p) is Frozen or isinstance(p, Classic) for p in model._modules.values())
        and trace_key(model, {}) is not None
    )
