"""Diffusion through a medium whose conductivity is known at each pixel."""

from collections.abc import Callable

from torch import Tensor

from torchpde._numerics.grid import BACKWARD, Grid, total
from torchpde._numerics.structure_tensor import Matrix


def steepness(grid: Grid, u: Tensor) -> Tensor:
    """|∇u|. The floor keeps the root's gradient finite on flat regions."""
    return grid.squared_slope(u).clamp(min=1e-24).sqrt()


def scalar_diffusion(grid: Grid, g: Tensor, u: Tensor) -> Tensor:
    """div(g·∇u), with the mean of g over the two pixels of each face."""
    return grid.div([grid.face_mean(g, axis) * d for axis, d in enumerate(grid.differences(u))])


def diffusion_through(grid: Grid, g: Tensor) -> Callable[[Tensor], Tensor]:
    """`scalar_diffusion` as a function of u, for a solver that applies it many times.

    Each pixel works out the flux through both of its faces, so a kernel stores none.
    """
    after = [grid.face_mean(g, axis) for axis in grid.axes]
    before = [grid.along(after[axis], axis, {-1: 1.0}) for axis in grid.axes]

    def gain(u: Tensor, axis: int) -> Tensor:
        slope_before = grid._derivative(u, axis, BACKWARD, 1, "edge")
        return grid._per_length(
            after[axis] * grid.forward(u, axis) - before[axis] * slope_before, axis, 1
        )

    return lambda u: total([gain(u, axis) for axis in grid.axes])


def tensor_diffusion(grid: Grid, conductivity: Matrix, u: Tensor) -> Tensor:
    """div(D·∇u), with central differences in the mixed terms.

    If the eigenvalues of D lie between 0 and 1, steps that are stable for heat never raise the
    variance. They may overshoot at sharp edges.
    """
    slope, flux = grid.gradient(u), []
    for i, row in enumerate(conductivity):
        mixed = total([row[j] * slope[j] for j in grid.axes if j != i])
        flux.append(grid.face_mean(row[i], i) * grid.forward(u, i) + grid.face_mean(mixed, i))
    return grid.div(flux)
