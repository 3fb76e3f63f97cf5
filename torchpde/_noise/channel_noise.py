"""How the noise of one channel depends on its brightness, and how to stabilise it.

A diffusion removes Gaussian noise of one level. Each class here turns its own noise into that by a
variance-stabilising transform, and inverts the result without bias. All values are in units in
which white is about 1.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import clipping
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.interpolation import interpolate

# The deviation of log(1 + n) exceeds that of n by about this share of it, up to a deviation of 1.
_LOG_EXCESS = 0.28
# Below this share of the typical light, the cube root turns straight.
_ROOT_KNEE = 1e-3
# What is added to the level after Anscombe's transform, where a photon is a spike of height 1.12.
_SPIKES = 0.28
# Beyond this many photons, and this many deviations, the tables below have reached their limits.
_MANY_PHOTONS, _FAR = 60, 400
# Below this many σ, a magnitude's mean hardly depends on the true value.
_RICIAN_KNEE = 0.5
# A `bias` is undone only up to this share of a value, so that the light is kept if it is misread.
_MOST_LIFT = 0.015


@dataclass(frozen=True)
class ChannelNoise:
    """Gaussian noise of one level, which needs no transform. Subclasses say how they differ."""

    kind: ClassVar[str] = "gaussian"
    #: The brightness that sets a pixel's level is a mean over this radius. 0 is for one level.
    radius: ClassVar[int] = 0
    #: Whether an area of one value proves that this noise has not touched it.
    spares_flat_areas: ClassVar[bool] = True

    #: The deviation of the noise, over the whole channel.
    sigma: float
    #: The factor from that to the white noise that covers its spectrum.
    correlation: float = field(default=1.0, kw_only=True)
    #: Its power over `sigma`², in bands along each axis of the image. None is white noise.
    spectrum: FrozenArray | None = field(default=None, kw_only=True)
    #: The factors on its deviation, on a grid over the image. None is the same noise everywhere.
    place_map: FrozenArray | None = field(default=None, kw_only=True)
    #: By how much a tone curve has lowered its mean.
    bias: float = field(default=0.0, kw_only=True)

    @property
    def level(self) -> float:
        """The one level of white noise that best stands for it, once it is stabilised."""
        return self.sigma * self.correlation

    @property
    def dark_level(self) -> float | None:
        """The value that stands for no light, if the light must be put right after the model."""
        return None

    @property
    def photon_size(self) -> float:
        """The least amount of light that can arrive."""
        return 0.0

    def deviation_at(self, brightness: Tensor) -> Tensor:
        """The deviation at each brightness, before the transform."""
        return torch.full_like(brightness, self.sigma)

    def levels(self, brightness: Tensor) -> Tensor:
        """The level at each brightness, for a model that takes a map."""
        return self.correlation * self.deviation_at(brightness)

    def without_map(self) -> "ChannelNoise":
        """The same noise, as a model that takes no map is best given it."""
        return self

    def stabilise(self, x: Tensor) -> Tensor:
        """The variance-stabilising transform."""
        return x

    def invert(self, y: Tensor) -> Tensor:
        """The algebraic inverse of `stabilise`."""
        return y

    def invert_unbiased(self, y: Tensor) -> Tensor:
        """The true values whose noisy versions, once stabilised, have the means y."""
        x = self.invert(y)
        return x + torch.minimum(_MOST_LIFT * x, 1 - x).clamp(0, self.bias) if self.bias else x


@dataclass(frozen=True)
class GivenNoise(ChannelNoise):
    """White Gaussian noise of the user's `sigma`. The result is the model's, and nothing else."""

    spares_flat_areas: ClassVar[bool] = False


@dataclass(frozen=True)
class ClippedNoise(ChannelNoise):
    """Gaussian noise that was cut off at black, at white or at both."""

    low: float
    high: float

    def invert_unbiased(self, y: Tensor) -> Tensor:
        return clipping.invert_clipping(y, self.sigma, self.low, self.high)


@dataclass(frozen=True)
class SignalDependentNoise(ChannelNoise):
    """Noise that follows the brightness by no simple rule, as after a camera's tone curve."""

    radius: ClassVar[int] = 1

    knots: tuple[float, ...]
    deviations: tuple[float, ...]

    def deviation_at(self, brightness: Tensor) -> Tensor:
        return interpolate(brightness, self.knots, self.deviations)


