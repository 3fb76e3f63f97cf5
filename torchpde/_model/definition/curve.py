"""A weight function that is learned."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._graph.field import Field
from torchpde._model.definition.weight_functions import classic
from torchpde._numerics.grid import total
from torchpde._util.checks import check_weights, whole_number

_CROWDING = 400.0
"""The knots are evenly spaced in log(1 + _CROWDING · z/span)."""


class Curve(nn.Module):
    """A learnable weight function, which starts exactly as the classic one.

    It multiplies the odds c/(1 − c) of the classic weight c by a learned positive factor, which
    is linear between knots. So it always stays between 0 and 1.

    Parameters
    ----------
    knots : int
        How many values are learned. They are spaced logarithmically in the contrast.
    per_step : bool
        Learn a curve for each step, not one for all.
    start : str, optional
        The classic function: "rational", "leaky", "exponential", "charbonnier", "sine" or
        "weickert". By default, the one of the model's paper.

    Examples
    --------
    >>> from torchpde import Curve, PeronaMalik
    >>> model = PeronaMalik(diffusivity=Curve(knots=6))
    >>> model.diffusivity(torch.tensor([0.0, 1.0, 3.0])).tolist()
    [1.0, 0.5, 0.25]
    """

    def __init__(self, knots: int = 10, *, per_step: bool = False, start: str | None = None):
        super().__init__()
        self.knots = whole_number("knots", knots, minimum=2)
        self.per_step = per_step
        self.start = start
        self.classic = classic(start or "rational")
        check_weights("this Curve", knots)
        self.raw = nn.Parameter(torch.zeros(1, knots))
        self._attached = False

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.raw)

    def attach(self, default: str, steps: int) -> None:
        """Take on the classic function and the steps of a model."""
        start, rows = self.start or default, steps if self.per_step else 1
        if self._attached:
            if rows != len(self.raw):
                raise ValueError(f"this Curve has {len(self.raw)} steps, and the model {steps}")
            return
        check_weights("this Curve", rows * self.knots)
        self.start, self.classic, self._attached = start, classic(start), True
        self.raw = nn.Parameter(self.raw.detach().repeat(rows, 1))

    def tables(self, x: Tensor) -> list[Tensor]:
        """The `factors` of `forward` for all steps on the batch `x`, one table for each."""
        raw = self.raw.to(x.device, torch.promote_types(x.dtype, torch.float32))
        return list(raw.exp().view(-1, *[1] * x.ndim, self.knots).unbind(-1))

    def arguments(self) -> dict[str, Any]:
        """The keywords that build this curve again. Model files and checkpoints hold them."""
        return {"knots": self.knots, "per_step": self.per_step, "start": self.start}

    def forward(
        self, z: Tensor, step: int = 0, *, factors: Tensor | Sequence[Tensor] | None = None
    ) -> Tensor:
        """The weight at the squared contrast `z`. Models pass the step's `factors` themselves."""
        if factors is None:
            factors = self.raw[step if self.per_step else 0].to(z.dtype).exp()
        at_knots = factors.unbind(-1) if isinstance(factors, Tensor) else factors
        position = torch.log(1 + z * (_CROWDING / self.classic.span))
        factor = _interpolate(at_knots, position * ((self.knots - 1) / math.log1p(_CROWDING)))
        weight = self.classic(z)
        return weight * factor / (1 + weight * (factor - 1))

    def extra_repr(self) -> str:
        return f"knots={self.knots}, per_step={self.per_step}"


def _interpolate(values: Sequence[Tensor], position: Tensor) -> Tensor:
    """Interpolate linearly between `values`, and hold the last one beyond them."""
    last = len(values) - 1
    if isinstance(position, Field):
        # Vector units add ramps faster than they look values up.
        # Adding up the rises between knots would lose a small value that follows large ones.
        ramps = [_ramp(position - i) for i in range(last)]
        shares = [1 - ramps[0], *(a - b for a, b in itertools.pairwise(ramps)), ramps[-1]]
        return total([share * value for share, value in zip(shares, values, strict=True)])
    table = torch.stack(list(values)).flatten()
    position = position.clamp(max=last)
    knot = position.detach().long().clamp(0, last - 1)
    return table[knot] + (table[1:] - table[:-1])[knot] * (position - knot)


def _ramp(x: Tensor) -> Tensor:
    """From 0 to 1. On a knot only the ramp that starts there has a slope, as in the look-up."""
    return torch.where(x >= 1, 1, torch.where(x < 0, 0, x))
