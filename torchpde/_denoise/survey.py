"""What is measured once on an image, and then holds for all its tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale
from torchpde._noise import colours
from torchpde._noise.measure import Measurement, measure
from torchpde._noise.neighbours import extremes
from torchpde._noise.profile import finest_deviation
from torchpde._noise.sampling import Sample
from torchpde._noise.statement import Statement

# Opacity is drawn or computed, so its finest detail is far below this share of its range.
_SMOOTH = 0.004


@dataclass(frozen=True)
class Survey:
    """An image's scale, and in normalised units its mean and its noise."""

    scale: Scale
    mean: float
    #: None if the user gave the level of plain Gaussian noise.
    noise: Measurement | None
    #: Whether its three channels are copies of one.
    is_grey: bool
    #: Whether the channel that passes through as alpha looks like opacity, or like one more band.
    has_opacity: bool
    has_noisy_alpha: bool

    @classmethod
    def of(
        cls,
        taken: Sequence[np.ndarray],
        layout: Layout,
        data_range: float | None,
        noise: "Statement | Survey | None",
        mixes_colours: bool | None = None,
    ) -> "Survey":
        """Survey images as one, from their (C, ...) values at the sample's indices, with alpha.

        `noise` may be another image's survey, whose noise and scale are then taken over.
        `mixes_colours` is the model's, if the survey serves only one.
        """
        sample, channels = sample_of(layout), layout.channels
        values = np.stack(taken)
        pixels = values[:, :channels]
        scale = Scale.of(pixels[np.isfinite(pixels)], data_range)
        if isinstance(noise, Survey):
            scale = replace(noise.scale, absurd=scale.absurd)
        windows = _windows(sample, scale.normalise(pixels))

        has_opacity = has_noisy_alpha = False
        if layout.alpha:
            alpha = _windows(sample, values[:, channels:].astype(np.float64))
            low, high = extremes(alpha)
            has_noisy_alpha = finest_deviation(alpha) > _SMOOTH * (high - low) > 0
            has_opacity = high > 0 and not has_noisy_alpha
            windows = windows.masked_fill(alpha == 0, torch.nan) if has_opacity else windows

        found = noise.noise if isinstance(noise, Survey) else None
        if isinstance(noise, Statement):
            found = measure(windows, noise.rescaled(scale.black, scale.range), mixes_colours)
        mean = float(windows.nanmean().nan_to_num())
        return cls(scale, mean, found, colours.is_grey(windows), has_opacity, has_noisy_alpha)


def sample_of(layout: Layout) -> Sample:
    return Sample(layout.channels, layout.space, layout.slice_axis)


def _windows(sample: Sample, images: np.ndarray) -> Tensor:
    return torch.cat([sample.windows(torch.from_numpy(image)) for image in images])
