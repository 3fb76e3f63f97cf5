"""The papers' weight functions. Each maps a squared contrast z ≥ 0, such as (d/k)², into 0..1."""

import math

import torch
from torch import Tensor, nn

from torchpde._graph.field import Field


class Classic(nn.Module):
    """A weight function without parameters."""

    name: str
    span: float
    """The z beyond which images have little to teach a `Curve`."""

    def with_odds_times(self, z: Tensor, factor: Tensor) -> Tensor:
        """The weight whose odds w/(1 − w) are `factor` times those of this one."""
        weight = self(z)
        return weight * factor / (1 + weight * (factor - 1))


class Rational(Classic):
    """1/(1 + z)."""

    name, span = "rational", 200.0

    def forward(self, z: Tensor) -> Tensor:
        return torch.reciprocal(1 + z)

    def with_odds_times(self, z: Tensor, factor: Tensor) -> Tensor:
        return factor / (factor + z)


class Leaky(Classic):
    """1/(1.001 + z). A `Curve` cannot move a weight of exactly 1, but can lower this one at 0."""

    name, span = "leaky", Rational.span

    def forward(self, z: Tensor) -> Tensor:
        return torch.reciprocal(1.001 + z)

    def with_odds_times(self, z: Tensor, factor: Tensor) -> Tensor:
        return factor / (factor + (0.001 + z))


class Exponential(Classic):
    """exp(−z)."""

    name, span = "exponential", 20.0

    def forward(self, z: Tensor) -> Tensor:
        return torch.exp(-z)


class Charbonnier(Classic):
    """1/√(1 + z): the diffusivity of total variation."""

    name, span = "charbonnier", 4000.0

    def forward(self, z: Tensor) -> Tensor:
        return torch.rsqrt(1 + z)

    def with_odds_times(self, z: Tensor, factor: Tensor) -> Tensor:
        return factor / (factor + (torch.sqrt(1 + z) - 1))


class SineRamp(Classic):
    """sin²(π/2 · min(√z, 1)), which rises from 0 to 1."""

    name, span = "sine", 1.0

    def forward(self, z: Tensor) -> Tensor:
        if isinstance(z, Field):
            return _squared_sine_of_root(z.clamp(max=1.0))
        # The floor keeps the root's gradient finite on flat regions.
        return torch.sin(math.pi / 2 * torch.sqrt(z.clamp(1e-24, 1.0))) ** 2


def _squared_sine_of_root(z: Tensor) -> Tensor:
    """sin²(π/2 · √z) up to z = 1, by Taylor's series. A kernel then needs no root, either way."""
    terms = 6 if z.dtype == torch.float32 else 11
    *others, last = (
        (-1) ** n * (math.pi / 2) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(terms)
    )
    ratio = z * last
    for term in reversed(others[1:]):
        ratio = (ratio + term) * z
    return z * (ratio + others[0]).square()


class Weickert(Classic):
    """1 − exp(−3.31488/z⁴): nearly a step, whose flux peaks at z = 1."""

    name, span = "weickert", 20.0

    def forward(self, z: Tensor) -> Tensor:
        # The floor changes no value, and keeps the gradient finite on flat regions.
        return 1 - torch.exp(-3.31488 * z.clamp(min=0.1) ** -4)


CLASSICS: dict[str, type[Classic]] = {
    kind.name: kind for kind in (Rational, Leaky, Exponential, Charbonnier, SineRamp, Weickert)
}


def classic(name: str) -> Classic:
    """The weight function of that name."""
    if name not in CLASSICS:
        raise ValueError(
            f"unknown weight function {name!r}: use one of {', '.join(map(repr, CLASSICS))}, "
            "a Curve, or a module of your own"
        )
    return CLASSICS[name]()
