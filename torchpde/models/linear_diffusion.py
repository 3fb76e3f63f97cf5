"""Diffusion through a medium that comes with the call, as a network predicts it."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from typing import Any, Unpack

import torch
from torch import Tensor

from torchpde._model import (
    Description,
    Diffusion,
    Inputs,
    Options,
    Rule,
    Sigma,
    Value,
    WeightFunction,
    bind_inputs,
    description_of,
    maps_named,
    rate_arguments,
)
from torchpde._numerics.conduction import (
    as_matrix,
    linear_diffusion,
    stable_tensor,
    upper_triangle,
    within,
)
from torchpde._numerics.flows import Weight, heat_limit, pull_stiffness
from torchpde._numerics.schemes import Stiffness
from torchpde._steady.operator import solver_route, steady_state
from torchpde._util.tensors import full_precision


class LinearDiffusion(Diffusion):
    """Diffusion by conductances that the call brings, which all channels share.

    ``u_t = div(c·∇u) − lam·(u − f)``

    A call takes one of three keywords, and without any it is the heat equation.

    - ``conductance``, of shape ``(B, spatial_dims, *size)``, has c for each axis in the array's
      order, on the face between a pixel and the next. The last along an axis has no effect.
    - ``tensor`` has the upper triangle of a diffusion tensor at each pixel, row by row:
      ``(B, 3, H, W)`` for yy, yx, xx, and ``(B, 6, D, H, W)`` for zz, zy, zx, yy, yx, xx.
    - ``guide`` is an image whose edges give c, as in `PeronaMalik`.

    The steps are stable whatever these hold, since the layer limits its input: c is clamped from 0
    to the largest value that `dt` allows, and a tensor is made positive semidefinite. Without `lam`
    and `fixed`, it keeps the mean. The input may be in any units.

    With ``time=math.inf`` it solves for the steady state, whose data are the `fixed` pixels and
    those with a positive `lam`. Then c has no upper limit, and the gradient is implicit. It raises
    a `ValueError` if the data do not decide every pixel, and a `RuntimeError` if it does not
    converge.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    k, diffusivity
        For a guide: c is the `diffusivity` of ``(d/k)²``, where neighbours differ by d grey levels.
    lam
        The pull back to the input. A map of it says how far each pixel is to be trusted.
    **options
        See `Diffusion`.

    See Also
    --------
    Propagation : takes any neighbours, and weights of either sign.

    Examples
    --------
    >>> spike = torch.tensor([[0.0, 8.0, 0.0]])
    >>> c = torch.tensor([[[0.0, 0.0, 0.0]], [[1.0, 0.5, 0.0]]])
    >>> LinearDiffusion(steps=1, dt=0.25)(spike, conductance=c)
    tensor([[2., 5., 1.]])

    Resistors in series divide a voltage:

    >>> ends, voltage = torch.tensor([[True, False, True]]), torch.tensor([[0.0, 0.0, 9.0]])
    >>> LinearDiffusion(time=math.inf)(voltage, conductance=c, fixed=ends)
    tensor([[0., 3., 9.]])
    """

    coefficient_rules = {"time": Rule(positive=True, infinite=True, most=1e9)}
    _repeats_calls = False
    is_linear = True
    scales_to_sigma = False

    def __init__(
        self,
        steps: int = 10,
        dt: Value = 0.15,
        k: Value = 20.0,
        lam: Value = 0.0,
        diffusivity: WeightFunction = "rational",
        **options: Unpack[Options],
    ):
        super().__init__(steps, dt, k=k, lam=lam, diffusivity=diffusivity, **options)

    def rate(
        self, u: Tensor, f: Tensor, *, lam: Tensor, k: Tensor, diffusivity: Weight, most: Tensor,
        conductance: list[Tensor] | None = None, tensor: list[Tensor] | None = None,
        guide: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        medium = self._medium(k, diffusivity, most, conductance, tensor, guide)
        return linear_diffusion(self.grid, medium, u) - lam * (u - f)

    def _medium(
        self, k: Tensor, diffusivity: Weight, most: Tensor, conductance: list[Tensor] | None = None,
        tensor: list[Tensor] | None = None, guide: Tensor | None = None,
    ) -> list[Tensor]:  # fmt: skip
        if (conductance is not None) + (tensor is not None) + (guide is not None) > 1:
            raise ValueError("LinearDiffusion takes only one of conductance, tensor and guide")
        if tensor:
            return tensor
        return [
            within(c, 0, most) for c in conductance or self._conductances(guide, k, diffusivity)
        ]

    def _conductances(self, guide: Tensor | None, k: Tensor, diffusivity: Weight) -> list[Tensor]:
        if guide is None:
            return [torch.ones_like(k)] * self.spatial_dims
        finder, _ = self.grid.edge_source(guide, guide)
        return [diffusivity(finder.shared(d**2) * k**-2) for d in finder.differences(guide)]

    def call_maps(self) -> dict[str, int]:
        dims = self.spatial_dims
        return {"conductance": dims} | ({"tensor": dims * (dims + 1) // 2} if dims > 1 else {})

    def adjust_tables(
        self, tables: Mapping[str, Tensor], x: Tensor, sigma: Tensor | None
    ) -> dict[str, Tensor]:
        """The limits that keep a step stable. `most` is that of the conductances."""
        lam = tables["lam"]
        if "time" in tables:
            time = _largest_of_each_image(tables["time"].detach())
            lam, most = within(lam, 0, math.inf), torch.where(time == math.inf, time, 1)
        else:
            dt = _largest_of_each_image(tables["dt"])
            lam = within(lam, 0, 1 / dt)
            # The slack lets a conductance of 1 through at the stable limit, after rounding.
            most = (2.000001 / dt - _largest_of_each_image(lam)) / self.grid.stiffness
        limited = {"lam": lam, "most": most}
        if entries := maps_named("tensor", tables):
            entries = upper_triangle(stable_tensor(as_matrix(entries), most))
            limited.update({f"tensor.{i}": entry for i, entry in enumerate(entries)})
        return limited

    def stable_dt(self) -> float:
        return heat_limit(self.grid)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        if "time" not in values:
            return []  # `adjust_tables` has seen to it.
        return [Stiffness(self.grid.stiffness), pull_stiffness(values["lam"])]

    def _is_steady(self, passed: Mapping[str, Any]) -> bool:
        own = description_of(self).coefficients.get("time")
        time = passed.get("time", own and own.nominal)
        return isinstance(time, float) and time == math.inf

    def _solve(self, described: Description, inputs: Inputs) -> Tensor:
        if not self._is_steady(inputs.passed):
            return super()._solve(described, inputs)
        f, *problem = self._steady_problem(described, inputs)
        return torch.where(inputs.unit > 0, steady_state(f, *problem), f)

    def _steady_problem(self, described: Description, inputs: Inputs) -> tuple[Any, ...]:
        """The arguments of `steady_state`, whose pixels are 1 apart."""
        arguments, h = rate_arguments(described, inputs), self.grid.spacing
        lam = arguments.pop("lam")
        with full_precision(lam.device):
            medium = self._medium(**arguments)
        pairs = (
            combinations_with_replacement(h, 2) if "tensor" in arguments else zip(h, h, strict=True)
        )
        areas = [a * b for a, b in pairs]
        medium = [c if area == 1 else c / area for c, area in zip(medium, areas, strict=True)]
        fixed = None if inputs.fixed is None else inputs.fixed[0] > 0
        return inputs.data, medium, lam, fixed, self.grid.periodic, self.backend

    def trajectory(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> Iterator[Tensor]:
        """Yield the image after each step. A steady state has only one."""
        if self._is_steady(_given(keywords)):
            return iter([self.forward(x, sigma, **keywords)])
        return super().trajectory(x, sigma, **keywords)

    def final_state(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> Tensor:
        """The result of `forward`, since the image is the whole state."""
        return self.forward(x, sigma, **keywords)

    def explain_route(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> str:
        """Say which back end the steps would take, or those of a steady state's solver."""
        if not self._is_steady(_given(keywords)):
            return super().explain_route(x, sigma, **keywords)
        described = description_of(self)
        return solver_route(
            *self._steady_problem(described, bind_inputs(described, x, sigma, **keywords))
        )


def _given(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}


def _largest_of_each_image(table: Tensor) -> Tensor:
    return table.amax((0, *range(2, table.ndim)), keepdim=True)
