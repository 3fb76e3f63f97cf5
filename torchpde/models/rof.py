"""The minimiser of Rudin, Osher and Fatemi's energy."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchpde._model import Options, Value
from torchpde.models._variational import Variational, edge_weight, project, proximal_step

_DECAY = 0.3
"""How fast the steps shorten. The pull's strong convexity allows up to 1, but less is quicker."""


class State(NamedTuple):
    u: Tensor
    before: Tensor
    flux: list[Tensor]
    """The dual variable p, which tends to ∇u/|∇u|."""


class ROF(Variational):
    """The image of least total variation near the input, with nothing smoothed or stopped early.

    ``min Σ w·|∇u| + lam/2·(u − f)²``

    w is 1, or with a call's `guide` it is ``1/(1 + |∇guide|²/k²)``, so that its edges are cheap.

    `TotalVariation` flows towards this with a softened ``|∇u|``. Here Chambolle and Pock's
    accelerated primal–dual steps find the minimiser itself, with forward differences:

    ``p ← project(p + s·∇ū)``, ``u ← u + t·(div p − lam·(u − f))/(1 + t·lam)``

    ū looks ahead along the last step of u. The step t shrinks as ``dt/(lam·(1 + 0.3·dt·n))``, and s
    grows as far as stability allows. scikit-image's ``weight`` is ``1/(255·lam)`` on 0..1 images.

    Parameters
    ----------
    steps
        More come closer to the minimiser. A smaller `lam` needs more.
    dt
        The first step, in units of ``1/lam``. It changes the way, and not the goal.
    lam
        The pull to the input, per grey level. A map may be 0 where there is no data.
    k
        The slope of a guide, in grey levels, at which w is a half.
    reference_sigma, **options
        See `Diffusion`. `shared_edges` takes the root mean square of ``|∇u|`` over the channels.

    See Also
    --------
    TGV : keeps ramps, where this makes staircases.

    References
    ----------
    L. Rudin, S. Osher and E. Fatemi, 1992. A. Chambolle and T. Pock, "A first-order primal-dual
    algorithm for convex problems with applications to imaging", 2011, algorithm 2.

    Examples
    --------
    Each side of an edge moves by ``1/lam``, divided by its width:

    >>> edge = torch.tensor([[0.0, 0.0, 100.0, 100.0]])
    >>> ROF(lam=0.05, data_range=255)(edge).round()
    tensor([[10., 10., 90., 90.]])
    """

    def __init__(
        self,
        steps: int = 100,
        dt: Value = 1.0,
        lam: Value = 0.05,
        *,
        k: Value = 20.0,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(steps, dt, lam=lam, k=k, reference_sigma=reference_sigma, **options)

    def initial(self, f: Tensor, *, start: Tensor | None = None) -> State:
        u = f if start is None else torch.zeros_like(f) + start
        return State(u, u, [torch.zeros_like(f) for _ in self.grid.axes])

    def step(
        self, state: State, f: Tensor, *,
        n: Tensor, dt: Tensor, lam: Tensor, inverse_lam: Tensor, lam_ahead: Tensor, k: Tensor,
        guide: Tensor | None = None,
    ) -> State:  # fmt: skip
        grid, (u, before, p) = self.grid, state
        pace = dt / (1 + _DECAY * dt * n)
        ahead = u + (1 - _DECAY * pace) * (u - before)  # The factor is this pace over the last.
        s = lam_ahead / (pace * grid.stiffness)
        w = edge_weight(grid, guide, k)
        p = project(grid, [p[i] + s * grid.forward(ahead, i) for i in grid.axes], w)
        return State(proximal_step(u, grid.div(p), f, lam, pace * inverse_lam), u, p)
