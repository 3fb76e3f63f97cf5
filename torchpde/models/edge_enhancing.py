"""Weickert's edge-enhancing diffusion."""

from typing import Unpack

from torch import Tensor

from torchpde._model import BLUR, Diffusion, Options, Value, WeightFunction
from torchpde._numerics.conduction import tensor_diffusion
from torchpde._numerics.flows import Weight, heat_limit
from torchpde._numerics.structure_tensor import affine, structure_tensor, trace


class EdgeEnhancing(Diffusion):
    """Diffusion that stops across an edge, but goes on along it.

    ``u_t = div(D·∇u)``, ``D = I − (1 − g)·J/tr J``, ``J = ∇G u·∇G uᵀ``

    G is a Gaussian blur. D has the eigenvalue ``g = 1 − exp(−3.31488/(|∇G u|/k)⁸)`` across the
    edge, and 1 along it. The steps are explicit, with central differences in the mixed terms, and
    may overshoot at sharp edges. The constant makes the flux peak at the slope `k`; the scheme was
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
        g, as a function of ``z = tr J/k²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Weickert, 1996.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(EdgeEnhancing()(noise, sigma=0.1).std() < 0.06)
    True
    """

    coefficient_rules = {"xi": BLUR}
    supports_signals = False

    def __init__(
        self,
        steps: int = 6,
        dt: Value = 0.11,
        k: Value = 18.0,
        xi: Value = 0.5,
        diffusivity: WeightFunction = "weickert",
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
        grid = self.grid
        finder, source = grid.edge_source(u, guide)
        structure = structure_tensor(finder, finder.blur(source, xi, self.largest_value("xi")))
        slope2 = trace(structure)
        stopped = 1 - diffusivity(slope2 * k**-2)
        return tensor_diffusion(grid, affine(structure, -stopped / slope2.clamp(min=1e-9), 1), u)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)
