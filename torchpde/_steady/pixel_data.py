"""The steady state whose data are fixed pixels, or a pull towards f."""

import torch
from torch import Tensor

from torchpde._steady import conjugate_gradients
from torchpde._steady.connectivity import weakest_link
from torchpde._steady.multigrid import Multigrid
from torchpde._steady.system import System

_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-11}
_TOLERANCE_PER_LINK = 1e-2
_WEAKEST_IN_FLOAT32 = 1e-4


def solve_for_pixels(system: System, f: Tensor, source: Tensor | None, backend: str) -> Tensor:
    links, given = system.links(), f
    link = weakest_link(system, links)
    tolerance = min(_TOLERANCES[f.dtype], _TOLERANCE_PER_LINK * link)
    if link < _WEAKEST_IN_FLOAT32:
        system, f = system.to(torch.float64), f.double()
        links = system.links()
    # Without its offset, an image has more digits for its differences.
    is_free, pixels = system.free > 0, tuple(range(2, f.ndim))
    is_data = (system.lam > 0) | ~is_free
    mean = torch.where(is_data, f, 0).sum(pixels, keepdim=True) / is_data.sum(pixels, keepdim=True)
    data = torch.where(is_data, f - mean, 0).contiguous()
    b = system.lam * data if source is None else torch.addcmul(source, system.lam, data)
    multigrid = Multigrid(system, links, data, backend)
    u = conjugate_gradients.solve(
        lambda u: multigrid.smoothers[0].residual(b, u), multigrid, data * ~is_free, tolerance
    )
    return torch.where(is_free, (u + mean).to(given.dtype), given).contiguous()
