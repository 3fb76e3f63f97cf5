"""How firmly the data hold every pixel, which says whether a steady state is unique.

A region behind walls of the conductance w leaves w times the usual residual for its error. So the
weakest link that any pixel depends on also sets how far the residual has to fall.
"""

import numpy as np
import torch
from torch import Tensor

from torchpde._numerics.conduction import as_matrix
from torchpde._steady.system import Links, System

_THRESHOLDS = (9e-4, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)


def weakest_link(system: System, links: Links) -> float:
    """A share of the largest conductance, by links above which all pixels reach data."""
    pixels = tuple(range(2, links.ground.ndim))
    largest = torch.stack([c.amax(pixels, keepdim=True) for c in system.medium]).amax(0)
    if system.is_tensor:
        system = _certain_part(system)
        links = system.links()
    # A closed border is no wall.
    inner = [
        c if system.grid.periodic else c.narrow(dim, 0, c.shape[dim] - 1)
        for dim, c in enumerate(system.medium, 2)
    ]
    for share in _THRESHOLDS:
        # NaN is neither weak nor loose, and so ends up in the result.
        least = share * largest.nan_to_num(posinf=torch.nan)
        loose = (links.ground <= least) & (system.free > 0)
        has_walls = torch.stack([(c <= least).flatten(2).any(2) for c in inner]).any(0)
        is_doubtful = loose.flatten(2).all(2) | (has_walls & loose.flatten(2).any(2))
        if not is_doubtful.any():
            return share
        if not (pixel := _cut_off_pixel(loose, [c <= least for c in links.faces])):
            return share
    raise ValueError(
        f"the steady state is not unique, since no data reach the pixel {pixel[2:]} of image "
        f"{pixel[0]}: every region needs a fixed pixel or a positive lam, or a way to one by "
        f"conductances of over {share:g} of the largest"
    )


def _certain_part(system: System) -> System:
    """Conductances that are nowhere stronger than the system's tensor, in any direction."""
    matrix, grid = as_matrix(system.medium), system.grid
    roots = [row[i].sqrt() for i, row in enumerate(matrix)]
    pairs = [(i, j) for i in grid.axes for j in grid.axes if i < j]
    mixed = [(matrix[i][j] / (roots[i] * roots[j])).nan_to_num(0, 0, 0) for i, j in pairs]
    determinant = (
        1 - sum(r**2 for r in mixed) + (2 * mixed[0] * mixed[1] * mixed[2] if mixed[1:] else 0)
    )
    # That of a matrix of correlations is at most 2.25 times its least eigenvalue.
    share = torch.as_tensor(determinant - 8 * torch.finfo(roots[0].dtype).eps).clamp(min=0) / 2.25
    return system._replace(medium=[grid.face_mean(roots[i] ** 2 * share, i) for i in grid.axes])


def _cut_off_pixel(loose: Tensor, walls: list[Tensor]) -> tuple[int, ...]:
    """The index of one whose whole region is `loose`. It is empty if there is none."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    is_loose = loose.cpu().numpy()
    pixels = np.arange(is_loose.size, dtype=np.int32).reshape(is_loose.shape)
    # A face leads to the next pixel, and a wall back to the pixel itself.
    ends = [
        np.where(wall.cpu().numpy(), pixels, np.roll(pixels, -1, axis))
        for axis, wall in enumerate(walls, 2)
    ]
    columns = np.stack(ends, -1).ravel()
    starts = np.arange(0, len(columns) + 1, len(walls), dtype=np.int32)
    graph = csr_array((np.ones(len(columns)), columns, starts), shape=(pixels.size, pixels.size))
    count, regions = connected_components(graph, directed=False)
    is_held = np.bincount(regions[~is_loose.ravel()], minlength=count) > 0
    if is_held.all():
        return ()
    return tuple(map(int, np.unravel_index(np.argmin(is_held[regions]), is_loose.shape)))
