"""Chebyshev's iteration on a system, as a problem of the engine, which fuses it like any step."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde._engine.periodic import with_its_boundary
from torchpde._engine.problem import Problem, Values
from torchpde._engine.route import pick_route
from torchpde._numerics.conduction import linear_diffusion
from torchpde._numerics.grid import Grid
from torchpde._steady.system import System
from torchpde._util.tensors import on_device

_USUAL_REPEATS = 100
"""Roughly how often it runs in a call, and in the backward pass of that."""


class _Iterate(NamedTuple):
    solution: Tensor
    stride: Tensor
    """The last change of the solution, or after the last row the residual."""


class _Row(NamedTuple):
    """One step. Besides smoothing, it can add a given stride, or report the residual."""

    inertia: float = 0.0
    gain: float = 0.0
    reports: float = 0.0


def _step(grid: Grid, state: _Iterate, b: Tensor, values: Values, row: int | None) -> _Iterate:
    z, weight = state.solution, values["weight"]
    medium = [value for name, value in values.items() if name.isdigit()]
    residual = b + linear_diffusion(grid, medium, z)
    if "lam" in values:
        residual = residual - values["lam"] * z
    stride = (
        values["inertia"] * state.stride + (values["gain"] * weight + values["reports"]) * residual
    )
    if "lam" in values:
        stride = torch.where(weight > 0, stride, 0)
    return _Iterate(z + (1 - values["reports"]) * stride, stride)


class Smoother:
    """A polynomial in A over its diagonal, from Chebyshev's of the fourth kind (Lottes 2023).

    It damps the error by more the larger the eigenvalue, and needs no lower bound on them. Its
    methods return a solution z of ``A z = b``, and the residual ``b − A z``. Fixed pixels stay.
    """

    def __init__(
        self,
        system: System,
        diagonal: Tensor,
        like: Tensor,
        degree: int,
        backend: str,
        has_data: bool = True,
    ):
        """A system that `has_data` has a `lam` or fixed pixels. Others take a quicker step."""
        rows = [_Row(inertia=1)]
        rows += [
            _Row(max(2 * k - 3, 0) / (2 * k + 1), (8 * k - 4) / (2 * k + 1))
            for k in range(1, degree + 1)
        ]
        rows.append(_Row(reports=1))
        columns = on_device(rows, like).view(len(rows), *[1] * like.ndim, -1).unbind(-1)
        # The mixed terms of a tensor are no stiffer than its diagonal, once for each other axis.
        bound = 2 * (len(system.grid.axes) if system.is_tensor else 1)
        weight = (1 / bound / diagonal).nan_to_num_(nan=torch.nan, posinf=0)
        maps = {"weight": weight} | ({"lam": system.lam} if has_data else {})
        maps |= {str(i): entry for i, entry in enumerate(system.medium)}
        # Kernels want a map for each plane, and would copy these in every call.
        tables = {name: one.expand_as(like).contiguous()[None] for name, one in maps.items()}
        self._zero, self._rows = like.new_zeros(like.shape), range(len(rows))
        problem = Problem(
            name="the solver of a steady state",
            data=self._zero,
            unit=like.new_ones([1] * like.ndim),
            usual_unit=1.0,
            start=lambda b, _: _Iterate(b, b),
            step=partial(_step, system.grid),
            steps=len(rows),
            tables=tables | dict(zip(_Row._fields, columns, strict=True)),
            needs_gradients=False,
            periodic=system.grid.periodic,
            backend=backend,
            key=lambda: (Smoother, system.grid),
            keyed_tables=_Row._fields,
            repeats=_USUAL_REPEATS,
        )
        stepper, self.route = pick_route(problem)
        self._stepper = with_its_boundary(stepper)

    def smooth(self, b: Tensor, reports: bool = True) -> tuple[Tensor, Tensor]:
        """Begin at 0. Unless it `reports` the residual, the second result means nothing."""
        rows = self._rows[1 : None if reports else -1]
        return self._stepper.advance(_Iterate(self._zero, self._zero), b, rows)

    def resume(self, b: Tensor, z: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        """Begin at ``z + correction``."""
        return self._stepper.advance(_Iterate(z, correction), b, self._rows)

    def residual(self, b: Tensor | None, z: Tensor) -> Tensor:
        """That of `z` as it is, even with values at the fixed pixels. None is a `b` of 0."""
        b = self._zero if b is None else b
        return self._stepper.advance(_Iterate(z, self._zero), b, self._rows[-1:]).stride
