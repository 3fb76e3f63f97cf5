"""Linear diffusion."""

from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor

from torchpde._model import Diffusion, Options, Value, ignores_pixels
from torchpde._numerics.flows import heat_limit, pull_stiffness
from torchpde._numerics.schemes import Stiffness
from torchpde._util.checks import warn
from torchpde._util.tensors import is_readable


class Heat(Diffusion):
    """The heat equation, which blurs noise and edges alike.

    ``u_t = Δu − lam·(u − f)``

    With ``lam=0`` it is a Gaussian blur of deviation ``√(2·steps·dt)``. Being linear, it gains
    nothing from rescaling the image: `sigma` multiplies `dt` by ``sigma / reference_sigma``
    instead, in grey levels, up to the stable limit. It does not change a `time`.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. `dt` is at most 1/4, or 1/6 in 3D.
    lam
        The pull back to the input.
    reference_sigma, **options
        See `Diffusion`.

    Examples
    --------
    >>> spike = torch.tensor([[0.0, 1.0, 0.0]])
    >>> Heat(steps=1, dt=0.25)(spike)
    tensor([[0.2500, 0.5000, 0.2500]])
    """

    scales_to_sigma = False

    def __init__(
        self,
        steps: int = 10,
        dt: Value = 0.04,
        lam: Value = 0.0,
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(steps, dt, lam=lam, reference_sigma=reference_sigma, **options)

    def rate(self, u: Tensor, f: Tensor, *, lam: Tensor) -> Tensor:
        return self.grid.laplacian(u) - lam * (u - f)

    def stable_dt(self) -> float:
        return heat_limit(self.grid)

    @ignores_pixels
    def adjust_tables(
        self, tables: Mapping[str, Tensor], x: Tensor, sigma: Tensor | None
    ) -> dict[str, Tensor]:
        if sigma is None or "time" in tables:
            return {}
        dt = tables["dt"] * (sigma * (255 / self.data_range) / self.reference_sigma)
        if is_readable(dt) and (dt > 1.001 * self.stable_dt()).any():
            warn(
                "this sigma asks Heat for steps beyond the stable limit, so it smooths less "
                "than it should: check data_range, or take more steps with a smaller dt"
            )
        return {"dt": torch.clamp(dt, max=self.stable_dt())}

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(self.grid.stiffness), pull_stiffness(values["lam"])]
