"""From a model and one call of it to the problem that the engine solves."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torchpde._engine.problem import Problem, State, Stop, Values
from torchpde._graph.node import Unfusable
from torchpde._model.binding import key
from torchpde._model.binding.inputs import FIXED, GUIDE, Call, step_numbers
from torchpde._model.binding.stability import check_stability
from torchpde._model.definition import diffusion_time
from torchpde._model.definition.coefficients import Coefficient, Frozen, Passed, largest_of
from torchpde._model.definition.contract import PerStep
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.settings import Settings
from torchpde._model.definition.units import WHITE
from torchpde._numerics.schemes import EULER, FSI, TwoSteps
from torchpde._numerics.stencil_bank import StencilBank
from torchpde._util.checks import whole_number
from torchpde._util.tensors import is_readable


def problem_of(model: Settings, call: Call) -> Problem:
    x, unit, tables = call.x, call.unit, dict(call.tables)
    needs_gradients = torch.is_grad_enabled() and any(
        tensor.requires_grad for tensor in chain((x, unit), tables.values(), model.parameters())
    )
    guide = tables.pop(GUIDE)[0] if GUIDE in tables else None
    amplifies = False
    if model._timed:
        steps, tables = _with_schedule(model, call, tables)
    else:
        steps = model.steps
        amplifies = check_stability(model, tables, call.passed, needs_gradients)
    model = _with_passed(model, call)
    equation, reach = Equation(model, x.dtype, steps, guide), model.total_reach()
    return Problem(
        name=type(model).__name__,
        x=x,
        unit=unit,
        usual_unit=model.data_range / WHITE,
        start=equation.start if equation.has_start else None,
        step=equation.step,
        steps=steps,
        tables=tables,
        needs_gradients=needs_gradients,
        stop=None if model.tol is None else Stop(model.tol, model.tol_mode == "relative"),
        guide=guide,
        periodic=model._periodic,
        reach=None if reach is None else whole_number("total_reach()", reach, minimum=0),
        alignment=model.alignment,
        backend=model.backend,
        recompute=model.recompute,
        is_fusable=model.fusable,
        amplifies_rounding=amplifies,
        has_stencil_bank=not model.fusable and any(type(m) is StencilBank for m in model.modules()),
        trace_key=partial(key.trace_key, model, tables),
        program_key=partial(key.program_key, model, tables),
        tracing=partial(key.only_computing, equation.model),
    )


def _with_schedule(
    model: Settings, call: Call, tables: dict[str, Tensor]
) -> tuple[int, dict[str, Tensor]]:
    """The steps that reach the call's time. Stability is at stake, so this waits for a device."""
    largest = {}
    for name in model._parts:
        if isinstance(part := model._modules[name], Coefficient):
            known = call.passed.get(name, part.nominal if isinstance(part, Frozen) else None)
            largest[name] = largest_of(tables[name], part.largest) if known is None else known
    steps = diffusion_time.steps(model, largest)
    tables = tables | diffusion_time.tables(model, tables.pop("time"), largest, steps)
    return steps, tables | ({"n": step_numbers(steps, call.x)} if model._asks_for("n") else {})


def _with_passed(model: Settings, call: Call) -> Settings:
    """A view of the model that knows the size of the call's coefficients, as of a blur's."""
    if not call.passed:
        return model
    parts = dict(model._modules)
    for name, number in call.passed.items():
        if number is None:
            own, table = getattr(model, name).nominal, call.tables[name]
            worth_a_wait = is_readable(table) or model._rule(name).most < math.inf
            number = largest_of(table, partial(float, own)) if worth_a_wait else own
        parts[name] = Passed(number)
    view = object.__new__(type(model))
    vars(view).update(vars(model), _modules=parts)
    return view


