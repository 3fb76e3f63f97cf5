"""A V-cycle over blocks of pixels, as the preconditioner of conjugate gradients.

Fused steps are cheap and launches are not, so there are few levels, each with a long smoother.
A coarse level joins blocks by the sum of the conductances between them. That is the energy of a
staircase, which the smoother rounds off, so the coarse conductances are softened to match.
"""

import math

import torch
from torch import Tensor

from torchpde._steady.smoother import Smoother
from torchpde._steady.system import Links, System, block_sums, fill_blocks

_FACTORS = {1: 8, 2: 8, 3: 4}
"""The side of a block, by the number of axes."""
_DEGREE_PER_FACTOR, _SOFTENING = 2.5, 1.6
_MOST_UNKNOWNS = 100
"""Of the coarsest level, which is solved exactly."""


class Multigrid:
    def __init__(self, system: System, links: Links, like: Tensor, backend: str):
        factor = _FACTORS[len(links.faces)]
        self.smoothers: list[Smoother] = []
        self._factors, degree = [factor] * len(links.faces), int(_DEGREE_PER_FACTOR * factor)
        while not self.smoothers or math.prod(like.shape[2:]) > _MOST_UNKNOWNS:
            self.smoothers.append(Smoother(system, links.diagonal(), like, degree, backend))
            links = links.coarsened(factor, _SOFTENING / factor)
            system = System(system.grid, links.faces, links.ground, like.new_ones(()))
            like = like.new_empty(*like.shape[:2], *links.ground.shape[2:])
        self._inverse = _inverse(links).to(like)

    def __call__(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """An approximate solution z of ``A z = b``, and ``A z``."""
        z, residual = self._cycle(b, 0)
        return z, torch.sub(b, residual, out=residual)

    def _cycle(self, b: Tensor, level: int) -> tuple[Tensor, Tensor]:
        z, residual = self.smoothers[level].smooth(b)
        coarse = block_sums(residual, self._factors)
        if level + 1 < len(self.smoothers):
            correction, _ = self._cycle(coarse, level + 1)
        else:
            # No matrix product, which TF32 would round.
            correction = (self._inverse * coarse.flatten(2)[:, :, None]).sum(-1).view_as(coarse)
        return self.smoothers[level].resume(
            b, z, fill_blocks(correction, self._factors, b.shape[2:])
        )


def _inverse(links: Links) -> Tensor:
    """That of each plane's matrix. A block of only fixed pixels gets a row of the identity."""
    device = "cpu" if links.ground.is_mps else links.ground.device  # It has no float64.
    ground, *faces = (one.flatten(2).to(device).double() for one in (links.ground, *links.faces))
    pixels = torch.arange(ground.shape[-1], device=device).view(links.ground.shape[2:])
    matrix = ground.new_zeros(*ground.shape, ground.shape[-1])
    for axis, c in enumerate(faces):
        matrix[..., pixels.flatten(), pixels.roll(-1, axis).flatten()] -= c
    matrix = matrix + matrix.mT
    matrix = matrix + torch.diag_embed(ground - matrix.sum(-1))
    matrix = matrix + torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1) == 0)
    return torch.linalg.inv_ex(matrix).inverse
