"""Perona and Malik's edge-stopping diffusion."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.flows import Weight, heat_limit, pull_stiffness
from torchpde._numerics.schemes import Stiffness


class PeronaMalik(Diffusion):
    """Diffusion that slows down across edges.

    ``u_t = div(g·∇u) − lam·(u − f)``

    Between two neighbours that differ by d, the diffusivity g is a function of ``z = (d/k)²``.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    k
        The contrast, in grey levels, above which a difference counts as an edge.
    lam
        The pull back to the input.
    diffusivity
        g: "rational" is ``1/(1 + z)`` and "exponential" is ``exp(−z)``. Or a `Curve`, or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    P. Perona and J. Malik, "Scale-space and edge detection using anisotropic diffusion", IEEE
    Transactions on Pattern Analysis and Machine Intelligence 12(7), 1990.

    Examples
    --------
    >>> import torch
    >>> edge = torch.tensor([[0.0, 10.0]])
    >>> PeronaMalik(steps=1, dt=0.25, k=10, data_range=255)(edge)
    tensor([[1.2500, 8.7500]])
    """

    def __init__(
        self,
        steps: int = 15,
        dt: Value = 0.15,
        k: Value = 20.0,
        lam: Value = 0.0,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, lam=lam, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self,
        u: Tensor,
        f: Tensor,
        *,
        k: Tensor,
        lam: Tensor,
        diffusivity: Weight,
        guide: Tensor | None = None,
    ) -> Tensor:
        grid = self.grid
        finder, source = grid.edge_source(u, guide)
        slopes = grid.differences(u)
        contrasts = slopes if guide is None else finder.differences(source)
        flux = [
            diffusivity(finder.shared(contrast**2) * k**-2) * slope
            for contrast, slope in zip(contrasts, slopes, strict=True)
        ]
        return grid.div(flux) - lam * (u - f)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(self.grid.stiffness), pull_stiffness(values["lam"])]
