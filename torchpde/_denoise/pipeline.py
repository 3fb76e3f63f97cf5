"""A model made ready for one layout of image, and its run on a batch of tiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise import safeguards
from torchpde._denoise.bands import Bands, thinned
from torchpde._denoise.device_array import Array, DeviceArray, to_host, torch_dtype
from torchpde._denoise.layout import Layout
from torchpde._denoise.noise_arguments import rms_over_space
from torchpde._denoise.statistics import ImageStatistics, normalise, sample_of, samples_of
from torchpde._denoise.transfers import Output, as_tensor, start_download, upload
from torchpde._denoise.writing import Stages, Totals, write
from torchpde._engine.tiling import Box
from torchpde._model import Diffusion, halo
from torchpde._noise import impulses, place_map
from torchpde._noise.channel_noise import RicianNoise
from torchpde._noise.neighbours import FLAT_REACH, extremes, fill_holes, flat_areas
from torchpde._noise.noise_model import (
    NoiseModel,
    NoisyBatch,
    RunModel,
    farthest_reach,
    remove_noise,
)
from torchpde._noise.sampling import Read, Sample
from torchpde._noise.specification import NoiseSpec
from torchpde._numerics.stencils import wrapped
from torchpde._util.tensors import is_readable

_FILL_DEPTH = 8
_LOST_LIGHT = 0.02
# Small components of a cube run together, up to so many pixels.
_BATCH_PIXELS = 2**19

Index = tuple[int, ...]
StackStatistics = dict[Index, ImageStatistics]

Finish = Callable[[], None]
"""Waits for work that a device was given, and does what is left for the host."""


@dataclass(frozen=True)
class Tile:
    """A region to denoise, in (C, *space) views of the input around it and of the output."""

    #: With alpha, which the target lacks.
    source: Array
    region: Box
    target: Array
    statistics: ImageStatistics
    #: The user's `sigma`, which broadcasts against the source's channels.
    sigma: Array | None
    totals: Totals = field(default_factory=Totals)
    #: Where the source begins in its image.
    corner: tuple[int, ...] | None = None

    def corner_of(self, box: Box) -> tuple[int, ...]:
        """Return where a box of the source begins in the image."""
        corner = self.corner or [0] * len(box)
        return tuple(at + side.start for at, side in zip(corner, box, strict=True))


@dataclass(frozen=True)
class Pipeline:
    """All that the tiles of an image have in common."""

    #: It is on the `device`, except in a Dask graph, whose workers may have one that is not here.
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
    has_safeguards: bool = False
    #: The axis of bands that may help each other. It is that of the channels, or one of the stack.
    band_axis: int | None = None
    #: For a periodic model, tiles have so many further pixels, so that all else wraps around too.
    margin: int = 0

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

    def measure(
        self, taken: np.ndarray, read: Read | None, sigma: Array | None, device: str = "cpu"
    ) -> ImageStatistics:
        """Return the statistics of one image, from its sample and its share of the user's sigma.

        If the sample is mostly blank, more is `read`.
        """
        noise = self.noise
        if isinstance(noise, NoiseSpec) and self.device.type != "mps":  # That lacks float64.
            noise = replace(noise, device=device)
        if sigma is not None and isinstance(noise, NoiseSpec):
            noise = replace(noise, sigma=tuple(rms_over_space(sigma, self.layout).ravel().tolist()))
        samples = samples_of(self.layout, taken, read, follows_slices=self.is_blind)
        found = ImageStatistics.of(
            samples, self.layout, self.data_range, noise, self.model.mixes_colours
        )
        largest = abs(found.scale.black) + found.scale.range
        if self.dtype == np.float32 != taken.dtype and largest > float(np.finfo(np.float32).max):
            raise ValueError(f"values of {largest:g} do not fit float32: leave dtype out")
        if not self.has_safeguards:
            return found
        ends = [extremes(plane) for plane in self._normalised(taken, found)]
        for c, channel in enumerate(found.noise.best):
            if isinstance(channel, RicianNoise):  # All of its air may be too bright.
                ends[c] = min(ends[c][0], channel.zero), ends[c][1]
        return replace(found, extremes=tuple(ends))

    def with_bands(
        self, found: StackStatistics, take: Callable[[Index], np.ndarray], device: str = "cpu"
    ) -> StackStatistics:
        """Add what each cube's bands have in common. `take` gives the sample of an image."""
        if self.band_axis is None:
            return found
        cubes: dict[Index, list[Index]] = {}
        for index in found:
            place = zip(index, self.layout.stack_axes, strict=True)
            cube = tuple(i for i, axis in place if axis != self.band_axis)
            cubes.setdefault(cube, []).append(index)
        linked, device = StackStatistics(), "cpu" if self.device.type == "mps" else device
        for indices in cubes.values():
            count = len(indices) * self.layout.channels
            samples = (self.sample.placed(self._normalised(take(i), found[i])) for i in indices)
            bands = Bands.of(
                [thinned(windows, count) for windows in samples],
                [found[index].noise for index in indices],
                self.model,
                device,
                is_blind=not (isinstance(self.noise, NoiseSpec) and self.noise.has_numbers),
            )
            linked |= {index: replace(found[index], bands=bands) for index in indices}
        return linked

    def halos(self, tiles: Sequence[Tile] | None) -> list[int]:
        """Return the overlap that tiles need along each axis, or raise why none will do.

        Without tiles, it is enough for any image.
        """
        return self.along_models_axes(self.reach(tiles, halo(self.model)))

    def reach(self, tiles: Sequence[Tile] | None, of_model: int) -> int:
        """Return how far a model of that reach looks, with the work before and after it."""
        reach = of_model + (_FILL_DEPTH if self._may_have_holes(tiles) else 0)
        if self.has_safeguards:
            bands = self.band_axis if tiles is None else tiles[0].statistics.bands
            reach += safeguards.overlap(self.model, has_bands=bands is not None)
        if isinstance(self.noise, NoiseSpec) and self.noise.is_plain_sigma:
            return reach
        reach += farthest_reach(self.model) if tiles is None else max(map(self._noise_reach, tiles))
        return max(reach, FLAT_REACH)

    def along_models_axes(self, pixels: int) -> list[int]:
        """Return that many pixels for each spatial axis, but none across slices."""
        across = self.layout.slice_axis if self.by_slices else None
        return [0 if axis == across else pixels for axis in range(self.layout.spatial_dims)]

    @torch.no_grad()
    def run(self, tiles: Sequence[Tile]) -> list[Finish]:
        """Start to denoise tiles of one shape as a batch, or those of all the bands of a cube.

        Their targets and totals are complete once all of the returned functions have been called.
        """
        place, waiting = self._place(tiles), list[Finish]()
        sources = [upload(as_tensor(tile.source), place) for tile in tiles]
        originals = normalise(sources, [tile.statistics for tile in tiles], self.layout.channels)
        have_holes = _have_holes(tiles, originals)
        batches = list(map(self._repair, tiles, originals, have_holes))
        run_model: RunModel = partial(self._run_model, waiting)
        if self.margin:
            run_model = partial(_within_margin, run_model, self.margin)
        factor, share = self._dose()
        if not self.has_safeguards:
            results = remove_noise(run_model, batches, factor)
        elif bands := tiles[0].statistics.bands:
            missing = self._batch(torch.cat(originals).isnan()) if any(have_holes) else None
            at_once = 1 if self.memory_limit else max(_BATCH_PIXELS // originals[0][0].numel(), 1)
            run_model = safeguards.Safeguard.around(self.model, run_model)
            results = bands.remove_noise(run_model, batches, missing, factor, at_once)
        else:
            results = safeguards.remove_only_noise(self.model, run_model, batches, factor)
        if share < 1:
            results = [b.values.lerp(r, share) for b, r in zip(batches, results, strict=True)]
        for tile, *stages in zip(tiles, sources, originals, batches, results, strict=True):
            waiting += self._write(tile, *stages)  # type: ignore[arg-type]
        return waiting

    def dtype_of_run(self, exact: torch.dtype) -> torch.dtype:
        """A result is no more exact than the model's weights, and MPS has no float64."""
        is_coarse = any(p.dtype != torch.float64 for p in self.model.parameters())
        return torch.float32 if is_coarse or self.device.type == "mps" else exact

    def rounding_loses_light(self, tile: Tile) -> bool:
        """Whether rounding has changed the light of a stain, or of all colours, by over 2%."""
        totals, channels = tile.totals, range(len(tile.totals.light))
        for group in [list(channels)] if self.layout.is_rgb else [[c] for c in channels]:
            light = totals.light[group].sum()
            if tile.target.size < self.layout.channels * math.prod(self.layout.space):
                # A dark part of an image is measured against the whole.
                pixels = len(group) * tile.target[0].size
                light = max(light, pixels * tile.statistics.mean_light(group[0]))
            if abs(totals.rounded_away[group].sum()) > _LOST_LIGHT * light:
                return True
        return False

    def _dose(self) -> tuple[float, float]:
        """What `strength` means: a factor on the level, and the share of the change that is made.

        Weights that learned from estimated spectra largely correct a level that is off. So a plain
        factor on a measured level would hardly show.
        """
        is_given = isinstance(self.noise, NoiseSpec) and self.noise.has_numbers
        if is_given or not self.model.takes_spectrum:
            return self.strength, 1.0
        return max(self.strength, 1.0) ** 2, min(self.strength, 1.0)

    def _normalised(self, taken: np.ndarray, statistics: ImageStatistics) -> Tensor:
        return normalise([as_tensor(taken)], [statistics], self.layout.channels)[0]

    def _place(self, tiles: Sequence[Tile]) -> torch.device:
        """Where the work around the model is done: on its device, unless that lacks float64."""
        if self.device.type == "mps":
            stored = torch_dtype(tiles[0].source.dtype)
            exact = {tile.statistics.scale.exact_dtype(stored) for tile in tiles}
            if torch.float64 in exact or self.dtype.itemsize > 4:
                return torch.device("cpu")
        return self.device

    def _may_have_holes(self, tiles: Sequence[Tile] | None) -> bool:
        if tiles is None or self.allows_nan or self.layout.alpha:
            return True
        return any(
            # To look would take longer than a GPU takes for the wider overlap.
            tile.statistics.may_have_holes
            if self.device.type != "cpu" or isinstance(tile.source, DeviceArray)
            else tile.statistics.fill_values.where(tile.source) is not None
            for tile in tiles
        )

    def _noise_reach(self, tile: Tile) -> int:
        noise = tile.statistics.noise
        return NoiseModel.of(noise, self.model).reach + (impulses.REACH if noise.impulses else 0)

    def _repair(self, tile: Tile, original: Tensor, has_holes: bool) -> NoisyBatch:
        """Return the batch without impulses and holes, and with its noise."""
        statistics, dims, x = tile.statistics, self.model.spatial_dims, self._batch(original)
        if statistics.noise.impulses:
            x = statistics.noise.impulses.remove(x, dims)
        if has_holes:
            x = fill_holes(x, x.isnan(), dims, _FILL_DEPTH, statistics.mean)
        noise = NoiseModel.of(statistics.noise, self.model)
        if tile.sigma is None or tile.sigma[0].size == 1:
            corner = tile.corner or [0] * self.layout.spatial_dims
            positions = place_map.pixel_positions(corner, original.shape[1:], self.layout.space)
            if (place := noise.place(positions, x)) is not None:
                place = self._batch(place)
            return NoisyBatch(x, noise, noise.levels(x, place), place)
        levels = upload(as_tensor(tile.sigma).to(x.dtype), x.device) / statistics.scale.range
        return NoisyBatch(x, noise, self._batch(levels))

    def _run_model(
        self, waiting: list[Finish], x: Tensor, sigma: Tensor, spectrum: Tensor | None
    ) -> Tensor:
        white = self.model.data_range
        if isinstance(self.noise, ImageStatistics) and self.data_range:
            white *= self.noise.scale.range / self.data_range
        dtype = self.dtype_of_run(x.dtype)
        start, sigma = x.to(self.device, dtype), sigma.to(self.device, dtype)
        told = spectrum.to(start) if spectrum is not None and self.model.takes_spectrum else None
        result = run_at_white(self.model, start, sigma, white, told)
        ends = start_download(torch.stack([*start.aminmax(), *result.aminmax(), sigma.amax()]))
        waiting.append(lambda: self._refuse_divergence(*to_host(ends()).tolist()))
        # As a change, the result keeps the digits that the model's float32 does not hold.
        return result.to(x.device) if dtype == x.dtype else x + (result - start).to(x.device)

    def _write(
        self, tile: Tile, source: Tensor, original: Tensor, batch: NoisyBatch, result: Tensor
    ) -> list[Finish]:
        if self.has_safeguards:
            result = safeguards.keep_in_range(batch.values, result, tile.statistics.extremes)
        if batch.noise.spares_flat_areas:
            is_flat = flat_areas(self._batch(original), self.model.spatial_dims)
            if not is_readable(is_flat) or is_flat.any():
                result = torch.where(is_flat, self._batch(original), result)
        # Half a level is too little to matter in a bright picture, but stains may hide a dim one.
        is_bright = _LOST_LIGHT * tile.statistics.mean_light(0) > 1
        has_stains = self.layout.channels > 1 and not self.layout.is_rgb
        counts_light = self.rounds and (has_stains or not is_bright)

        region = (slice(self.layout.channels), *tile.region)
        images = source, original, self._unbatch(batch.values), self._unbatch(result)
        output = Output(tile.target, source.device)
        stages = Stages._make([*(image[region] for image in images), output.values])
        sums = start_download(write(stages, tile.statistics, self.dtype, counts_light))
        output.send()
        return [output.wait, lambda: tile.totals.add(sums(), tile.target.size)]

    def _batch(self, x: Tensor) -> Tensor:
        return x.movedim(1 + self.layout.slice_axis, 0) if self.by_slices else x[None]

    def _unbatch(self, x: Tensor) -> Tensor:
        return x.movedim(0, 1 + self.layout.slice_axis) if self.by_slices else x[0]

    def _refuse_divergence(
        self, low: float, high: float, lowest: float, highest: float, sigma: float
    ) -> None:
        """Compare the extremes of the model's input with those of its result."""
        margin = max(high - low, 1.0) / 2 + 2 * sigma
        if not low - margin <= lowest <= highest <= high + margin:
            finite = math.isfinite(lowest) and math.isfinite(highest)
            symptom = "far outside the input's range" if finite else "not finite"
            raise ValueError(
                f"{type(self.model).__name__} diverged: its result is {symptom}. "
                "Take a smaller dt, or a larger eps if the model has one"
            )


def run_at_white(
    model: Callable[..., Tensor],
    x: Tensor,
    sigma: Tensor,
    white: float,
    spectrum: Tensor | None = None,
) -> Tensor:
    """Run a model whose white is `white` on a batch in which it is 1."""
    run = model if spectrum is None else partial(model, spectrum=spectrum)
    return run(x, sigma=sigma) if white == 1 else run(x * white, sigma=sigma * white) / white


def _within_margin(
    run_model: RunModel, margin: int, x: Tensor, sigma: Tensor, spectrum: Tensor | None
) -> Tensor:
    """Run a periodic model on what lies inside the margin, and continue its result beyond."""

    def inside(image: Tensor) -> Tensor:
        return image[
            :, :, *(slice(margin, -margin) if n > 1 else slice(1) for n in image.shape[2:])
        ]

    result = run_model(inside(x), inside(sigma), spectrum)
    return wrapped(result, [(margin, margin)] * (x.ndim - 2))


def widest_halo(model: Diffusion) -> int:
    """The overlap that is enough for any noise, and for missing values."""
    return halo(model) + _FILL_DEPTH + farthest_reach(model)


def _have_holes(tiles: Sequence[Tile], originals: Sequence[Tensor]) -> list[bool]:
    """Tell for each tile, with one wait for all."""
    if not any(tile.statistics.may_have_holes for tile in tiles):
        return [False] * len(tiles)
    return to_host(torch.stack([original.sum() for original in originals])).isnan().tolist()
