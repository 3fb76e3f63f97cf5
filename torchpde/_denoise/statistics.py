"""What is measured once on a sample of an image, and then holds for all its tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.bands import Bands
from torchpde._denoise.device_array import extremes_of
from torchpde._denoise.fill_values import FillValues, find_fill_values
from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale
from torchpde._files.alpha import is_free_of_noise
from torchpde._noise.blanks import without_ringing
from torchpde._noise.channel_noise import PhotonNoise
from torchpde._noise.estimation import NoiseParameters, estimate_parameters
from torchpde._noise.level_function import finest_deviation
from torchpde._noise.sampling import Read, Sample, Windows, take
from torchpde._noise.slice_levels import jumping_axis
from torchpde._noise.specification import NoiseSpec

_ROUGH_WINDOWS, _ROUGH_PIXELS = 16, 2**16
# The share of pixels without a photon, at 3 and at 0.002 photons a pixel.
_LEAST_DARK, _MOST_DARK = 0.05, 0.998
_PEDESTAL_PIXELS = 2**13
#: A lazy image of more values is not searched for what is not blank, since that reads all of it.
MOST_SEARCHED = 2**30

Taken = tuple[Sample, np.ndarray]
"""A sample, and an image's (C, ...) values at its indices, with alpha."""


@dataclass(frozen=True)
class ImageStatistics:
    """An image's scale, and in normalised units its mean and its noise."""

    scale: Scale
    mean: float
    noise: NoiseParameters
    #: Whether its alpha hides the colour of transparent pixels.
    has_opacity: bool
    fill_values: FillValues = field(default_factory=FillValues)
    #: A quick, rough level of its noise, whatever the user has said.
    rough_sigma: float = 0.0
    #: The stored value of no light, if it has few photons, whatever the user has said.
    pedestal: float = 0.0
    #: For the safeguards: the lowest and the highest normalised value of each channel's sample.
    extremes: tuple[tuple[float, float], ...] = ()
    #: If its bands, or it and the other bands of its cube, are denoised together.
    bands: Bands | None = None

    @classmethod
    def of(
        cls,
        samples: Sequence[Taken],
        layout: Layout,
        data_range: float | None,
        noise: "NoiseSpec | ImageStatistics",
        mixes_colours: bool | None = None,
    ) -> "ImageStatistics":
        """Measure an image, or several as one, from `samples_of` each.

        `noise` may be another image's statistics, whose noise and scale are then taken over.
        `mixes_colours` is the model's, if the result serves only one.
        """
        parts = [taken[: layout.channels] for _, taken in samples]
        pixels = parts[0] if len(parts) == 1 else np.concatenate(parts, None)
        # Whoever names impulses wants such pixels replaced.
        kind = noise.noise.kind if isinstance(noise, ImageStatistics) else noise.kind
        fill_values = find_fill_values(pixels, only_absurd=kind == "impulse")
        is_data = np.isfinite(pixels)
        if (is_fill := fill_values.where(pixels)) is not None:
            is_data &= ~is_fill
        scale = Scale.of(pixels if is_data.all() else pixels[is_data], data_range)
        scale = noise.scale if isinstance(noise, ImageStatistics) else scale
        values = scale.normalise(pixels)
        if not is_data.all():
            values[~is_data] = np.nan
        pieces = np.split(values.ravel(), np.cumsum([part.size for part in parts[:-1]], dtype=int))
        windows = _windows(
            samples, [a.reshape(b.shape) for a, b in zip(pieces, parts, strict=True)]
        )

        has_opacity = False
        if layout.alpha:
            alphas = [taken[layout.channels :].astype(np.float64) for _, taken in samples]
            alpha = _windows(samples, alphas).values
            if has_opacity := bool(alpha.any()) and is_free_of_noise(alpha):
                windows = replace(windows, values=windows.values.masked_fill(alpha == 0, torch.nan))
        mean = float(windows.values.mean())
        if math.isnan(mean):  # Skipping NaN takes five times as long.
            mean = float(windows.values.nanmean().nan_to_num())

        if isinstance(noise, ImageStatistics):
            found = noise.noise.for_image(windows.shape, windows.slice_axis)
            found = found if layout.is_rgb else replace(found, colours=None, cross_spectra=None)
        else:
            spec = noise.in_units(scale.black, scale.range)
            if pixels.dtype.kind == "f" and not spec.has_numbers:
                windows = replace(windows, values=without_ringing(windows.values))
            found = estimate_parameters(windows, spec, layout.is_rgb, mixes_colours)
            if found.slice_axis is not None:  # The windows may lie across another one.
                found = replace(found, slice_axis=layout.slice_axis)
        pedestal = _pedestal(pixels, is_data) if pixels.dtype.kind != "f" else 0.0
        rough_sigma = _rough_sigma(windows.values)
        return cls(scale, mean, found, has_opacity, fill_values, rough_sigma, pedestal)

    @property
    def may_have_holes(self) -> bool:
        """Floats always may, since infinite values are among their fill values."""
        return self.has_opacity or bool(self.fill_values.ranges)

    def dark_level(self, channel: int) -> float:
        """The stored value of no light. A camera adds a pedestal to its counts."""
        noise, scale = self.noise.best[channel], self.scale
        if isinstance(noise, PhotonNoise):
            return scale.black + scale.range * noise.zero
        return self.pedestal

    def mean_light(self, channel: int) -> float:
        return abs(self.scale.black + self.scale.range * self.mean - self.dark_level(channel))


