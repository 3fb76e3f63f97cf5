"""A call that a model has had before, but for the pixels, goes straight to its kernels.

Working out the tables, the unit and the route takes as long as 20 steps on a 512² image.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchpde._engine.loop import Solver
from torchpde._model.binding.equation import bind_call
from torchpde._model.binding.inputs import reads_pixels
from torchpde._model.binding.key import key_of
from torchpde._model.definition import units
from torchpde._model.definition.settings import Settings, description_of
from torchpde._model.definition.units import Sigma
from torchpde._util.tensors import is_readable


class PreparedCall(NamedTuple):
    arguments: Hashable
    key: Hashable
    weights: list[Tensor]
    batch_shape: torch.Size
    solve: Callable[[Tensor], Tensor]


_last: WeakKeyDictionary[Settings, PreparedCall] = WeakKeyDictionary()


def call_prepared(model: Settings, x: Tensor, sigma: Sigma) -> Tensor:
    """``model(x, sigma)`` as a batch, for a call that `is_plain`."""
    learns, last = torch.is_grad_enabled(), _last.get(model)
    arguments = x.shape, x.dtype, sigma, learns and x.requires_grad
    if last and last.arguments == arguments and _is_unchanged(model, last):
        batch = x if x.shape == last.batch_shape else x.view(last.batch_shape)
        if sigma is None:
            units.check_range(batch, model.data_range)
        return last.solve(batch)
    solver = Solver(bind_call(model, x, sigma))
    if not reads_pixels(description_of(model)):
        _prepare(model, arguments, solver)
    return solver.result()


def _prepare(model: Settings, arguments: Hashable, solver: Solver) -> None:
    if any(table.requires_grad for table in solver.problem.tables.values()):
        return
    if solve := solver.repeatable_call():
        weights: list[Tensor] = []
        key = key_of(model, weights)
        copies = [weight.detach().clone() for weight in weights]
        _last[model] = PreparedCall(arguments, key, copies, solver.problem.data.shape, solve)


def is_plain(x: Tensor, sigma: Sigma) -> bool:
    return is_readable(x) and (sigma is None or type(sigma) in (int, float))


def _is_unchanged(model: Settings, last: PreparedCall) -> bool:
    weights: list[Tensor] = []
    return (
        key_of(model, weights) == last.key
        and len(weights) == len(last.weights)
        and all(map(_is_constant, weights))
        and all(map(torch.equal, weights, last.weights))
    )


def _is_constant(weight: Tensor) -> bool:
    return is_readable(weight) and not (weight.requires_grad and torch.is_grad_enabled())
