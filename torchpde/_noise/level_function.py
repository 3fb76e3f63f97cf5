"""The noise level function: the deviation at several brightnesses, whatever the kind of noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import bands, level_network
from torchpde._noise import patches as patch_statistics
from torchpde._noise.interpolation import interpolate
from torchpde._noise.level_network import KNOTS, NoisePrediction, PatchEvidence
from torchpde._noise.neighbours import lower_median
from torchpde._noise.patches import PatchStatistics
from torchpde._noise.place_map import at_points

_MOST_PATCHES = 500
#: The uncertainty of an image that is too small for the network.
_BLIND_GUESS = 0.5
#: Below this share of the detail in the quietest patches, a level means that there is no noise.
_TRACE = 0.03
#: A level below this share of the usual detail is read again, without this share of the patches.
_FAINT, _TIED = 0.2, 0.3
#: What flattens patches leaves noise at least so correlated. A finer grain is then the picture's.
_COMPRESSED = 1.3
#: Without its smoothest parts a picture is all texture, so that reading has to be this sure.
_SURE_AGAIN = 0.22
_PATCHES_TO_TRUST, _ERROR_TO_DISTRUST = (16, 64), (0.35, 0.7)
#: The uncertainty of any small sample, and how many times the rest of it is taken off the level.
_CHANCE, _MARGIN = 0.03, 5
#: Over these correlations, the noise of colours is raised by up to so much, in logarithms.
_BLOTCHY, _MOST_HEDGING = (1.9, 2.3), 0.22
_FINEST_BAND = (15.0, 22.0)
#: Noise counts as white, and as even, within these root mean squares of a relative error.
_WHITE, _EVEN = 0.12, 0.05
#: Over these uncertainties, the first rises to that of a spectrum which gains a model little.
_DOUBT, _MILD = (0.05, 0.15), 0.7
#: Over these, the level of such a spectrum falls towards that of its finest bands.
_MORE_DOUBT = (0.1, 0.18)
#: The points of the map over place, along each axis.
_PLACES = 9
# The median of |n| for a standard normal n.
_MEDIAN_SIZE = 0.6745


@dataclass(frozen=True)
class NoiseLevelFunction:
    """The deviation at each of a few brightnesses, and the share of the image that has it."""

    knots: Tensor
    deviations: Tensor
    shares: Tensor
    #: How far the noisy values of a patch at each knot vary about their mean.
    contrasts: Tensor
    #: The error to expect in the logarithm of the level.
    uncertainty: float
    #: How far each channel lies above the knots.
    tints: Tensor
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
            tints = knot.new_zeros(windows.shape[1], 1)
            return cls(knot, deviation, torch.ones_like(knot), deviation, _BLIND_GUESS, tints)
        described = patch_statistics.describe(patches.to(device))
        described = PatchStatistics(*(field.cpu() for field in described))
        positions = torch.full((len(patches), 2), 0.5) if positions is None else positions
        found = cls._read(described, patches, positions, speckled)
        is_clean = found.sigma < _FAINT * described.contrast.median().exp()
        # A few patches that clipping or compression has flattened can speak against all others.
        kept = described.ties < described.ties.quantile(1 - _TIED)
        if not is_clean or kept.sum() < _PATCHES_TO_TRUST[1]:
            return found
        described = PatchStatistics(*(field[kept] for field in described))
        again = cls._read(described, patches[kept], positions[kept], speckled)
        is_sure = again.uncertainty < _SURE_AGAIN and again.correlation > _COMPRESSED
        return again if is_sure and again.sigma > 2 * found.sigma else found

    @classmethod
    def _read(
        cls, described: PatchStatistics, patches: Tensor, positions: Tensor, speckled: bool
    ) -> "NoiseLevelFunction":
        evidence, knots = PatchEvidence.of(described, positions, speckled=speckled)
        found = cls._predicted(level_network.trained_network()(evidence), evidence, knots, patches)
        if found.deviations.max() < _TRACE * described.contrast.quantile(0.1).exp():
            return replace(found, deviations=0 * found.deviations, spectrum=None, place_map=None)
        found = found if speckled else found._bounded_by_evidence(patches)
        return found._without_hedging()._simplified()

    @classmethod
    def _predicted(
        cls, prediction: NoisePrediction, evidence: PatchEvidence, knots: Tensor, patches: Tensor
    ) -> "NoiseLevelFunction":
        power = (2 * prediction.spectrum[0, : patches.shape[1]].double()).exp()
        total = (power @ bands.areas().double()).mean()
        spectrum = bands.cross_spectra(power / total, prediction.coherence[0].double()).float()

        fit, numbers = prediction.fit, torch.arange(KNOTS, dtype=torch.float32)
        place_map, typical = _place_map(fit.by_place[0], evidence.positions[0])
        curve = level_network.tone_terms(numbers[None], evidence.steps)[0] @ fit.by_tone[0]
        deviations = (fit.constant[0] + curve + typical).double().exp()

        members = (1 - (evidence.tones - numbers[:, None]).abs()).clamp(min=0).double() + 1e-12
        weights, values = members / members.sum(1, keepdim=True), patches.flatten(2)
        means = values.mean(2, keepdim=True)
        # In units of its own noise, a highlight does not outweigh the other patches of a knot.
        levels = prediction.levels[-1, 0].double().exp()
        spreads = torch.linalg.vector_norm(values - means, dim=(1, 2), dtype=torch.float64) / levels
        contrasts = deviations * (weights @ spreads**2 / values[0].numel()).sqrt()
        tints = (weights @ (means - means.mean(1, keepdim=True))[..., 0].double()).T
        return cls(
            knots,
            deviations * total.sqrt(),
            members.mean(1),
            contrasts,
            float(prediction.uncertainty),
            tints,
            spectrum,
            place_map,
        )

    def _bounded_by_evidence(self, patches: Tensor) -> "NoiseLevelFunction":
        """Without enough evidence, believe only in white noise, which the finest detail bounds.

        In a small crop, coarse noise cannot be told from foliage, and the foliage matters more.
        """
        plenty = np.interp(len(patches), _PATCHES_TO_TRUST, [0, 1])
        trust = float(plenty * np.interp(self.uncertainty, _ERROR_TO_DISTRUST, [1, 0]))
        if trust == 1 or self.sigma == 0:
            return self
        assert self.spectrum is not None
        detail = (patches - patches.mean((2, 3), keepdim=True)) / self.sigma
        finest = bands.powers(detail.float()) @ bands.rings(bands.SIZE, _FINEST_BAND)
        white_share = min(1.03 * math.sqrt(finest.mean()), 1)
        share = white_share ** (1 - trust)
        # So small a sample may be all fine texture. The margin grows with the uncertainty.
        margin = _MARGIN * min(max(self.uncertainty - _CHANCE, 0), _ERROR_TO_DISTRUST[0] / 2)
        return replace(
            self,
            deviations=share * math.exp(-margin * (1 - plenty)) * self.deviations,
            spectrum=torch.lerp(_identity(self.spectrum), self.spectrum, trust),
            place_map=self.place_map if trust > 0.5 else None,
        )

    def _without_hedging(self) -> "NoiseLevelFunction":
        """In doubt the network reads low, but blotches of colour are seldom the picture's."""
        if len(self.tints) != 3:
            return self
        hedge = min(2 * max(self.uncertainty - _CHANCE, 0), _MOST_HEDGING)
        factor = math.exp(hedge * np.interp(self.correlation, _BLOTCHY, [0, 1]))
        return replace(self, deviations=factor * self.deviations)

    def _simplified(self) -> "NoiseLevelFunction":
        """Drop a spectrum that is as good as white, or a mild one that is in doubt.

        Told of a spectrum, a learned diffusion removes all grain of that kind, even well beyond the
        level. With white noise it keeps closer to it, which spares a texture such as sand.
        """
        if self.spectrum is None:
            return self
        departure = (self.spectrum - _identity(self.spectrum)).square().sum(0).mean().sqrt()
        least = np.interp(self.uncertainty, _DOUBT, [_WHITE, _MILD])
        if departure >= least:
            return self
        # White noise is no more than the finest bands hold. But resampling leaves such a spectrum
        # too, so the level falls only halfway.
        finest = self.spectrum.diagonal().mean(-1).flatten() @ bands.rings(bands.SIZE, _FINEST_BAND)
        doubt = np.interp(self.uncertainty, _MORE_DOUBT, [0, 1])
        share = min(float(finest), 1) ** (doubt / 4)
        return replace(self, deviations=share * self.deviations, spectrum=None)

    def of_channel(self, channel: int) -> "NoiseLevelFunction":
        """One colour's part of a joint reading. It holds if the level hardly follows the light."""
        spectrum, factor = self.spectrum, 1.0
        if spectrum is not None:
            own = spectrum[None, None, channel, channel] + 1e-12
            spectrum, factor = own / own.mean(), math.sqrt(own.mean())
        return replace(
            self,
            knots=(self.knots + self.tints[channel]).cummax(0).values,
            deviations=factor * self.deviations,
            tints=torch.zeros_like(self.tints[:1]),
            spectrum=spectrum,
        )._simplified()

    @property
    def correlation(self) -> float:
        """The factor from the deviation to the white noise that covers the spectrum."""
        return 1.0 if self.spectrum is None else bands.covering_factor(self.spectrum)

    @property
    def sigma(self) -> float:
        """The deviation over the whole image."""
        return math.sqrt(self.mean(self.deviations**2))

    def deviations_at(self, brightness: Tensor, positions: Tensor) -> Tensor:
        """The deviation at each of some brightnesses and (N, axes) positions."""
        by_brightness = interpolate(brightness.double(), self.knots, self.deviations)
        return by_brightness * at_points(self.place_map, positions)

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
    if min(windows.shape[2:]) < bands.SIZE:
        return windows.new_empty(0, windows.shape[1], bands.SIZE, bands.SIZE), origins[:0].float()
    most: float = _MOST_PATCHES
    usable = patch_statistics.informative(patches := patch_statistics.cut(windows, most))
    if (share := float(usable.float().mean())) < 0.6:  # What is not blank gets the others' share.
        most /= share + 0.01
        usable = patch_statistics.informative(patches := patch_statistics.cut(windows, most))
    within = patch_statistics.centres(windows, most) @ sides.float()
    positions = (origins.float()[:, None] + within).flatten(0, 1)
    return (patches, positions) if usable.all() else (patches[usable], positions[usable])


