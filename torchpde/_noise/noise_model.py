"""The way of an image to a model and back: stabilise its noise, give its level, and restore."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde._model import Diffusion
from torchpde._noise import flux_conservation, impulses
from torchpde._noise.channel_noise import (
    ChannelNoise,
    ClippedNoise,
    GivenNoise,
    PhotonNoise,
    SignalDependentNoise,
)
from torchpde._noise.estimation import NoiseParameters, root_mean_square
from torchpde._noise.neighbours import FLAT_REACH, box_mean
from torchpde._util.tensors import on_device

_WITHOUT_TRANSFORM = (ChannelNoise, GivenNoise, SignalDependentNoise)


@dataclass(frozen=True)
class NoiseModel:
    """An image's noise, as one model meets it. Batches are (B, C, *space), on any device."""

    channels: tuple[ChannelNoise, ...]
    spatial_dims: int
    #: Whether the model gets three channels together, as colours.
    joint: bool = False
    #: Whether it must get them one by one, since it would take them for colours.
    splits_colours: bool = False
    #: Whether it is given a level for each pixel.
    mapped: bool = False

    @classmethod
    def of(cls, noise: NoiseParameters, model: Diffusion) -> "NoiseModel":
        joint = model.mixes_colours and noise.colours is not None
        channels = noise.best if joint else noise.channels
        if not model.takes_noise_maps:
            channels = tuple(channel.without_map() for channel in channels)
        splits_colours = model.mixes_colours and len(channels) == 3 and not joint
        mapped = model.takes_noise_maps and any(channel.radius for channel in channels)
        return cls(channels, model.spatial_dims, joint, splits_colours, mapped)

    @property
    def reach(self) -> int:
        """How far it looks, in pixels, before and after the model together."""
        conserves_flux = any(noise.dark_level is not None for noise in self.channels)
        before = 2 * max(noise.radius for noise in self.channels) if self.mapped else 0
        return before + (flux_conservation.reach(self.spatial_dims) if conserves_flux else 0)

    @property
    def spares_flat_areas(self) -> bool:
        return all(noise.spares_flat_areas for noise in self.channels)

    def stabilise(self, x: Tensor) -> Tensor:
        """Return the batch with noise that is Gaussian, and of the variance that `levels` says."""
        if self._is_of((*_WITHOUT_TRANSFORM, ClippedNoise)):
            return x
        return self._by_channel(
            lambda noise, c: _times(noise.stabilise(x[:, c]), self._gain(noise))
        )

    def levels(self, x: Tensor) -> Tensor:
        """Return the noise level of `stabilise(x)`: for each channel, or for each pixel."""
        if not self.mapped:
            levels = [noise.level * self._gain(noise) for noise in self.channels]
            return on_device(levels, x).view(1, -1, *[1] * self.spatial_dims)
        if self.joint and len(set(self.channels)) == 1:  # read from the mean of the colours
            return self._level_map(self.channels[0], x.mean(1))[:, None]
        return self._by_channel(
            lambda noise, c: self._level_map(noise, x[:, c]) * self._gain(noise)
        )

    def restore(self, result: Tensor, x: Tensor, strength: float = 1.0) -> Tensor:
        """Turn the model's result for `stabilise(x)` back, without bias.

        The gradient is that of the algebraic inverse, which the corrections hardly change.
        """
        if self._is_of(_WITHOUT_TRANSFORM):
            return result

        def restore_channel(noise: ChannelNoise, c: int) -> Tensor:
            y = _times(result[:, c], 1 / self._gain(noise))
            values = noise.invert_unbiased(y.detach())
            if strength < 1:  # Only the noise that was removed has left a bias.
                values = torch.lerp(noise.invert(y.detach()), values, strength)
            values = flux_conservation.conserve_flux(values, x[:, c], noise, self.spatial_dims)
            if not y.requires_grad:
                return values
            inverse = noise.invert(y)
            return values + (inverse - inverse.detach())

        return self._by_channel(restore_channel)

    def _is_of(self, kinds: tuple[type, ...]) -> bool:
        """Whether all channels have one of these kinds of noise, and need no gain."""
        return all(type(n) in kinds and self._gain(n) == 1 for n in self.channels)

    def _level_map(self, noise: ChannelNoise, plane: Tensor) -> Tensor:
        for _ in range(2):
            plane = box_mean(plane, self.spatial_dims, noise.radius)
        return noise.levels(plane)

    def _gain(self, noise: ChannelNoise) -> float:
        """Colours that are mixed need one level."""
        is_alone = not self.joint or len(set(self.channels)) == 1
        if is_alone or isinstance(noise, GivenNoise) or noise.level == 0:
            return 1.0
        return root_mean_square([each.level for each in self.channels]) / noise.level

    def _by_channel(self, function: Callable[[ChannelNoise, int], Tensor]) -> Tensor:
        planes = [function(noise, c) for c, noise in enumerate(self.channels)]
        return planes[0][:, None] if len(planes) == 1 else torch.stack(planes, 1)


class NoisyBatch(NamedTuple):
    values: Tensor
    noise: NoiseModel
    #: From `noise.levels`, or the user's own map.
    levels: Tensor


def remove_noise(
    run_model: Callable[[Tensor, Tensor], Tensor],
    batches: Sequence[NoisyBatch],
    strength: float = 1.0,
) -> list[Tensor]:
    """Denoise batches of one shape, with as few calls of ``run_model(x, sigma)`` as will do."""
    results: dict[int, Tensor] = {}
    for splits_colours in dict.fromkeys(batch.noise.splits_colours for batch in batches):
        group = {i: b for i, b in enumerate(batches) if b.noise.splits_colours == splits_colours}
        x = _concatenate([batch.noise.stabilise(batch.values) for batch in group.values()])
        levels = (b.levels.expand(len(b.values), *b.levels.shape[1:]) for b in group.values())
        shape, sigma = x.shape, _times(_concatenate(torch.broadcast_tensors(*levels)), strength)
        if splits_colours:
            x, sigma = (t.expand(-1, 3, *t.shape[2:]).flatten(0, 1)[:, None] for t in (x, sigma))
        outputs = run_model(x, sigma).reshape(shape).chunk(len(group))
        for (index, batch), output in zip(group.items(), outputs, strict=True):
            results[index] = batch.noise.restore(output, batch.values, strength)
    return [results[index] for index in range(len(batches))]


def farthest_reach(model: Diffusion) -> int:
    """Return how far the model of any noise looks, with the removal of impulses."""
    level_map = 2 * PhotonNoise.radius if model.takes_noise_maps else 0
    after = max(flux_conservation.reach(model.spatial_dims), impulses.REACH)
    return max(level_map + after, FLAT_REACH)


def _concatenate(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))


def _times(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor
