"""Time schemes: how a rate of change becomes a step."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Stiffness(NamedTuple):
    """How fast one term of an equation damps the finest ripple.

    An explicit step is stable while `dt` times the sum of these rates is at most 2.
    """

    rate: float
    """For Δu it is ``grid.stiffness``, and for ``−lam·(u − f)`` it is `lam`."""
    cure: str = ""
    """What lowers it, in words that follow "or", such as "a larger eps"."""
    where_flat: bool = False
    """Whether it holds for faint ripples alone. Then values stay bounded, but gradients do not."""


def stable_dt(stiffness: float) -> float:
    """The longest stable step of either scheme, if no mode decays faster than `stiffness`."""
    return 2 / stiffness


class Euler:
    """The explicit step ``u + dt·rate(u)``, which the papers take."""

    def amplification(self, decay: float) -> float:
        """The factor by which a step changes the size of a mode, where `decay` is ``dt·r``."""
        return abs(1 - decay)

    def step(self, state: Any, rate: Callable[[Any], Any], values: Mapping[str, Tensor]) -> Any:
        """The next state. `values` has this step's entry of each table."""
        return state + values["dt"] * rate(state)


class TwoSteps(NamedTuple):
    image: Tensor
    before: Tensor


class FastSemiIterative:
    """Euler's step with inertia, after Hafner, Ochs, Weickert, Reißel and Grewenig (2016).

    ``u' = a·(u + dt·rate(u)) + (1 − a)·u_before``, with ``a = (4j + 2)/(2j + 3)`` in step j

    A cycle of n steps, each as stable as Euler's, reaches the time ``dt·n(n + 1)/3``. For heat in
    1D it is a box filter, so several cycles come close to a Gaussian.
    """

    cycles = 7

    def step(self, state: Any, rate: Callable[[Any], Any], values: Mapping[str, Tensor]) -> Any:
        u, before = state
        stride, inertia = values["fsi.gain"] * rate(u), values["fsi.inertia"] * (u - before)
        return TwoSteps(u + values["dt"] * stride + inertia, u)

    def steps(self, time: float, longest_dt: float) -> int:
        """How many steps reach `time`."""
        return self.cycles * max(1, math.ceil(self._length(time, longest_dt)))

    def tables(self, time: Tensor, longest_dt: float, steps: int) -> dict[str, Tensor]:
        """The values of all steps for a table of times. An image that needs fewer then rests."""
        longest = time.detach().amax(tuple(range(3, time.ndim)), keepdim=True)
        length = self._length(longest, longest_dt).ceil().clamp(1, steps // self.cycles)
        row = torch.arange(steps, dtype=time.dtype, device=time.device)
        row = row.view(-1, *[1] * (time.ndim - 1))
        j, moves = row % length, (row < self.cycles * length).to(time.dtype)
        a = (4 * j + 2) / (2 * j + 3)
        return {
            "dt": 3 * time / (self.cycles * length * (length + 1)),
            "fsi.gain": moves * a,
            "fsi.inertia": moves * (a - 1) * j.clamp(max=1),  # Each cycle starts at rest.
        }

    def _length(self, time: Any, longest_dt: float) -> Any:
        """The n for which all cycles reach `time`. The slack keeps rounding from adding a step."""
        return (0.25 + 3 * time / (self.cycles * longest_dt)) ** 0.5 - 0.5 - 1e-5


EULER, FSI = Euler(), FastSemiIterative()
