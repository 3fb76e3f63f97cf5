"""You and Kaveh's fourth-order diffusion."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.flows import Weight
from torchpde._numerics.schemes import Stiffness


class YouKaveh(Diffusion):
    """Fourth-order diffusion, which tends to ramps rather than steps, but leaves speckles.

    ``u_t = −Δ(g·Δu)``, ``g = 1/(1 + (Δu/k)²)``

    Both Laplacians have five points. Flat regions are stable for ``dt ≤ 1/32``. Longer steps leave
    a ripple of about ``dt·k``, and are allowed. The paper's own values were not confirmed, and no
    despeckling follows. It is 2D only.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    k
        The Laplacian, in grey levels per square pixel, that counts as an edge.
    diffusivity
        g, as a function of ``z = (Δu/k)²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Y.-L. You and M. Kaveh, "Fourth-order partial differential equations for noise removal", IEEE
    Transactions on Image Processing 9(10), 2000.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(YouKaveh()(noise, sigma=0.1).std() < 0.06)
    True
    """

    supports_volumes = False

    def __init__(
        self,
        steps: int = 60,
        dt: Value = 0.03,
        k: Value = 32.0,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, k=k, diffusivity=diffusivity, reference_sigma=reference_sigma, **options
        )

    def rate(self, u: Tensor, f: Tensor, *, k: Tensor, diffusivity: Weight) -> Tensor:
        grid = self.grid
        bend = grid.laplacian(u)
        return -grid.laplacian(diffusivity(grid.shared(bend**2) * k**-2) * bend)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(self.grid.stiffness**2, where_flat=True)]
