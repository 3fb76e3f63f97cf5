"""A weight function that is learned."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._graph.field import Field
from torchpde._model.definition.weight_functions import classic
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
    per_channel : int, optional
        Learn a curve for each of so many channels, not one for all.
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

    per_channel: int | None = None  # For pickles that lack it.

    def __init__(
        self,
        knots: int = 10,
        *,
        per_step: bool = False,
        per_channel: int | None = None,
        start: str | None = None,
    ):
        super().__init__()
        self.knots = whole_number("knots", knots, minimum=2)
        self.per_step = per_step
        self.start = start
        self.classic = classic(start or "rational")
        if per_channel is True:
            raise ValueError("say how many channels there are, as in Curve(per_channel=3)")
        if per_channel is not None and per_channel is not False:
            self.per_channel = whole_number("per_channel", per_channel, minimum=1)
        shape = (self.per_channel, self.knots) if self.per_channel else (self.knots,)
        check_weights("this Curve", math.prod(shape))
        self.raw = nn.Parameter(torch.zeros(1, *shape))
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
        check_weights("this Curve", rows * self.raw.numel())
        self.start, self.classic, self._attached = start, classic(start), True
        self.raw = nn.Parameter(self.raw.detach().repeat_interleave(rows, 0))

    def tables(self, x: Tensor) -> list[Tensor]:
        """The `factors` of `forward` for all steps on the batch `x`, one table for each."""
        raw = self.raw.to(x.device, torch.promote_types(x.dtype, torch.float32))
        if self.per_channel and self.per_channel != x.shape[1]:
            raise ValueError(
                f"a Curve is learned for {self.per_channel} channels, "
                f"but the input has {x.shape[1]}"
            )
        shape = (len(raw), 1, -1, *[1] * (x.ndim - 2), self.knots)
        return list(raw.exp().view(shape).unbind(-1))

    def arguments(self) -> dict[str, Any]:
        """The keywords that build this curve again. Model files and checkpoints hold them."""
        usual = {"knots": self.knots, "per_step": self.per_step, "start": self.start}
        return usual | ({"per_channel": self.per_channel} if self.per_channel else {})

    def forward(
        self, z: Tensor, step: int = 0, *, factors: Tensor | Sequence[Tensor] | None = None
    ) -> Tensor:
        """The weight at the squared contrast `z`. Models pass the step's `factors` themselves.

        With a curve for each channel, the channels of `z` are its second axis.
        """
        if factors is None:
            factors = self.raw[step if self.per_step else 0].to(z.dtype).exp()
            if self.per_channel:
                factors = factors.view(-1, *[1] * max(z.ndim - 2, 1), self.knots)
        at_knots = factors.unbind(-1) if isinstance(factors, Tensor) else factors
        position = _log_from_1(1 + z * (_CROWDING / self.classic.span))
        factor = _interpolate(at_knots, position * ((self.knots - 1) / math.log1p(_CROWDING)))
        return self.classic.with_odds_times(z, factor)

    def extra_repr(self) -> str:
        by_channel = f", per_channel={self.per_channel}" if self.per_channel else ""
        return f"knots={self.knots}, per_step={self.per_step}{by_channel}"


def _log_from_1(x: Tensor) -> Tensor:
    """The logarithm, and 0 below 1."""
    x = torch.where(x < 1, 1, x)
    return x.plain_log() if isinstance(x, Field) else x.log()


def _interpolate(values: Sequence[Tensor], position: Tensor) -> Tensor:
    """Interpolate linearly between `values`, and hold the last one beyond them."""
    last = len(values) - 1
    position = position.clamp(max=last)
    if isinstance(position, Field):
        return _between_even_and_odd(values, position)
    table = torch.stack(list(values), -1)
    rises = (table[..., 1:] - table[..., :-1]).flatten()
    place = knot = position.detach().long().clamp(0, last - 1)
    if (channels := values[0].numel()) > 1:
        place = knot + last * torch.arange(channels, device=knot.device).view_as(values[0])
    return table[..., :-1].flatten()[place] + rises[place] * (position - knot)


def _between_even_and_odd(values: Sequence[Tensor], position: Any) -> Tensor:
    """A position lies between an even knot and an odd one. So a kernel needs only two short
    tables, and each knot's gradient is one sum."""
    half = position * 0.5
    nearest = half + 0.5
    even, odd = nearest.look_up(values[::2]), half.look_up(values[1::2])
    after = position - 2 * nearest.whole_part()
    # Right on a knot, `abs` would pass no gradient on.
    return even + (odd - even) * torch.where(after < 0 - after, 0 - after, after)
