"""Choosing the law of the noise, and finding those of its numbers that were not stated."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import clipping, laws, photons
from torchpde._noise.grain import noise_like_level
from torchpde._noise.laws import Law
from torchpde._noise.neighbours import extremes
from torchpde._noise.profile import Profile, usable_patches
from torchpde._noise.statement import Statement

# Below this share of the range, noise is lost in the rounding of float32.
_NONE = 2e-7
#: A law fits if it is within this much of the profile, in logarithms.
_CLOSE = 0.09
#: A grain below this is the scatter of the estimate.
_WHITE = 1.12
#: Coarse noise looks like detail to a model, which does best somewhat above its spectrum's peak.
_COARSE_MARGIN = 1.3
_RAYLEIGH_MEAN = math.sqrt(math.pi / 2)
#: A grain is mostly left if it takes this many times the level that was found.
_OUT_OF_REACH = 3


class Finding(NamedTuple):
    law: Law
    #: The error to expect in the logarithm of its level.
    doubt: float = 0.0
    #: The level that would remove a grain which looks like noise, but which the law leaves.
    leftover: float = 0.0

    @classmethod
    def checked(cls, law: Law, doubt: float, patches: Tensor) -> "Finding":
        level = noise_like_level(patches)
        return cls(law, doubt, level if level > _OUT_OF_REACH * law.level else 0.0)


def of_channel(windows: Tensor, stated: Statement) -> Finding:
    """Find the law of (N, 1, H, W) windows."""
    if stated.kind == "rician" and (windows < stated.zero).float().mean() > 0.05:
        raise ValueError('noise="rician" is for magnitudes, but many values here are negative')
    if law := _in_full(windows, stated):
        return Finding(law)
    patches = usable_patches(windows)
    profile = Profile.of(windows, patches, speckled=stated.kind == "speckle")
    if stated.kind in (None, "poisson") and not stated.sigma:
        law = photons.counted(windows, patches, profile, stated.zero, stated=bool(stated.kind))
        if law:
            return Finding(law)
    if stated.kind is None and _has_two_tones(windows):
        return Finding(Law(0.0))
    if profile.sigma < _NONE:
        return Finding.checked(Law(0.0), 0.0, patches)
    match stated.kind:
        case "poisson":
            law = _counting(profile, stated)
        case "rician":
            law = _magnitude(patches, profile, stated.zero)
        case "speckle":
            law = _multiplicative(profile, stated.zero)
        case None:
            law = _evident(profile, stated.zero)
    return Finding.checked(law or _additive(patches, profile, stated), profile.doubt, patches)


def of_colours(windows: Tensor, stated: Statement) -> Finding:
    """Find one law for (N, 3, H, W) windows."""
    patches = usable_patches(windows)
    profile = Profile.of(windows, patches)
    return Finding.checked(_additive(patches, profile, stated), profile.doubt, patches)


def _additive(patches: Tensor, profile: Profile, stated: Statement) -> Law:
    """Return the simplest law without a transform that fits the profile."""
    sigma, grain = profile.sigma, _grain(profile)
    if sigma < _NONE:
        return Law(0.0)
    if stated.kind != "gaussian" and profile.misfit(sigma) > _CLOSE:
        knots, deviations = (tuple(t.tolist()) for t in (profile.knots, profile.deviations))
        return laws.Tabulated(sigma, grain, knots, deviations)
    if grain > 1:
        return laws.Correlated(sigma, grain)
    if stated.kind is None and len(patches) and (limits := clipping.limits(patches, sigma)):
        return laws.Clipped(sigma, *limits)
    return Law(sigma)


def _in_full(windows: Tensor, stated: Statement) -> Law | None:
    """Return the law if the user has left nothing to measure."""
    if not stated.has_numbers:
        return None
    sigma = None if stated.sigma is None else stated.sigma[0]
    light = windows.double() - stated.zero
    if stated.kind == "poisson" and stated.gain is not None:
        read = sigma or 0.0
        variance = stated.gain * float(light.nanmean().nan_to_num().clamp(min=0)) + read**2
        if stated.gain < 1e-6 * read or not variance:
            return Law(read)
        return laws.Counting(math.sqrt(variance), stated.gain, read, stated.zero)
    if stated.kind == "speckle" and stated.spread is not None:
        deviation = stated.spread * math.sqrt(light.square().nanmean().nan_to_num())
        return laws.Multiplicative(deviation, stated.spread, stated.zero) if deviation else Law(0.0)
    if sigma is None or stated.kind == "poisson":
        return None
    if sigma and stated.kind == "rician":
        return laws.Magnitude(sigma, stated.zero)
    return laws.Clipped(sigma, *stated.limits) if sigma and stated.limits else Law(sigma)


def _evident(profile: Profile, zero: float) -> Law | None:
    """Return speckle or photon noise if the profile spans enough brightness to prove it."""
    darkest, brightest = profile.deviations[[0, -1]]
    if brightest < 1.5 * darkest:
        return None
    speckle = _multiplicative(profile, zero)
    misfits: dict[Law, float] = {speckle: profile.misfit(speckle.spread * profile.magnitudes(zero))}
    if profile.grain < _WHITE and (counting := photons.fitted(profile, zero)):
        # It has a second number to fit with.
        misfits[counting] = profile.misfit(counting.deviations(profile.knots)) + _CLOSE / 3
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < 1.5 * _CLOSE else None


def _counting(profile: Profile, stated: Statement) -> Law:
    if stated.sigma is None and (law := photons.fitted(profile, stated.zero)):
        return law
    read = stated.sigma[0] if stated.sigma else 0.0
    light = profile.mean(profile.knots) - stated.zero
    if light <= 0:
        raise ValueError('noise="poisson" is for light, but the mean of this image is not above 0')
    gain = (profile.sigma**2 - read**2) / light
    return laws.Counting(profile.sigma, gain, read, stated.zero) if gain > 0 else Law(read)


def _magnitude(patches: Tensor, profile: Profile, zero: float) -> Law:
    _, means, deviations = laws.rician_moments()
    sigma = profile.sigma
    for _ in range(4):
        shares = np.interp(
            (profile.knots.numpy() - zero) / sigma, means.numpy(), deviations.numpy()
        )
        sigma = math.sqrt(profile.mean((profile.deviations / torch.from_numpy(shares)) ** 2))
    # Air around the subject holds noise alone, and tells its level far more exactly.
    values = (patches - zero).flatten(1).double()
    mean = values.mean(1)
    deviation = (values.square().mean(1) - mean**2).sqrt()
    is_air = ((mean / sigma).log().abs() < 0.5) & (mean / deviation - 1.91).abs().lt(0.3)
    if is_air.sum() > max(0.05 * len(values), 2):
        sigma = float(mean[is_air].median()) / _RAYLEIGH_MEAN
    return laws.Magnitude(sigma, zero, _grain(profile))


def _multiplicative(profile: Profile, zero: float) -> laws.Multiplicative:
    spread = profile.sigma / math.sqrt(profile.mean(profile.magnitudes(zero) ** 2) + 1e-300)
    return laws.Multiplicative(profile.sigma, spread, zero, _grain(profile))


def _has_two_tones(windows: Tensor) -> bool:
    """Whether it is print or a dithered picture, whose grain is no noise that was added."""
    low, high = extremes(windows)
    return not ((windows > low) & (windows < high)).any()


def _grain(profile: Profile) -> float:
    if profile.grain <= _WHITE:
        return 1.0
    return profile.grain * min(math.sqrt(profile.grain), _COARSE_MARGIN)
