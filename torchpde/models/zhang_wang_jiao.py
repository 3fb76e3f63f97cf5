"""Zhang, Wang and Jiao's blend of total variation and Perona–Malik."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.flows import Derivatives, Weight, pull_stiffness
from torchpde._numerics.schemes import Stiffness


class ZhangWangJiao(Diffusion):
    """Total variation and Perona–Malik, weighted by the slope: the forerunner of `Fusion`.

    ``u_t = φ·TV(u) + 2·(1 − φ)·PM(u; k) − 2·lam·(u − f)``, ``φ = exp(−1/|∇u|) − h``

    The weights are as Yahya and Tan report them. The paper's fidelity term, scheme and values were
    not confirmed, so the terms are those of `Fusion`. Flat regions are stable for
    ``dt ≤ 1/(8 + 8h)``.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    lam, k, eps, diffusivity
        As in `Fusion`, but `k` does not decay.
    h
        Moves weight from total variation to Perona–Malik.
    weight
        ``exp(−z)`` of ``z = 1/|∇u|``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    X. Zhang, R. Wang and L. Jiao, "Partial differential equation model method based on image
    feature for denoising", 2011.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(ZhangWangJiao()(noise, sigma=0.1).std() < 0.06)
    True
    """

    def __init__(
        self,
        steps: int = 40,
        dt: Value = 0.05,
        lam: Value = 0.1,
        k: Value = 24.0,
        h: Value = 0.05,
        eps: Value = 1.0,
        weight: WeightFunction = "exponential",
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 10.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, k=k, h=h, eps=eps, weight=weight, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *,
        lam: Tensor, k: Tensor, h: Tensor, eps: Tensor, weight: Weight, diffusivity: Weight,
    ) -> Tensor:  # fmt: skip
        local = Derivatives.of(self.grid, u)
        phi = weight(local.slope2.clamp(min=1e-6) ** -0.5) - h
        perona_malik = local.perona_malik(k, diffusivity)
        return phi * local.total_variation(eps) + 2 * (1 - phi) * perona_malik - 2 * lam * (u - f)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [
            Stiffness(2 * (1 + values["h"]) * self.grid.stiffness),
            pull_stiffness(2 * values["lam"]),
        ]
