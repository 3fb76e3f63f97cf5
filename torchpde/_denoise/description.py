"""Noise in words. They are ASCII, so that any terminal and any file's header can hold them."""

from collections.abc import Sequence

from torchpde._denoise.values import Scale
from torchpde._noise import channel_noise, spectra
from torchpde._noise.estimation import NoiseParameters

# A weaker correlation, and levels that differ by less than this factor, are not worth a mention.
_FAINT, _UNLIKE = 0.05, 1.1


def noise_line(noise: NoiseParameters, scale: Scale) -> str:
    """Return the kind and the level, and in brackets what else the result depends on."""
    chosen, unit = noise.best, scale.range
    details = []
    sigmas = [channel.sigma * unit for channel in chosen]
    if len(set(chosen)) > 1:
        details.append(f"{span(sigmas)} by channel")
    elif noise.colours and noise.cross_spectra:
        shares = noise.cross_spectra.tensor().flatten(2).mean(2).diagonal().sqrt()
        if shares.max() > _UNLIKE * shares.min():
            details.append(f"{span((sigmas[0] * shares).tolist())} by channel")
    kinds = dict.fromkeys(channel.kind for channel in chosen)
    if len(kinds) > 1:
        details.append(" and ".join(kinds))
    elif len(set(chosen)) == 1 or noise.colours:
        details += _details(chosen[len(chosen) // 2], scale)
    if (factors := noise.place_maps) is not None:
        details.append(f"{factors.min():.2f} to {factors.max():.2f} times that by place")
    if named := [f"{r:.2f} {way}" for way, r in correlations(noise).items() if abs(r) > _FAINT]:
        details.append(f"correlated by {' and '.join(named)}")
    elif noise.spectrum is not None:
        details.append("not quite white")
    name = f"impulse and {chosen[0].kind}" if noise.impulses else noise.kind
    line = f"{name} noise, sigma {number(noise.sigma * unit)}"
    return f"{line} ({', '.join(details)})" if details else line


def correlations(noise: NoiseParameters) -> dict[str, float]:
    """Return what the spectrum says of neighbours along each axis, and of a pixel's colours."""
    if (spectrum := noise.spectrum) is None:
        return {}
    between = {}
    if spectrum.ndim > 1 + len(noise.shape):
        between["between colours"] = spectra.colour_correlation(spectrum)
        spectrum = spectrum.diagonal().movedim(-1, 0)
    ways = [f"along {axis}" for axis in "zyx"[-len(noise.shape) :]]
    return dict(zip(ways, spectra.neighbour_correlations(spectrum.mean(0)), strict=True)) | between


def number(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys([number(min(values)), number(max(values))]))


def _details(channel: channel_noise.ChannelNoise, scale: Scale) -> list[str]:
    unit, details = scale.range, []
    if isinstance(channel, channel_noise.PhotonNoise):
        details += [
            f"gain {number(channel.gain * unit)}",
            f"{number(channel.photons)} photons a pixel",
        ]
        if channel.read:
            details.append(f"read noise {number(channel.read * unit)}")
        if abs(zero := scale.black + channel.zero * unit) > 0.01 * channel.gain * unit:
            details.append(f"dark level {number(zero)}")
    if isinstance(channel, channel_noise.SpeckleNoise | channel_noise.WideRangeNoise):
        details.append(f"{number(100 * channel.spread)}% of the brightness")
    if isinstance(channel, channel_noise.SignalDependentNoise):
        details.append(f"{span([value * unit for value in channel.deviations])} by brightness")
    if isinstance(channel, channel_noise.ClippedNoise):
        details.append("clipped")
    if channel.correlation > 1 and not channel.spectrum:
        details.append(f"correlated, removed as {number(channel.level * unit)}")
    return details