def normalise(
    sources: Sequence[Tensor], statistics: Sequence[ImageStatistics], channels: int
) -> list[Tensor]:
    """Return the channels of each (C, ...) source from 0 to 1, with NaN for what is no picture."""
    pairs = list(zip(sources, statistics, strict=True))
    images = [found.scale.as_floats(source[:channels]) for source, found in pairs]
    # The extremes rule out most fill values, which saves a pass for each.
    has_fills = any(found.fill_values.ranges for found in statistics)
    extremes = extremes_of(images) if has_fills else [[0.0, 0.0]] * len(images)
    for values, (source, found), ends in zip(images, pairs, extremes, strict=True):
        if (is_fill := found.fill_values.between(*ends).mark(values)) is not None:
            values.masked_fill_(is_fill, torch.nan)
        if found.has_opacity:  # A transparent pixel's colour means nothing.
            values.masked_fill_(source[channels].to(values.dtype) == 0, torch.nan)
        found.scale.normalise_(values)
    return images


@lru_cache(16)
def sample_of(layout: Layout) -> Sample:
    return Sample(layout.channels, layout.space, layout.slice_axis)


def samples_of(
    layout: Layout, taken: np.ndarray, read: Read | None, *, follows_slices: bool
) -> list[Taken]:
    """Return the usual sample, which is `taken`, and a better one if that is mostly blank.

    One that `follows_slices` lies in each of a volume's slices whose level of noise jumps.
    """
    sample = sample_of(layout)
    read = partial(take, taken) if sample.is_whole else read
    if follows_slices and read and layout.spatial_dims == 3:
        axis = jumping_axis(taken[: layout.channels])
        if axis is not None and not sample.has_every_slice_of(axis):
            sample = Sample(layout.channels, layout.space, axis, every_slice=True)
            taken = read(sample.indices)
    if read is None or not (better := sample.search(taken, read)):
        return [(sample, taken)]
    return [(sample, taken), (better, read(better.indices))]


def _pedestal(counts: np.ndarray, is_data: np.ndarray) -> float:
    """Return the lowest value if many pixels have it, but not all, or else 0."""
    step = counts.size // _PEDESTAL_PIXELS | 1
    some = counts.flat[::step][is_data.flat[::step]]
    if some.size and _LEAST_DARK < np.mean(some == some.min()) < _MOST_DARK:
        return float(some.min())
    return 0.0


def _rough_sigma(windows: Tensor) -> float:
    if (pixels := windows[0, 0].numel()) > _ROUGH_PIXELS and windows.shape[2] > 1:
        # Of one large window, some pairs of rows are enough for the finest detail.
        return finest_deviation(windows.unfold(2, 2, 2 * math.ceil(pixels / _ROUGH_PIXELS)).mT)
    return finest_deviation(windows[:: len(windows) // _ROUGH_WINDOWS + 1])


def _windows(samples: Sequence[Taken], values: Sequence[np.ndarray]) -> Windows:
    pairs = zip(samples, values, strict=True)
    return Windows.joined([sample.placed(torch.from_numpy(each)) for (sample, _), each in pairs])