class Equation:
    """A model's methods, called with the keywords that each asks for."""

    def __init__(self, model: Settings, dtype: torch.dtype, steps: int, guide: Tensor | None):
        for name, modules in model._modules.items():
            if isinstance(modules, PerStep) and len(modules) < steps:
                raise ValueError(
                    f"this model has weights for {len(modules)} steps, not {steps}, in {name}"
                )
        self._widened_buffers: list[tuple[Tensor, Tensor]] = []
        narrow = any(_is_narrower(tensor, dtype) for tensor in _own_tensors(model))
        self.model: Settings = self._widened(model, dtype) if narrow else model
        self.guide, self.is_fast = guide, model._timed and diffusion_time.is_fast(model)
        self.has_start = self.is_fast or hasattr(model, "initial")

    def start(self, f: Tensor, values: Values) -> State:
        state = self._bound("initial", values, 0, f)(f) if hasattr(self.model, "initial") else f
        state = _held(state, f, values)
        return TwoSteps(state, state) if self.is_fast else state

    def step(self, state: State, f: Tensor, values: Values, row: int | None) -> State:
        if hasattr(self.model, "step"):
            state = self._bound("step", values, row, state)(state, f)
        else:
            rate = self._bound("rate", values, row, state)
            state = (FSI if self.is_fast else EULER).step(state, lambda u: rate(u, f), values)
        if self.guide is not None and row is not None:
            self._check_channels(tree_leaves(state)[0], f)
        if row is not None and self.model.training:
            for own, wide in self._widened_buffers:  # A batch norm's statistics, for example.
                own.detach().copy_(wide.detach())
        return _held(state, f, values)

    def _check_channels(self, u: Tensor, f: Tensor) -> None:
        if u.shape[1] != f.shape[1]:
            raise ValueError(
                f"a step of {type(self.model).__name__} turns {f.shape[1]} channels into the "
                f"guide's {u.shape[1]}: take the mean of the guide's edges, as the grid of "
                "`self.grid.edge_source(u, guide)` does in `shared`"
            )

    def _bound(
        self, method: str, values: Values, row: int | None, state: State
    ) -> Callable[..., Any]:
        arguments: dict[str, Any] = {}
        for name, is_required in self.model._keywords[method].items():
            part = self.model._modules.get(name)
            if name in values:
                arguments[name] = values[name]
            elif isinstance(part, Curve) and name in self.model._parts:
                factors = [value for n, value in values.items() if n.startswith(f"{name}.")]
                arguments[name] = partial(part, factors=factors)
            elif isinstance(part, PerStep):
                if row is None:
                    raise Unfusable(f"each step has its own {name}")
                arguments[name] = part[row]
            elif part is not None:
                arguments[name] = part
            elif name == "guide" and (is_required or self.guide is not None):
                arguments[name] = tree_leaves(state)[0] if self.guide is None else self.guide
        return partial(getattr(self.model, method), **arguments)

    def _widened(self, module: nn.Module, dtype: torch.dtype) -> Any:
        """A view of `module` with its weights in `dtype`: after ``.half()``, steps stay float32."""

        def wide(tensors: dict[str, Any]) -> dict[str, Any]:
            return {n: t.to(dtype) if _is_narrower(t, dtype) else t for n, t in tensors.items()}

        view, buffers = object.__new__(type(module)), wide(module._buffers)
        pairs = zip(module._buffers.values(), buffers.values(), strict=True)
        self._widened_buffers += [(a, b) for a, b in pairs if a is not None and a is not b]
        children = {
            name: self._widened(child, dtype) if _runs_in_steps(child) else child
            for name, child in module._modules.items()
            if child is not None
        }
        vars(view).update(
            vars(module), _parameters=wide(module._parameters), _buffers=buffers, _modules=children
        )
        return view


def _held(state: State, f: Tensor, values: Values) -> State:
    """The state, with the pixels that the call has `fixed` back at their input values."""
    if FIXED not in values:
        return state
    (u, *others), structure = tree_flatten(state)
    return tree_unflatten([torch.where(values[FIXED] > 0, f, u), *others], structure)


def _runs_in_steps(module: nn.Module) -> bool:
    return not isinstance(module, Coefficient | Curve)


def _own_tensors(module: nn.Module) -> Iterator[Tensor | None]:
    """The parameters and buffers that no table stands for."""
    yield from module._parameters.values()
    yield from module._buffers.values()
    for child in module._modules.values():
        if child is not None and _runs_in_steps(child):
            yield from _own_tensors(child)


def _is_narrower(tensor: Tensor | None, dtype: torch.dtype) -> bool:
    return (
        tensor is not None and tensor.is_floating_point() and tensor.dtype.itemsize < dtype.itemsize
    )
