"""From a model and one call of it to the problem that the engine solves."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torchpde._engine.problem import Problem, State, Stop, Values
from torchpde._graph.node import Unfusable
from torchpde._model.binding.inputs import (
    Inputs,
    adjusts_tables,
    bind_inputs,
    reads_pixels,
    step_numbers,
)
from torchpde._model.binding.key import key_of
from torchpde._model.binding.recomputation import AsItWas
from torchpde._model.binding.replicas import (
    apply_pruning,
    has_narrow_weights,
    replica_with,
    weights_of,
    widen,
)
from torchpde._model.binding.side_effects import refuse_side_effects
from torchpde._model.binding.stability import check_stability, shortened_dt
from torchpde._model.definition import diffusion_time, readings
from torchpde._model.definition.coefficients import Frozen, Passed, Predicted, largest_of
from torchpde._model.definition.contract import BLUR, PerStep
from torchpde._model.definition.description import Description
from torchpde._model.definition.settings import Settings, description_of
from torchpde._model.definition.units import WHITE, Sigma
from torchpde._numerics.schemes import EULER, FSI, TwoSteps
from torchpde._util.checks import whole_number
from torchpde._util.tensors import is_autocast, is_readable, is_transformed, records_gradients


def bind_call(model: Settings, x: Tensor, sigma: Sigma, /, **keywords: Any) -> Problem:
    """The problem that ``model(x, sigma, **keywords)`` poses."""
    described = description_of(model)
    return problem_of(described, bind_inputs(described, x, sigma, **keywords))


def problem_of(described: Description, inputs: Inputs) -> Problem:
    model, unit, tables = described.model, inputs.unit, dict(inputs.tables)
    guides = () if inputs.guide is None else (inputs.guide,)
    tensors = inputs.data, unit, *guides, *tables.values(), *weights_of(model)
    needs_gradients = records_gradients(tensors)
    numbers = _known_numbers(described, inputs.passed)
    apply_pruning(model)
    if not (unit.is_cpu or is_transformed()):
        for name, part in described.coefficients.items():
            readings.begin_call(part, needs_gradients and tables[name].requires_grad)
    amplifies = False
    if described.has_time:
        steps, tables = _with_schedule(described, tables, numbers, unit)
    else:
        steps = model.steps
        if (dt := shortened_dt(described, tables, numbers)) is not None:
            tables["dt"] = dt
            numbers.pop("dt", None)
        amplifies = check_stability(described, tables, numbers, needs_gradients, dt is not None)
    if inputs.fixed is not None:
        tables["fixed"] = inputs.fixed
    present = {name: _passed_coefficient(described, inputs, name) for name in inputs.passed}
    if present := _present_widths(described, inputs) | present:
        model = replica_with(model, present)
    if inputs.is_complex:
        model = replica_with(model, {})
        model.shared_edges = True
    equation, reach = Equation(model, unit.dtype, steps), model.total_reach()
    return Problem(
        name=described.name,
        data=inputs.data,
        unit=unit,
        usual_unit=model.data_range / WHITE,
        start=equation.start if equation.has_start or "start" in tables else None,
        step=equation.step,
        steps=steps,
        tables=tables,
        needs_gradients=needs_gradients,
        stop=None if model.tol is None else Stop(model.tol, model.tol_mode == "relative"),
        guide=inputs.guide,
        periodic=model.boundary == "periodic",
        reach=None if reach is None else whole_number("total_reach()", reach, minimum=0),
        alignment=model.alignment,
        backend=model.backend,
        recompute=model.recompute,
        is_linear=model.is_linear,
        is_fusable=model.fusable,
        amplifies_rounding=amplifies,
        operators=described.operators if described.asks_for("implementation") else (),
        stored_images=described.stored_images,
        under_autocast=is_autocast(unit.device),
        key=partial(key_of, model),
        keyed_tables=() if adjusts_tables(model) or reads_pixels(described) else (*numbers, "n"),
        tracing=partial(refuse_side_effects, equation.model),
        recomputing=partial(AsItWas, equation.model),
    )


def rate_arguments(described: Description, inputs: Inputs) -> dict[str, Any]:
    """The keywords of the model's `rate` in its first step, for a solver that takes no steps."""
    values = {name: table[0] for name, table in inputs.tables.items()}
    if inputs.guide is not None:
        values["guide"] = inputs.guide
    apply_pruning(described.model)
    return Equation(described.model, inputs.unit.dtype, 1).arguments("rate", values, 0, inputs.data)


def _known_numbers(described: Description, passed: Mapping[str, float | None]) -> dict[str, float]:
    """The coefficients whose value is known without reading a tensor."""
    frozen = {n: part.nominal for n, part in described.coefficients.items() if type(part) is Frozen}
    return {name: number for name, number in {**frozen, **passed}.items() if number is not None}


def _with_schedule(
    described: Description, tables: dict[str, Tensor], numbers: Mapping[str, float], like: Tensor
) -> tuple[int, dict[str, Tensor]]:
    """The steps that reach the call's time. Stability is at stake, so this waits for a device."""
    largest = {
        name: numbers[name] if name in numbers else largest_of(tables[name], part.expected_largest)
        for name, part in described.coefficients.items()
    }
    steps = diffusion_time.steps(described.model, largest)
    tables = tables | diffusion_time.tables(described.model, tables.pop("time"), largest, steps)
    return steps, tables | ({"n": step_numbers(steps, like)} if described.asks_for("n") else {})


