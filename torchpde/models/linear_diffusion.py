"""Diffusion through a medium that comes with the call, as a network predicts it."""

from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction, maps_named
from torchpde._numerics.conduction import (
    as_matrix,
    stable_tensor,
    tensor_diffusion,
    upper_triangle,
    within,
)
from torchpde._numerics.flows import Weight, heat_limit, pull_stiffness
from torchpde._numerics.schemes import Stiffness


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
    """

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
        self, u: Tensor, f: Tensor, *, k: Tensor, lam: Tensor, diffusivity: Weight, most: Tensor,
        conductance: list[Tensor] | None = None, tensor: list[Tensor] | None = None,
        guide: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        grid = self.grid
        _refuse_several(conductance, tensor, guide)
        if tensor:
            return tensor_diffusion(grid, as_matrix(tensor), u) - lam * (u - f)
        faces = conductance or self._conductances(guide, k, diffusivity)
        flux = [within(c, 0, most) * d for c, d in zip(faces, grid.differences(u), strict=True)]
        return grid.div(flux) - lam * (u - f)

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
            most = lam.new_ones([1] * lam.ndim)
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


def _refuse_several(*media: object) -> None:
    if sum(medium is not None for medium in media) > 1:
        raise ValueError("LinearDiffusion takes only one of conductance, tensor and guide")


def _largest_of_each_image(table: Tensor) -> Tensor:
    return table.amax((0, *range(2, table.ndim)), keepdim=True)
