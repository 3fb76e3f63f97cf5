"""What is measured once on a sample of an image, and then holds for all its tiles."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.fill_values import FillValues, find_fill_values
from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale
from torchpde._files.alpha import is_free_of_noise
from torchpde._noise.estimation import NoiseParameters, estimate_parameters
from torchpde._noise.level_function import finest_deviation
from torchpde._noise.sampling import Sample
from torchpde._noise.specification import NoiseSpec

_ROUGH_WINDOWS = 16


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

    @classmethod
    def of(
        cls,
        taken: np.ndarray,
        layout: Layout,
        data_range: float | None,
        noise: "NoiseSpec | ImageStatistics",
        mixes_colours: bool | None = None,
    ) -> "ImageStatistics":
        """Measure images as one, from their (N, C, ...) values at the sample's indices, with alpha.

        `noise` may be another image's statistics, whose noise and scale are then taken over.
        `mixes_colours` is the model's, if the result serves only one.
        """
        sample, pixels = sample_of(layout), taken[:, : layout.channels]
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
        windows = _windows(sample, values)

        has_opacity = False
        if layout.alpha:
            alpha = _windows(sample, taken[:, layout.channels :].astype(np.float64))
            has_opacity = bool(alpha.any()) and is_free_of_noise(alpha)
            windows = windows.masked_fill(alpha == 0, torch.nan) if has_opacity else windows

        if isinstance(noise, ImageStatistics):
            found = noise.noise if layout.is_rgb else replace(noise.noise, colours=None)
        else:
            spec = noise.in_units(scale.black, scale.range)
            found = estimate_parameters(windows, spec, layout.is_rgb and mixes_colours)
        some = windows[:: len(windows) // _ROUGH_WINDOWS + 1]
        mean = float(windows.mean())
        if math.isnan(mean):  # Skipping NaN takes five times as long.
            mean = float(windows.nanmean().nan_to_num())
        return cls(scale, mean, found, has_opacity, fill_values, finest_deviation(some))

    def normalise(self, source: np.ndarray, channels: int) -> np.ndarray:
        """Return the channels of (C, ...) values from 0 to 1, with NaN for what is no picture."""
        values = self.scale.normalise(source[:channels])
        if (is_fill := self.fill_values.where(source[:channels])) is not None:
            values[is_fill] = np.nan
        if self.has_opacity:  # A transparent pixel's colour means nothing.
            values[:, source[channels] == 0] = np.nan
        return values


def sample_of(layout: Layout) -> Sample:
    return Sample(layout.channels, layout.space, layout.slice_axis)


def _windows(sample: Sample, images: np.ndarray) -> Tensor:
    return torch.cat([sample.windows(torch.from_numpy(image)) for image in images])
