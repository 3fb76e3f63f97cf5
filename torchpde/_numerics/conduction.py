"""Diffusion through a medium whose conductivity is known at each pixel."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpde._numerics.grid import BACKWARD, Grid, total
from torchpde._numerics.structure_tensor import Matrix, symmetric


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


def linear_diffusion(grid: Grid, medium: Sequence[Tensor], u: Tensor) -> Tensor:
    """div(c·∇u), for a conductance on the faces of each axis, or the upper triangle of a tensor."""
    if len(medium) > len(grid.axes):
        return tensor_diffusion(grid, as_matrix(medium), u)
    return grid.div([c * d for c, d in zip(medium, grid.differences(u), strict=True)])


def within(value: Tensor, least: Tensor | float, most: Tensor | float) -> Tensor:
    """`clamp`, but a value right on a bound keeps its gradient, in every version of torch."""
    value = torch.where(value < least, least, value)
    return torch.where(value > most, most, value)


def as_matrix(entries: Sequence[Tensor]) -> Matrix:
    """The symmetric matrix whose upper triangle has these entries, row by row."""
    remaining = iter(entries)
    return symmetric(math.isqrt(2 * len(entries)), lambda i, j: next(remaining))


def upper_triangle(matrix: Matrix) -> list[Tensor]:
    return [entry for i, row in enumerate(matrix) for entry in row[i:]]


def stable_tensor(matrix: Matrix, most: Tensor) -> Matrix:
    """A positive semidefinite matrix, which diffuses no more stiffly than `most` times heat.

    One with eigenvalues from 0 to `most` stays as it is. The entries are clamped in the order of
    Cholesky's factorisation, since `eigh` has no gradient where eigenvalues meet.
    """
    size, slack = len(matrix), 1 + 4 * torch.finfo(most.dtype).eps

    def root(square: Tensor) -> Tensor:
        return square.clamp(min=1e-30).sqrt()

    d = {(i, i): within(matrix[i][i], 0, most) for i in range(size)}
    for j in range(1, size):
        bound = root(d[0, 0] * d[j, j]) * slack
        d[0, j] = within(matrix[0][j], -bound, bound)
    if size == 3:
        pivot = d[0, 0].clamp(min=1e-15)
        rests = [(d[j, j] * slack - d[0, j] ** 2 / pivot).clamp(min=0) for j in (1, 2)]
        centre, bound = d[0, 1] * d[0, 2] / pivot, root(rests[0] * rests[1]) * slack
        d[1, 2] = within(matrix[1][2], centre - bound, centre + bound)
        # The mixed terms alone must have no eigenvalue above `most`. In 2D that follows.
        mixed = [(0, 1), (0, 2), (1, 2)]
        excess = (root(total([d[pair] ** 2 for pair in mixed]) * (4 / 3)) / most).clamp(min=1)
        d.update({pair: d[pair] / excess for pair in mixed})
    return symmetric(size, lambda i, j: d[i, j])
