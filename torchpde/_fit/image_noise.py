"""The noise of a training image, measured as `denoise` does it, and random noise like it."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._denoise.layout import Layout
from torchpde._denoise.statistics import ImageStatistics, sample_of
from torchpde._model import Diffusion
from torchpde._noise.channel_noise import ChannelNoise, PhotonNoise, SignalDependentNoise
from torchpde._noise.estimation import root_mean_square
from torchpde._noise.noise_model import NoiseModel, NoisyBatch
from torchpde._noise.specification import NoiseSpec

_BAND = 5
"""A spectrum is averaged over this many frequencies to each side."""


@dataclass(frozen=True)
class ImageNoise:
    """Its methods take (C, *space) patches, in the image's own units."""

    statistics: ImageStatistics
    #: Without a transform, so that its levels are those of the image itself.
    unstabilised: NoiseModel
    #: As the model meets it, if that is trained for `denoise`.
    noise_model: NoiseModel | None

    @classmethod
    def of(cls, image: Tensor, model: Diffusion | None = None) -> "ImageNoise":
        layout = Layout(tuple(image.shape), tuple(range(1, image.ndim)), 0, is_rgb=len(image) == 3)
        taken = sample_of(layout).take(image.detach().cpu().double().numpy())
        mixes = model is not None and model.mixes_colours
        statistics = ImageStatistics.of(taken[None], layout, None, NoiseSpec(), mixes)
        channels = tuple(map(_without_transform, statistics.noise.best))
        unstabilised = NoiseModel(
            channels,
            layout.spatial_dims,
            joint=statistics.noise.colours is not None and len(set(channels)) == 1,
            mapped=any(noise.radius for noise in channels),
        )
        noise_model = None if model is None else NoiseModel.of(statistics.noise, model)
        return cls(statistics, unstabilised, noise_model)

    @property
    def sigma(self) -> float:
        """One level for the image. It leaves out impulses, and covers correlated noise."""
        levels = [noise.level for noise in self.unstabilised.channels]
        return self.statistics.scale.range * root_mean_square(levels)

    def normalise(self, patch: Tensor) -> Tensor:
        """Return a batch on the CPU, in which black is 0 and white is 1."""
        return (patch.cpu()[None] - self.statistics.scale.black) / self.statistics.scale.range

    def add_change(self, patch: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Return the patch, changed as its normalised batch was."""
        return patch + self.statistics.scale.range * (after - before)[0].to(patch)

    def remove_impulses(self, patch: Tensor) -> Tensor:
        if not (impulses := self.statistics.noise.impulses):
            return patch
        x = self.normalise(patch)
        return self.add_change(patch, x, impulses.remove(x, patch.ndim - 1))

    def noisy_batch(self, patch: Tensor, levels_from: Tensor) -> NoisyBatch:
        assert self.noise_model is not None
        levels = self.noise_model.levels(self.normalise(levels_from))
        return NoisyBatch(self.normalise(patch), self.noise_model, levels)

    def draw(self, patch: Tensor) -> Tensor:
        """Noise that follows the brightness of the patch, and its spectrum.

        Real noise is weak in the shadows and at the finest scale. A probe that claimed more there
        than the patch holds would reward a model for turning that detail into its negative.
        """
        x, unit = self.normalise(patch), self.statistics.scale.range
        level = self.unstabilised.levels(x)[0].expand(patch.shape)
        white = torch.randn(patch.shape)
        if min(patch.shape[-2:]) <= 2 * _BAND or not level.any():
            return (unit * level * white).to(patch)
        share = _power(x[0], level).clamp(max=1)
        return (unit * level * torch.fft.ifft2(torch.fft.fft2(white) * share.sqrt()).real).to(patch)


def _without_transform(noise: ChannelNoise) -> ChannelNoise:
    if not isinstance(noise, PhotonNoise):
        return noise
    # The deviation is a square root, which bends most in the dark. No image reaches beyond 2.
    knots = noise.zero + (2 - noise.zero) * torch.linspace(0, 1, 64) ** 2
    table = (tuple(values.tolist()) for values in (knots, noise.deviations(knots)))
    return SignalDependentNoise(noise.sigma, *table)


def _power(planes: Tensor, level: Tensor) -> Tensor:
    """The smoothed power spectrum of each plane, which is 1 for white noise of that `level`."""
    height, width = planes.shape[-2:]
    window = torch.hann_window(height)[:, None] * torch.hann_window(width)
    detail = (planes - planes.mean((-2, -1), keepdim=True)) * window
    white = (level * window).square().sum((-2, -1), keepdim=True).clamp(min=1e-20)
    power = (torch.fft.fft2(detail).abs().square() / white).reshape(-1, 1, height, width)
    power = F.pad(power, [_BAND] * 4, mode="circular")
    for band in ((2 * _BAND + 1, 1), (1, 2 * _BAND + 1)):
        power = F.avg_pool2d(power, band, stride=1)
    return power.reshape(planes.shape)
