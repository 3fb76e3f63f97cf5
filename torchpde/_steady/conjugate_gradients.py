"""Preconditioned conjugate gradients, for all planes of a batch at once."""

from collections.abc import Callable

import torch
from torch import Tensor

Preconditioner = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From b to an approximate solution z of ``A z = b``, and ``A z``. It is linear and symmetric."""

_MOST_ITERATIONS = 3000
_ITERATIONS_PER_WAIT = 4
"""Python asks a device only this often whether all planes have converged."""
_BEYOND_ROUNDING = 1e-3
"""Rounding cannot feign a tolerance above this."""
_ROUNDING = 16
"""A solution that is off by this many units in its last place is as good as it gets."""


def solve(
    residual_of: Callable[[Tensor], Tensor],
    precondition: Preconditioner,
    start: Tensor,
    tolerance: float,
) -> Tensor:
    """The image without a residual, or NaN in a plane whose data are not finite.

    The preconditioned residual estimates the error. It has to fall to `tolerance` times its first
    size at every pixel. The iteration only keeps an account of the residual, which rounding can
    falsify, so it begins again from the true one until that passes too.
    """
    u, goal, left = start, None, _MOST_ITERATIONS
    while left > 0:
        residual = residual_of(u)
        # The products of tiny gradients would underflow.
        scale = _largest(residual).clamp(min=torch.finfo(u.dtype).tiny ** 0.5)
        z, applied = precondition(residual.div_(scale))
        error = _largest(z) * scale
        goal = tolerance * error if goal is None else goal
        if not (error > goal + _ROUNDING * torch.finfo(u.dtype).eps * _largest(u)).any():
            return u + (error - error)  # NaN, unless it is finite.
        change, taken = _iterate(precondition, residual, z, applied, goal / scale, left)
        u, left = torch.addcmul(u, change, scale), left - taken
        if tolerance > _BEYOND_ROUNDING and left > 0:
            return u + (error - error)
    raise RuntimeError(
        f"the steady state has not converged in {_MOST_ITERATIONS:,} iterations: narrow the range "
        "of the conductances, as by adding 0.001 of the largest to all"
    )


def _iterate(
    precondition: Preconditioner,
    residual: Tensor,
    z: Tensor,
    applied: Tensor,
    goal: Tensor,
    most: int,
) -> tuple[Tensor, int]:
    """The solution for a `residual`, which is spent, and the iterations that it took."""
    u, direction, pushed = torch.zeros_like(z), z, applied
    energy, moving = _dot(residual, z), goal.new_ones(goal.shape, dtype=torch.bool)
    for count in range(1, most + 1):
        # A plane that has converged rests, so that the others of its batch do not affect it.
        curvature = _dot(direction, pushed)
        length = torch.where(moving & (curvature > 0), energy / curvature, 0)
        u.addcmul_(direction, length)
        moving = moving & (_largest(z) > goal)
        if (z.is_cpu or count % _ITERATIONS_PER_WAIT == 0) and not moving.any():
            break
        z, applied = precondition(residual.addcmul_(pushed, length, value=-1))
        before, energy = energy, _dot(residual, z)
        inertia = torch.where(moving, energy / before, 0)
        direction, pushed = torch.addcmul(z, direction, inertia), applied.addcmul_(pushed, inertia)
    return u, count


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(tuple(range(2, a.ndim)), keepdim=True)


def _largest(u: Tensor) -> Tensor:
    return u.abs().amax(tuple(range(2, u.ndim)), keepdim=True)
