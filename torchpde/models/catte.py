"""Catté, Lions, Morel and Coll's regularised Perona–Malik."""

from typing import Unpack

from torch import Tensor

from torchpde._model import BLUR, Diffusion, Options, Value, WeightFunction
from torchpde._numerics.conduction import scalar_diffusion
from torchpde._numerics.flows import Weight, heat_limit


class Catte(Diffusion):
    """Perona–Malik that looks for edges in a blurred image, so that noise is not taken for them.

    ``u_t = div(g·∇u)``, ``g = 1/(1 + |∇G u|²/k²)``

    G is a Gaussian blur. The steps are explicit, with the mean of g on each face; this scheme was
    not checked against the paper's.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    k
        The slope of the blurred image, in grey levels per pixel, that counts as an edge.
    xi
        The deviation of G.
    diffusivity
        g, as a function of ``z = |∇G u|²/k²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Catté, Lions, Morel and Coll, 1992.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(Catte()(noise, sigma=0.1).std() < 0.06)
    True
    """

    coefficient_rules = {"xi": BLUR}

    def __init__(
        self,
        steps: int = 20,
        dt: Value = 0.15,
        k: Value = 7.5,
        xi: Value = 0.5,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, xi=xi, diffusivity=diffusivity, reference_sigma=reference_sigma,
            **options,
        )  # fmt: skip

    def rate(
        self,
        u: Tensor,
        f: Tensor,
        *,
        k: Tensor,
        xi: Tensor,
        diffusivity: Weight,
        guide: Tensor | None = None,
    ) -> Tensor:
        finder, source = self.grid.edge_source(u, guide)
        slope2 = finder.squared_slope(finder.blur(source, xi, self.largest_value("xi")))
        return scalar_diffusion(self.grid, diffusivity(slope2 * k**-2), u)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)
