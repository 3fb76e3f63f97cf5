"""Time steps that make values or gradients explode: shortened if learned, or else warned of."""

import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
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


def shortened_dt(
    described: Description, tables: Mapping[str, Tensor], numbers: Mapping[str, float]
) -> Tensor | None:
    """The table of `dt`, shortened wherever coefficients that are tensors make the steps unstable.

    A step that is shorter at some pixels leads to the same steady state. Stable steps keep every
    bit. It is None if plain numbers decide, or if all steps are known to be stable.
    """
    model, dt = described.model, tables["dt"]
    if len(numbers) == len(described.coefficients):
        return None
    values: Any = {name: numbers.get(name, tables[name]) for name in described.coefficients}
    try:
        terms = model.step_stiffness(values)
    except (TypeError, ValueError, RuntimeError):  # It takes only numbers, and gets the warning.
        return None
    unbounded: Any = sum(term.rate for term in terms if not term.where_flat)
    if not isinstance(unbounded, Tensor) and (
        "dt" in numbers or unbounded == 0 or unbounded * model.stable_dt() <= 2
    ):
        return None
    growth = _GROWTH_OF_VALUES ** (1 / model.steps)
    decay = dt * sum(term.rate for term in terms)
    excess = decay / (1 + growth)
    if any(term.where_flat for term in terms):
        # A bounded flux does harm only together with terms that overshoot by themselves.
        excess = torch.minimum(excess, dt * unbounded)
    if len(decay) > 1:  # Short steps make up for long ones.
        mean = (1 - decay.detach()).abs().log().mean(0, keepdim=True)
        excess = torch.where(mean > math.log(growth), excess, 0)
    if is_readable(excess) and not (excess > 1).any():
        return None
    # The stiffer a pixel, the closer it comes to the step that settles it at once.
    share = 1 / excess.clamp(min=1)
    return dt * share * (1 - (1 - share) * (growth / (1 + growth)))


def check_stability(
    described: Description,
    tables: Mapping[str, Tensor],
    numbers: Mapping[str, float],
    needs_gradients: bool,
    is_shortened: bool,
) -> bool:
    """Warn if ripples grow a lot. Returns whether any step amplifies them, if only where flat."""
    if is_transformed():
        return True
    model, rows = described.model, _typical_values(described, tables, numbers)
    steps = [_Step(row["dt"], model.step_stiffness(row)) for row in rows]
    if amplifies := any(EULER.amplification(step.dt * step.stiffness) > 1 for step in steps):
        _warn_if_unstable(model, steps, needs_gradients, is_shortened)
    return amplifies


def _warn_if_unstable(
    model: Settings, steps: Sequence[_Step], needs_gradients: bool, is_shortened: bool
) -> None:
    """Warn once for each model, since learned values would make a new message in each call."""
    name = type(model).__name__
    if is_shortened:  # The other terms are stable now, whatever their means say.
        steps = [_Step(dt, [t for t in terms if t.where_flat]) for dt, terms in steps]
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
