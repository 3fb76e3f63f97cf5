"""The air around the subject of a magnitude image, which proves Rician noise and tells its level.

Air holds noise alone, with Rayleigh's distribution. The dark ground of a photograph or a microscope
may come close to that, and ultrasound's speckle has it exactly. But only in a magnitude image is
the subject's noise half as strong again as the air's, however bright the subject is.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._noise import place_map
from torchpde._noise.bands import SIZE, powers
from torchpde._noise.neighbours import distinct_values
from torchpde._noise.reading import Reading

#: The mean of Rayleigh's distribution over its root mean square, and its variance over σ².
_RAYLEIGH_MEAN, _RAYLEIGH_VARIANCE = math.sqrt(math.pi) / 2, 2 - math.pi / 2
_FEWEST_PATCHES, _LEAST_SHARE = 5, 0.03
# The distribution is compared at these multiples of the root mean square.
_PROBES = (0.1, 0.2, 0.4, 0.7, 1.0, 1.4, 1.8)
# The means of a patch's quarters vary by less than this share of its pixels. White air has 1/8.
_COARSEST = 0.55
# From this many σ on, a patch is subject.
_SUBJECT = 2.5
# The subject's noise is at least this many σ. Gaussian noise that passed for air would have 0.66.
_LEAST_LEVEL = 0.8
# Speckle varies by half of its mean everywhere. A subject has patches that vary by less than this
# share of it, or by no more than so many σ.
_CALM, _NOISE_ALONE = 0.33, 1.15
# With steps of this many σ between its values, air cannot be told from a few photons.
_COARSE_STEP = 0.25
# Within this much in logarithms, two levels are one.
_CLOSE = 0.17
# Below this uncertainty the subject's level stands. In a magnitude it is this much below σ.
_SURE, _OVER_SUBJECT = 0.05, 1.025


class Air(NamedTuple):
    """Patches of it."""

    patches: Tensor
    positions: Tensor
    #: The σ of the complex noise in each.
    sigmas: Tensor
    #: The distance between the values that it can have, or 0.
    step: float

    @classmethod
    def find(cls, reading: Reading, zero: float) -> "Air | None":
        """Return the darkest patches of one channel, if they have Rayleigh's distribution."""
        values = (reading.patches - zero).flatten(1)
        size = values.square().mean(1).sqrt()
        # A mask sets air to zero, and the patches on its rim say nothing.
        is_whole = (values <= 1e-3 * size[:, None]).float().mean(1) < 0.1
        fits = is_whole & ((values.mean(1) / size - _RAYLEIGH_MEAN).abs() < 0.03)
        fewest = max(_FEWEST_PATCHES, _LEAST_SHARE * len(values))
        if fits.sum() < fewest:
            return None
        darkest = size[fits].quantile(0.2)
        # Chosen by their brightness alone, the patches are a fair test of the distribution.
        chosen = is_whole & (size > 0.7 * darkest) & (size < 1.25 * darkest)
        if chosen.sum() < fewest or (is_whole & (size <= 0.6 * darkest)).sum() > fewest:
            return None
        # Patches across an edge can have that distribution by chance, but they are not fine noise.
        quarters = F.avg_pool2d(reading.patches[chosen], SIZE // 2).flatten(1)
        if (quarters.std(1) / values[chosen].std(1)).median() > _COARSEST:
            return None
        step = _step(values[chosen])
        if not _is_rayleigh(values[chosen], step):
            return None
        air = cls(values[chosen], reading.positions[chosen], size[chosen] / math.sqrt(2), step)
        return air._with_its_rim_trimmed()

    def _with_its_rim_trimmed(self) -> "Air":
        """The patches that touch the subject are a little brighter, and have a longer tail."""
        tails = self.patches.amax(1) / self.sigmas
        kept = tails <= tails.quantile(0.25).clamp(min=4.5)
        return Air(self.patches[kept], self.positions[kept], self.sigmas[kept], self.step)

    @property
    def sigma(self) -> float:
        return float(self.sigmas.quantile(0.5))

    def subject_among(self, patches: Tensor, zero: float) -> Tensor:
        """Mark the patches that hold no air, in which the noise is all but Gaussian."""
        quarters = F.avg_pool2d(patches - zero, SIZE // 2).flatten(1)
        return quarters.amin(1) > _SUBJECT * self.sigma

    def surrounds(self, patches: Tensor, positions: Tensor, zero: float) -> bool:
        """Whether the noise in patches of a subject is that of this air."""
        light = (patches - zero).flatten(1)
        if len(light) < 3:
            return False
        calm = (_CALM * light.mean(1)).clamp(min=_NOISE_ALONE * self.sigma)
        if (light.std(1) / calm).quantile(0.35) > 1:
            return False
        # In a parallel scan, the level rises towards the middle.
        distances = torch.cdist(positions, self.positions).amin(1)
        rim = distances <= distances.quantile(0.5)
        photons = (_RAYLEIGH_VARIANCE * light[rim].mean(1) / self.patches.mean()).sqrt()
        # The picture only ever adds to a patch's detail.
        levels = self._levels_in(patches[rim])
        level, over_photons = (
            math.log(each.quantile(0.3) + 1e-9) for each in (levels, levels / photons)
        )
        is_even = level < _CLOSE and self.step < _COARSE_STEP * self.sigma
        return level > math.log(_LEAST_LEVEL) and (is_even or over_photons < -_CLOSE)

    def level_and_map(self, subject: Reading) -> tuple[float, Tensor | None]:
        """Return σ over the air and the subject together, and its place map."""
        within = subject.nlf.sigma * place_map.at_points(subject.nlf.place_map, subject.positions)
        both = within / self.sigma, self._levels_in(subject.patches)
        if any(levels.quantile(0.75) < math.exp(_CLOSE) for levels in both):
            # A dim part of the picture can pass for air with too high a level.
            is_sure = subject.nlf.spectrum is None and subject.nlf.uncertainty < _SURE
            bound = _OVER_SUBJECT * subject.nlf.sigma if is_sure else math.inf
            return min(self.sigma, bound), None
        levels = torch.cat([self.sigmas.double(), within])
        sigma = float(levels.square().mean().sqrt())
        positions = torch.cat([self.positions, subject.positions])
        return sigma, place_map.from_points(levels / sigma, positions)

    def _levels_in(self, patches: Tensor) -> Tensor:
        """The finest detail of each patch of a subject, over what this air's noise would give it.

        The squares in air correlate as the square of the complex noise's correlation.
        """
        squares = (self.patches / self.sigmas[:, None]).view(-1, SIZE, SIZE) ** 2 / 2
        gain = 1.0
        for axis in (1, 2):
            alike = 1 - float(squares.diff(dim=axis).square().mean() / squares.var() / 2)
            gain *= 2 - 2 * math.sqrt(alike) if alike > 0.02 else 2
        finest = patches[:, 0].diff(dim=1).diff(dim=2).abs().flatten(1)
        # The mean of the smaller four fifths leaves edges out, and is finer than whole steps.
        smaller = finest.sort(1).values[:, : 4 * finest.shape[1] // 5]
        return smaller.mean(1) / (0.56 * math.sqrt(gain) * self.sigma)

    def cover(self, spectrum: Tensor) -> Tensor:
        """Raise the subject's (1, 1, SIZE, SIZE) spectrum to the air's, where that is higher.

        A magnitude has twice the bandwidth of its parts, so air is noisy where zero-filling has
        left the subject without noise.
        """
        detail = (self.patches - self.patches.mean(1, keepdim=True)) / self.sigmas[:, None]
        own = powers(detail.float().view(-1, SIZE, SIZE)).mean(0).view(SIZE, SIZE)
        covering = torch.maximum(spectrum, own * _RAYLEIGH_VARIANCE / own.mean())
        return covering / covering.mean()


def _step(values: Tensor) -> float:
    levels = distinct_values(values[:64].numpy())[0]
    return float(np.median(np.diff(levels))) if 1 < len(levels) < SIZE**2 else 0.0


def _is_rayleigh(values: Tensor, step: float) -> bool:
    """Compare the distribution of (N, pixels) values, with each patch at its own level."""
    if (values < -1e-3 * values.mean()).float().mean() > 1e-3:
        return False
    # Rounded values are spread evenly over their step again, which is right but for this much.
    rounding = min(step**2 / float(values.square().mean()) / 4, 0.03)
    golden = torch.arange(values.numel(), dtype=torch.float64).view(values.shape) * 0.618034 % 1
    values = (values + step * (golden - 0.5)).abs()
    values = values / values.square().mean(1, keepdim=True).sqrt()
    probes = values.new_tensor(_PROBES)
    seen = torch.stack([(values < probe).double().mean() for probe in probes])
    expected = 1 - (-(probes**2)).exp()
    variance = expected * (1 - expected)
    # Patches overlap, and a filter makes neighbours alike, so about one value in eight counts.
    chance = (8 * variance / values.numel()).sqrt()
    allowed = (0.15 * variance).clamp(max=0.01) + 2 * chance + rounding
    return bool(((seen - expected).abs() < allowed).all())
