"""The noise on a patch, and the level that `denoise` would state for it. White is 1."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from torchpde._noise import patches
from torchpde._noise.channel_noise import PhotonNoise, anscombe_moments
from torchpde._noise.interpolation import interpolate
from torchpde._noise.neighbours import box_mean
from training.noise_estimator.examples import log_spectral_peak
from training.simulation import noises as instruments
from training.simulation.sampling import log_uniform

_USUAL, _BLANKS = (12, 45), 0.1
_INSTRUMENTS = {
    1: ("speckle", "speckle", "interpolation", "microscope", "scanner", "widefield", "jpeg"),
    3: ("camera", "camera", "camera", "camera", "camera", "interpolation", "jpeg", "speckle"),
}


class Example(NamedTuple):
    """Three tensors of (channels, height, width). The level has one channel."""

    clean: Tensor
    noisy: Tensor
    sigma: Tensor


def plain_noise(clean: Tensor, rng: Generator) -> Example:
    """White noise of one usual level, all over the patch."""
    sigma = torch.full_like(clean[:1], log_uniform(*_USUAL, rng) / 255)
    return Example(clean, clean + sigma * torch.randn_like(clean), sigma)


def white_noise(clean: Tensor, rng: Generator) -> Example:
    """From 1 to 78 grey levels, most often 12 to 45. One in eight follows place and brightness."""
    usual = rng.random() < 0.5
    level = log_uniform(*_USUAL, rng) if usual else rng.uniform(1, 78**0.5) ** 2
    sigma = torch.full_like(clean[:1], level / 255)
    if rng.random() < 1 / 8:
        smooth = F.interpolate(torch.randn(1, 1, 3, 3), clean.shape[1:], mode="bilinear")[0]
        sigma *= (0.3 * smooth).exp() * (0.1 + 2 * _brightness(clean, 1)) ** rng.uniform(0, 0.5)
    noise = sigma * torch.randn_like(clean)
    if rng.random() < _BLANKS:
        area, filling = _blank(clean, rng)
        clean, noise = torch.where(area, filling, clean), noise.masked_fill(area, 0)
    return Example(clean, clean + noise, sigma)


def correlated_noise(clean: Tensor, rng: Generator) -> Example:
    """The noise of a square patch from an instrument, at the level that covers its spectrum."""
    kind = rng.choice(_INSTRUMENTS[len(clean)])
    drawn = instruments.NOISES[kind](255 * clean.permute(1, 2, 0).numpy(), rng)
    noisy, noise = (torch.tensor(a, dtype=torch.float32).permute(2, 0, 1) / 255 for a in drawn[:2])
    peak = 1 if drawn.white else log_spectral_peak(patches.cut(255 * noise[None], 32)).exp()
    power, brightness = noise.square().mean(0, keepdim=True), _brightness(noisy, 3)
    if kind == "speckle":
        deviation = brightness.abs() * (power.mean() / (brightness.square().mean() + 1e-9)).sqrt()
    else:
        deviation = power.mean().sqrt().expand_as(power)
    # The blind estimate of such noise is a little off.
    sigma = peak * deviation * log_uniform(0.85, 1.15, rng)
    return Example(noisy - noise, noisy, sigma.clamp(min=1 / 255))


class _Sparse(PhotonNoise):
    """The fewest photons are taught at less than `denoise` states, so that it errs on smoothing."""

    least_level = 0.0


def photon_noise(clean: Tensor, rng: Generator) -> Example:
    """A few photons after Anscombe's transform. They are spikes, and look like stars."""
    light = log_uniform(0.02, 3, rng) * (clean + 0.01) / (clean.mean() + 0.01)
    noise, counts = _Sparse(float(light.mean().sqrt()), 1, 0, 0), torch.poisson(light)
    mean = noise.unit * interpolate(light, *anscombe_moments(0)[:2])
    scale = 0.2 / noise.level
    sigma = noise.levels(_brightness(counts, noise.radius))
    return Example(scale * mean, scale * noise.stabilise(counts), scale * sigma)


def _brightness(image: Tensor, radius: int) -> Tensor:
    return box_mean(box_mean(image.mean(0, keepdim=True), 2, radius), 2, radius)


def _blank(patch: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """An area without noise, and what fills it: padding, a mask, a hole or a burnt highlight.

    A model that has seen none takes it for a sign of little noise, and leaves the noise around it.
    """
    (height, width), lot = patch.shape[1:], rng.random()
    smooth = box_mean(patch, 2, 3)
    if lot < 0.4:
        area = torch.zeros(height, width, dtype=torch.bool)
        top, left = (rng.integers(-n // 2, n - 4) for n in (height, width))
        down, across = (rng.integers(6, n + n // 2) for n in (height, width))
        area[max(top, 0) : max(top + down, 4), max(left, 0) : max(left + across, 4)] = True
    else:
        blobs = F.interpolate(torch.randn(1, 1, 4, 4), (height, width), mode="bicubic")[0, 0]
        field = blobs if lot < 0.7 else smooth.mean(0) * np.sign(rng.normal())
        area = field > field.quantile(rng.uniform(0.25, 0.95))
    inside = patch[:, area].mean(1).nan_to_num()[:, None, None]
    fillings = [torch.rand(()).round(), torch.rand(()), inside, inside, smooth]
    return area, fillings[rng.integers(len(fillings))]
