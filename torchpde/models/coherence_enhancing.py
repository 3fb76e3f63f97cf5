"""Weickert's coherence-enhancing diffusion."""

from collections.abc import Mapping
from typing import Any, Unpack

from torch import Tensor

from torchpde._model import BLUR, Diffusion, Options, Rule, Value, WeightFunction
from torchpde._numerics.conduction import tensor_diffusion
from torchpde._numerics.flows import Weight, heat_limit
from torchpde._numerics.schemes import Stiffness
from torchpde._numerics.structure_tensor import (
    affine,
    coherent_direction,
    structure_tensor,
    symmetric,
)


class CoherenceEnhancing(Diffusion):
    """Diffusion along lines, which closes the gaps in fibres, vessels and fingerprints.

    ``u_t = div(D·∇u)``, ``D = alpha·I + (1 − alpha)·exp(−c/κ)·w·wᵀ``

    The structure tensor ``J = Gᵨ(∇G u·∇G uᵀ)`` has the eigenvalues μ, and w is the eigenvector of
    the least. ``κ = Σ (μᵢ − μⱼ)²`` is the coherence. The scheme is that of `EdgeEnhancing`, and
    was not checked against the paper's. The defaults are for denoising; to draw lines out, try
    ``steps=100, alpha=0.001, c=1, rho=4``.

    The flow hardly depends on the contrast, so `sigma` changes little: `steps` sets the strength.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    alpha
        The diffusivity in all other directions, from 0 to 1.
    c
        The coherence, in (grey levels per pixel)⁴, from which lines are followed.
    xi, rho
        The deviations of the Gaussian blurs G and Gᵨ.
    weight
        ``exp(−z)`` of ``z = c/κ``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Weickert, 1999.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(CoherenceEnhancing()(noise, sigma=0.1).std() < 0.06)
    True
    """

    coefficient_rules = {"c": Rule(positive=True), "xi": BLUR, "rho": BLUR}
    supports_signals = False

    def __init__(
        self,
        steps: int = 6,
        dt: Value = 0.135,
        alpha: Value = 0.2,
        c: Value = 1.0,
        xi: Value = 0.5,
        rho: Value = 2.0,
        weight: WeightFunction = "exponential",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, alpha=alpha, c=c, xi=xi, rho=rho, weight=weight,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *,
        alpha: Tensor, c: Tensor, xi: Tensor, rho: Tensor, weight: Weight,
        guide: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        grid = self.grid
        finder, source = grid.edge_source(u, guide)
        local = structure_tensor(finder, finder.blur(source, xi, self.largest_value("xi")))
        nominal = self.largest_value("rho")
        structure = symmetric(len(local), lambda i, j: grid.blur(local[i][j], rho, nominal))
        coherence, along = coherent_direction(structure)
        return tensor_diffusion(grid, affine(along, (1 - alpha) * weight(c / coherence), alpha), u)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        alpha: Any = values["alpha"]
        if isinstance(alpha, Tensor):  # A map also stiffens the pixels around each of its values.
            alpha = alpha.amax(tuple(range(3, alpha.ndim)), keepdim=True)
        return [Stiffness(alpha * self.grid.stiffness, "a smaller alpha")]
