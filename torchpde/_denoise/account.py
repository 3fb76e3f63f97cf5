"""What was done to an image, and what about that its user should hear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchpde._denoise import description
from torchpde._denoise.estimate import NoiseEstimate, in_real_units
from torchpde._denoise.pipeline import Pipeline, Tile
from torchpde._noise.estimation import estimate_parameters
from torchpde._noise.sampling import Sample
from torchpde._noise.specification import NoiseSpec
from torchpde._util.messages import Message, Option

PICTURE = Message(
    "what was removed looks like picture, not noise: it is far more than the noise that can be "
    "measured. Look at the result, and try a lower ",
    Option("strength"),
    " or ",
    Option("sigma"),
)
UNSURE = Message(
    "the noise is hard to tell from the picture's detail, so little was removed. If you know its "
    "level, pass ",
    Option("sigma"),
)
_GRAIN = "a grain that looks like noise was left in, since it may be texture. If it is noise, pass "
GRAIN = Message(_GRAIN, Option("sigma"))
REPLACED = Message(
    "pixels that look like salt and pepper were replaced: to keep them, pass ",
    Option("noise", "gaussian"),
)

# No model removes more noise than there is. The margin is for the bias that an inverse removes.
_TOO_MUCH = 1.55
# Below this share of the range, nobody would miss what was removed.
_INVISIBLE = 0.004


@dataclass(frozen=True)
class Account:
    """The outcome for one image, in its own units."""

    noise: NoiseEstimate
    #: The root mean square of the change, apart from the pixels that were replaced.
    removed: float
    replaced: int
    concerns: Sequence[str]

    @classmethod
    def of(cls, pipeline: Pipeline, tile: Tile) -> "Account":
        """Give the account of a tile that has been denoised."""
        totals, found = tile.totals, NoiseEstimate(tile.statistics)
        removed = math.sqrt(totals.squares / max(totals.values, 1))
        concerns = {
            PICTURE: removed > _INVISIBLE and _exceeds_the_noise(removed, pipeline, tile),
            UNSURE: pipeline.is_blind and found.unsure and not found._leftover,
            GRAIN: pipeline.is_blind and found._leftover,
            REPLACED: totals.replaced and pipeline.given_kind is None,
        }
        raised = tuple(concern for concern, holds in concerns.items() if holds)
        return cls(found, removed * tile.statistics.scale.range, totals.replaced, raised)

    def in_real_units(self, slope: float, intercept: float) -> "Account":
        noise = in_real_units(self.noise, slope, intercept)
        return replace(self, noise=noise, removed=self.removed * abs(slope))


def summary(accounts: Sequence[Account]) -> str:
    """Say in one line what was found in one or many images, and what was removed."""
    found = [account.noise for account in accounts]
    line = str(found[0])
    if len(set(map(str, found))) > 1:
        kinds = " and ".join(dict.fromkeys(noise.kind for noise in found))
        line = f"{kinds} noise, sigma {description.span([noise.sigma for noise in found])}"
        if unsure := sum(noise.unsure for noise in found):
            line += f"; unsure of {unsure} in {len(found)}"
    line += f"; removed {description.span([account.removed for account in accounts])} rms"
    if replaced := sum(account.replaced for account in accounts):
        line += f"; replaced {replaced} value{'s' * (replaced > 1)}"
    return line


def warnings_of(accounts: Sequence[Account], *, counted: bool = True) -> list[str]:
    """Return each concern once, with its figure if `counted`."""
    concerns = dict.fromkeys(concern for account in accounts for concern in account.concerns)
    replaced = sum(account.replaced for account in accounts)
    level = max((account.noise._leftover for account in accounts), default=0)
    figured: dict[str, str] = {
        REPLACED: Message(f"{replaced} ", REPLACED),
        GRAIN: Message(_GRAIN, Option("sigma", float(f"{level:.3g}"))),
    }
    return [figured.get(text, text) if counted else text for text in concerns]


def _exceeds_the_noise(removed: float, pipeline: Pipeline, tile: Tile) -> bool:
    noise, scale = tile.statistics.noise, tile.statistics.scale
    if not pipeline.is_blind:
        if removed < 1.1 * tile.statistics.rough_sigma:  # the usual case, at a fraction of the cost
            return False
        channels = pipeline.layout.channels
        sample = Sample(channels, tile.source.shape[1:], pipeline.layout.slice_axis)
        values = tile.statistics.normalise(sample.take(tile.source), channels)
        windows = sample.windows(torch.from_numpy(values))
        kind = pipeline.given_kind if pipeline.given_kind in ("speckle", "impulse") else None
        spec = NoiseSpec(kind).in_units(scale.black, scale.range)
        noise = estimate_parameters(windows, spec, mixes_colours=True)
    return removed > _TOO_MUCH * noise.sigma * math.exp(noise.uncertainty)
