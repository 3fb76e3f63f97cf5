"""The linear system of a steady state, and the same on a coarser grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.conduction import as_matrix
from torchpde._numerics.grid import Grid, total


class System(NamedTuple):
    """``A u = lam·u − div(c·∇u)``, for the free pixels, while the fixed ones are 0.

    Its maps have one shape, with the size of the image, and one plane if all share that.
    """

    grid: Grid
    """Its pixels are 1 apart."""
    medium: list[Tensor]
    """As `linear_diffusion` takes it."""
    lam: Tensor
    free: Tensor
    """1 or 0."""

    @property
    def is_tensor(self) -> bool:
        return len(self.medium) > len(self.grid.axes)

    def to(self, dtype: torch.dtype) -> "System":
        lam, free, *medium = (m.to(dtype) for m in (self.lam, self.free, *self.medium))
        return System(self.grid, medium, lam, free)

    def faces(self) -> list[Tensor]:
        """The conductance after each pixel, which is 0 at a border. A tensor gives its diagonal."""
        grid, faces = self.grid, self.medium
        if self.is_tensor:
            faces = [grid.face_mean(row[i], i) for i, row in enumerate(as_matrix(faces))]
        if grid.periodic:
            return faces
        closed = [c.clone() for c in faces]
        for dim, c in enumerate(closed, 2):
            c.narrow(dim, -1, 1).zero_()
        return closed

    def links(self) -> "Links":
        faces, free = self.faces(), self.free
        to_fixed, between_free = [], []
        for dim, c in enumerate(faces, 2):
            ahead, behind = c * free.roll(-1, dim), c * free
            between_free.append(both := ahead * free)
            to_fixed += [behind - both, (ahead - both).roll(1, dim)]
        return Links(between_free, total([self.lam * free, *to_fixed]))


class Links(NamedTuple):
    """A system as a network of resistors. A fixed pixel has none."""

    faces: list[Tensor]
    ground: Tensor
    """From each pixel to the data: its `lam`, and its faces to fixed pixels."""

    def diagonal(self) -> Tensor:
        return total([self.ground, *(c + c.roll(1, dim) for dim, c in enumerate(self.faces, 2))])

    def coarsened(self, factor: int, softening: float) -> "Links":
        """Those between blocks of pixels. See `multigrid` for the `softening`."""
        dims, faces = len(self.faces), []
        for axis, c in enumerate(self.faces):
            size = c.shape[2 + axis]
            last = torch.arange(factor - 1, size + factor - 1, factor, device=c.device)
            crossing = c.index_select(2 + axis, last.clamp(max=size - 1))
            across = [1 if other == axis else factor for other in range(dims)]
            faces.append(block_sums(crossing, across) * softening)
        return Links(faces, block_sums(self.ground, [factor] * dims))


def block_sums(u: Tensor, factors: Sequence[int]) -> Tensor:
    """The last block along an axis may be short."""
    for dim, factor in enumerate(factors, 2):
        if missing := -u.shape[dim] % factor:
            u = F.pad(u, [0, 0] * (u.ndim - 1 - dim) + [0, missing])
        u = u.unflatten(dim, (-1, factor)).sum(dim + 1) if factor > 1 else u
    return u


def fill_blocks(values: Tensor, factors: Sequence[int], size: Sequence[int]) -> Tensor:
    """The adjoint of `block_sums`: each pixel gets the value of its block."""
    for dim, (factor, length) in reversed(list(enumerate(zip(factors, size, strict=True), 2))):
        if factor > 1:
            values = values.repeat_interleave(factor, dim).narrow(dim, 0, length)
    return values


def block_means(u: Tensor, block: Sequence[int]) -> Tensor:
    """At each pixel, the mean of its block."""
    return fill_blocks(block_sums(u, block) / math.prod(block), block, u.shape[2:])
