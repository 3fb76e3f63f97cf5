"""The measured noise of a training image: how `denoise` treats it, and random noise like it."""

import functools
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._model import Diffusion
from torchpde._noise.laws import Counting, Law, Tabulated
from torchpde._noise.measure import Measurement, measure, root_mean_square
from torchpde._noise.neighbours import extremes
from torchpde._noise.sampling import Sample
from torchpde._noise.statement import Statement
from torchpde._noise.treatment import Treatment

_BAND = 5
"""A spectrum is averaged over this many frequencies to each side."""


@dataclass(frozen=True)
class Prober:
    """The measured noise of one image, in units in which the image runs from 0 to 1.

    Its methods take and return (C, *space) patches, in the image's own units.
    """

    noise: Measurement
    #: What `denoise` does around the model.
    treatment: Treatment
    low: float
    span: float

    @classmethod
    def of(cls, image: Tensor, model: Diffusion | None = None) -> "Prober":
        sample = Sample(len(image), image.shape[1:])
        taken = torch.from_numpy(sample.take(image.detach().cpu().double().numpy()))
        low, high = extremes(taken)
        span = high - low or 1.0
        mixes = model is not None and model.mixes_colours
        mapped = model is not None and model.takes_noise_maps
        windows = sample.windows((taken - low) / span)
        noise = measure(windows, Statement().rescaled(low, span), mixes)
        treatment = Treatment.of(noise, image.ndim - 1, mixes_colours=mixes, mapped=mapped)
        return cls(noise, treatment, low, span)

    @property
    def sigma(self) -> float:
        """One level for the image. It leaves out impulses, and covers correlated noise."""
        return self.span * root_mean_square([law.level for law in self._as_it_is.laws])

    def repaired(self, patch: Tensor) -> Tensor:
        """The patch without the salt and pepper that `denoise` would remove from it."""
        if not self.noise.impulses:
            return patch
        scaled = self._scaled(patch)
        change = self.noise.impulses.removed(scaled, patch.ndim - 1) - scaled
        return patch + self.span * change[0].to(patch)

    def evened(self, patch: Tensor) -> Tensor:
        """What `denoise` gives the model."""
        if not self.treatment.changes_values:
            return patch
        return self._unscaled(self.treatment.evened(self._scaled(patch)), patch)

    def level(self, patch: Tensor) -> Tensor:
        """The level that goes with the `evened` patch: for each channel, or for each pixel."""
        return self.span * self.treatment.levels(self._scaled(patch))[0].to(patch)

    def restored(self, result: Tensor, patch: Tensor) -> Tensor:
        """What `denoise` makes of the model's result, with the gradient of the plain inverse."""
        if not self.treatment.changes_values:
            return result
        even = self._scaled(result)
        plain = self.treatment.plain_inverse(even)
        exact = self.treatment.restored(even.detach(), self._scaled(patch), strength=1)
        return self._unscaled(exact + (plain - plain.detach()), result)

    def draw(self, patch: Tensor) -> Tensor:
        """Noise that follows the brightness of the patch, and its spectrum.

        Real noise is weak in the shadows and at the finest scale. A probe that claimed more there
        than the patch holds would reward a model for turning that detail into its negative.
        """
        level = self.span * self._as_it_is.levels(self._scaled(patch))[0]
        level = level.expand(patch.shape).to(patch)
        if min(patch.shape[-2:]) <= 2 * _BAND or not level.any():
            return level * torch.randn(patch.shape)
        share = _power(patch / self.span, level / self.span).clamp(max=1)
        coloured = torch.fft.ifft2(torch.fft.fft2(torch.randn(patch.shape)) * share.sqrt()).real
        return level * coloured

    @functools.cached_property
    def _as_it_is(self) -> Treatment:
        """A treatment without a transform, whose levels are those of the image itself."""
        laws = tuple(map(_untransformed, self.noise.best_laws))
        joint = self.treatment.joint and len(set(laws)) == 1
        return Treatment(laws, joint, any(law.radius for law in laws), self.treatment.spatial_dims)

    def _scaled(self, patch: Tensor) -> Tensor:
        return (patch.cpu().double()[None] - self.low) / self.span

    def _unscaled(self, batch: Tensor, like: Tensor) -> Tensor:
        return (self.low + self.span * batch[0]).to(like)


def _untransformed(law: Law) -> Law:
    if not isinstance(law, Counting):
        return law
    knots = torch.linspace(0, 1, 32) ** 2
    return Tabulated(law.sigma, 1.0, tuple(knots.tolist()), tuple(law.deviations(knots).tolist()))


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
