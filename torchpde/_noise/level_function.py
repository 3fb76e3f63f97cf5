"""The noise level function: the deviation at several brightnesses, whatever the kind of noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import patches as patch_statistics
from torchpde._noise.level_network import predict_levels
from torchpde._noise.neighbours import lower_median

_MOST_PATCHES = 700
#: The uncertainty of an image that is too small for the network.
_BLIND_GUESS = 0.5
#: Below this share of the detail in the quietest patches, a level means that there is no noise.
_TRACE = 0.03
_PATCHES_TO_TRUST, _ERROR_TO_DISTRUST = (16, 64), (0.35, 0.7)
#: The uncertainty of any small sample, and how many times the rest of it is taken off the level.
_CHANCE, _MARGIN = 0.03, 5
_FINEST_BAND = (15.0, 22.0)
# The median of |n| for a standard normal n.
_MEDIAN_SIZE = 0.6745


@dataclass(frozen=True)
class NoiseLevelFunction:
    """The deviation at each of a few brightnesses, and the share of the image that has it."""

    knots: Tensor
    deviations: Tensor
    shares: Tensor
    #: How far the noisy values that belong to each knot vary about it.
    contrasts: Tensor
    #: The factor from the deviation to the white noise that covers the spectrum.
    correlation: float
    #: The error to expect in the logarithm of the level.
    uncertainty: float
    #: The (C, C, 16, 16) cross spectra, with a mean of 1 on the diagonal. None is white noise.
    spectrum: Tensor | None = None
    #: Factors on the deviations, on a regular grid from the image's first corner to its last, with
    #: a root mean square of 1 over the patches. None is even noise.
    place_map: Tensor | None = None

    @classmethod
    def of(
        cls,
        windows: Tensor,
        patches: Tensor,
        positions: Tensor | None = None,
        *,
        speckled: bool = False,
        device: str = "cpu",
    ) -> "NoiseLevelFunction":
        """Read one channel, or three colours together, from their `usable_patches`.

        Without the (patches, axes) `positions` in the image, from 0 to 1, the noise counts as even.
        """
        if len(patches) == 0:
            knot = windows.double().nanmean().nan_to_num()[None]
            deviation = torch.full_like(knot, 0.8 * finest_deviation(windows))
            return cls(knot, deviation, torch.ones_like(knot), deviation, 1.0, _BLIND_GUESS)
        described = patch_statistics.describe(patches.to(device))
        described = patch_statistics.PatchStatistics(*(field.cpu() for field in described))
        evidence, prediction = predict_levels(described, speckled=speckled)
        members, values = evidence.shares.double() + 1e-12, patches.double().flatten(1)
        weights = (members / members.sum(0)).T
        knots = (weights @ values.mean(1)).cummax(0).values
        variances = values.var(1) + (values.mean(1) - knots[:, None]) ** 2
        contrasts, deviations = (
            (weights * variances).sum(1).sqrt(),
            prediction.deviations.double().exp(),
        )
        if deviations.max() < _TRACE * described.contrast.quantile(0.1).exp():
            deviations = torch.zeros_like(deviations)
        correlation, uncertainty = math.exp(prediction.correlation), float(prediction.uncertainty)
        level_function = cls(
            knots, deviations, members.mean(0), contrasts, correlation, uncertainty
        )
        return level_function if speckled else level_function._bounded_by_evidence(patches)

    def _bounded_by_evidence(self, patches: Tensor) -> "NoiseLevelFunction":
        """Without enough evidence, believe only in white noise, which the finest detail bounds.

        In a small crop, coarse noise cannot be told from foliage, and the foliage matters more.
        """
        plenty = np.interp(len(patches), _PATCHES_TO_TRUST, [0, 1])
        trust = plenty * np.interp(self.uncertainty, _ERROR_TO_DISTRUST, [1, 0])
        if trust == 1 or self.sigma == 0:
            return self
        detail = (patches - patches.mean((2, 3), keepdim=True)) / self.sigma
        finest = patch_statistics.powers(detail.float()) @ patch_statistics.rings(
            patch_statistics.SIZE, _FINEST_BAND
        )
        share = min(1.03 * math.sqrt(finest.mean()), 1) ** float(1 - trust)
        # So small a sample may be all fine texture. The margin grows with the uncertainty.
        margin = _MARGIN * min(max(self.uncertainty - _CHANCE, 0), _ERROR_TO_DISTRUST[0] / 2)
        share *= math.exp(-margin * (1 - plenty))
        return replace(
            self, deviations=share * self.deviations, correlation=self.correlation ** float(trust)
        )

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
        """How far a model's deviations at the knots are off, as the rms of a logarithm."""
        floor = 0.05 * self.sigma + 1e-300
        return math.sqrt(self.mean(((self.deviations + floor) / (deviations + floor)).log() ** 2))


def usable_patches(windows: Tensor) -> Tensor:
    """Return the patches of (N, C, H, W) windows that can say something about their noise."""
    return placed_patches(windows, torch.zeros(len(windows), 2), torch.eye(2))[0]


def placed_patches(windows: Tensor, origins: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `usable_patches`, and their positions in the image.

    The windows' first corners are the (N, axes) `origins`, and the (2, axes) `sides` lead from
    there down and across a window. Each axis of the image runs from 0 to 1.
    """
    size = patch_statistics.SIZE
    if min(windows.shape[2:]) < size:
        return windows.new_empty(0, windows.shape[1], size, size), origins[:0].float()
    patches = patch_statistics.cut(windows, _MOST_PATCHES)
    within = patch_statistics.centres(windows, _MOST_PATCHES).float() @ sides.float()
    usable = patch_statistics.informative(patches)
    return patches[usable], (origins.float()[:, None] + within).flatten(0, 1)[usable]


def finest_deviation(windows: Tensor) -> float:
    """Return Donoho's quick estimate, from the median size of the finest detail."""
    for axis in (-1, -2):
        if windows.shape[axis] > 1:
            windows = windows.diff(dim=axis) / math.sqrt(2)
    if math.prod(windows.shape) < 8:
        return 0.0
    return lower_median(windows.abs()) / _MEDIAN_SIZE
