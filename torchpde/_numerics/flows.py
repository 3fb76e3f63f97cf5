"""The diffusion terms that several models blend."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde._numerics.conduction import scalar_diffusion
from torchpde._numerics.grid import Grid, dot, total
from torchpde._numerics.schemes import Stiffness, stable_dt

Weight = Callable[..., Tensor]
"""A weight function: from a squared contrast z ≥ 0 to a value between 0 and 1."""


def heat_limit(grid: Grid) -> float:
    """The longest stable explicit step of a diffusion that is nowhere stronger than heat."""
    return stable_dt(grid.stiffness)


def pull_stiffness(strength: float) -> Stiffness:
    """That of the term −strength·(u − f)."""
    return Stiffness(strength, "a smaller lam")


def oscillation_stiffness(strength: float) -> Stiffness:
    """That of a pull through a second field, ``u_t = −strength·v`` and ``v_t = u − f``.

    It is the frequency at which the two swing. The floor keeps its gradient finite.
    """
    return pull_stiffness((strength + 1e-12) ** 0.5)


def along_edge_stiffness(grid: Grid) -> float:
    """That of a Laplacian which leaves one direction out."""
    return (1 - 1 / len(grid.axes)) * grid.stiffness


def total_variation_stiffness(grid: Grid, eps: float) -> Stiffness:
    """Where the image is flat, `total_variation_flux` is heat with the diffusivity 1/√eps."""
    return Stiffness(grid.stiffness / (eps + 1e-300) ** 0.5, "a larger eps", where_flat=True)


def total_variation_flux(grid: Grid, u: Tensor, eps: Tensor, diffusivity: Weight) -> Tensor:
    """div(∇u / √(|∇u|² + eps)) in flux form, if the diffusivity is 1/√(1 + z).

    On each face, the slope is the difference across it and the central ones along it.
    """
    central = [slope**2 for slope in grid.gradient(u)]
    flux = []
    for axis, d in enumerate(grid.differences(u)):
        slope2 = grid.shared(total([d**2, *central[:axis], *central[axis + 1 :]]))
        flux.append(diffusivity(slope2 * eps**-1) * d)
    return grid.div(flux) * eps**-0.5


class Derivatives(NamedTuple):
    """What div(g(s²)∇u) = g·Δu + 2g'·∇uᵀH∇u needs, once the product rule has expanded it."""

    slope2: Tensor
    laplacian: Tensor
    bend: Tensor
    """∇uᵀH∇u: s² times the second derivative across the edge."""
    edges: Tensor
    """The squared slope that says where the edges are: that of the guide, or else `slope2`."""
    guided: Callable[[Tensor], Tensor] | None
    """With a guide, div(g·∇u) as a function of g. The expanded form would be unstable then."""

    @classmethod
    def of(cls, grid: Grid, u: Tensor, guide: Tensor | None = None) -> "Derivatives":
        gradient, hessian = grid.gradient(u), grid.hessian(u)
        slope2, (finder, source) = grid.shared(dot(gradient, gradient)), grid.edge_source(u, guide)
        return cls(
            slope2,
            total([hessian[axis][axis] for axis in grid.axes]),
            dot(gradient, [grid.shared(dot(row, gradient)) for row in hessian]),
            slope2 if guide is None else finder.squared_slope(source),
            None if guide is None else lambda g: scalar_diffusion(grid, g, u),
        )

    def total_variation(self, eps: Tensor) -> Tensor:
        """The curvature of the level lines: (ux²·uyy − 2·ux·uy·uxy + uy²·uxx) / (s² + eps)^1.5."""
        length2 = self.slope2 + eps
        return (self.slope2 * self.laplacian - self.bend) / length2 / torch.sqrt(length2)

    def perona_malik(self, k: Tensor, diffusivity: Weight) -> Tensor:
        """div(g∇u) for g = 1/(1 + s²/k²), whose derivative is −g²/k².

        Any other diffusivity takes the place of g in the same two terms.
        """
        g = diffusivity(self.edges * k**-2)
        if self.guided:
            return self.guided(g)
        return g * (self.laplacian - 2 * k**-2 * g * self.bend)