def _present_widths(described: Description, inputs: Inputs) -> dict[str, Passed]:
    """The widths of blurs as plain numbers, so that the key tells the size of each stencil."""
    widths = {}
    for name, part in described.coefficients.items():
        rule, table = described.model.coefficient_rules.get(name), inputs.tables[name]
        if rule and rule.most == BLUR.most and type(part) is not Frozen and not is_transformed():
            width = largest_of(table, part.width) if type(part) is Predicted else part.width()
            if width != part.nominal:
                # A radius changes only at eighths. A width of NaN gives NaN with any stencil.
                width = math.floor(8 * min(width, rule.most) + 1e-4) / 8 if width > 0 else 0
            widths[name] = Passed(width, table)
    return widths


def _passed_coefficient(described: Description, inputs: Inputs, name: str) -> Passed:
    """A step may ask for the size of a coefficient, as it does for the width of a blur."""
    number, table = inputs.passed[name], inputs.tables[name]
    rule, own = described.model.coefficient_rules.get(name), described.coefficients[name].nominal
    if number is None and rule and rule.most < math.inf:
        number = largest_of(table, partial(float, own))
    elif number is None and not (is_readable(table) and table.numel() > 0):
        number = own
    return Passed(number, table)


class Equation:
    """A model's methods, called with the keywords that each asks for."""

    def __init__(self, model: Settings, dtype: torch.dtype, steps: int):
        self._widened_buffers: list[tuple[Tensor, Tensor]] = []
        if has_narrow_weights(model, dtype):
            model = widen(model, dtype, self._widened_buffers)
        self.model, self.described = model, description_of(model)
        for name, modules in self.described.modules.items():
            if isinstance(modules, PerStep) and len(modules) < steps:
                raise ValueError(
                    f"this model has weights for {len(modules)} steps, not {steps}, in {name}"
                )
        self.is_fast = self.described.has_time and diffusion_time.is_fast(model)
        self.has_start = self.is_fast or "initial" in self.described.keywords

    def start(self, f: Tensor, values: Values) -> State:
        state = self._bind("initial", values, 0, f)(f) if hasattr(self.model, "initial") else f
        if "start" in values:
            state = _with_image(state, torch.zeros_like(f) + values["start"])
        state = _hold_fixed_pixels(state, f, values)
        return TwoSteps(state, state) if self.is_fast else state

    def step(self, state: State, f: Tensor, values: Values, row: int | None) -> State:
        if hasattr(self.model, "step"):
            state = self._bind("step", values, row, state)(state, f)
        else:
            rate = self._bind("rate", values, row, state)
            state = (FSI if self.is_fast else EULER).step(state, lambda u: rate(u, f), values)
        if "guide" in values and row is not None:
            self._check_channels(tree_leaves(state)[0], f)
        if row is not None and self.model.training:
            for own, wide in self._widened_buffers:  # A batch norm's statistics, for example.
                own.detach().copy_(wide.detach())
        return _hold_fixed_pixels(state, f, values)

    def _check_channels(self, u: Tensor, f: Tensor) -> None:
        if u.shape[1] != f.shape[1]:
            raise ValueError(
                f"a step of {self.described.name} turns {f.shape[1]} channels into the "
                f"guide's {u.shape[1]}: take the mean of the guide's edges, as the grid of "
                "`self.grid.edge_source(u, guide)` does in `shared`"
            )

    def _bind(
        self, method: str, values: Values, row: int | None, state: State
    ) -> Callable[..., Any]:
        return partial(getattr(self.model, method), **self.arguments(method, values, row, state))

    def arguments(
        self, method: str, values: Values, row: int | None, state: State
    ) -> dict[str, Any]:
        """The keywords that one of the model's methods asks for."""
        arguments: dict[str, Any] = {}
        for name, is_required in self.described.keywords[method].items():
            part = self.described.modules.get(name)
            if name == "guide" and name in values:
                # Here a kernel can do it as it reads the guide.
                arguments[name] = values[name] * (WHITE / self.model.data_range)
            elif name in values:
                arguments[name] = values[name]
            elif name in self.described.curves:
                factors = [value for n, value in values.items() if n.startswith(f"{name}.")]
                arguments[name] = partial(self.described.curves[name], factors=factors)
            elif f"{name}.0" in values:
                arguments[name] = maps_named(name, values)
            elif isinstance(part, PerStep):
                if row is None:
                    raise Unfusable(f"each step has its own {name}")
                arguments[name] = part[row]
            elif part is not None:
                arguments[name] = part
            elif name == "guide" and is_required:
                arguments[name] = tree_leaves(state)[0]
        return arguments


def _hold_fixed_pixels(state: State, f: Tensor, values: Values) -> State:
    if "fixed" not in values:
        return state
    return _with_image(state, torch.where(values["fixed"] > 0, f, tree_leaves(state)[0]))


def _with_image(state: State, u: Tensor) -> State:
    (_, *others), structure = tree_flatten(state)
    return tree_unflatten([u, *others], structure)


def maps_named(keyword: str, values: Values) -> list[Tensor]:
    """The maps of one of a model's `call_maps`, in their order. There are none without it."""
    return [value for name, value in values.items() if name.startswith(f"{keyword}.")]
