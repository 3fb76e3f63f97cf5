"""Spreading by affinities to any neighbours, as in CSPN and PAMR."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Rule, Value
from torchpde._numerics.grid import dot, total

_FURTHEST, _MOST_OFFSETS = 1024, 1024
_TERMS = 8


class Propagation(Diffusion):
    """Each pixel moves towards its neighbours, by affinities that the call brings.

    ``u ← u + Σₒ aₒ·(u(· + o) − u)``

    A call needs ``affinity``, of shape ``(B, len(offsets), *size)``, which all channels share.
    Beyond the border, the edge pixel repeats. The input may be in any units.

    The affinities are used as they are: they may be negative, and two pixels need not agree. If
    they are not negative and sum to at most 1, as those of a softmax do, no value leaves the range
    of the input.

    Parameters
    ----------
    offsets : sequence of tuples of int
        The neighbours, in the array's order: ``(0, 1)`` is the pixel to the right. There may be up
        to 1,024, and they may be up to 1,024 pixels away. Their length sets `spatial_dims`.
    steps : int
        The number of steps.
    dt
        A factor of all affinities.
    **options
        See `Diffusion`.

    See Also
    --------
    LinearDiffusion : keeps the mean, is always stable, and has a steady state.

    References
    ----------
    X. Cheng, P. Wang and R. Yang, 2018 (CSPN). N. Araslanov and S. Roth, 2020 (PAMR).

    Examples
    --------
    >>> ramp = torch.tensor([[0.0, 2.0, 4.0, 8.0]])
    >>> Propagation([(0, 2)], steps=1)(ramp, affinity=torch.full((1, 1, 4), 0.5))
    tensor([[2., 5., 6., 8.]])
    """

    coefficient_rules = {"dt": Rule(positive=True, tuned=False)}
    is_linear = True
    scales_to_sigma = False

    def __init__(
        self,
        offsets: Iterable[Sequence[int]],
        steps: int = 10,
        dt: Value = 1.0,
        **options: Unpack[Options],
    ):
        checked = _checked(offsets)
        dims = options.setdefault("spatial_dims", len(checked[0]))
        if any(len(offset) != dims for offset in checked):
            raise ValueError(f"each offset needs {dims} numbers, one for each axis: {checked}")
        if options.get("spacing") is not None:
            raise ValueError("Propagation counts its offsets in pixels, and takes no spacing")
        super().__init__(steps, dt, **options)
        self.offsets = checked

    def rate(self, u: Tensor, f: Tensor, *, affinity: list[Tensor] | None = None) -> Tensor:
        if affinity is None:
            raise TypeError("Propagation needs its affinities: call it as layer(x, affinity=a)")
        neighbours = self.grid.neighbours(u, self.offsets)
        # A processor works on several short sums at once, where a long one makes it wait.
        starts = range(0, len(affinity), _TERMS)
        sums = [dot(affinity[i : i + _TERMS], neighbours[i : i + _TERMS]) for i in starts]
        return total(sums) - total(affinity) * u

    def call_maps(self) -> dict[str, int]:
        return {"affinity": len(self.offsets)}


def _checked(offsets: Any) -> tuple[tuple[int, ...], ...]:
    listed = offsets.tolist() if hasattr(offsets, "tolist") else list(offsets)
    for offset in listed:
        if not isinstance(offset, Sequence) or not all(
            isinstance(distance, numbers.Integral) for distance in offset
        ):
            raise TypeError(
                f"an offset is a tuple of whole numbers, such as (0, 1), not {offset!r}"
            )
        if any(abs(distance) > _FURTHEST for distance in offset):
            raise ValueError(
                f"the offset {offset} is further than the limit of {_FURTHEST:,} pixels"
            )
    if not 1 <= len(listed) <= _MOST_OFFSETS:
        raise ValueError(f"Propagation takes 1 to {_MOST_OFFSETS:,} offsets, not {len(listed):,}")
    return tuple(tuple(map(int, offset)) for offset in listed)
