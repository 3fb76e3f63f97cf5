"""The steady state whose data are the means of blocks of pixels.

Conjugate gradients move only along images whose block means are 0. Their preconditioner smooths,
and takes out the means again where each block yields most easily, which respects its edges.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpde._steady import conjugate_gradients
from torchpde._steady.smoother import Smoother
from torchpde._steady.system import Links, System, block_sums, fill_blocks

_DEGREE_PER_FACTOR, _LONGEST_DEGREE = 2, 64


def solve_for_blocks(
    system: System,
    f: Tensor,
    source: Tensor | None,
    block: Sequence[int],
    tolerance: float,
    backend: str,
) -> Tensor:
    links = Links(system.faces(), system.lam)
    degree = min(_DEGREE_PER_FACTOR * max(block), _LONGEST_DEGREE)
    diagonal, ones = links.diagonal(), torch.ones_like(system.lam)
    smoother = Smoother(system, diagonal, f, degree, backend, has_data=False)
    shares, _ = Smoother(_cut_apart(system, links, block), diagonal, ones, degree, backend).smooth(
        ones
    )

    # Along the first axis, the sums of the blocks are broadcast, which saves filling them in.
    def by_blocks(u: Tensor) -> Tensor:
        return u.unflatten(2, (-1, block[0]))

    def sums(u: Tensor) -> Tensor:
        size = f.shape[2] // block[0], *f.shape[3:]
        return fill_blocks(block_sums(u, block), [1, *block[1:]], size)[:, :, :, None]

    by_blocks(shares).div_(sums(shares))

    def precondition(b: Tensor) -> tuple[Tensor, Tensor]:
        # In place, since what only presses against the means would swamp the rest of a residual.
        by_blocks(b).sub_(sums(b * shares))
        z, _ = smoother.smooth(b, reports=False)
        by_blocks(z).addcmul_(by_blocks(shares), sums(z), value=-1)
        return z, smoother.residual(None, z).neg_()

    return conjugate_gradients.solve(
        lambda u: smoother.residual(source, u), precondition, f.contiguous(), tolerance
    )


def _cut_apart(system: System, links: Links, block: Sequence[int]) -> System:
    """Each block alone, as if all its neighbours were held at 0."""
    inner = [c.clone() for c in links.faces]
    for dim, (c, side) in enumerate(zip(inner, block, strict=True), 2):
        c.unflatten(dim, (-1, side)).select(dim + 1, -1).zero_()
    cut = [whole - kept for whole, kept in zip(links.faces, inner, strict=True)]
    return system._replace(medium=inner, lam=Links(cut, links.ground).diagonal())
