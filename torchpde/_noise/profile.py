"""The deviation of an image's noise at several brightnesses, before any law is fitted to it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import patches as cutting
from torchpde._noise.reader import read

_MOST_PATCHES = 700
#: The doubt of an image that is too small for the network.
_BLIND_GUESS = 0.5
#: Below this share of the detail in the quietest patches, a reading means that there is no noise.
_TRACE = 0.03
_PATCHES_TO_TRUST, _DOUBT_TO_DISTRUST = (16, 64), (0.35, 0.7)
#: The doubt that any small sample has, and how many times the rest of it is taken off the level.
_CHANCE, _MARGIN = 0.03, 5
_FINEST_BAND = (15.0, 22.0)
# The median of |n| for a standard normal n.
_MEDIAN_SIZE = 0.6745


@dataclass(frozen=True)
class Profile:
    """The deviation at each of a few brightnesses, and the share of the image that has it."""

    knots: Tensor
    deviations: Tensor
    shares: Tensor
    #: How far the noisy values that belong to each knot vary about it.
    contrasts: Tensor
    #: The factor from the deviation to the white noise that covers the spectrum.
    grain: float
    #: The error to expect in the logarithm of the level.
    doubt: float

    @classmethod
    def of(cls, windows: Tensor, patches: Tensor, *, speckled: bool = False) -> "Profile":
        """Read one channel, or three colours together, from their `usable_patches`."""
        if len(patches) == 0:
            knot = windows.double().nanmean().nan_to_num()[None]
            deviation = torch.full_like(knot, 0.8 * finest_deviation(windows))
            return cls(knot, deviation, torch.ones_like(knot), deviation, 1.0, _BLIND_GUESS)
        described = cutting.describe(patches)
        ballot, reading = read(described, speckled=speckled)
        members, values = ballot.shares.double() + 1e-12, patches.double().flatten(1)
        weights = (members / members.sum(0)).T
        knots = (weights @ values.mean(1)).cummax(0).values
        variances = values.var(1) + (values.mean(1) - knots[:, None]) ** 2
        contrasts, deviations = (
            (weights * variances).sum(1).sqrt(),
            reading.deviations.double().exp(),
        )
        if deviations.max() < _TRACE * described.contrast.quantile(0.1).exp():
            deviations = torch.zeros_like(deviations)
        grain, doubt = math.exp(reading.grain), float(reading.doubt)
        profile = cls(knots, deviations, members.mean(0), contrasts, grain, doubt)
        return profile if speckled else profile._cautious(patches)

    def _cautious(self, patches: Tensor) -> "Profile":
        """Without enough evidence, believe only in white noise, which the finest detail bounds.

        In a small crop, coarse noise cannot be told from foliage, and the foliage matters more.
        """
        plenty = np.interp(len(patches), _PATCHES_TO_TRUST, [0, 1])
        trust = plenty * np.interp(self.doubt, _DOUBT_TO_DISTRUST, [1, 0])
        if trust == 1 or self.sigma == 0:
            return self
        detail = (patches - patches.mean((2, 3), keepdim=True)) / self.sigma
        finest = cutting.powers(detail.float()) @ cutting.rings(cutting.SIZE, _FINEST_BAND)
        share = min(1.03 * math.sqrt(finest.mean()), 1) ** float(1 - trust)
        # So small a sample may be all fine texture. The margin grows with the network's doubt.
        margin = _MARGIN * min(max(self.doubt - _CHANCE, 0), _DOUBT_TO_DISTRUST[0] / 2)
        share *= math.exp(-margin * (1 - plenty))
        return replace(self, deviations=share * self.deviations, grain=self.grain ** float(trust))

    @property
    def sigma(self) -> float:
        """The deviation over the whole image."""
        return math.sqrt(self.mean(self.deviations**2))

    def mean(self, values: Tensor) -> float:
        """Average a value for each knot over the image."""
        return float(self.shares @ values)

    def magnitudes(self, zero: float) -> Tensor:
        """The root mean square of the clean values at each knot, above `zero`."""
        detail = (self.contrasts**2 - self.deviations**2).clamp(min=0)
        return ((self.knots - zero) ** 2 + detail).sqrt()

    def misfit(self, deviations: Tensor | float) -> float:
        """How far a law's deviations at the knots are off, as the rms of a logarithm."""
        floor = 0.05 * self.sigma + 1e-300
        return math.sqrt(self.mean(((self.deviations + floor) / (deviations + floor)).log() ** 2))


def usable_patches(windows: Tensor) -> Tensor:
    """Return the patches of (N, C, H, W) windows that can say something about their noise."""
    if min(windows.shape[2:]) < cutting.SIZE:
        return windows.new_empty(0, windows.shape[1], cutting.SIZE, cutting.SIZE)
    patches = cutting.cut(windows, _MOST_PATCHES)
    return patches[cutting.informative(patches)]


def finest_deviation(windows: Tensor) -> float:
    """Return Donoho's quick estimate, from the median size of the finest detail."""
    for axis in (-1, -2):
        if windows.shape[axis] > 1:
            windows = windows.diff(dim=axis) / math.sqrt(2)
    if math.prod(windows.shape) < 8:
        return 0.0
    return float(windows.abs().nanmedian().nan_to_num()) / _MEDIAN_SIZE
