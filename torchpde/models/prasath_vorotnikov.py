"""Prasath and Vorotnikov's diffusion with a diffusing edge field."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.conduction import scalar_diffusion, steepness
from torchpde._numerics.flows import Weight, heat_limit, pull_stiffness
from torchpde._numerics.schemes import Stiffness


class State(NamedTuple):
    image: Tensor
    edges: Tensor


class PrasathVorotnikov(Diffusion):
    """Perona–Malik whose edge strength e is smoothed by a diffusion of its own.

    ``I_t = div(g·∇I)``, ``g = 1/(1 + (e/k)²)``, ``e_t = lam·Δe + (1 − lam)·(|∇I| − e)``

    The equations are known at second hand, and the paper's start and scheme were not confirmed. e
    starts as ``|∇f|`` and takes an explicit step; then I takes one.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    k
        The slope, in grey levels per pixel, that counts as an edge.
    lam
        From 0, where e follows the slope, to 1, where it only diffuses.
    diffusivity
        g, as a function of ``z = (e/k)²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    V. B. S. Prasath and D. Vorotnikov, "On a system of adaptive coupled PDEs for image
    restoration", Journal of Mathematical Imaging and Vision 48(1), 2014.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(PrasathVorotnikov()(noise, sigma=0.1).std() < 0.06)
    True
    """

    def __init__(
        self,
        steps: int = 40,
        dt: Value = 0.15,
        k: Value = 7.5,
        lam: Value = 0.3,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, lam=lam, diffusivity=diffusivity, reference_sigma=reference_sigma,
            **options,
        )  # fmt: skip

    def initial(self, f: Tensor) -> State:
        return State(f, steepness(self.grid, f))

    def step(
        self, state: State, f: Tensor, *, dt: Tensor, k: Tensor, lam: Tensor, diffusivity: Weight
    ) -> State:
        image, e = state
        e = e + dt * self._edge_force(image, e, lam)
        g = diffusivity(e**2 * k**-2)
        return State(image + dt * scalar_diffusion(self.grid, g, image), e)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [pull_stiffness(1 + values["lam"] * (self.grid.stiffness - 1))]

    def _edge_force(self, image: Tensor, e: Tensor, lam: Tensor) -> Tensor:
        return lam * self.grid.laplacian(e) + (1 - lam) * (steepness(self.grid, image) - e)
