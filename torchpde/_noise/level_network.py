"""The network that reads the noise from the statistics of an image's patches.

Each patch gives a level and a weight: a patch of sky counts for much, one of grass for little. A
ridge regression fits these levels with a curve over brightness and a smooth field over place. That
is done three times, and each time the patches and the ridge's strengths know the last result. Then
the patches' spectra are pooled. `training/noise_estimator` trains the weights, on simulated noise.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpde._noise import bands
from torchpde._noise.patches import STATISTICS, PatchStatistics
from torchpde._noise.spectrum_network import POOLS, SpectrumNetwork

WEIGHTS = Path(__file__).with_suffix(".safetensors")

#: The level is read at the brightnesses below which these shares of the patches lie.
QUANTILES = (0.01, 0.07, 0.2, 0.38, 0.6, 0.8, 0.93, 0.99)
KNOTS = len(QUANTILES)
#: The network was trained on this many patches at most, and more do not make it surer.
MANY = 144

_WIDTH, _ROUNDS = 96, 3
#: The field over place has so many bumps along each axis.
_BUMPS = 5
#: The terms of the regression that share a strength: two trends and the bends over brightness,
#: and the slopes and the bumps over place.
_GROUPS = 5
_OF_FIT, _OF_SPECTRUM = 6, 2 * 3 * (len(bands.OCTAVES) - 1)


class PatchEvidence(NamedTuple):
    """The network's input, with an axis for images in front. The first seven are for each patch."""

    statistics: Tensor
    contrast: Tensor
    spectra: Tensor
    coherence: Tensor
    #: Where its brightness lies among the knots, from 0 to `KNOTS` - 1.
    tones: Tensor
    #: Where it lies in the image, from 0 to 1 along each axis.
    positions: Tensor
    #: 1, or 0 for padding.
    present: Tensor
    #: The steps from knot to knot, in the logarithm of the light above the darkest, and linearly.
    steps: Tensor
    #: 1 if the user has said that the noise is speckle, however much it looks like texture.
    speckled: Tensor

    @classmethod
    def of(
        cls, patches: PatchStatistics, positions: Tensor, *, speckled: bool
    ) -> tuple["PatchEvidence", Tensor]:
        """Return the evidence of one image, and the brightness of each knot."""
        brightness = patches.brightness.double()
        knots = brightness.quantile(brightness.new_tensor(QUANTILES))
        faint = patches.contrast.quantile(0.05).double().exp()
        # Knots that coincide, as in a flat picture, are drawn apart by far less than the noise.
        knots = knots + 0.01 * faint * (torch.arange(KNOTS) - (KNOTS - 1) / 2)
        heights, light = (
            (each - knots[0]).clamp(min=0) + 4 * faint for each in (knots, brightness)
        )
        steps = torch.stack([heights.log().diff(), heights.diff() / heights[-1]])
        tones = ((light[:, None] / heights[:-1]).log() / steps[0]).nan_to_num().clamp(0, 1).sum(1)
        fields = *patches[:4], tones, positions, torch.ones_like(tones), steps
        return cls(*(field.float()[None] for field in (*fields, torch.tensor(speckled)))), knots


class Fit(NamedTuple):
    """The logarithm of a level: a constant, and the coefficients of two sets of terms."""

    constant: Tensor
    by_tone: Tensor
    by_place: Tensor


class NoisePrediction(NamedTuple):
    """What the network found, in logarithms."""

    fit: Fit
    #: The level of each patch after each round, and the part of the last that is due to place.
    levels: Tensor
    place: Tensor
    #: The deviation in each band of the opponent colours, above the level.
    spectrum: Tensor
    #: The correlation of their pairs in each band. This is no logarithm.
    coherence: Tensor
    #: The error to expect in the level.
    uncertainty: Tensor


