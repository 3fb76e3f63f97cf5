"""Guo, Yin and Liu's total variation with an H⁻¹ fidelity."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.flows import (
    Weight,
    heat_limit,
    oscillation_stiffness,
    total_variation_flux,
    total_variation_stiffness,
)
from torchpde._numerics.schemes import Stiffness


class State(NamedTuple):
    image: Tensor
    fidelity: Tensor


class GuoYinLiu(Diffusion):
    """Total variation that gives back what is smooth in the removed part, and not what oscillates.

    ``I_t = div(∇I / √(|∇I|² + eps)) − 2·lam·v``, ``v_t = Δv + (I − f)``

    The equations are as Jain et al. (2019) report them. The paper's start, border and scheme were
    not confirmed. v starts at 0 and has no flux across the border, so the mean is kept. It takes an
    explicit step, and then I takes that of `TotalVariation`.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    lam
        The strength of the fidelity field v.
    eps, diffusivity
        As in `TotalVariation`. The default `eps` is 0.5, and 1 in 3D.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Z. Guo, J. Yin and Q. Liu, "On a reaction-diffusion system applied to image decomposition and
    restoration", Mathematical and Computer Modelling 53(5), 2011.

    Examples
    --------
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(GuoYinLiu()(noise, sigma=0.1).std() < 0.06)
    True
    """

    def __init__(
        self,
        steps: int = 40,
        dt: Value = 0.15,
        lam: Value = 0.065,
        eps: Value | None = None,
        diffusivity: WeightFunction = "charbonnier",
        *,
        reference_sigma: float = 7.5,
        **options: Unpack[Options],
    ):
        if eps is None:
            eps = 1.0 if options.get("spatial_dims") == 3 else 0.5
        super().__init__(
            steps, dt, lam=lam, eps=eps, diffusivity=diffusivity, reference_sigma=reference_sigma,
            **options,
        )  # fmt: skip

    def initial(self, f: Tensor) -> State:
        return State(f, torch.zeros_like(f))

    def step(
        self, state: State, f: Tensor, *, dt: Tensor, lam: Tensor, eps: Tensor, diffusivity: Weight
    ) -> State:
        grid, (image, v) = self.grid, state
        v = v + dt * (grid.laplacian(v) + image - f)
        rate = total_variation_flux(grid, image, eps, diffusivity) - 2 * lam * v
        return State(image + dt * rate, v)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        swing = oscillation_stiffness(2 * values["lam"])
        return [total_variation_stiffness(self.grid, values["eps"]), swing]
