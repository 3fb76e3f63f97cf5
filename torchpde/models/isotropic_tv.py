"""Mohamadi, Soheili and Toutounian's blend of heat and total variation."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.flows import (
    Weight,
    pull_stiffness,
    total_variation_flux,
)
from torchpde._numerics.schemes import Stiffness


class IsotropicTV(Diffusion):
    """Heat in flat regions and total variation at edges, to avoid the latter's staircases.

    ``u_t = w·Δu + (1 − w)·div(∇u / √(|∇u|² + eps)) − lam·(u − f)``, ``w = 1/√(1 + |∇u|²/k²)``

    The paper has ``k=1`` and ``eps=1e-11``, and gives no `steps`, `dt` or `lam`. It copies the
    border from the interior; here no flux crosses the border, and its pixels evolve too.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    lam
        The pull back to the input.
    eps, diffusivity
        As in `TotalVariation`.
    k
        The slope, in grey levels per pixel, at which total variation takes over.
    weight
        w, as a function of ``z = |∇u|²/k²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    N. Mohamadi, A. R. Soheili and F. Toutounian, "A denoising PDE model based on isotropic
    diffusion and total variation models", 2019.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(IsotropicTV()(noise, sigma=0.1).std() < 0.05)
    True
    """

    def __init__(
        self,
        steps: int = 40,
        dt: Value = 0.15,
        lam: Value = 0.05,
        eps: Value = 1.0,
        k: Value = 1.0,
        weight: WeightFunction = "charbonnier",
        diffusivity: WeightFunction = "charbonnier",
        *,
        reference_sigma: float = 20.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, eps=eps, k=k, weight=weight, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *,
        lam: Tensor, eps: Tensor, k: Tensor, weight: Weight, diffusivity: Weight,
        guide: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        grid = self.grid
        finder, source = grid.edge_source(u, guide)
        w = weight(finder.squared_slope(source) * k**-2)
        total_variation = total_variation_flux(grid, u, eps, diffusivity)
        return w * grid.laplacian(u) + (1 - w) * total_variation - lam * (u - f)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(self.grid.stiffness), pull_stiffness(values["lam"])]
