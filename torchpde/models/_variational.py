"""What `ROF` and `TGV` share: an energy, and the primal–dual steps that minimise it."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.problem import is_map
from torchpde._model import Diffusion, Rule, Sigma, as_batch, bind_call
from torchpde._numerics.grid import Grid, dot

_WEAKEST_PULL = 1e-3
"""Steps are scaled for a `lam` of at least this, so that a map of it may hold zeros."""


def length(grid: Grid, vector: Sequence[Tensor]) -> Tensor:
    """|v| at each pixel. The floor keeps the root's gradient finite where it is 0."""
    return grid.shared(dot(vector, vector)).clamp(min=1e-24).sqrt()


def project(grid: Grid, vector: Sequence[Tensor], radius: Tensor | float = 1.0) -> list[Tensor]:
    """The nearest field whose length is nowhere above `radius`."""
    shrink = torch.rsqrt((grid.shared(dot(vector, vector)) * radius**-2).clamp(min=1))
    return [component * shrink for component in vector]


def proximal_step(u: Tensor, force: Tensor, f: Tensor, lam: Tensor, tau: Tensor) -> Tensor:
    """A step of length tau along ``force − lam·(u − f)``, implicit in the pull."""
    return u + (force - lam * (u - f)) * (tau / (1 + tau * lam))


class Variational(Diffusion):
    """The minimiser of ``R(u) + lam/2·‖u − f‖²``. A subclass has the steps and R."""

    coefficient_rules = {"dt": Rule(positive=True, tuned=False)}

    def energy(
        self, u: Tensor, f: Tensor, sigma: Sigma = None, **coefficients: float | Tensor
    ) -> Tensor:
        """What ``model(f, sigma, **coefficients)`` minimises, at `u`. It serves as a loss.

        Parameters
        ----------
        u, f : Tensor
            A candidate and the data, of one shape, as the model takes them.
        sigma, **coefficients
            As in a call. Of a coefficient that changes from step to step, the last value counts.

        Returns
        -------
        Tensor
            The sum over the pixels and channels of each image, in grey levels.
        """
        problem = bind_call(self, f, sigma, **coefficients)
        candidate = as_batch(u, self.spatial_dims)
        if u.shape != f.shape:
            raise ValueError(f"u has the shape {tuple(u.shape)}, and f {tuple(f.shape)}")
        scale, values = problem.scale(), problem.values(problem.steps - 1)
        grey, data = candidate.to(scale.dtype) * scale, problem.x * scale
        density = self._roughness(grey, values) + values["lam"] / 2 * (grey - data) ** 2
        return density.flatten(1).sum(1).reshape(u.shape[: -self.spatial_dims - 1])

    def adjust_tables(
        self, tables: Mapping[str, Tensor], x: Tensor, sigma: Tensor | None
    ) -> dict[str, Tensor]:
        """The step of a pixel is ``1/lam`` long. That of a flux must suit all pixels that it joins.

        So a map needs no global bound, which would slow it down, and differ between tiles.
        """
        lam = tables["lam"]
        return {"inverse_lam": 1 / lam.clamp(min=_WEAKEST_PULL), "lam_ahead": self._least(lam, 1)}

    def _least(self, lam: Tensor, side: int) -> Tensor:
        """The least of a table over each pixel and its neighbours on one side."""
        grid, least = self.grid, lam.clamp(min=_WEAKEST_PULL).flatten(0, 1)
        if grid.shared_edges:
            least = least.amin(1, keepdim=True)
        for axis in grid.axes if is_map(lam, self.spatial_dims) else ():
            least = torch.minimum(least, grid.along(least, axis, {side: 1.0}))
        return least.unflatten(0, lam.shape[:2])

    def _roughness(self, u: Tensor, values: Mapping[str, Any]) -> Tensor:
        """The density of R, for a batch in grey levels."""
        raise NotImplementedError