def finest_deviation(windows: Tensor) -> float:
    """Return Donoho's quick estimate, from the median size of the finest detail."""
    for axis in (-1, -2):
        if windows.shape[axis] > 1:
            windows = windows.diff(dim=axis) / math.sqrt(2)
    if math.prod(windows.shape) < 8:
        return 0.0
    return lower_median(windows.abs()) / _MEDIAN_SIZE


def _place_map(coefficients: Tensor, positions: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return the map unless it is as good as even, and the logarithm of what was divided out."""
    seen = level_network.place_terms(positions) @ coefficients
    typical = ((2 * seen).logsumexp(0) - math.log(len(seen))) / 2
    if (seen - typical).square().mean() < _EVEN**2:
        return None, typical
    axes = [torch.linspace(0, 1, _PLACES, dtype=positions.dtype)] * positions.shape[1]
    grid = torch.stack(torch.meshgrid(axes, indexing="ij"), -1)
    # The rim lies a little beyond the patches, and a blank area may lie far beyond them.
    reach = 0.15 * (seen.max() - seen.min())
    field = level_network.place_terms(grid) @ coefficients
    return (field.clamp(seen.min() - reach, seen.max() + reach) - typical).exp(), typical


def _identity(spectrum: Tensor) -> Tensor:
    return torch.eye(len(spectrum), dtype=spectrum.dtype)[..., None, None].expand_as(spectrum)
