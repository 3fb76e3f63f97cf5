"""Flux conservation: giving back the light that denoising has moved, or a transform lost."""

from torch import Tensor

from torchpde._noise.channel_noise import ChannelNoise, WideRangeNoise
from torchpde._noise.neighbours import box_mean

# Radii by the number of axes. A spot's box has about 25 pixels. The wide one has over a thousand,
# since the light in a smaller one is so noisy that restoring it would cost accuracy.
_SPOT, _WIDE = {2: 2, 3: 1}, {2: 20, 3: 5}
_GROUND = 4  # times the radius of a spot
# A spot is this many times as bright as its ground, at least and for certain.
_FAINT, _CLEAR = 1.3, 1.7
# A darker ground counts as this many photons a pixel, or any stray photon would be a spot.
_DARKEST = 0.3
# No speckle lifts a pixel by more than so many times its light.
_MOST_SHARE = 10


def reach(spatial_dims: int) -> int:
    """Return how far `conserve_flux` looks, in pixels."""
    return (1 + _GROUND) * _SPOT[spatial_dims] + 2 * _WIDE[spatial_dims]


def conserve_flux(result: Tensor, noisy: Tensor, noise: ChannelNoise, spatial_dims: int) -> Tensor:
    """Return the result with the light of the noisy image, in each spot and each neighbourhood.

    What is missing is shared out in proportion to brightness. That is a step of Richardson and
    Lucy's deconvolution, which keeps the total exactly.
    """
    if noise.dark_level is None:
        return result

    def mean(x: Tensor, radius: int) -> Tensor:
        return box_mean(x, spatial_dims, radius)

    if isinstance(noise, WideRangeNoise):
        # The light of a neighbourhood is that of its few brightest pixels, and as noisy. So the
        # result is put right as a share of each pixel's own.
        light = (result - noise.zero).clamp(min=0)
        shares = ((noisy - result) / (light + noise.knee)).clamp(-1, _MOST_SHARE)
        return result + light * mean(shares, _WIDE[spatial_dims])
    # A spot's light tells something only of photons: speckle is strongest just there.
    radii = [_SPOT[spatial_dims]] if noise.photon_size else []
    for radius in (*radii, _WIDE[spatial_dims]):
        light = (result - noise.dark_level).clamp(min=0) + 1e-4 * noise.sigma
        around = mean(light, radius)
        missing = mean(noisy - result, radius) / around
        if radius == _SPOT[spatial_dims]:
            ground = mean(light, _GROUND * radius)
            contrast = 1 + (around - ground) / ground.clamp(min=_DARKEST * noise.photon_size)
            missing *= ((contrast - _FAINT) / (_CLEAR - _FAINT)).clamp(0, 1)
        result = result + light * mean(missing, radius)
    return result
