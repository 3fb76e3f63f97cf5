"""The parameters of an image's noise: what the user has given, and the rest from the image."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpde._noise import colours, fitting, photons
from torchpde._noise.channel_noise import ChannelNoise, GivenNoise, PhotonNoise
from torchpde._noise.fitting import ChannelFit
from torchpde._noise.impulses import Impulses
from torchpde._noise.specification import NoiseSpec

FitChannel = Callable[[int], ChannelFit]


@dataclass(frozen=True)
class NoiseParameters:
    """All that is known of an image's noise, in units in which white is about 1."""

    #: For each channel by itself.
    channels: tuple[ChannelNoise, ...]
    #: The same for a model that mixes three channels, unless these do not belong together.
    colours: tuple[ChannelNoise, ...] | None
    impulses: Impulses | None = None
    #: The error to expect in the logarithm of the level.
    uncertainty: float = 0.0
    #: The level that would remove what looks like correlated noise, but is left as texture.
    leftover: float = 0.0

    @property
    def best(self) -> tuple[ChannelNoise, ...]:
        """Colours tell more together than apart."""
        return self.colours or self.channels

    @property
    def kind(self) -> str:
        kinds = [noise.kind for noise in self.best]
        return "impulse" if self.impulses else max(kinds, key=kinds.count)

    @property
    def sigma(self) -> float:
        return root_mean_square([noise.sigma for noise in self.best])


def estimate_parameters(
    windows: Tensor, spec: NoiseSpec, mixes_colours: bool | None = None
) -> NoiseParameters:
    """Measure what `spec` leaves open, in (N, C, H, W) windows of one image. NaN is missing.

    Given whether the model `mixes_colours`, it measures only what that model needs, and the result
    is for such models alone.
    """
    if spec.is_plain_sigma:
        given = tuple(GivenNoise(spec.sigma_of(c)) for c in range(windows.shape[1]))
        is_colour = len(given) == 3 and mixes_colours is not False and not colours.is_grey(windows)
        together = is_colour and colours.are_alike([noise.sigma for noise in given])
        return NoiseParameters(given, given if together else None)
    moved = torch.get_default_device().type != "cpu"
    with torch.autocast("cpu", enabled=False), torch.device("cpu") if moved else nullcontext():
        return _measure(windows, spec, mixes_colours)


def _measure(windows: Tensor, spec: NoiseSpec, mixes_colours: bool | None) -> NoiseParameters:
    fit, impulses = _channel_fitter(windows, spec), None
    if spec.kind in (None, "impulse"):
        impulses = Impulses.find(windows, is_given=spec.kind == "impulse", device=spec.device)
    if impulses and spec.kind is None and photons.could_be_few(windows[:, :1]):
        noise = fit(0).noise
        impulses = None if isinstance(noise, PhotonNoise) and not noise.read else impulses
    if impulses:
        windows = impulses.remove(windows, 2)
        fit = _channel_fitter(windows, spec)

    together = None
    if mixes_colours is not False:
        together = _fit_together(windows, spec, fit)
    apart = together
    if not (apart and mixes_colours and not impulses):
        apart = [fit(c) for c in range(windows.shape[1])]
    channels = tuple(found.noise for found in apart)
    if impulses:
        impulses = replace(impulses, sigmas=tuple(noise.sigma for noise in channels))
    _, uncertainties, leftovers = zip(*(together or apart), strict=True)
    joint = tuple(found.noise for found in together) if together else None
    return NoiseParameters(channels, joint, impulses, max(uncertainties), max(leftovers))


def _channel_fitter(windows: Tensor, spec: NoiseSpec) -> FitChannel:
    """Each channel is fitted when it is first asked for."""
    return functools.cache(lambda c: fitting.fit_channel(windows[:, c : c + 1], spec.of_channel(c)))


def _fit_together(windows: Tensor, spec: NoiseSpec, fit: FitChannel) -> list[ChannelFit] | None:
    """Return the fits for a model that mixes three channels, if these belong together."""
    if not colours.belong_together(windows, lambda c: fit(c).noise.sigma):
        return None
    kind = fit(0).noise.kind
    if (
        spec.sigma is not None
        or not any(fit(c).noise.sigma for c in range(3))
        or all(fit(c).noise.kind == kind != "gaussian" for c in range(3))
    ):
        return [fit(c) for c in range(3)]
    return [fitting.fit_colours(windows, spec)] * 3


def root_mean_square(values: Sequence[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