@dataclass(frozen=True)
class PhotonNoise(ChannelNoise):
    """Photons and read noise: the variance is ``gain·(x − zero) + read²``.

    The transform is Anscombe's, generalised, and the inverse is the exact unbiased one of
    Mäkitalo and Foi (IEEE Transactions on Image Processing 22(1), 2013).
    """

    kind: ClassVar[str] = "poisson"
    radius: ClassVar[int] = 3
    spares_flat_areas: ClassVar[bool] = False  # the dark is blank by chance
    #: In units of `unit`. Below it, a model takes chance clusters of photons for spots.
    least_level: ClassVar[float] = 0.55

    gain: float
    read: float
    zero: float

    @property
    def photons(self) -> float:
        """The mean number of photons in a pixel."""
        return max(self.sigma**2 - self.read**2, 0) / self.gain**2

    @property
    def level(self) -> float:
        mean = torch.from_numpy(np.array([self.zero + self.gain * self.photons]))
        return float(self.levels(mean))

    @property
    def dark_level(self) -> float:
        return self.zero - min(self.read**2 / self.gain, 10 * self.read)

    @property
    def photon_size(self) -> float:
        return self.gain

    def deviation_at(self, brightness: Tensor) -> Tensor:
        return (self.gain * (brightness - self.zero).clamp(min=0) + self.read**2).sqrt()

    def levels(self, brightness: Tensor) -> Tensor:
        # Below a photon or two, the transform leaves less noise than its aim of 1. That noise
        # comes in spikes, though, which a model keeps unless the level is a fair part of them.
        photons, _, deviations = anscombe_moments(self.read / self.gain)
        found = interpolate((brightness - self.zero) / self.gain, photons, deviations)
        level = (found**2 + _SPIKES**2).sqrt().clamp(self.least_level, 1)
        return self.correlation * self.unit * level

    def stabilise(self, x: Tensor) -> Tensor:
        return self.unit * _anscombe((x - self.zero) / self.gain, self.read / self.gain)

    def invert(self, y: Tensor) -> Tensor:
        return self.zero + self.gain * _undo_anscombe(y / self.unit, self.read / self.gain)

    def invert_unbiased(self, y: Tensor) -> Tensor:
        photons, means, _ = anscombe_moments(self.read / self.gain)
        bias = photons - _undo_anscombe(means, self.read / self.gain)
        values = self.invert(y) + self.gain * interpolate(y / self.unit, means, bias)
        return values if self.read else values.clamp(min=self.zero)

    @property
    def unit(self) -> float:
        """The deviation once stabilised. It keeps the contrast, for models that mind the scale."""
        return math.sqrt(self.sigma**2 + 3 / 8 * self.gain**2)


@dataclass(frozen=True)
class RicianNoise(ChannelNoise):
    """Rician noise: the length of a vector with Gaussian noise of `sigma` in both its parts.

    Its deviation lies between 0.66 and 1 times `sigma`, which is even enough. Its mean is what
    needs the inverse: it lifts a background of 0 to 1.25 times `sigma`.
    """

    kind: ClassVar[str] = "rician"

    zero: float

    def invert_unbiased(self, y: Tensor) -> Tensor:
        return self.invert_unbiased_at(y, 1.0)

    def invert_unbiased_at(self, y: Tensor, place: Tensor | float) -> Tensor:
        """The same where the place map has these factors."""
        true, means, _ = rician_moments()
        # The exact inverse is a root there, which would magnify any noise that is left in the air.
        is_kept = (true == 0) | (true > 0.98 * _RICIAN_KNEE)
        sigma, true, means = self.sigma * place, true[is_kept], means[is_kept]
        seen = (y - self.zero) / sigma
        return self.zero + sigma * (seen - interpolate(seen, means, means - true)).clamp(min=0)


@dataclass(frozen=True)
class SpeckleNoise(ChannelNoise):
    """Speckle: the deviation is ``spread·(x − zero)``.

    A model would keep its long bright tail as spots. A cube root makes it nearly Gaussian (Wilson
    and Hilferty, Proceedings of the National Academy of Sciences 17(12), 1931), and a map follows
    what is left of the brightness. The bias of the inverse depends on the speckle's distribution,
    so the light is measured and put right.
    """

    kind: ClassVar[str] = "speckle"
    radius: ClassVar[int] = 3

    spread: float
    zero: float

    @property
    def dark_level(self) -> float:
        return self.zero

    def deviation_at(self, brightness: Tensor) -> Tensor:
        return self.spread * (brightness - self.zero).abs()

    def levels(self, brightness: Tensor) -> Tensor:
        light = (brightness - self.zero).abs() / self._typical
        return self.correlation * self.sigma * light / (light + _ROOT_KNEE) ** (2 / 3)

    def without_map(self) -> "ChannelNoise":
        return LogSpeckleNoise(**vars(self))

    def stabilise(self, x: Tensor) -> Tensor:
        light = (x - self.zero) / self._typical
        root = (light.abs() + _ROOT_KNEE) ** (1 / 3) - _ROOT_KNEE ** (1 / 3)
        return 3 * self._typical * root.copysign(light)

    def invert(self, y: Tensor) -> Tensor:
        light = (y.abs() / (3 * self._typical) + _ROOT_KNEE ** (1 / 3)) ** 3 - _ROOT_KNEE
        return self.zero + self._typical * light.copysign(y)

    @property
    def _typical(self) -> float:
        return self.sigma / self.spread


@dataclass(frozen=True)
class LogSpeckleNoise(SpeckleNoise):
    """Speckle for a model without a map. A logarithm, straight near zero, makes it even."""

    radius: ClassVar[int] = 0

    @property
    def level(self) -> float:
        return super().level * (1 + _LOG_EXCESS * min(self.spread, 1))

    def stabilise(self, x: Tensor) -> Tensor:
        return self._typical * torch.asinh((x - self.zero) / (0.1 * self._typical))

    def invert(self, y: Tensor) -> Tensor:
        return self.zero + 0.1 * self._typical * torch.sinh(y / self._typical)


@dataclass(frozen=True)
class WideRangeNoise(ChannelNoise):
    """Noise that grows about as the light does, over so many decades that it needs a logarithm.

    That is ``unit·asinh((x − zero) / knee)``, which turns straight below the `knee`.
    """

    kind: ClassVar[str] = "speckle"
    radius: ClassVar[int] = 1

    #: The deviation as a share of the brightness, over the whole channel.
    spread: float
    zero: float
    knee: float
    unit: float
    #: The same at some brightnesses, which are given after the logarithm.
    knots: tuple[float, ...]
    spreads: tuple[float, ...]

    @property
    def level(self) -> float:
        return self.correlation * self.unit * self.spread

    @property
    def dark_level(self) -> float:
        return self.zero

    def deviation_at(self, brightness: Tensor) -> Tensor:
        light = (brightness - self.zero).hypot(brightness.new_full((), self.knee))
        return light * self._spread_at(brightness)

    def levels(self, brightness: Tensor) -> Tensor:
        return self.correlation * self.unit * self._spread_at(brightness)

    def stabilise(self, x: Tensor) -> Tensor:
        return self.unit * torch.asinh((x - self.zero) / self.knee)

    def invert(self, y: Tensor) -> Tensor:
        return self.zero + self.knee * torch.sinh(y / self.unit)

    def _spread_at(self, brightness: Tensor) -> Tensor:
        return interpolate(self.stabilise(brightness), self.knots, self.spreads)


def rician_mean(true: Tensor) -> Tensor:
    """Return the mean magnitude that is seen of true values, both in units of σ."""
    q = true**2 / 4
    bessels = (1 + 2 * q) * torch.special.i0e(q) + 2 * q * torch.special.i1e(q)
    return math.sqrt(math.pi / 2) * bessels


@functools.cache
def rician_moments() -> tuple[Tensor, Tensor, Tensor]:
    """Return true values, and the means and deviations that are seen of them, in units of σ."""
    true = torch.from_numpy(np.linspace(0, 1, 400)) ** 3 * _FAR
    means = rician_mean(true)
    return true, means, (2 + true**2 - means**2).sqrt()


def _anscombe(photons: Tensor, read: float) -> Tensor:
    """``2·√(n + 3/8 + read²)`` less its value at 0, and straight below 0."""
    floor = 3 / 8 + read**2
    return 2 * photons / ((photons.clamp(min=0) + floor).sqrt() + math.sqrt(floor))


def _undo_anscombe(y: Tensor, read: float) -> Tensor:
    return y * (y.clamp(min=0) / 4 + math.sqrt(3 / 8 + read**2))


@functools.lru_cache(64)
def anscombe_moments(read: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return mean numbers of photons, and the mean and the deviation of their transform."""
    photons = torch.from_numpy(np.linspace(0, 1, 100))[:, None] ** 3 * _MANY_PHOTONS
    counts = torch.from_numpy(np.arange(2.0 * _MANY_PHOTONS))
    chances = (torch.xlogy(counts, photons) - photons - torch.lgamma(counts + 1)).exp()
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(21))
    values, weights = _anscombe(counts[:, None] + read * nodes, read), weights / weights.sum()
    means, squares = chances @ values @ weights, chances @ values**2 @ weights
    return photons[:, 0], means, (squares - means**2).clamp(min=0).sqrt()
