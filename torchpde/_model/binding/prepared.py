"""A call that a model has had before, but for the pixels, goes straight to its kernels.

Working out the tables, the unit and the route takes as long as 20 steps on a 512² image.
"""

from collections.abc import Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchpde._engine.backend import WholeCall
from torchpde._engine.loop import Solver
from torchpde._model.binding.equation import bind_call
from torchpde._model.binding.inputs import reads_pixels
from torchpde._model.binding.key import key_of
from torchpde._model.definition import units
from torchpde._model.definition.settings import Settings, description_of
from torchpde._model.definition.units import Sigma
from torchpde._util.tensors import is_capturing, is_ordinary, is_readable


class PreparedCall(NamedTuple):
    arguments: Hashable
    key: Hashable
    weights: list[Tensor]
    ndim: int
    solve: WholeCall


_last: WeakKeyDictionary[Settings, PreparedCall] = WeakKeyDictionary()


def call_prepared(model: Settings, x: Tensor, sigma: Sigma, guide: Tensor | None) -> Tensor:
    """``model(x, sigma, guide=guide)`` as a batch, for a call that `is_plain`."""
    arguments, last = (_form(x), sigma, None if guide is None else _form(guide)), _last.get(model)
    if last and last.arguments == arguments and _is_unchanged(model, last):
        batch = _with_axes(x, last.ndim)
        if guide is not None:
            guide = _with_axes(guide, last.ndim)
            units.check_range(guide, model.data_range, "the guide")
        elif sigma is None and not model.is_linear:
            units.check_range(batch, model.data_range)
        return last.solve(batch, guide)
    solver = Solver(bind_call(model, x, sigma, guide=guide))
    _prepare(model, arguments, solver)
    return solver.result()


def _form(image: Tensor) -> Hashable:
    # Another stream could read a table before it is written.
    stream = torch.cuda.current_stream(image.device) if image.is_cuda else None
    return image.shape, image.dtype, stream, image.requires_grad and torch.is_grad_enabled()


def _with_axes(image: Tensor, count: int) -> Tensor:
    return image if image.ndim == count else image.view((1,) * (count - image.ndim) + image.shape)


def _prepare(model: Settings, arguments: Hashable, solver: Solver) -> None:
    if any(table.requires_grad for table in solver.problem.tables.values()):
        return
    if not reads_pixels(description_of(model)) and (solve := solver.repeatable_call()):
        weights: list[Tensor] = []
        key = key_of(model, weights)
        if all(map(is_readable, weights)):
            copies = [weight.detach().clone() for weight in weights]
            _last[model] = PreparedCall(arguments, key, copies, solver.problem.data.ndim, solve)


def is_plain(x: Tensor, sigma: Sigma, guide: Tensor | None) -> bool:
    if not (_is_plain_image(x) and (sigma is None or type(sigma) in (int, float))):
        return False
    if guide is None:
        return True
    dtype = torch.promote_types(x.dtype, torch.float32)
    return _is_plain_image(guide) and guide.dtype == dtype and guide.device == x.device


def _is_plain_image(x: Tensor) -> bool:
    """A CUDA graph would hold on to tables that a later call frees."""
    return is_ordinary(x) and (x.is_cpu or (x.is_cuda and not is_capturing(x.device)))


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
