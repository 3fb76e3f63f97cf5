"""What an error of the estimate costs. All errors are in the logarithm of a deviation."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde._noise import bands
from torchpde._noise.level_network import KNOTS, LevelNetwork, NoisePrediction, PatchEvidence
from training.noise_estimator import rarities
from training.noise_estimator.examples import NOISES, Examples

# In grey levels. Less makes no visible difference, and the photographs have as much themselves.
NEGLIGIBLE = 1.2
#: Up to this level, the noisier parts of an image hold more of what there is to gain.
STRONG = 30
#: A band with less than this share of the mean power hardly matters.
EMPTY = 0.03
# Removing picture is worse than leaving noise. Coarse noise is the exception: it needs the level.
OVERESTIMATE = 1.5
# Beyond this error, the result gets worse than the input, and that costs more yet. Images of so few
# patches are where it happens.
HARM, HARM_COST, HARM_COST_IN_CROPS, CROP = 0.3, 1, 4, 25
#: The level is checked around so many places along each axis.
PLACES = 4
#: The cost of departing from a teacher, beside that of an error.
DEPARTURE = 1.5


class Errors(NamedTuple):
    """For each example."""

    loss: Tensor
    level: Tensor
    spectrum: Tensor


class Objective:
    """With a `teacher`, it also costs to depart from that on the noises that it knows."""

    def __init__(
        self, network: LevelNetwork, device: torch.device, teacher: LevelNetwork | None = None
    ):
        self.network, self.teacher = network, teacher
        self.areas, self.rings = bands.areas().to(device), bands.band_rings().to(device)

    def __call__(self, rows: Examples) -> Errors:
        evidence = PatchEvidence(*(rows[key].float() for key in PatchEvidence._fields))
        found = self.network(evidence)
        is_crop = evidence.present.sum(1, keepdim=True) <= CROP
        steepness = HARM_COST + (HARM_COST_IN_CROPS - HARM_COST) * is_crop

        def cost(error: Tensor, weights: Tensor | float = 1) -> Tensor:
            # The absolute value makes clear cases exact, and the square hedges in unclear ones.
            size = (error**2 + 0.02**2).sqrt() - 0.02 + 0.5 * error.clamp(-3, 3) ** 2
            harm = OVERESTIMATE * size + steepness * (error - HARM).clamp(min=0)
            return (weights * torch.where((error > 0) & rows["is_white"][:, None], harm, size)).sum(
                -1
            )

        exists = rows["power"][..., :1] > 0
        power = (2 * found.spectrum.clamp(-12, 8)).exp() * exists
        total = (power @ self.areas).sum(1, keepdim=True) / exists.sum(1)
        # The earlier rounds know no spectrum, and must find the whole level by themselves.
        variances = (2 * found.levels.clamp(-20, 20)).exp()
        variances = torch.cat([variances[:-1], variances[-1:] * total])
        level, weights = _level_errors(variances, rows["variances"], evidence)
        *earlier, last = cost(level, weights)

        # In a picture of wide range, the highlights must not be all that counts.
        shares = evidence.present / rows["variances"].clamp(min=(3 * STRONG) ** 2)
        shares = shares / shares.sum(1, keepdim=True)
        true_mean = (shares * rows["variances"]).sum(1)[:, None, None]
        true_power = rows["power"] * true_mean
        power = power * (shares * variances[-1] / total).sum(1)[:, None, None]
        floor = NEGLIGIBLE**2 + EMPTY * true_mean
        by_band = _log_ratio(power + floor, true_power + floor).flatten(1)
        # Pictures have most of their own power in the narrow, coarse bands, so these count more.
        matter = (exists * self.areas.sqrt() * (true_power + floor) ** 0.25).flatten(1)
        matter = matter / matter.sum(1, keepdim=True)
        peaks = (bands.covering_power(p, self.rings) + NEGLIGIBLE**2 for p in (power, true_power))
        cover = _log_ratio(*peaks)[:, None]

        filled = (true_power / (true_power + floor / 8)).sqrt()
        both = torch.stack([a * b for a, b in itertools.combinations(filled.unbind(1), 2)], 1)
        gaps = ((found.coherence - rows["true_coherence"]) ** 2 + 0.02**2).sqrt() * both
        incoherence = gaps.mean(1).mean(1)
        # Chance alone makes noise a little uneven, which is not worth a map.
        spread = (found.place**2 * evidence.present).sum(1) / evidence.present.sum(1)
        unevenness = (spread + 0.01**2).sqrt()

        level_miss = (weights * level[-1].abs()).sum(1)
        miss = torch.maximum(level_miss, cover[:, 0].abs()).detach()
        doubt = miss / (found.uncertainty + 0.01) + (found.uncertainty + 0.01).log()
        loss = last + 0.1 * sum(earlier) + 0.7 * cost(by_band, matter) + 0.2 * cost(cover)
        loss = loss + 0.4 * incoherence + 0.12 * unevenness + 0.01 * doubt
        if self.teacher:
            is_known = rows["noise"] < len(NOISES) - len(rarities.NOISES)
            with torch.no_grad():
                taught = self.teacher(PatchEvidence(*(field[is_known] for field in evidence)))
            own = self._outline(found, evidence.present)[is_known]
            gap = (own - self._outline(taught, evidence.present[is_known])).abs().sum(1)
            loss = loss.index_add(0, is_known.nonzero()[:, 0], gap, alpha=DEPARTURE)
        return Errors(loss, level_miss, (matter * by_band.abs()).sum(1))

    def _outline(self, found: NoisePrediction, present: Tensor) -> Tensor:
        """The levels, the spectrum and the uncertainty in one row, each weighted as a mean."""
        shares = present / present.sum(1, keepdim=True)
        power = (2 * found.spectrum.clamp(-12, 8)).exp()
        variances = (2 * found.levels[-1].clamp(-20, 20)).exp()
        by_patch = variances * (power[:, 0] @ self.areas)[:, None]
        by_band = power * (shares * variances).sum(1)[:, None, None]
        by_patch, by_band = ((each + NEGLIGIBLE**2).log() / 2 for each in (by_patch, by_band))
        rest = by_band.flatten(1) / (3 * bands.BANDS), found.uncertainty[:, None]
        return torch.cat([shares * by_patch, *rest], 1)


def _level_errors(found: Tensor, true: Tensor, evidence: PatchEvidence) -> tuple[Tensor, Tensor]:
    """Compare variances over the patches of each knot and each place, and say how much each counts.

    So it does not matter whether a change of level is put down to brightness or to place.
    """
    down, across = _hats(evidence.positions * (PLACES - 1), PLACES).unbind(2)
    places = (down[..., None] * across[..., None, :]).flatten(2)
    groups = torch.cat([_hats(evidence.tones, KNOTS), places], 2) * evidence.present[..., None]
    found, true = found + NEGLIGIBLE**2, true + NEGLIGIBLE**2
    scale = (found + true).detach()
    sums = (((each / scale)[:, :, None] @ groups)[:, :, 0] + 1e-12 for each in (found, true))
    weights = (true.sqrt().clamp(max=STRONG)[:, None] @ groups)[:, 0]
    return _log_ratio(*sums), weights / weights.sum(1, keepdim=True)


def _hats(places: Tensor, count: int) -> Tensor:
    return (1 - (places[..., None] - torch.arange(count, device=places.device)).abs()).clamp(min=0)


def _log_ratio(found: Tensor, true: Tensor) -> Tensor:
    return (found.log() - true.log()) / 2
