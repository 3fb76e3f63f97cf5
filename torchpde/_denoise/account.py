"""What was done to an image, and what about that its user should hear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchpde._denoise import wording
from torchpde._denoise.estimate import NoiseEstimate, in_real_units
from torchpde._denoise.job import Job, Part
from torchpde._noise.laws import Law
from torchpde._noise.measure import Measurement, measure
from torchpde._noise.profile import finest_deviation
from torchpde._noise.sampling import Sample
from torchpde._noise.statement import Statement

PICTURE = (
    "what was removed looks like picture, not noise: it is far more than the noise that can be "
    "measured. Look at the result, and try a lower strength or sigma"
)
UNSURE = (
    "the noise is hard to tell from the picture's detail, so little was removed. If you know its "
    "level, pass sigma"
)
GRAIN = (
    "a grain that looks like noise was left in, since it may be texture. If it is noise, pass sigma"
)
REPLACED = (
    'pixels that look like salt and pepper were replaced: to keep them, pass noise="gaussian"'
)
ROUNDED = 'rounding to integers changed the total light by over 2%: pass dtype="float32"'
NO_DATA = "values far beyond all others were taken for missing data, and left as they are"
ALPHA = (
    "the fourth channel was passed through as alpha, but it looks like a noisy band: to denoise "
    "it too, pass alpha=False"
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
    concerns: tuple[str, ...]

    @classmethod
    def of(cls, job: Job, part: Part) -> "Account":
        """Give the account of a part that has been denoised."""
        survey, tally = part.survey, part.tally
        removed = math.sqrt(tally.squares / max(tally.values, 1))
        if survey.noise is None:
            assert part.sigma is not None
            level = math.sqrt(np.square(part.sigma / survey.scale.range).mean())
            survey = replace(survey, noise=Measurement((Law(level),), None, None, 0.0))
        found, guessed = NoiseEstimate(survey), job.stated_kind is None
        concerns = {
            PICTURE: removed > _INVISIBLE and _exceeds_the_noise(removed, job, part),
            UNSURE: job.measures and found.unsure and not found._leftover,
            GRAIN: job.measures and found._leftover,
            REPLACED: tally.replaced and guessed,
            ROUNDED: abs(tally.rounded_away) > 0.02 * tally.light,
            NO_DATA: tally.absurd,
            ALPHA: survey.has_noisy_alpha and job.layout.alpha_is_guessed,
        }
        raised = tuple(concern for concern, holds in concerns.items() if holds)
        return cls(found, removed * survey.scale.range, tally.replaced, raised)

    def in_real_units(self, slope: float, intercept: float) -> "Account":
        noise = in_real_units(self.noise, slope, intercept)
        return replace(self, noise=noise, removed=self.removed * abs(slope))


def summary(accounts: Sequence[Account]) -> str:
    """Say in one line what was found in one or many images, and what was removed."""
    found = [account.noise for account in accounts]
    line = str(found[0])
    if len(set(map(str, found))) > 1:
        kinds = " and ".join(dict.fromkeys(noise.kind for noise in found))
        line = f"{kinds} noise, sigma {wording.span([noise.sigma for noise in found])}"
        if unsure := sum(noise.unsure for noise in found):
            line += f"; unsure of {unsure} in {len(found)}"
    line += f"; removed {wording.span([account.removed for account in accounts])} rms"
    if replaced := sum(account.replaced for account in accounts):
        line += f"; replaced {replaced} value{'s' * (replaced > 1)}"
    return line


def warnings_of(accounts: Sequence[Account], *, counted: bool = True) -> list[str]:
    """Return each concern once, with its figure if `counted`."""
    concerns = dict.fromkeys(concern for account in accounts for concern in account.concerns)
    replaced = sum(account.replaced for account in accounts)
    level = max((account.noise._leftover for account in accounts), default=0)
    figured = {REPLACED: f"{replaced} {REPLACED}", GRAIN: f"{GRAIN}={wording.number(level)}"}
    return [figured.get(text, text) if counted else text for text in concerns]


def _exceeds_the_noise(removed: float, job: Job, part: Part) -> bool:
    noise, scale = part.survey.noise, part.survey.scale
    if noise is None or not job.measures:
        source = part.source[: job.layout.channels]
        sample = Sample(len(source), source.shape[1:], job.layout.slice_axis)
        windows = sample.windows(torch.from_numpy(scale.normalise(sample.take(source))))
        # This settles the usual case, at a fraction of the cost.
        if removed < 1.1 * finest_deviation(windows):
            return False
        kind = job.stated_kind if job.stated_kind in ("speckle", "impulse") else None
        noise = measure(
            windows, Statement(kind).rescaled(scale.black, scale.range), mixes_colours=True
        )
    return removed > _TOO_MUCH * noise.sigma * math.exp(noise.doubt)
