"""What is measured once on a sample of an image, and then holds for all its tiles."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale
from torchpde._noise.estimation import NoiseParameters, estimate_parameters
from torchpde._noise.level_function import finest_deviation
from torchpde._noise.neighbours import extremes
from torchpde._noise.sampling import Sample
from torchpde._noise.specification import NoiseSpec

# Opacity is drawn or computed, so its finest detail is far below this share of its range.
_SMOOTH = 0.004


@dataclass(frozen=True)
class ImageStatistics:
    """An image's scale, and in normalised units its mean and its noise."""

    scale: Scale
    mean: float
    noise: NoiseParameters
    #: Whether its alpha hides the colour of transparent pixels.
    has_opacity: bool = False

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
        scale = Scale.of(pixels[np.isfinite(pixels)], data_range)
        if isinstance(noise, ImageStatistics):
            scale = replace(noise.scale, absurd=scale.absurd)
        windows = _windows(sample, scale.normalise(pixels))

        has_opacity = False
        if layout.alpha:
            alpha = _windows(sample, taken[:, layout.channels :].astype(np.float64))
            low, high = extremes(alpha)
            has_opacity = high > 0 and not finest_deviation(alpha) > _SMOOTH * (high - low) > 0
            windows = windows.masked_fill(alpha == 0, torch.nan) if has_opacity else windows

        if isinstance(noise, ImageStatistics):
            found = noise.noise if layout.is_rgb else replace(noise.noise, colours=None)
        else:
            spec = noise.in_units(scale.black, scale.range)
            found = estimate_parameters(windows, spec, layout.is_rgb and mixes_colours)
        return cls(scale, float(windows.nanmean().nan_to_num()), found, has_opacity)


def sample_of(layout: Layout) -> Sample:
    return Sample(layout.channels, layout.space, layout.slice_axis)


def _windows(sample: Sample, images: np.ndarray) -> Tensor:
    return torch.cat([sample.windows(torch.from_numpy(image)) for image in images])
