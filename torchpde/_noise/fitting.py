"""Choosing the kind of a channel's noise, and fitting those of its numbers that were not given.

`nlf` is the noise level function: the deviation that was measured at each brightness.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import channel_noise, clipping, photons, tone_curve, wide_range
from torchpde._noise.air import Air
from torchpde._noise.channel_noise import ChannelNoise
from torchpde._noise.class_maps import is_class_map
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.ground import without_ground
from torchpde._noise.level_function import NoiseLevelFunction, usable_patches
from torchpde._noise.neighbours import extremes
from torchpde._noise.reading import Reading
from torchpde._noise.specification import NoiseSpec
from torchpde._noise.spectra import spectrum_of
from torchpde._noise.variogram import with_noise_of_variogram

# Below this share of the range, noise is lost in the rounding of float32.
_NONE = 2e-7
#: A kind fits if it is within this much of the level function, in logarithms.
_CLOSE = 0.09
#: A correlation below this is the scatter of the estimate.
_WHITE = 1.12
#: Coarse noise looks like detail to a model, which does best somewhat above its spectrum's peak.
_COARSE_MARGIN = 1.3
#: So many deviations from an extreme, clipping takes next to nothing from the noise.
_UNCLIPPED = 1.5


class ChannelFit(NamedTuple):
    noise: ChannelNoise
    #: The error to expect in the logarithm of its level.
    uncertainty: float = 0.0
    #: Of colours that were fitted together.
    cross_spectra: Tensor | None = None

    @classmethod
    def of(cls, noise: ChannelNoise, reading: Reading) -> "ChannelFit":
        """Give any kind of noise the spectrum and the place map that were read."""
        nlf, spectra = reading.nlf, spectrum_of(reading)
        noise = replace(
            noise,
            correlation=_correlation(nlf),
            spectrum=FrozenArray.of(None if spectra is None else spectra.diagonal().mean(-1)),
            place_map=FrozenArray.of(nlf.place_map),
        )
        return cls(noise, nlf.uncertainty, spectra if reading.patches.shape[1] > 1 else None)


def fit_channel(windows: Tensor, read: Callable[[], Reading], spec: NoiseSpec) -> ChannelFit:
    """Fit the noise of (N, 1, H, W) windows, which are read only if something is left open."""
    if spec.kind == "rician" and (windows < spec.zero).float().mean() > 0.05:
        raise ValueError('noise="rician" is for magnitudes, but many values here are negative')
    if noise := _specified_noise(windows, spec):
        return ChannelFit(noise)
    reading = read()
    nlf = reading.nlf
    if spec.kind in (None, "poisson") and not spec.sigma:
        is_given = bool(spec.kind)
        if noise := photons.fit_counts(windows, reading.patches, nlf, spec.zero, is_given=is_given):
            return ChannelFit(noise)
    if spec.kind is None and is_class_map(windows):
        return ChannelFit(ChannelNoise(0.0))
    if spec.kind in (None, "speckle") and (wide := wide_range.fit(reading, spec.zero, spec.device)):
        return ChannelFit.of(*wide)
    if not reading.is_by_slice:  # These three compare the levels of different slices.
        if spec.kind in (None, "rician") and (found := _fit_to_air(reading, spec)):
            return found
        reading = with_noise_of_variogram(without_ground(reading, spec.device))
    nlf = reading.nlf
    if nlf.sigma < _NONE:
        return ChannelFit(ChannelNoise(0.0))
    match spec.kind:
        case "poisson":
            noise = _fit_photons(nlf, spec)
        case "rician":
            noise = _fit_rician(nlf, spec.zero)
        case "speckle":
            speckle = _fit_speckle(nlf, spec.zero)
            noise = wide_range.logarithm_for(reading.patches, spec.zero, speckle.spread) or speckle
        case None:
            noise = _fit_growing_noise(reading, spec.zero)
    return ChannelFit.of(noise or _fit_additive(reading, spec), reading)


def fit_colours(reading: Reading, spec: NoiseSpec) -> ChannelFit:
    """Fit one noise to three colours."""
    if reading.nlf.sigma < _NONE:
        return ChannelFit(ChannelNoise(0.0), reading.nlf.uncertainty)
    return ChannelFit.of(_fit_additive(reading, spec), reading)


def level_before_clipping(reading: Reading) -> float | None:
    """Return the one level that fits all brightnesses, if it may be lower near the extremes."""
    nlf = reading.nlf
    if not len(reading.patches):
        return nlf.sigma
    low, high = extremes(reading.patches)
    is_far = torch.minimum(nlf.knots - low, high - nlf.knots) > _UNCLIPPED * nlf.sigma
    if (share := nlf.mean(is_far.double())) < 0.2:
        return nlf.sigma if nlf.misfit(nlf.sigma) <= _CLOSE else None
    sigma = math.sqrt(nlf.mean(is_far * nlf.deviations**2) / share)
    expected = torch.where(is_far, sigma, nlf.deviations.clamp(sigma / 2, sigma))
    return sigma if nlf.misfit(expected) <= _CLOSE else None


def _fit_additive(reading: Reading, spec: NoiseSpec) -> ChannelNoise:
    """Return the simplest noise that fits and needs no transform."""
    nlf, patches = reading.nlf, reading.patches
    # A camera's sensor has clipped other values than those of its photograph.
    is_developed = spec.is_photograph and nlf.spectrum is not None
    if spec.kind is None and len(patches) and nlf.place_map is None and not is_developed:
        sigma = level_before_clipping(reading)
        if sigma and (limits := clipping.find_limits(patches, sigma, spec.device)):
            return channel_noise.ClippedNoise(sigma, *limits)
    bias = tone_curve.bias_of(reading) if is_developed else 0.0
    if spec.kind != "gaussian" and nlf.misfit(nlf.sigma) > _CLOSE:
        table = (tuple(values.tolist()) for values in (nlf.knots, nlf.deviations))
        return channel_noise.SignalDependentNoise(nlf.sigma, *table, bias=bias)
    return ChannelNoise(nlf.sigma, bias=bias)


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
        if wide := wide_range.logarithm_for(usable_patches(windows), spec.zero, spec.spread):
            return wide if spec.spread else ChannelNoise(0.0)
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


def _fit_growing_noise(reading: Reading, zero: float) -> ChannelNoise | None:
    """Return speckle or photon noise if the level function spans enough brightness to prove it."""
    nlf = reading.nlf
    darkest, brightest = nlf.deviations[[0, -1]]
    if brightest < 1.5 * darkest:
        return None
    speckle = _fit_speckle(nlf, zero)
    misfits: dict[ChannelNoise, float] = {
        speckle: nlf.misfit(speckle.spread * nlf.magnitudes(zero))
    }
    if misfits[speckle] < 1.5 * _CLOSE and (
        wide := wide_range.logarithm_for(reading.patches, zero, speckle.spread)
    ):
        return wide
    if nlf.correlation < _WHITE and (photon_noise := photons.fit_variance(nlf, zero)):
        # It has a second number to fit with.
        misfits[photon_noise] = nlf.misfit(photon_noise.deviation_at(nlf.knots)) + _CLOSE / 3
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


def _fit_to_air(reading: Reading, spec: NoiseSpec) -> ChannelFit | None:
    """Return the Rician noise that air proves. It tells the level far more exactly, too."""
    if not (air := Air.find(reading, spec.zero)):
        return None
    chosen = air.subject_among(reading.patches, spec.zero)
    if not (
        spec.kind or air.surrounds(reading.patches[chosen], reading.positions[chosen], spec.zero)
    ):
        return None
    subject = reading.of_patches(chosen, spec.device) if chosen.sum() >= 3 else None
    sigma, factors = air.level_and_map(subject) if subject else (air.sigma, None)
    reading = subject or reading
    spectrum = None if reading.nlf.spectrum is None else air.cover(reading.nlf.spectrum)
    found = ChannelFit.of(
        channel_noise.RicianNoise(sigma, spec.zero),
        replace(reading, nlf=replace(reading.nlf, spectrum=spectrum, uncertainty=0.0)),
    )
    return found._replace(noise=replace(found.noise, place_map=FrozenArray.of(factors)))


def _fit_rician(nlf: NoiseLevelFunction, zero: float) -> ChannelNoise:
    _, means, deviations = channel_noise.rician_moments()
    sigma = nlf.sigma
    for _ in range(4):
        shares = np.interp((nlf.knots.numpy() - zero) / sigma, means.numpy(), deviations.numpy())
        sigma = math.sqrt(nlf.mean((nlf.deviations / torch.from_numpy(shares)) ** 2))
    return channel_noise.RicianNoise(sigma, zero)


def _fit_speckle(nlf: NoiseLevelFunction, zero: float) -> channel_noise.SpeckleNoise:
    spread = nlf.sigma / math.sqrt(nlf.mean(nlf.magnitudes(zero) ** 2) + 1e-300)
    return channel_noise.SpeckleNoise(nlf.sigma, spread, zero)


def _correlation(nlf: NoiseLevelFunction) -> float:
    if nlf.correlation <= _WHITE:
        return 1.0
    return nlf.correlation * min(math.sqrt(nlf.correlation), _COARSE_MARGIN)
