"""The minimiser of Bredies, Kunisch and Pock's total generalised variation."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchpde._model import WHITE, Options, Rule, Value
from torchpde._numerics.grid import BACKWARD, FORWARD, total
from torchpde.models._variational import Variational, length, project, proximal_step

_DECAY, _SLOWEST = 0.15, 0.02
"""The steps shorten as in `ROF`, but only down to a pace at which the slopes still converge."""
_SLOPE_PACE = 0.35
"""The steps of v, as a share of those of u."""
_SHARE = 0.8
"""Of the stable step of p, this much is spent on u. The rest is left for v."""


class State(NamedTuple):
    u: Tensor
    before: Tensor
    slope: list[Tensor]
    """v."""
    slope_ahead: list[Tensor]
    flux: list[Tensor]
    """The dual variable p of ∇u − v."""
    stress: list[Tensor]
    """The dual variable q of ∇v, row by row."""


class TGV(Variational):
    """Total variation of second order, which keeps both edges and smooth ramps.

    ``min Σ |∇u − v| + alpha·|∇v| + lam/2·(u − f)²``, over u and a field of slopes v

    A ramp costs nothing, since v takes up its slope. ∇u has forward differences. ∇v is the whole
    Jacobian, by backward differences, as in Condat's form and deepinv's; the paper has its
    symmetric part. The steps are primal–dual, as in `ROF`. deepinv's ``ths`` is ``10/(255·lam)``
    on 0..1 images, with ``alpha=1.5``.

    `energy` finds v by the model's own steps, so it costs as much as a call, and is slightly high.

    Parameters
    ----------
    steps, dt, lam
        As in `ROF`.
    alpha
        The cost of a change of slope, in pixels. A large one gives `ROF`.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    K. Bredies, K. Kunisch and T. Pock, "Total generalized variation", SIAM Journal on Imaging
    Sciences 3(3), 2010.

    Examples
    --------
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(TGV()(noise, sigma=0.1).std() < 0.03)
    True
    """

    coefficient_rules = {"alpha": Rule(positive=True)}

    def __init__(
        self,
        steps: int = 300,
        dt: Value = 1.0,
        lam: Value = 0.05,
        alpha: Value = 1.5,
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, alpha=alpha, reference_sigma=reference_sigma, **options
        )

    def initial(self, f: Tensor) -> State:
        zero, dims = torch.zeros_like(f), self.spatial_dims
        return State(f, f, [zero] * dims, [zero] * dims, [zero] * dims, [zero] * dims**2)

    def step(
        self, state: State, f: Tensor, *,
        n: Tensor, dt: Tensor, lam: Tensor, alpha: Tensor, inverse_lam: Tensor, lam_ahead: Tensor,
        lam_behind: Tensor,
    ) -> State:  # fmt: skip
        grid, (u, before, v, v_ahead, p, q) = self.grid, state
        pace = (dt / (1 + _DECAY * dt * n)).clamp(min=_SLOWEST)
        # Young's inequality splits |∇u − v|² so that these steps are stable together.
        left_for_q = 1 / _SLOPE_PACE - _SHARE / (1 - _SHARE) / grid.stiffness
        s_of_p = lam_ahead * (_SHARE / grid.stiffness / pace)
        s_of_q = lam_behind * (left_for_q / grid.stiffness / pace)

        residual = [grid.forward(2 * u - before, i) - v_ahead[i] for i in grid.axes]
        p = project(grid, [a + s_of_p * b for a, b in zip(p, residual, strict=True)])
        bends = self._jacobian(v_ahead)
        q = project(grid, [a + s_of_q * b for a, b in zip(q, bends, strict=True)], alpha)

        t = pace * inverse_lam
        strides = [(p[i] + self._divergence(q, i)) * (_SLOPE_PACE * t) for i in grid.axes]
        return State(
            proximal_step(u, grid.div(p), f, lam, t),
            u,
            [v[i] + strides[i] for i in grid.axes],
            [v[i] + 2 * strides[i] for i in grid.axes],
            p,
            q,
        )

    def adjust_tables(
        self, tables: Mapping[str, Tensor], x: Tensor, sigma: Tensor | None
    ) -> dict[str, Tensor]:
        found = super().adjust_tables(tables, x, sigma)
        return found | {"lam_behind": self._least(tables["lam"], -1)}

    def _jacobian(self, v: list[Tensor]) -> list[Tensor]:
        grid = self.grid
        return [
            grid.along(row, j, BACKWARD) * (1 / grid.spacing[j]) for row in v for j in grid.axes
        ]

    def _divergence(self, q: list[Tensor], row: int) -> Tensor:
        """Minus the adjoint of `_jacobian`. On the first pixel q is 0, as that difference is."""
        grid = self.grid
        parts = [grid.along(q[row * len(grid.axes) + j], j, FORWARD, "zero") for j in grid.axes]
        return total([part * (1 / h) for part, h in zip(parts, grid.spacing, strict=True)])

    def _roughness(self, u: Tensor, values: Mapping[str, Any]) -> Tensor:
        grid, alpha, unit = self.grid, values["alpha"], self.data_range / WHITE
        everywhere = u.new_ones((), dtype=torch.bool)
        v = self.final_state(
            u * unit, self.reference_sigma * unit, fixed=everywhere, lam=values["lam"], alpha=alpha
        ).slope
        residual = [grid.forward(u, i) - v[i] for i in grid.axes]
        return length(grid, residual) + alpha * length(grid, self._jacobian(v))
