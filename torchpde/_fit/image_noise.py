"""The noise of a training image, measured as `denoise` does it, and random noise like it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._denoise.layout import Layout
from torchpde._denoise.statistics import ImageStatistics, sample_of, samples_of
from torchpde._fit.patches import WHOLE, Patch
from torchpde._model import Diffusion
from torchpde._noise import place_map
from torchpde._noise.channel_noise import (
    ChannelNoise,
    PhotonNoise,
    RicianNoise,
    SignalDependentNoise,
    SpeckleNoise,
    WideRangeNoise,
    rician_mean,
)
from torchpde._noise.estimation import NoiseParameters, root_mean_square
from torchpde._noise.noise_model import NoiseModel, NoisyBatch
from torchpde._noise.sampling import take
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
    #: Where in the image the patches come from.
    patch: Patch = WHOLE

    @classmethod
    def of(
        cls, image: Tensor, model: Diffusion | None = None, target: Tensor | None = None
    ) -> "ImageNoise":
        layout = Layout(tuple(image.shape), tuple(range(1, image.ndim)), 0, is_rgb=len(image) == 3)
        read = partial(take, image.detach().cpu().double().numpy())
        samples = samples_of(layout, read(sample_of(layout).indices), read, follows_slices=True)
        mixes = model is not None and model.mixes_colours
        statistics = ImageStatistics.of(samples, layout, None, NoiseSpec(), mixes)
        noise = statistics.noise
        if noise.kind == "rician" and not _has_dark_air(image, target, statistics):
            noise = _with_its_bias(noise)
        channels = tuple(map(_without_transform, noise.best))
        unstabilised = NoiseModel(
            channels,
            layout.spatial_dims,
            joint=noise.colours is not None and len(set(channels)) == 1,
            mapped=any(channel.radius or channel.place_map for channel in channels),
        )
        return cls(statistics, unstabilised, None if model is None else NoiseModel.of(noise, model))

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
        x = self.normalise(levels_from)
        place = self._place(self.noise_model, x)
        levels = self.noise_model.levels(x, place)
        return NoisyBatch(self.normalise(patch), self.noise_model, levels, place)

    def draw(self, patch: Tensor) -> Tensor:
        """Noise that follows the brightness of the patch, its place, and the spectrum.

        Real noise is weak in the shadows and at the finest scale. A probe that claimed more there
        than the patch holds would reward a model for turning that detail into its negative.
        """
        x, unit = self.normalise(patch), self.statistics.scale.range
        level = self.unstabilised.levels(x, self._place(self.unstabilised, x))[0].expand(
            patch.shape
        )
        white = torch.randn(patch.shape)
        if min(patch.shape[-2:]) <= 2 * _BAND or not level.any():
            return (unit * level * white).to(patch)
        most = [_share_of_level(noise, patch.shape[1:]) for noise in self.unstabilised.channels]
        share = torch.minimum(_power(x[0], level), torch.stack(most))
        return (unit * level * torch.fft.ifft2(torch.fft.fft2(white) * share.sqrt()).real).to(patch)

    def _place(self, noise: NoiseModel, x: Tensor) -> Tensor | None:
        shape = self.statistics.noise.shape
        corner = self.patch.corner or [0] * len(shape)
        factors = noise.place(place_map.pixel_positions(corner, x.shape[2:], shape), x)
        return None if factors is None else self.patch.flip(factors)[None]


def _has_dark_air(image: Tensor, target: Tensor | None, statistics: ImageStatistics) -> bool:
    """A target that is itself a magnitude keeps the bias, as does the estimate without a target."""
    if target is None:
        return False
    sigma = statistics.noise.sigma * statistics.scale.range
    air = sigma * float(rician_mean(torch.zeros((), device="cpu")))
    return bool(target[image < air].median() < air / 2)


def _with_its_bias(noise: NoiseParameters) -> NoiseParameters:
    def plain(channel: ChannelNoise) -> ChannelNoise:
        if not isinstance(channel, RicianNoise):
            return channel
        return ChannelNoise(channel.sigma, **_structure(channel))

    colours = noise.colours and tuple(map(plain, noise.colours))
    return replace(noise, channels=tuple(map(plain, noise.channels)), colours=colours)


def _without_transform(noise: ChannelNoise) -> ChannelNoise:
    if not isinstance(noise, PhotonNoise | SpeckleNoise | WideRangeNoise):
        return noise
    # The deviation bends most in the dark. No image reaches beyond 2.
    knots = noise.zero + (2 - noise.zero) * torch.linspace(0, 1, 64) ** 2
    table = (tuple(values.tolist()) for values in (knots, noise.deviation_at(knots)))
    return SignalDependentNoise(noise.sigma, *table, **_structure(noise))


def _structure(noise: ChannelNoise) -> dict[str, Any]:
    return {name: getattr(noise, name) for name in ("correlation", "spectrum", "place_map")}


def _share_of_level(noise: ChannelNoise, size: Sequence[int]) -> Tensor:
    """The noise's power over its covering level's, at each frequency of a patch's planes."""
    if noise.spectrum is None:
        return torch.ones(*[1] * (len(size) - 2), *size[-2:])
    bands = noise.spectrum.tensor()
    if len(size) == 3:
        bands = bands.mean(0, keepdim=True)
    for axis in (-2, -1):
        count = bands.shape[axis]
        at = (2 * count * torch.fft.fftfreq(size[axis]).abs()).long().clamp(max=count - 1)
        bands = bands.index_select(axis, at)
    return bands / noise.correlation**2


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
