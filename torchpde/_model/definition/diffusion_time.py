"""A model with a `time`: how many steps it takes, and how long each is."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpde._model.definition.contract import Contract
from torchpde._model.definition.signatures import default_of
from torchpde._numerics.schemes import FSI, stable_dt

_MOST_STEPS = 1_000_000


def check(model: Any, steps: int, dt: Any) -> None:
    """Refuse `time` for a model that cannot have one, or beside arguments that it replaces."""
    name = type(model).__name__
    if model.stable_dt() == math.inf:
        raise ValueError(f"{name} has no proven stable limit, and so takes steps and dt, not time")
    own = inspect.signature(type(model).__init__).parameters
    for argument, value in {"steps": steps, "dt": dt, "tol": model.tol}.items():
        default = own[argument].default if argument in own else None if argument == "tol" else value
        if value is not default and not (isinstance(value, int | float) and value == default):
            raise ValueError(f"a model with time= picks its own steps, and takes no {argument}")


def is_fast(model: Contract) -> bool:
    """Whether it takes the fast scheme. That needs a `rate`: coupled fields may oscillate."""
    return not hasattr(model, "step")


def steps(model: Contract, largest: Mapping[str, float]) -> int:
    """The number of steps, given the largest value of each coefficient."""
    time, dt = largest["time"], _longest_dt(model, largest)
    if not time <= (most := model.coefficient_rules["time"].most):
        raise ValueError(f"time must be finite and at most {most:g}, but is {time:g}")
    count = FSI.steps(time, dt) if is_fast(model) else max(1, math.ceil(time / dt - 1e-5))
    if count > _MOST_STEPS:
        raise ValueError(f"time={time:g} takes {count:,} steps, and the limit is {_MOST_STEPS:,}")
    return count


def tables(
    model: Contract, time: Tensor, largest: Mapping[str, float], count: int
) -> dict[str, Tensor]:
    """`dt`, and whatever else the scheme needs, for `count` steps."""
    longest = _longest_dt(model, largest)
    found = FSI.tables(time, longest, count) if is_fast(model) else {"dt": time / count}
    # An exported model has a set number of steps. Beyond their reach it must not look right.
    return found | {"dt": torch.where(found["dt"] <= 1.001 * longest, found["dt"], torch.nan)}


def _longest_dt(model: Contract, largest: Mapping[str, float]) -> float:
    limit = model.stable_dt()
    if stiffness := sum(term.rate for term in model.step_stiffness({"dt": limit, **largest})):
        limit = min(limit, stable_dt(stiffness))
    return limit if is_fast(model) else min(limit, default_of(type(model), "dt"))
