"""What `ROF` and `TGV` share: an energy, and the primal–dual steps that minimise it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.one_step import evaluate
from torchpde._engine.problem import is_map
from torchpde._model import (
    WHITE,
    Diffusion,
    Rule,
    Sigma,
    bind_inputs,
    complex_images,
    description_of,
    ignores_pixels,
)
from torchpde._numerics.grid import Grid, dot

_WEAKEST_PULL = 1e-3
"""Steps are scaled for a `lam` of at least this, so that a map of it may hold zeros."""


def length(grid: Grid, vector: Sequence[Tensor]) -> Tensor:
    """|v| at each pixel. The floor keeps the root's gradient finite where it is 0."""
    return grid.shared(dot(vector, vector)).clamp(min=1e-36).sqrt()


def project(grid: Grid, vector: Sequence[Tensor], radius: Tensor | float = 1.0) -> list[Tensor]:
    """The nearest field whose length is nowhere above `radius`."""
    shrink = torch.rsqrt((grid.shared(dot(vector, vector)) * radius**-2).clamp(min=1))
    return [component * shrink for component in vector]


def edge_weight(grid: Grid, guide: Tensor | None, k: Tensor) -> Tensor | float:
    """w, the cost of a slope: ``1/(1 + |∇guide|²/k²)``, or 1 without a guide."""
    if guide is None:
        return 1.0
    finder, _ = grid.edge_source(guide, guide)
    slopes = finder.differences(guide)
    return torch.reciprocal(1 + finder.shared(dot(slopes, slopes)) * k**-2)


def proximal_step(u: Tensor, force: Tensor, f: Tensor, lam: Tensor, tau: Tensor) -> Tensor:
    """A step of length tau along ``force − lam·(u − f)``, implicit in the pull."""
    return u + (force - lam * (u - f)) * (tau / (1 + tau * lam))


class Variational(Diffusion):
    """The minimiser of ``R(u) + lam/2·‖u − f‖²``. A subclass has the steps."""

    coefficient_rules = {name: Rule(positive=True, tuned=False) for name in ("dt", "k")}
    _later_coefficients = {"k": 20.0}
    _weights: tuple[str, ...] = ("k",)
    """The coefficients of R."""

    def regulariser(
        self, u: Tensor, guide: Tensor | None = None, **coefficients: float | Tensor
    ) -> Tensor:
        """R(u) as a loss: its mean over all pixels, channels and images, in the units of `u`.

        Parameters
        ----------
        u : Tensor
            As the model takes it. Scaling it scales the result.
        guide, **coefficients
            As in a call. `lam` has no effect.
        """
        return self._regularisation(u, guide=guide, **coefficients).sum() / u.numel()

    def energy(self, u: Tensor, f: Tensor, sigma: Sigma = None, **coefficients: Any) -> Tensor:
        """What ``model(f, sigma, **coefficients)`` minimises, at `u`. It serves as a loss.

        Parameters
        ----------
        u, f : Tensor
            A candidate and the data, of one shape, as the model takes them.
        sigma, **coefficients
            As in a call, with `guide`. Of a coefficient that changes by step, the last counts.

        Returns
        -------
        Tensor
            The sum over the pixels and channels of each image, in grey levels.
        """
        modulus = f.abs() if complex_images.is_complex(f) else f
        inputs = bind_inputs(description_of(self), modulus, sigma, **coefficients)
        if u.shape != f.shape:
            raise ValueError(f"u has the shape {tuple(u.shape)}, and f {tuple(f.shape)}")
        scale = torch.where(inputs.unit > 0, inputs.unit, self.data_range / WHITE).reciprocal()
        grey, data = (image.reshape(inputs.data.shape) * scale for image in (u, f))
        values = {name: inputs.tables[name][-1] for name in self._weights}
        distance = inputs.tables["lam"][-1] / 2 * (grey - data).abs().square()
        roughness = self._regularisation(grey, guide=coefficients.get("guide"), **values)
        return (roughness + distance.flatten(1).sum(1)).reshape(u.shape[: -self.spatial_dims - 1])

    def _regularisation(self, u: Tensor, **keywords: Any) -> Tensor:
        """R of each image of the batch, in its own units."""
        return self._sum_of_density(u, [], keywords)

    def _sum_of_density(self, u: Tensor, slopes: list[Tensor], keywords: dict[str, Any]) -> Tensor:
        """That of `_density` over each image. The `slopes` are laid out as a state's fields are."""
        inputs = bind_inputs(description_of(self), u, self.reference_sigma, **keywords)
        gain = complex_images.GAIN if inputs.is_complex else 1
        grid = replace(self.grid, shared_edges=self.shared_edges or inputs.is_complex)
        values = {name: inputs.tables[name][-1] for name in self._weights}
        values.update({f"v.{i}": v / gain for i, v in enumerate(slopes)})
        if inputs.guide is not None:
            values["guide"] = inputs.guide
            values["k"] = values["k"] * (self.data_range / WHITE)
        density = evaluate(
            partial(self._density, grid),
            inputs.data,
            values,
            name=f"{type(self).__name__}'s regulariser",
            key=(type(self), grid),
            periodic=grid.periodic,
            backend=self.backend,
        )
        # The channels of a complex image may have been set apart, as images of their own.
        images = u.shape[0] if u.ndim == density.ndim else 1
        return density.reshape(images, math.prod(density.shape) // max(images, 1)).sum(1) / gain

    @ignores_pixels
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

    def _density(self, grid: Grid, u: Tensor, values: Mapping[str, Any]) -> Tensor:
        """That of R, at each pixel. Here it is total variation's."""
        return edge_weight(grid, values.get("guide"), values["k"]) * length(
            grid, grid.differences(u)
        )