class LevelNetwork(nn.Module):
    octaves: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Sequential(
            nn.Linear(STATISTICS, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
        )
        self.from_setting = nn.Linear(2 + 2 * (KNOTS - 1), _WIDTH)
        self.from_spectrum = nn.Linear(_OF_SPECTRUM, _WIDTH)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))
        self.last_look = _Exchange()
        self.pools = nn.Linear(_WIDTH, POOLS)
        self.spectrum = SpectrumNetwork(_WIDTH)
        self.register_buffer("octaves", bands.band_rings(bands.OCTAVES).contiguous())

    def forward(self, evidence: PatchEvidence) -> NoisePrediction:
        count = evidence.present.sum(1, keepdim=True)
        amount = count.clamp(max=MANY).log() / 2 - 2
        setting = [amount, evidence.speckled[:, None], (3 * evidence.steps.flatten(1)).asinh()]
        context, features = (
            self.from_setting(torch.cat(setting, 1)),
            self.encode(evidence.statistics),
        )
        terms = tone_terms(evidence.tones, evidence.steps), place_terms(evidence.positions)
        weights = evidence.present / count
        levels: list[Tensor] = []
        for each in self.rounds:
            assert isinstance(each, _Round)
            features, context = each.exchange(features, context, weights, evidence.present)
            fit, weights, level, place, features = each(features, context, terms, evidence, levels)
            if not levels:
                features = features + self.from_spectrum(self._unlikeness(evidence, weights))
            levels.append(level)
        features, context = self.last_look(features, context, weights, evidence.present)
        pooled = _pool_spectra(self.pools(features), evidence, levels[-1])
        return NoisePrediction(fit, torch.stack(levels), place, *self.spectrum(*pooled, context))

    @torch.no_grad()
    def _unlikeness(self, evidence: PatchEvidence, weights: Tensor) -> Tensor:
        """How each patch's spectrum departs from that of the patches that count."""
        usual = weights[:, None] @ evidence.spectra.flatten(2)
        gaps = evidence.spectra - usual.unflatten(2, (3, -1))
        means = gaps @ self.octaves
        scatter = (gaps.square_() @ self.octaves).sqrt()
        return (3 * torch.cat([means, scatter], -1).flatten(2)).asinh()


