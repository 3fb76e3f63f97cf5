"""The network that estimates the level of the noise from the statistics of an image's patches.

Each patch gives a level and a weight: a patch of sky counts for much, one of grass for little.
Attention pools them twice, the second time knowing the first result, both overall and by
brightness. `training/noise_estimator` trains the weights, on simulated noise.
"""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpde._noise.patches import STATISTICS, PatchStatistics

WEIGHTS = Path(__file__).with_suffix(".safetensors")

#: The level is read at the brightnesses below which these shares of the patches lie.
QUANTILES = (0.02, 0.18, 0.42, 0.68, 0.88, 0.985)
KNOTS = len(QUANTILES)
#: The network was trained on this many patches at most, and more do not make it surer.
MANY = 169

_WIDE, _NARROW = 96, 64


class PatchEvidence(NamedTuple):
    """The network's input for one image. In training, each field has a batch axis in front."""

    statistics: Tensor
    contrast: Tensor
    #: How much each patch belongs to each knot. A row of zeros is padding.
    shares: Tensor
    #: The brightness of each knot.
    knots: Tensor
    #: 1 if the user has said that the noise is speckle, however much it looks like texture.
    speckled: Tensor

    @classmethod
    def of(cls, patches: PatchStatistics, *, speckled: bool) -> "PatchEvidence":
        brightness = patches.brightness.double()
        knots = brightness.quantile(brightness.new_tensor(QUANTILES))
        # Knots that coincide, as in a flat picture, are drawn apart by far less than the noise.
        gap = 0.01 * patches.contrast.median().exp()
        knots = knots + gap * (torch.arange(KNOTS) - (KNOTS - 1) / 2)
        place = ((brightness[:, None] - knots[:-1]) / knots.diff()).nan_to_num().clamp(0, 1).sum(1)
        shares = (1 - (place[:, None] - torch.arange(KNOTS)).abs()).clamp(min=0).float()
        return cls(patches.statistics, patches.contrast, shares, knots, shares.new_tensor(speckled))


class LevelPrediction(NamedTuple):
    """What the network found, in logarithms."""

    #: The deviation of the noise at each knot.
    deviations: Tensor
    #: The factor from there to the white noise that covers it: above 1 for correlated noise.
    correlation: Tensor
    #: The error to expect in the sum of the two.
    uncertainty: Tensor


class _Pooled(NamedTuple):
    """The patches' estimates, pooled by their weights."""

    level: Tensor
    #: For each knot, its level above that, and the logarithm of its share of the weights.
    offsets: Tensor
    support: Tensor
    #: The patches' features, averaged with their weights and without.
    summary: Tensor


class LevelNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encode = _layers(STATISTICS + 1, _WIDE, _WIDE)
        self.first_head = nn.Linear(_WIDE, 2)
        self.from_image = nn.Linear(2 * _WIDE + 1, _NARROW)
        self.from_patch = nn.Linear(_WIDE + 2, _NARROW)
        self.refine = _layers(_NARROW, _NARROW)
        self.second_head = nn.Linear(_NARROW, 2)
        self.decode = _layers(2 * _NARROW + 3 * KNOTS + 1, _NARROW, _NARROW)
        self.output = nn.Linear(_NARROW, KNOTS + 4)

    def forward(self, evidence: PatchEvidence) -> LevelPrediction:
        statistics, contrast, shares, knots, speckled = evidence
        amount = shares.sum((-2, -1))[..., None].clamp(max=MANY).log() / 2 - 2
        stated = speckled[..., None, None].expand(*contrast.shape, 1)
        features = self.encode(torch.cat([statistics, stated], -1))
        first = _pool(self.first_head(features), features, evidence)

        above = contrast - first.level
        above_alike = above - (shares * first.offsets[..., None, :]).sum(-1)
        relative = torch.stack([above, above_alike], -1).asinh()
        features = self.from_patch(torch.cat([features, relative], -1))
        features = features + self.from_image(torch.cat([first.summary, amount], -1))[..., None, :]
        features = self.refine(F.silu(features))
        second = _pool(self.second_head(features), features, evidence)

        steps = (knots - knots.mean(-1, keepdim=True)).float() / second.level.exp().detach()
        profile = [second.offsets.asinh(), second.support.asinh(), steps.asinh().clamp(-6, 6) / 2]
        output = self.output(self.decode(torch.cat([second.summary, amount, *profile], -1)))
        shift, trust, correlation, uncertainty, bends = output.split([1, 1, 1, 1, KNOTS], -1)
        deviations = second.level + shift + trust.sigmoid() * (second.offsets + bends)
        return LevelPrediction(
            deviations, F.softplus(correlation[..., 0], 4), F.softplus(uncertainty[..., 0] - 2)
        )


def predict_levels(
    patches: PatchStatistics, *, speckled: bool = False
) -> tuple[PatchEvidence, LevelPrediction]:
    """Run the trained network on one image's patches."""
    evidence = PatchEvidence.of(patches, speckled=speckled)
    return evidence, _load_network()(evidence)


def _pool(estimates: Tensor, features: Tensor, evidence: PatchEvidence) -> _Pooled:
    levels = evidence.contrast + estimates[..., 0]
    present = evidence.shares.sum(-1)
    # Picture only ever adds to the noise, so a low level starts with a high weight.
    logits = (estimates[..., 1] - levels).masked_fill(present == 0, -1e4)
    weights = logits.softmax(-1)
    level = (weights * levels).sum(-1, keepdim=True)

    logits_by_knot = logits[..., None] + (evidence.shares + 1e-12).log()
    offsets = (logits_by_knot.softmax(-2) * levels[..., None]).sum(-2) - level
    support = logits_by_knot.logsumexp(-2) - logits.logsumexp(-1, keepdim=True)
    means = torch.stack([weights, present / present.sum(-1, keepdim=True)], -2) @ features
    return _Pooled(level, offsets, support, means.flatten(-2))


def _layers(*widths: int) -> nn.Sequential:
    layers = nn.Sequential()
    for before, after in itertools.pairwise(widths):
        layers.extend([nn.Linear(before, after), nn.SiLU()])
    return layers


@functools.cache
def _load_network() -> LevelNetwork:
    from safetensors.torch import load_file

    # On the meta device, making the layers draws no random numbers.
    with torch.device("meta"):
        network = LevelNetwork()
    network.load_state_dict(load_file(WEIGHTS), assign=True)
    return network.requires_grad_(False)
