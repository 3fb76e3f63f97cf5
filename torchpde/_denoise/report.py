"""What was done to an image, and what about that its user should hear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchpde._denoise import description
from torchpde._denoise.estimate import NoiseEstimate, in_real_units
from torchpde._denoise.pipeline import Pipeline, Tile
from torchpde._denoise.statistics import normalise
from torchpde._denoise.transfers import as_tensor
from torchpde._noise.blanks import without_ringing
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
REPLACED = Message(
    "pixels that look like salt and pepper were replaced: to keep them, pass ",
    Option("noise", "gaussian"),
)
APART = Message(
    "the bands would help each other, but were denoised one by one, since they do not fit ",
    Option("memory_limit"),
    " together: raise it",
)

# No model removes more noise than there is. The margin is for the bias that an inverse removes.
_TOO_MUCH = 1.55
# Below this share of the range, nobody would miss what was removed.
_INVISIBLE = 0.004


@dataclass(frozen=True)
class ImageReport:
    """The outcome for one image, in its own units."""

    noise: NoiseEstimate
    #: The root mean square of the change, apart from the pixels that were replaced.
    removed: float
    replaced: int
    warnings: Sequence[str]

    @classmethod
    def of(cls, pipeline: Pipeline, tile: Tile) -> "ImageReport":
        """Report on a tile that has been denoised."""
        totals, found = tile.totals, NoiseEstimate(tile.statistics)
        removed = math.sqrt(totals.squares / max(totals.values, 1))
        warnings = {
            PICTURE: removed > _INVISIBLE and _exceeds_the_noise(removed, pipeline, tile),
            UNSURE: pipeline.is_blind and found.unsure,
            REPLACED: totals.replaced and pipeline.given_kind is None,
            APART: totals.kept_apart,
        }
        raised = tuple(warning for warning, holds in warnings.items() if holds)
        return cls(found, removed * tile.statistics.scale.range, totals.replaced, raised)

    def in_real_units(self, slope: float, intercept: float) -> "ImageReport":
        noise = in_real_units(self.noise, slope, intercept)
        return replace(self, noise=noise, removed=self.removed * abs(slope))


def summary(reports: Sequence[ImageReport]) -> str:
    """Say in one line what was found in one or many images, and what was removed."""
    found = [report.noise for report in reports]
    line = str(found[0])
    if len(set(map(str, found))) > 1:
        kinds = " and ".join(dict.fromkeys(noise.kind for noise in found))
        line = f"{kinds} noise, sigma {description.span([noise.sigma for noise in found])}"
        if unsure := sum(noise.unsure for noise in found):
            line += f"; unsure of {unsure} in {len(found)}"
    line += f"; removed {description.span([report.removed for report in reports])} rms"
    if replaced := sum(report.replaced for report in reports):
        line += f"; replaced {replaced} value{'s' * (replaced > 1)}"
    return line


def warnings_of(reports: Sequence[ImageReport], *, counted: bool = True) -> list[str]:
    """Return each warning once, with its figure if `counted`."""
    warnings = dict.fromkeys(warning for report in reports for warning in report.warnings)
    replaced = sum(report.replaced for report in reports)
    figured = Message(f"{replaced} ", REPLACED) if counted else REPLACED
    return [figured if text == REPLACED else text for text in warnings]


def _exceeds_the_noise(removed: float, pipeline: Pipeline, tile: Tile) -> bool:
    noise, scale = tile.statistics.noise, tile.statistics.scale
    if not pipeline.is_blind:
        if removed < 1.1 * tile.statistics.rough_sigma:  # the usual case, at a fraction of the cost
            return False
        channels = pipeline.layout.channels
        sample = Sample(channels, tile.source.shape[1:], pipeline.layout.slice_axis)
        (values,) = normalise([as_tensor(sample.take(tile.source))], [tile.statistics], channels)
        windows = sample.placed(values)
        if tile.source.dtype.kind == "f":
            windows = replace(windows, values=without_ringing(windows.values))
        kind = pipeline.given_kind if pipeline.given_kind in ("speckle", "impulse") else None
        spec = NoiseSpec(kind).in_units(scale.black, scale.range)
        noise = estimate_parameters(windows, spec, is_rgb=True, mixes_colours=True)
    # A block of a Dask array may lie where the noise is strongest.
    most = 1.0 if (factors := noise.place_maps) is None else float(factors.max())
    return removed > _TOO_MUCH * most * noise.sigma * math.exp(noise.uncertainty)
