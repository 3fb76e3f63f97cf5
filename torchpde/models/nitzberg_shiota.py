"""Nitzberg and Shiota's diffusion with a memory of edges."""

from typing import NamedTuple, Unpack

from torch import Tensor

from torchpde._model import BLUR, Diffusion, Options, Value, WeightFunction
from torchpde._numerics.conduction import scalar_diffusion
from torchpde._numerics.flows import Weight, heat_limit


class State(NamedTuple):
    image: Tensor
    edges: Tensor


class NitzbergShiota(Diffusion):
    """Perona–Malik whose edge strength e follows the image with a delay.

    ``I_t = div(g·∇I)``, ``g = 1/(1 + (e/k²)²)``, ``e_t = phi·(G|∇I|² − e)``

    G is a Gaussian blur. The equations are as Jain et al. (2019) report them, but for `k`: they
    have 1, at which nothing diffuses. The paper's start and scheme were not confirmed. e starts as
    ``G|∇f|²`` and decays by a backward Euler step; then I takes an explicit one.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    k
        The slope, in grey levels per pixel, that counts as an edge.
    phi
        The inverse of the delay.
    xi
        The deviation of G.
    diffusivity
        g, as a function of ``z = (e/k²)²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    M. Nitzberg and T. Shiota, "Nonlinear image filtering with edge and corner enhancement", IEEE
    Transactions on Pattern Analysis and Machine Intelligence 14(8), 1992.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(NitzbergShiota()(noise, sigma=0.1).std() < 0.06)
    True
    """

    coefficient_rules = {"xi": BLUR}

    def __init__(
        self,
        steps: int = 15,
        dt: Value = 0.15,
        k: Value = 26.0,
        phi: Value = 0.35,
        xi: Value = 0.6,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, phi=phi, xi=xi, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def initial(self, f: Tensor, *, xi: Tensor) -> State:
        return State(f, self._edges(f, xi))

    def step(
        self, state: State, f: Tensor, *,
        dt: Tensor, k: Tensor, phi: Tensor, xi: Tensor, diffusivity: Weight,
    ) -> State:  # fmt: skip
        image, e = state
        e = (e + dt * phi * self._edges(image, xi)) / (1 + dt * phi)
        g = diffusivity((e * k**-2) ** 2)
        return State(image + dt * scalar_diffusion(self.grid, g, image), e)

    def _edges(self, image: Tensor, xi: Tensor) -> Tensor:
        return self.grid.blur(self.grid.squared_slope(image), xi, self.largest_value("xi"))

    def stable_dt(self) -> float:
        return heat_limit(self.grid)
