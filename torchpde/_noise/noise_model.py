"""The way of an image to a model and back: stabilise its noise, give its level, and restore."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpde._model import Diffusion
from torchpde._noise import flux_conservation, impulses, place_map, spectra
from torchpde._noise.channel_noise import (
    ChannelNoise,
    ClippedNoise,
    GivenNoise,
    PhotonNoise,
    RicianNoise,
    SignalDependentNoise,
)
from torchpde._noise.estimation import NoiseParameters, root_mean_square
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.neighbours import FLAT_REACH, box_mean
from torchpde._util.tensors import on_device

_WITHOUT_TRANSFORM = (ChannelNoise, GivenNoise, SignalDependentNoise)

RunModel = Callable[[Tensor, Tensor, Tensor | None], Tensor]
"""It takes a batch, its levels, and its spectrum or None."""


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
    #: The power of the channels, or between them, over the square of the `levels`. Those are the
    #: true ones for a model that takes a spectrum, and cover the spectrum for any other.
    spectrum: FrozenArray | None = None

    @classmethod
    def of(cls, noise: NoiseParameters, model: Diffusion) -> "NoiseModel":
        joint = model.mixes_colours and noise.colours is not None
        channels = noise.best if joint else noise.channels
        if not model.takes_noise_maps:
            channels = tuple(channel.without_map() for channel in channels)
        splits_colours = model.mixes_colours and len(channels) == 3 and not joint
        mapped = model.takes_noise_maps and any(c.radius or c.place_map for c in channels)
        spectrum = _spectrum(noise, channels, joint, model)
        if spectrum is not None and model.takes_spectrum:
            channels = tuple(replace(c, correlation=1.0) if c.spectrum else c for c in channels)
        elif spectrum is not None:
            covers = torch.tensor([channel.correlation for channel in channels], device="cpu")
            is_crossed = spectrum.ndim > 1 + model.spatial_dims
            squares = covers.outer(covers) if is_crossed else covers**2
            spectrum = spectrum / squares.view(*squares.shape, *[1] * model.spatial_dims)
        table = FrozenArray.of(spectrum)
        return cls(channels, model.spatial_dims, joint, splits_colours, mapped, table)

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

    def place(self, positions: Sequence[Tensor], like: Tensor) -> Tensor | None:
        """Return the place maps at a grid of positions, as (C or 1, *space), if they are needed."""
        is_needed = self.mapped or any(isinstance(noise, RicianNoise) for noise in self.channels)
        tables = [noise.place_map for noise in self.channels]
        if not (is_needed and any(tables)):
            return None
        maps = [
            place_map.on_grid(on_device(table.tensor().numpy(), like), positions)
            if table
            else like.new_ones([1] * len(positions))
            for table in (tables[:1] if len(set(tables)) == 1 else tables)
        ]
        return torch.stack(torch.broadcast_tensors(*maps))

    def levels(self, x: Tensor, place: Tensor | None = None) -> Tensor:
        """Return the noise level of `stabilise(x)`: for each channel, or for each pixel."""
        if not (self.mapped and any(noise.radius for noise in self.channels)):
            each = [noise.level * self._gain(noise) for noise in self.channels]
            levels = on_device(each, x).view(1, -1, *[1] * self.spatial_dims)
        elif self.joint and len(set(self.channels)) == 1:  # read from the mean of the colours
            levels = self._level_map(self.channels[0], x.mean(1))[:, None]
        else:
            levels = self._by_channel(
                lambda noise, c: self._level_map(noise, x[:, c]) * self._gain(noise)
            )
        return levels * place if self.mapped and place is not None else levels

    def restore(
        self, result: Tensor, x: Tensor, strength: float = 1.0, place: Tensor | None = None
    ) -> Tensor:
        """Turn the model's result for `stabilise(x)` back, without bias.

        The gradient is that of the algebraic inverse, which the corrections hardly change.
        """
        if self._is_of(_WITHOUT_TRANSFORM) and not any(noise.bias for noise in self.channels):
            return result

        def restore_channel(noise: ChannelNoise, c: int) -> Tensor:
            y = _times(result[:, c], 1 / self._gain(noise))
            if isinstance(noise, RicianNoise) and place is not None:
                values = noise.invert_unbiased_at(y.detach(), place[:, c % place.shape[1]])
            else:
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
    #: From `noise.place`, as a batch.
    place: Tensor | None = None


def remove_noise(
    run_model: RunModel, batches: Sequence[NoisyBatch], strength: float = 1.0
) -> list[Tensor]:
    """Denoise batches of one shape, with as few calls of the model as will do."""
    groups: dict[Any, dict[int, NoisyBatch]] = {}
    for index, batch in enumerate(batches):
        spectrum = batch.noise.spectrum
        key = batch.noise.splits_colours, spectrum and spectrum.shape
        groups.setdefault(key, {})[index] = batch
    results: dict[int, Tensor] = {}
    for group in groups.values():
        outputs = _run_together(run_model, list(group.values()), strength)
        for (index, batch), output in zip(group.items(), outputs, strict=True):
            results[index] = batch.noise.restore(output, batch.values, strength, batch.place)
    return [results[index] for index in range(len(batches))]


def _run_together(
    run_model: RunModel, batches: Sequence[NoisyBatch], strength: float
) -> Sequence[Tensor]:
    def for_each_image(parts: Sequence[Tensor]) -> Tensor:
        expanded = (part.expand(len(batches[0].values), *part.shape[1:]) for part in parts)
        return _concatenate(torch.broadcast_tensors(*expanded))

    x = _concatenate([batch.noise.stabilise(batch.values) for batch in batches])
    shape, sigma = x.shape, _times(for_each_image([batch.levels for batch in batches]), strength)
    spectrum = None
    if tables := [batch.noise.spectrum for batch in batches if batch.noise.spectrum]:
        distinct = {table: on_device(table.tensor().numpy(), x)[None] for table in set(tables)}
        each = [distinct[table] for table in tables]
        spectrum = each[0] if len(distinct) == 1 else for_each_image(each)
    if batches[0].noise.splits_colours:

        def one_by_one(t: Tensor) -> Tensor:
            return t.expand(shape[0], 3, *t.shape[2:]).flatten(0, 1)[:, None]

        x, sigma = one_by_one(x), one_by_one(sigma)
        spectrum = None if spectrum is None else one_by_one(spectrum)
    return run_model(x, sigma, spectrum).reshape(shape).chunk(len(batches))


def farthest_reach(model: Diffusion) -> int:
    """Return how far the model of any noise looks, with the removal of impulses."""
    level_map = 2 * PhotonNoise.radius if model.takes_noise_maps else 0
    after = max(flux_conservation.reach(model.spatial_dims), impulses.REACH)
    return max(level_map + after, FLAT_REACH)


def _spectrum(
    noise: NoiseParameters, channels: Sequence[ChannelNoise], joint: bool, model: Diffusion
) -> Tensor | None:
    """Return it along the model's axes, or None if it is white there."""
    is_crossed = joint and noise.cross_spectra is not None
    spectrum = spectra.stacked([channel.spectrum for channel in channels])
    if is_crossed and noise.cross_spectra:
        spectrum = noise.cross_spectra.tensor()
    if spectrum is None or noise.slice_axis is None or model.spatial_dims == 3:
        return spectrum
    spectrum = spectrum.mean(noise.slice_axis - 3)
    return spectrum if is_crossed or not spectra.is_white(spectrum) else None


def _concatenate(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))


def _times(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor
