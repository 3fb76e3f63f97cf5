"""A model made ready for one layout of image, and its run on a batch of tiles."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.layout import Layout
from torchpde._denoise.noise_arguments import rms_over_space
from torchpde._denoise.statistics import ImageStatistics, sample_of
from torchpde._engine.tiling import Box
from torchpde._model import Diffusion, halo
from torchpde._noise import impulses
from torchpde._noise.channel_noise import PhotonNoise
from torchpde._noise.neighbours import FLAT_REACH, fill_holes, flat_areas
from torchpde._noise.noise_model import NoiseModel, NoisyBatch, farthest_reach, remove_noise
from torchpde._noise.sampling import Sample
from torchpde._noise.specification import NoiseSpec

_FILL_DEPTH = 8
_LOST_LIGHT = 0.02
# The result is written in bands of this many values, which stay in the cache.
_BAND = 2**16


@dataclass
class Totals:
    """Sums over the tiles of one image."""

    values: int = 0
    #: Of the normalised change.
    squares: float = 0.0
    replaced: int = 0
    #: For each channel of a result in integers: its light, and how much of that rounding lost.
    light: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    rounded_away: dict[int, float] = field(default_factory=lambda: defaultdict(float))

    def clear(self) -> None:
        vars(self).update(vars(Totals()))


@dataclass(frozen=True)
class Tile:
    """A region to denoise, in (C, *space) views of the input around it and of the output."""

    #: With alpha, which the target lacks.
    source: np.ndarray
    region: Box
    target: np.ndarray
    statistics: ImageStatistics
    #: The user's `sigma`, which broadcasts against the source's channels.
    sigma: np.ndarray | None
    totals: Totals = field(default_factory=Totals)


@dataclass(frozen=True)
class Pipeline:
    """All that the tiles of an image have in common."""

    model: Diffusion
    layout: Layout
    #: What the user has said of the noise, or the statistics of an image with the same noise.
    noise: NoiseSpec | ImageStatistics
    data_range: float | None
    strength: float
    allows_nan: bool
    #: Of the result.
    dtype: np.dtype
    #: Whether it ends in integers: at once, or after its holes have been marked again.
    rounds: bool
    device: torch.device
    memory_limit: int | None

    @property
    def sample(self) -> Sample:
        return sample_of(self.layout)

    @property
    def by_slices(self) -> bool:
        return self.model.spatial_dims < self.layout.spatial_dims

    @property
    def given_kind(self) -> str | None:
        return self.noise.kind if isinstance(self.noise, NoiseSpec) else self.noise.noise.kind

    @property
    def is_blind(self) -> bool:
        """Whether the level of each image's noise is measured on that image."""
        return isinstance(self.noise, NoiseSpec) and not self.noise.has_numbers

    def measure(self, taken: np.ndarray, sigma: np.ndarray | None) -> ImageStatistics:
        """Return the statistics of one image, from its sample and its share of the user's sigma."""
        noise = self.noise
        if sigma is not None and isinstance(noise, NoiseSpec):
            noise = replace(noise, sigma=tuple(rms_over_space(sigma, self.layout).ravel().tolist()))
        found = ImageStatistics.of(
            taken[None], self.layout, self.data_range, noise, self.model.mixes_colours
        )
        largest = abs(found.scale.black) + found.scale.range
        if self.dtype == np.float32 != taken.dtype and largest > float(np.finfo(np.float32).max):
            raise ValueError(f"values of {largest:g} do not fit float32: leave dtype out")
        return found

    def halos(self, tiles: Sequence[Tile] | None) -> list[int]:
        """Return the overlap that tiles need along each axis, or raise why none will do.

        Without tiles, it is enough for any image.
        """
        overlap = halo(self.model) + (_FILL_DEPTH if self._may_have_holes(tiles) else 0)
        if not (isinstance(self.noise, NoiseSpec) and self.noise.is_plain_sigma):
            reach = farthest_reach(self.model) if tiles is None else max(map(self._reach, tiles))
            overlap = max(overlap + reach, FLAT_REACH)
        across = self.layout.slice_axis if self.by_slices else None
        return [0 if axis == across else overlap for axis in range(self.layout.spatial_dims)]

    @torch.no_grad()
    def run(self, tiles: Sequence[Tile]) -> None:
        """Denoise tiles of one shape as a batch, and write their targets."""
        # Values are converted three times as fast once their channels lie apart.
        tiles = [replace(tile, source=np.ascontiguousarray(tile.source)) for tile in tiles]
        originals = [self._normalise(tile) for tile in tiles]
        batches = [self._repair(*pair) for pair in zip(tiles, originals, strict=True)]
        results = remove_noise(self._run_model, batches, self.strength)
        for tile, original, batch, result in zip(tiles, originals, batches, results, strict=True):
            if batch.noise.spares_flat_areas:
                is_flat = flat_areas(original, self.model.spatial_dims)
                result = torch.where(is_flat, original, result) if is_flat.any() else result
            self._write(tile, original, batch.values, result)

    def rounding_loses_light(self, tile: Tile) -> bool:
        """Whether rounding has changed the light of a stain, or of all colours, by over 2%."""
        totals = tile.totals
        groups = [range(3)] if self.layout.is_rgb else [[c] for c in totals.light]
        for group in groups:
            light = sum(totals.light[c] for c in group)
            if tile.target.size < self.layout.channels * math.prod(self.layout.space):
                # A dark part of an image is measured against the whole.
                pixels = len(group) * tile.target[0].size
                light = max(light, pixels * _mean_light(tile.statistics, group[0]))
            if abs(sum(totals.rounded_away[c] for c in group)) > _LOST_LIGHT * light:
                return True
        return False

    def _may_have_holes(self, tiles: Sequence[Tile] | None) -> bool:
        if tiles is None or self.allows_nan or self.layout.alpha:
            return True
        return any(tile.statistics.fill_values.where(tile.source) is not None for tile in tiles)

    def _reach(self, tile: Tile) -> int:
        noise = tile.statistics.noise
        return NoiseModel.of(noise, self.model).reach + (impulses.REACH if noise.impulses else 0)

    def _normalise(self, tile: Tile) -> Tensor:
        values = tile.statistics.normalise(tile.source, self.layout.channels)
        return self._batch(torch.from_numpy(values))

    def _repair(self, tile: Tile, x: Tensor) -> NoisyBatch:
        """Return the batch without impulses and holes, and with its noise."""
        statistics, dims = tile.statistics, self.model.spatial_dims
        if statistics.noise.impulses:
            x = statistics.noise.impulses.remove(x, dims)
        if x.sum().isnan():
            x = fill_holes(x, x.isnan(), dims, _FILL_DEPTH, statistics.mean)
        noise = NoiseModel.of(statistics.noise, self.model)
        if tile.sigma is None or tile.sigma[0].size == 1:
            return NoisyBatch(x, noise, noise.levels(x))
        levels = torch.from_numpy(tile.sigma / statistics.scale.range)
        return NoisyBatch(x, noise, self._batch(levels))

    def _run_model(self, x: Tensor, sigma: Tensor) -> Tensor:
        white = self.model.data_range
        if isinstance(self.noise, ImageStatistics) and self.data_range:
            white *= self.noise.scale.range / self.data_range
        # A result is no more exact than the model's weights, and MPS has no float64.
        is_coarse = any(p.dtype != torch.float64 for p in self.model.parameters())
        dtype = torch.float32 if is_coarse or self.device.type == "mps" else x.dtype
        start, sigma = x.to(self.device, dtype), sigma.to(self.device, dtype)
        result = run_at_white(self.model.to(self.device), start, sigma, white)
        self._refuse_divergence(start, sigma, result)
        # As a change, the result keeps the digits that the model's float32 does not hold.
        return result.cpu() if dtype == x.dtype else x + (result - start).cpu()

    def _write(self, tile: Tile, *batches: Tensor) -> None:
        """Add the change to the source, and count it."""
        region = (slice(None), *tile.region)
        scale, totals, source = tile.statistics.scale, tile.totals, tile.source[region]
        original, repaired, result = (self._unbatch(batch)[region].numpy() for batch in batches)
        # Half a level is too little to matter in a bright picture, but stains may hide a dim one.
        is_bright = _LOST_LIGHT * _mean_light(tile.statistics, 0) > 1
        has_stains = len(tile.target) > 1 and not self.layout.is_rgb
        counts_light = self.rounds and (has_stains or not is_bright)
        for band in _bands(tile.target.shape):
            change = result[band] - original[band]
            missing = np.isnan(change)
            if holes := np.count_nonzero(missing):
                change[missing] = 0
            values = scale.add(source[band], change, self.dtype)
            if counts_light:
                known, dark = values[~missing], _dark_level(tile.statistics, band[0])
                totals.light[band[0]] += float(
                    np.abs(source[band][~missing] - np.float32(dark)).sum()
                )
                totals.rounded_away[band[0]] += float((known - np.rint(known)).sum())
            if self.dtype.kind != "f":
                np.rint(values, out=values)
            if holes:  # The target began as a copy of the source.
                tile.target[band][~missing] = values[~missing]
            else:
                tile.target[band] = values
            if tile.statistics.noise.impulses:
                replaced = (repaired[band] != original[band]) & (change != 0)
                totals.replaced += int(replaced.sum())
                change[replaced] = 0
            totals.values += change.size - holes
            totals.squares += float(np.vdot(change, change))

    def _batch(self, x: Tensor) -> Tensor:
        return x.movedim(1 + self.layout.slice_axis, 0) if self.by_slices else x[None]

    def _unbatch(self, x: Tensor) -> Tensor:
        return x.movedim(0, 1 + self.layout.slice_axis) if self.by_slices else x[0]

    def _refuse_divergence(self, start: Tensor, sigma: Tensor, result: Tensor) -> None:
        low, high = map(float, torch.aminmax(start))
        lowest, highest = map(float, torch.aminmax(result))
        margin = max(high - low, 1.0) / 2 + 2 * float(sigma.max())
        if not low - margin <= lowest <= highest <= high + margin:
            finite = math.isfinite(lowest) and math.isfinite(highest)
            symptom = "far outside the input's range" if finite else "not finite"
            raise ValueError(
                f"{type(self.model).__name__} diverged: its result is {symptom}. "
                "Take a smaller dt, or a larger eps if the model has one"
            )


def run_at_white(model: Callable[..., Tensor], x: Tensor, sigma: Tensor, white: float) -> Tensor:
    """Run a model whose white is `white` on a batch in which it is 1."""
    return model(x, sigma=sigma) if white == 1 else model(x * white, sigma=sigma * white) / white


def widest_halo(model: Diffusion) -> int:
    """The overlap that is enough for any noise, and for missing values."""
    return halo(model) + _FILL_DEPTH + farthest_reach(model)


def _dark_level(statistics: ImageStatistics, channel: int) -> float:
    """The stored value of no light. A camera adds a pedestal to its counts."""
    noise, scale = statistics.noise.best[channel], statistics.scale
    return scale.black + scale.range * noise.zero if isinstance(noise, PhotonNoise) else 0.0


def _mean_light(statistics: ImageStatistics, channel: int) -> float:
    mean = statistics.scale.black + statistics.scale.range * statistics.mean
    return abs(mean - _dark_level(statistics, channel))


def _bands(shape: tuple[int, ...]) -> Iterator[tuple[int, slice]]:
    rows = max(_BAND // math.prod(shape[2:]), 1)
    for start in range(0, shape[1], rows):
        for channel in range(shape[0]):
            yield channel, slice(start, start + rows)