class _Exchange(nn.Module):
    """What is known of the image learns from the patches, and then they learn from it."""

    def __init__(self) -> None:
        super().__init__()
        self.gather = nn.Sequential(
            nn.Linear(3 * _WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH)
        )
        self.from_image, self.from_patch = (nn.Linear(_WIDTH, _WIDTH) for _ in range(2))

    def forward(
        self, features: Tensor, context: Tensor, weights: Tensor, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        means = torch.stack([weights, present / present.sum(1, keepdim=True)], 1) @ features
        context = context + self.gather(torch.cat([means.flatten(1), context], 1))
        heard = self.from_patch(features) + self.from_image(context)[:, None]
        return features + F.silu(heard), context


class _Round(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.exchange = _Exchange()
        self.head, self.strengths = nn.Linear(_WIDTH, 2), nn.Linear(_WIDTH, _GROUPS)
        self.from_fit, self.from_patch = nn.Linear(_OF_FIT, _WIDTH), nn.Linear(_WIDTH, _WIDTH)

    def forward(
        self,
        features: Tensor,
        context: Tensor,
        terms: tuple[Tensor, Tensor],
        evidence: PatchEvidence,
        earlier: list[Tensor],
    ) -> tuple[Fit, Tensor, Tensor, Tensor, Tensor]:
        """Return the fit, and each patch's weight, level, its part by place, and new features."""
        offsets, logits = self.head(features).unbind(-1)
        own = evidence.contrast + offsets
        if (
            earlier
        ):  # Picture only ever adds to the noise, so a low level starts with a high weight.
            logits = logits - (own - earlier[-1])
        weights = logits.masked_fill(evidence.present == 0, -1e4).softmax(-1)
        strengths = (6 * (self.strengths(context) / 6).tanh() - 1).exp()
        fit = _regress(own, weights, terms, strengths, evidence.positions.shape[-1])

        tone, place = ((t @ c[..., None])[..., 0] for t, c in zip(terms, fit[1:], strict=True))
        parts = torch.stack([tone, place], -1)
        parts = parts - weights[:, None] @ parts
        level = fit.constant + tone + place
        above = evidence.contrast - level
        standing = weights * evidence.present.sum(1, keepdim=True) / 4
        relative = torch.stack([above, above + parts.sum(-1), own - level, standing], -1)
        heard = self.from_fit((3 * torch.cat([relative, parts], -1)).asinh())
        features = features + F.silu(heard + self.from_patch(features))
        return fit, weights, level, parts[..., 1], features


def tone_terms(tones: Tensor, steps: Tensor) -> Tensor:
    """Return the terms of a curve over brightness: two trends, and a bend between any two knots."""
    ramps = (tones[..., None] - torch.arange(KNOTS - 1, device=tones.device)).clamp(0, 1)
    return torch.cat([ramps @ steps.mT, ramps * steps[:, :1].sqrt()], -1)


def place_terms(positions: Tensor) -> Tensor:
    """Return the terms of a field over place: a slope along each axis, and a grid of bumps."""
    centres = torch.linspace(0, 1, _BUMPS, dtype=positions.dtype, device=positions.device)
    along = F.normalize((-(((positions[..., None] - centres) * (_BUMPS - 1)) ** 2)).exp(), dim=-1)
    bumps = functools.reduce(
        lambda a, b: (a[..., None] * b[..., None, :]).flatten(-2), along.unbind(-2)
    )
    return torch.cat([2 * positions - 1, bumps], -1)


def _regress(
    levels: Tensor, weights: Tensor, terms: tuple[Tensor, Tensor], strengths: Tensor, axes: int
) -> Fit:
    """Weighted least squares. Each group of terms has a normal prior as wide as its strength."""
    sizes = 1, 1, KNOTS - 1, axes, _BUMPS**axes
    scales = torch.cat([strengths[:, n, None].expand(-1, size) for n, size in enumerate(sizes)], 1)
    columns = torch.cat([*terms, levels[..., None]], -1).double()
    means = weights.double()[:, None] @ columns
    centred, scales = columns - means, scales.double()[..., None]
    moments = (centred * weights[..., None]).mT @ centred
    identity = torch.eye(sum(sizes), dtype=torch.float64, device=levels.device)
    normal_matrix = scales * moments[:, :-1, :-1] * scales.mT + identity
    solution = scales * torch.linalg.solve_ex(normal_matrix, scales * moments[:, :-1, -1:]).result
    constant = means[..., -1:] - means[..., :-1] @ solution
    by_tone, by_place = solution[..., 0].float().split([each.shape[-1] for each in terms], 1)
    return Fit(constant[:, 0].float(), by_tone, by_place)


def _pool_spectra(
    logits: Tensor, evidence: PatchEvidence, levels: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Pool the patches' spectra over their levels, as powers and as logarithms, and coherences."""
    weights = logits.mT.masked_fill(evidence.present[:, None] == 0, -1e4).softmax(-1)
    above, spectra = (evidence.contrast - levels).clamp(-8, 8)[:, None], evidence.spectra.flatten(2)
    of_means = ((weights * (2 * above).exp()) @ (2 * spectra).exp_() + 1e-12).log() / 2
    of_logs = weights @ spectra + (weights * above).sum(-1, keepdim=True)
    # The last statistic says whether there are colours.
    has_colours = evidence.statistics[:, :1, -1:]
    exists = torch.stack([torch.ones_like(has_colours), has_colours, has_colours], 2)
    of_means, of_logs = (each.unflatten(2, (3, -1)) * exists for each in (of_means, of_logs))
    return of_means, of_logs, weights @ evidence.coherence


class _Uninitialised(TorchFunctionMode):
    """Layers that are made under it draw no random numbers, which are the user's.

    The meta device would do that too, but its operations import SymPy, which takes a second.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_initialiser = getattr(func, "__module__", None) == nn.init.__name__
        return kwargs["tensor"] if is_initialiser else func(*args, **kwargs or {})


@functools.cache
def trained_network() -> LevelNetwork:
    from safetensors.torch import load_file

    with _Uninitialised():
        network = LevelNetwork()
    network.load_state_dict(load_file(WEIGHTS), assign=True)
    return network.requires_grad_(False)
