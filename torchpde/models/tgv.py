"""The minimiser of Bredies, Kunisch and Pock's total generalised variation."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchpde._model import Options, Rule, Value, ignores_pixels, maps_named
from torchpde._numerics.grid import BACKWARD, FORWARD, Grid, total
from torchpde.models._variational import Variational, edge_weight, length, project, proximal_step

_DECAY, _SLOWEST = 0.15, 0.02
"""The steps shorten as in `ROF`, but only down to a pace at which the slopes still converge."""
_SLOPE_PACE = 0.35
"""The steps of v, as a share of those of u."""
_SHARE = 0.8
"""Of the stable step of p, this much is spent on u. The rest is left for v."""
_USUAL_SLOPE, _USUAL_LAM, _FLAT = 10.0, 0.4, 1e-15
"""`regulariser` scales an image to this mean slope, unless it is flat, for steps of this lam."""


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

    ``min Σ w·|∇u − v| + alpha·|∇v| + lam/2·(u − f)²``, over u and a field of slopes v

    A ramp costs nothing, since v takes up its slope. ∇u has forward differences. ∇v is the whole
    Jacobian, by backward differences, as in Condat's form and deepinv's; the paper has its
    symmetric part. The steps are primal–dual, as in `ROF`. deepinv's ``ths`` is ``10/(255·lam)``
    on 0..1 images, with ``alpha=1.5``.

    w comes from a guide, as in `ROF`. `regulariser` and `energy` find v by the model's own steps,
    so they cost as much as a call, and are slightly high.

    Parameters
    ----------
    steps, dt, lam, k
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
    _weights = ("k", "alpha")

    def __init__(
        self,
        steps: int = 300,
        dt: Value = 1.0,
        lam: Value = 0.05,
        alpha: Value = 1.5,
        *,
        k: Value = 20.0,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, alpha=alpha, k=k, reference_sigma=reference_sigma, **options
        )

    def initial(self, f: Tensor, *, start: Tensor | None = None) -> State:
        zero, dims = torch.zeros_like(f), self.spatial_dims
        u = f if start is None else zero + start
        return State(u, u, [zero] * dims, [zero] * dims, [zero] * dims, [zero] * dims**2)

    def step(
        self, state: State, f: Tensor, *,
        n: Tensor, dt: Tensor, lam: Tensor, alpha: Tensor, inverse_lam: Tensor, lam_ahead: Tensor,
        lam_behind: Tensor, k: Tensor, guide: Tensor | None = None,
    ) -> State:  # fmt: skip
        grid, (u, before, v, v_ahead, p, q) = self.grid, state
        pace = (dt / (1 + _DECAY * dt * n)).clamp(min=_SLOWEST)
        # Young's inequality splits |∇u − v|² so that these steps are stable together.
        left_for_q = 1 / _SLOPE_PACE - _SHARE / (1 - _SHARE) / grid.stiffness
        s_of_p = lam_ahead * (_SHARE / grid.stiffness / pace)
        s_of_q = lam_behind * (left_for_q / grid.stiffness / pace)

        residual = [grid.forward(2 * u - before, i) - v_ahead[i] for i in grid.axes]
        w = edge_weight(grid, guide, k)
        p = project(grid, [a + s_of_p * b for a, b in zip(p, residual, strict=True)], w)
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

    @ignores_pixels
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

    def _regularisation(self, u: Tensor, **keywords: Any) -> Tensor:
        """The steps find v while u is fixed. Total variation, where v is 0, is an upper bound."""
        variation = self._sum_of_density(u, [], keywords)
        batch = u[(None,) * (self.spatial_dims + 2 - u.ndim)]
        # At one steepness, the steps converge alike in any units.
        unit = variation / (_USUAL_SLOPE * math.prod(batch.shape[1:]))
        unit = torch.where(unit > _FLAT, unit, 1)
        scaled = batch / unit.view(-1, *[1] * (batch.ndim - 1))
        held = {"fixed": u.new_ones((), dtype=torch.bool), "lam": _USUAL_LAM}
        v = self.final_state(scaled, self.reference_sigma, **(keywords | held)).slope
        return torch.minimum(self._sum_of_density(scaled, v, keywords) * unit, variation)

    def _density(self, grid: Grid, u: Tensor, values: Mapping[str, Any]) -> Tensor:
        if not (v := maps_named("v", values)):
            return super()._density(grid, u, values)
        residual = [grid.forward(u, i) - v[i] for i in grid.axes]
        w = edge_weight(grid, values.get("guide"), values["k"])
        return w * length(grid, residual) + values["alpha"] * length(grid, self._jacobian(v))
