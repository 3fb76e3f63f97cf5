"""Searches for the best frozen coefficients, without gradients."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

Score = Callable[..., float]


def on_grid(score: Score, grid: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """The combination of values with the highest score."""
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return max(points, key=lambda point: score(**point))


def polish(score: Score, start: Mapping[str, Any], evaluations: int) -> dict[str, Any]:
    """Improve the floats of a grid's best point by Nelder and Mead's method, beyond the grid."""
    names = [name for name, value in start.items() if isinstance(value, float)]

    def point_at(logarithms: np.ndarray) -> dict[str, Any]:
        values = (start[name] * math.exp(x) for name, x in zip(names, logarithms, strict=True))
        return {**start, **{name: float(f"{v:.3g}") for name, v in zip(names, values, strict=True)}}

    simplex = np.vstack([np.zeros(len(names)), -0.5 * np.eye(len(names))])
    options = {"initial_simplex": simplex, "maxfev": evaluations, "xatol": 0.05, "fatol": 1e-3}
    found = minimize(
        lambda x: -score(**point_at(x)), simplex[0], method="Nelder-Mead", options=options
    )
    return point_at(found.x)
