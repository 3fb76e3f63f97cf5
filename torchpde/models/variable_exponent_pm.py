"""Guo, Sun, Zhang and Wu's Perona–Malik with a variable exponent."""

from typing import Unpack

import torch
from torch import Tensor

from torchpde._model import BLUR, Diffusion, Options, Value, WeightFunction
from torchpde._numerics.conduction import scalar_diffusion
from torchpde._numerics.flows import Weight, heat_limit


class VariableExponentPM(Diffusion):
    """Heat where the blurred image is flat, and Perona–Malik at its edges.

    ``u_t = div(∇u / (1 + (|∇u|/k)ᵖ))``, ``p = 2 − 2/(1 + kappa·|∇G u|²)``

    G is a Gaussian blur. The equation is known at second hand, and the paper's scheme and values
    were not confirmed. The steps are explicit, with the mean of the diffusivity on each face.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    k
        The slope, in grey levels per pixel, that counts as an edge.
    kappa
        How soon the exponent rises from 0 to 2.
    xi
        The deviation of G.
    eps
        Added to |∇u|², since 0⁰ has no value.
    diffusivity
        A function of ``z = (|∇u|/k)ᵖ`` in place of ``1/(1 + z)``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Guo, Sun, Zhang and Wu, 2012.

    Examples
    --------
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(VariableExponentPM()(noise, sigma=0.1).std() < 0.06)
    True
    """

    coefficient_rules = {"xi": BLUR}

    def __init__(
        self,
        steps: int = 20,
        dt: Value = 0.15,
        k: Value = 9.0,
        kappa: Value = 0.5,
        xi: Value = 0.5,
        eps: Value = 0.001,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, kappa=kappa, xi=xi, eps=eps, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *,
        k: Tensor, kappa: Tensor, xi: Tensor, eps: Tensor, diffusivity: Weight,
    ) -> Tensor:  # fmt: skip
        grid = self.grid
        p = 2 - 2 / (1 + kappa * grid.squared_slope(grid.blur(u, xi, self.largest_value("xi"))))
        z = torch.exp(p / 2 * torch.log((grid.squared_slope(u) + eps) * k**-2))
        return scalar_diffusion(grid, diffusivity(z), u)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)
