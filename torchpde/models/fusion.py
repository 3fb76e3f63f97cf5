"""Yahya and Tan's blend of total variation and Perona–Malik."""

from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor

from torchpde._model import Diffusion, Options, Rule, Value, WeightFunction
from torchpde._numerics.flows import Derivatives, Weight, pull_stiffness
from torchpde._numerics.schemes import Stiffness


class Fusion(Diffusion):
    """Total variation at edges, and elsewhere Perona–Malik with a threshold that decays.

    ``u_t = μ·TV(u) + (1 − μ)·PM(u; kₙ) − 2·lam·(u − f)``

    ``μ = sin²(π/2 · min(|∇u|/xi, 1))``, ``kₙ = k·exp(−decay·dt·n)``

    Both terms are expanded by the product rule, with central differences. The paper's expansion
    of Perona–Malik (its eq. 28) has sign errors, which are corrected here. It leaves the unit of
    ``ξ = 0.2`` open: read as a share of the full range, ``xi=51``, it meets the paper's table.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    lam
        The pull back to the input.
    k, decay
        Perona–Malik's threshold at the start, in grey levels per pixel, and its rate of decay.
    xi
        The slope from which total variation acts alone.
    eps
        As in `TotalVariation`.
    weight, diffusivity
        μ of ``z = |∇u|²/xi²``, and Perona–Malik's g of ``z = |∇u|²/kₙ²``: names, `Curve`s or
        modules.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    A. A. Yahya and J. Tan, "A model of image denoising based on the fusion of anisotropic
    diffusion and total variation models".

    Examples
    --------
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(Fusion()(noise, sigma=0.1).std() < 0.05)
    True
    """

    coefficient_rules = {"xi": Rule(positive=True)}
    supports_signals = False

    def __init__(
        self,
        steps: int = 50,
        dt: Value = 0.1,
        lam: Value = 0.01,
        k: Value = 30.0,
        xi: Value = 51.0,
        eps: Value = 1.0,
        decay: Value = 1.0,
        weight: WeightFunction = "sine",
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 13.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, k=k, xi=xi, eps=eps, decay=decay, weight=weight,
            diffusivity=diffusivity, reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *, n: Tensor, dt: Tensor, lam: Tensor, k: Tensor, xi: Tensor,
        eps: Tensor, decay: Tensor, weight: Weight, diffusivity: Weight,
        guide: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        local = Derivatives.of(self.grid, u, guide)
        mu = weight(local.edges * xi**-2)
        # The floor keeps k⁻² and its gradient within float32, however long the run.
        k_now = (k * torch.exp(-decay * dt * n)).clamp(min=1e-9)
        perona_malik = local.perona_malik(k_now, diffusivity)
        return mu * local.total_variation(eps) + (1 - mu) * perona_malik - 2 * lam * (u - f)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(self.grid.stiffness), pull_stiffness(2 * values["lam"])]
