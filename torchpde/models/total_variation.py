"""Rudin, Osher and Fatemi's total variation flow."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.flows import (
    Weight,
    pull_stiffness,
    total_variation_flux,
    total_variation_stiffness,
)
from torchpde._numerics.schemes import Stiffness


class TotalVariation(Diffusion):
    """Gradient descent on the total variation, which flattens regions and keeps their outlines.

    ``u_t = div(∇u / √(|∇u|² + eps)) − lam·(u − f)``

    The scheme is monotone for ``dt ≤ √eps/4``. Longer steps leave a ripple of about their own
    size in flat regions, and are allowed. Its differences are one-sided, so a flipped input does
    not give exactly the flipped result.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    lam
        The pull back to the input.
    eps
        In grey levels squared. The default is 11, and 24 in 3D, which is just enough for the
        default `dt`. With less, gradients explode on flat regions.
    diffusivity
        A function of ``z = |∇u|²/eps`` in place of ``1/√(1 + z)``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    L. Rudin, S. Osher and E. Fatemi, "Nonlinear total variation based noise removal algorithms",
    Physica D 60, 1992.

    Examples
    --------
    >>> import torch
    >>> edge = torch.tensor([[0.0, 3.0]])
    >>> TotalVariation(steps=1, dt=1, eps=16, data_range=255)(edge)
    tensor([[0.6000, 2.4000]])
    """

    def __init__(
        self,
        steps: int = 25,
        dt: Value = 0.8,
        lam: Value = 0.02,
        eps: Value | None = None,
        diffusivity: WeightFunction = "charbonnier",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        if eps is None:
            eps = 24.0 if options.get("spatial_dims") == 3 else 11.0
        super().__init__(
            steps, dt, lam=lam, eps=eps, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *, lam: Tensor, eps: Tensor, diffusivity: Weight
    ) -> Tensor:
        return total_variation_flux(self.grid, u, eps, diffusivity) - lam * (u - f)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [total_variation_stiffness(self.grid, values["eps"]), pull_stiffness(values["lam"])]
