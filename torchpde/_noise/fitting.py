"""Choosing the kind of a channel's noise, and fitting those of its numbers that were not given.

`nlf` is the noise level function: the deviation that was measured at each brightness.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import channel_noise, clipping, photons
from torchpde._noise.channel_noise import ChannelNoise
from torchpde._noise.class_maps import is_class_map
from torchpde._noise.level_function import NoiseLevelFunction, usable_patches
from torchpde._noise.specification import NoiseSpec
from torchpde._noise.stationarity import noise_like_level

# Below this share of the range, noise is lost in the rounding of float32.
_NONE = 2e-7
#: A kind fits if it is within this much of the level function, in logarithms.
_CLOSE = 0.09
#: A correlation below this is the scatter of the estimate.
_WHITE = 1.12
#: Coarse noise looks like detail to a model, which does best somewhat above its spectrum's peak.
_COARSE_MARGIN = 1.3
_RAYLEIGH_MEAN = math.sqrt(math.pi / 2)
#: Correlated noise is mostly left if it takes this many times the level that was found.
_OUT_OF_REACH = 3


class ChannelFit(NamedTuple):
    noise: ChannelNoise
    #: The error to expect in the logarithm of its level.
    uncertainty: float = 0.0
    #: The level that would remove what looks like correlated noise, but is left as texture.
    leftover: float = 0.0

    @classmethod
    def with_leftover(
        cls, noise: ChannelNoise, uncertainty: float, patches: Tensor
    ) -> "ChannelFit":
        level = noise_like_level(patches)
        return cls(noise, uncertainty, level if level > _OUT_OF_REACH * noise.level else 0.0)


def fit_channel(windows: Tensor, spec: NoiseSpec) -> ChannelFit:
    """Fit the noise of (N, 1, H, W) windows."""
    if spec.kind == "rician" and (windows < spec.zero).float().mean() > 0.05:
        raise ValueError('noise="rician" is for magnitudes, but many values here are negative')
    if noise := _specified_noise(windows, spec):
        return ChannelFit(noise)
    patches = usable_patches(windows)
    nlf = NoiseLevelFunction.of(
        windows, patches, speckled=spec.kind == "speckle", device=spec.device
    )
    if spec.kind in (None, "poisson") and not spec.sigma:
        noise = photons.fit_counts(windows, patches, nlf, spec.zero, is_given=bool(spec.kind))
        if noise:
            return ChannelFit(noise)
    if spec.kind is None and is_class_map(windows):
        return ChannelFit(ChannelNoise(0.0))
    if nlf.sigma < _NONE:
        return ChannelFit.with_leftover(ChannelNoise(0.0), 0.0, patches)
    match spec.kind:
        case "poisson":
            noise = _fit_photons(nlf, spec)
        case "rician":
            noise = _fit_rician(patches, nlf, spec.zero)
        case "speckle":
            noise = _fit_speckle(nlf, spec.zero)
        case None:
            noise = _fit_growing_noise(nlf, spec.zero)
    return ChannelFit.with_leftover(
        noise or _fit_additive(patches, nlf, spec), nlf.uncertainty, patches
    )


def fit_colours(windows: Tensor, spec: NoiseSpec) -> ChannelFit:
    """Fit one noise to (N, 3, H, W) windows."""
    patches = usable_patches(windows)
    nlf = NoiseLevelFunction.of(windows, patches, device=spec.device)
    return ChannelFit.with_leftover(_fit_additive(patches, nlf, spec), nlf.uncertainty, patches)


def _fit_additive(patches: Tensor, nlf: NoiseLevelFunction, spec: NoiseSpec) -> ChannelNoise:
    """Return the simplest noise that fits and needs no transform."""
    sigma, correlation = nlf.sigma, _correlation(nlf)
    if sigma < _NONE:
        return ChannelNoise(0.0)
    if spec.kind != "gaussian" and nlf.misfit(sigma) > _CLOSE:
        table = (tuple(values.tolist()) for values in (nlf.knots, nlf.deviations))
        return channel_noise.SignalDependentNoise(sigma, *table, correlation=correlation)
    if correlation > 1:
        return ChannelNoise(sigma, correlation=correlation)
    may_be_clipped = spec.kind is None and len(patches) > 0
    if may_be_clipped and (limits := clipping.find_limits(patches, sigma, spec.device)):
        return channel_noise.ClippedNoise(sigma, *limits)
    return ChannelNoise(sigma)


def _specified_noise(windows: Tensor, spec: NoiseSpec) -> ChannelNoise | None:
    """Return the noise if the user has left nothing to measure."""
    if not spec.has_numbers:
        return None
    sigma = None if spec.sigma is None else spec.sigma[0]
    light = windows.double() - spec.zero
    if spec.kind == "poisson" and spec.gain is not None:
        read = sigma or 0.0
        variance = spec.gain * float(light.nanmean().nan_to_num().clamp(min=0)) + read**2
        if spec.gain < 1e-6 * read or not variance:
            return ChannelNoise(read)
        return channel_noise.PhotonNoise(math.sqrt(variance), spec.gain, read, spec.zero)
    if spec.kind == "speckle" and spec.spread is not None:
        deviation = spec.spread * math.sqrt(light.square().nanmean().nan_to_num())
        speckle = channel_noise.SpeckleNoise(deviation, spec.spread, spec.zero)
        return speckle if deviation else ChannelNoise(0.0)
    if sigma is None or spec.kind == "poisson":
        return None
    if sigma and spec.kind == "rician":
        return channel_noise.RicianNoise(sigma, spec.zero)
    if sigma and spec.limits:
        return channel_noise.ClippedNoise(sigma, *spec.limits)
    return ChannelNoise(sigma)


def _fit_growing_noise(nlf: NoiseLevelFunction, zero: float) -> ChannelNoise | None:
    """Return speckle or photon noise if the level function spans enough brightness to prove it."""
    darkest, brightest = nlf.deviations[[0, -1]]
    if brightest < 1.5 * darkest:
        return None
    speckle = _fit_speckle(nlf, zero)
    misfits: dict[ChannelNoise, float] = {
        speckle: nlf.misfit(speckle.spread * nlf.magnitudes(zero))
    }
    if nlf.correlation < _WHITE and (photon_noise := photons.fit_variance(nlf, zero)):
        # It has a second number to fit with.
        misfits[photon_noise] = nlf.misfit(photon_noise.deviations(nlf.knots)) + _CLOSE / 3
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < 1.5 * _CLOSE else None


def _fit_photons(nlf: NoiseLevelFunction, spec: NoiseSpec) -> ChannelNoise:
    if spec.sigma is None and (noise := photons.fit_variance(nlf, spec.zero)):
        return noise
    read = spec.sigma[0] if spec.sigma else 0.0
    light = nlf.mean(nlf.knots) - spec.zero
    if light <= 0:
        raise ValueError('noise="poisson" is for light, but the mean of this image is not above 0')
    gain = (nlf.sigma**2 - read**2) / light
    noise = channel_noise.PhotonNoise(nlf.sigma, gain, read, spec.zero)
    return noise if gain > 0 else ChannelNoise(read)


def _fit_rician(patches: Tensor, nlf: NoiseLevelFunction, zero: float) -> ChannelNoise:
    _, means, deviations = channel_noise.rician_moments()
    sigma = nlf.sigma
    for _ in range(4):
        shares = np.interp((nlf.knots.numpy() - zero) / sigma, means.numpy(), deviations.numpy())
        sigma = math.sqrt(nlf.mean((nlf.deviations / torch.from_numpy(shares)) ** 2))
    # Air around the subject holds noise alone, and tells its level far more exactly.
    values = (patches - zero).flatten(1).double()
    mean = values.mean(1)
    deviation = (values.square().mean(1) - mean**2).sqrt()
    is_air = ((mean / sigma).log().abs() < 0.5) & (mean / deviation - 1.91).abs().lt(0.3)
    if is_air.sum() > max(0.05 * len(values), 2):
        sigma = float(mean[is_air].median()) / _RAYLEIGH_MEAN
    return channel_noise.RicianNoise(sigma, zero, correlation=_correlation(nlf))


def _fit_speckle(nlf: NoiseLevelFunction, zero: float) -> channel_noise.SpeckleNoise:
    spread = nlf.sigma / math.sqrt(nlf.mean(nlf.magnitudes(zero) ** 2) + 1e-300)
    return channel_noise.SpeckleNoise(nlf.sigma, spread, zero, correlation=_correlation(nlf))


def _correlation(nlf: NoiseLevelFunction) -> float:
    if nlf.correlation <= _WHITE:
        return 1.0
    return nlf.correlation * min(math.sqrt(nlf.correlation), _COARSE_MARGIN)
