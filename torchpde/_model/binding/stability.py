"""Warning of a time step that makes a model's values, or its gradients, explode."""

import math
import weakref
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torchpde._model.definition.description import Description
from torchpde._model.definition.settings import Settings
from torchpde._numerics.schemes import EULER, Stiffness, stable_dt
from torchpde._util.checks import warn
from torchpde._util.tensors import is_readable, is_transformed

# By how much a ripple may grow over all steps. Where a flux is bounded the ripple is too, but
# gradients follow the linearised step, and know no such bound.
_GROWTH_OF_VALUES, _GROWTH_OF_GRADIENTS = 2, 100

_warned: weakref.WeakKeyDictionary[Settings, set[str]] = weakref.WeakKeyDictionary()


class _Step(NamedTuple):
    dt: float
    terms: Sequence[Stiffness]

    @property
    def stiffness(self) -> float:
        return sum(term.rate for term in self.terms)


def check_stability(
    described: Description,
    tables: Mapping[str, Tensor],
    numbers: Mapping[str, float],
    needs_gradients: bool,
) -> bool:
    """Warn if ripples grow a lot. Returns whether any step amplifies them, if only where flat."""
    if is_transformed():
        return True
    model, rows = described.model, _typical_values(described, tables, numbers)
    steps = [_Step(row["dt"], model.step_stiffness(row)) for row in rows]
    if amplifies := any(EULER.amplification(step.dt * step.stiffness) > 1 for step in steps):
        _warn_if_unstable(model, steps, needs_gradients)
    return amplifies


def _warn_if_unstable(model: Settings, steps: Sequence[_Step], needs_gradients: bool) -> None:
    """Warn once for each model, since learned values would make a new message in each call."""
    name = type(model).__name__
    unbounded = [_Step(dt, [t for t in terms if not t.where_flat]) for dt, terms in steps]
    if _grows(model, unbounded, _GROWTH_OF_VALUES):
        steps, symptom = unbounded, f"{name} is unstable, and amplifies ripples"
    elif needs_gradients and _grows(model, steps, _GROWTH_OF_GRADIENTS):
        symptom = f"the gradients of {name} explode on flat regions, such as padding"
    else:
        return
    if symptom not in (said := _warned.setdefault(model, set())):
        said.add(symptom)
        worst = max(steps, key=lambda step: step.dt * step.stiffness)
        warn(f"with dt={worst.dt:.3g}, {symptom}: {_cure(worst)}")


def _typical_values(
    described: Description, tables: Mapping[str, Tensor], numbers: Mapping[str, float]
) -> list[dict[str, float]]:
    """The mean of each coefficient in each step, or once if all steps are alike."""
    columns = {}
    for name, part in described.coefficients.items():
        table, columns[name] = tables[name], [numbers.get(name, part.nominal)]
        # A model may scale even a frozen dt for one call.
        if (name == "dt" or name not in numbers) and is_readable(table) and table.numel() > 0:
            columns[name] = _means(table)
    rows = range(max(map(len, columns.values())))
    return [{name: column[n % len(column)] for name, column in columns.items()} for n in rows]


def _means(table: Tensor) -> list[float]:
    return [table.item()] if table.numel() == 1 else table.detach().flatten(1).mean(1).tolist()


def _grows(model: Settings, steps: Sequence[_Step], most: float) -> bool:
    """Whether the finest ripple grows by more than `most`. Short steps make up for long ones."""
    factors = [EULER.amplification(step.dt * step.stiffness) for step in steps]
    mean = sum(math.log(max(factor, 1e-30)) for factor in factors) / len(steps)
    return model.steps * mean > math.log(most)


def _cure(step: _Step) -> str:
    limit = stable_dt(step.stiffness)
    # Rounded down, so that the advice can be typed in as it stands.
    digit = 10 ** (math.floor(math.log10(limit)) - 2) if limit else 1
    cure = f"take more steps of dt={math.floor(limit / digit + 1e-6) * digit:.3g} or less"
    curable = [term for term in step.terms if term.cure and term.rate > 0]
    return f"{cure}, or {max(curable).cure}" if curable else cure
