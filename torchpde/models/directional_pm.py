"""Ziou and Horé's directional Perona–Malik."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Rule, Value, WeightFunction
from torchpde._numerics.flows import Derivatives, Weight, along_edge_stiffness
from torchpde._numerics.schemes import Stiffness


class DirectionalPM(Diffusion):
    """Curvature flow at edges only, which straightens jagged lines and leaves flat regions alone.

    ``u_t = (1 − g)·κ·|∇u|``, ``g = 1/(1 + |∇u|²/k²)``, from ``u = f + alpha·Δf``

    κ is the curvature of the level line. The equation is as Wang et al. (2018) report it; the
    paper's g, scheme and values were not confirmed. All differences are central. It was made
    against aliasing, for which `alpha` is 0 or negative; the defaults are for denoising.

    The flow hardly depends on the contrast, so `sigma` changes little: `steps` sets the strength.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    k
        The slope, in grey levels per pixel, from which level lines move.
    alpha
        Blurs the start if positive, and sharpens it if negative.
    eps
        Added to |∇u|² where it divides.
    diffusivity
        g, as a function of ``z = |∇u|²/k²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    D. Ziou and A. Horé, "Reducing aliasing in images: a PDE-based diffusion revisited", Pattern
    Recognition 45(3), 2012.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(DirectionalPM()(noise, sigma=0.1).std() < 0.06)
    True
    """

    coefficient_rules = {"alpha": Rule(signed=True)}

    supports_signals = False

    def __init__(
        self,
        steps: int = 5,
        dt: Value = 0.1,
        k: Value = 1.0,
        alpha: Value = 0.13,
        eps: Value = 0.001,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, alpha=alpha, eps=eps, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def initial(self, f: Tensor, *, alpha: Tensor) -> Tensor:
        return f + alpha * self.grid.laplacian(f)

    def rate(self, u: Tensor, f: Tensor, *, k: Tensor, eps: Tensor, diffusivity: Weight) -> Tensor:
        slope2, laplacian, bend, *_ = Derivatives.of(self.grid, u)
        along_edge = (slope2 * laplacian - bend) / (slope2 + eps)
        return (1 - diffusivity(slope2 * k**-2)) * along_edge

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(along_edge_stiffness(self.grid))]
