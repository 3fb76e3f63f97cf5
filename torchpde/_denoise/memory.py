"""Running a pipeline within a memory limit: small images in batches, large ones in tiles."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchpde._denoise.bands import Bands
from torchpde._denoise.device_array import Array
from torchpde._denoise.memory_need import bytes_per_pixel, gpu_pixels, need_of
from torchpde._denoise.pipeline import Finish, Pipeline, Tile, widest_halo
from torchpde._engine import tiling
from torchpde._engine.tiling import Box, Tiling
from torchpde._model import Diffusion, halo, maps_of, on_tile
from torchpde._util.messages import Message, Option

# Without a limit, a tile has this many values, or more if overlaps would multiply the work.
_USUAL_VALUES = 2**25
_MOST_WORK, _MOST_GPU_WORK = 4, 2
# Larger batches fall out of a CPU's cache, and gain nothing.
_CPU_BATCH_PIXELS = 2**19
_LEAST_MARGIN = 3
# Only CUDA's allocator has a class for it. cuBLAS and cuDNN allocate for themselves.
_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "_ALLOC_FAILED",
    "_ALLOCATION_FAILED",
)
_LIMIT = Option("memory_limit")


def denoise_in_tiles(
    pipeline: Pipeline, regions: Sequence[Tile], usual_values: int = _USUAL_VALUES
) -> None:
    """Denoise regions of one shape and region, with smaller tiles whenever memory runs out."""
    cubes: dict[Bands | None, list[Tile]] = {}
    for region in regions:
        cubes.setdefault(region.statistics.bands, []).append(region)
    for bands, group in cubes.items():
        if bands is None or _fits_together(pipeline, group):
            _denoise(pipeline, group, usual_values)
            continue
        apart = [replace(each, statistics=replace(each.statistics, bands=None)) for each in group]
        _denoise(pipeline, apart, usual_values)
        for region in group:
            region.totals.kept_apart = True


def _fits_together(pipeline: Pipeline, cube: Sequence[Tile]) -> bool:
    if (limit := pipeline.memory_limit) is None:
        return True
    pixels = limit / need_of(pipeline, cube, limit)
    return _sizer(pipeline, cube[0])(_plan(pipeline, cube, pixels)) <= pixels


def _denoise(pipeline: Pipeline, regions: Sequence[Tile], usual_values: int) -> None:
    """The regions are separate images, or else the bands of one cube, which run in one batch."""
    limit, size = pipeline.memory_limit, _sizer(pipeline, regions[0])
    bands = regions[0].statistics.bands
    if limit is None and pipeline.device.type == "cpu":
        pixels = usual_values / (bands.count if bands else pipeline.layout.channels)
        plan = _plan(pipeline, regions, pixels, _MOST_WORK)
    elif limit is None:
        pixels, most_pixels = gpu_pixels(pipeline, regions)
        plan = _plan(pipeline, regions, pixels, _MOST_GPU_WORK)
        if size(plan) > most_pixels:
            plan = _plan(pipeline, regions, most_pixels)
    else:
        pixels = limit / need_of(pipeline, regions, limit)
        plan = _plan(pipeline, regions, pixels)
        if size(plan) > pixels:
            remedy = (
                f" is too small for the overlap of {max(plan.halos)} pixels that this "
                f"{type(pipeline.model).__name__} needs: pass at least "
                f'"{math.ceil(size(plan) / pixels * limit / 1e6)}MB", or take fewer steps'
            )
            raise ValueError(Message(_LIMIT, remedy))
    while True:
        most = min(pixels, _CPU_BATCH_PIXELS) if pipeline.device.type == "cpu" else pixels
        together = min(max(int(most // size(plan)), 1), len(regions) * math.prod(plan.counts))
        try:
            _run(pipeline, regions, plan, len(regions) if bands else together)
            return
        except (RuntimeError, MemoryError) as error:
            if not _is_out_of_memory(error):
                raise
        if pipeline.device.type == "cuda":
            torch.cuda.empty_cache()  # or cuBLAS and cuDNN would find no more than before
        for whole in regions:
            whole.totals.clear()
        failed = size(plan) * (1 if bands else together)
        pixels = failed / 2
        plan = _plan(pipeline, regions, pixels)
        if size(plan) >= failed:
            raise MemoryError(
                f"{pipeline.device} ran out of memory even for the smallest tile that this model "
                "allows: free some, take fewer steps, or use another device"
            )


def _run(pipeline: Pipeline, regions: Sequence[Tile], plan: Tiling, together: int) -> None:
    """Each batch is finished after the next has started, so that a GPU works meanwhile."""
    waiting: list[Finish] = []
    for own, tiles in _pipelines(pipeline, regions, plan):
        for batch in _batches(tiles, together):
            earlier, waiting = waiting, own.run(batch)
            for finish in earlier:
                finish()
    for finish in waiting:
        finish()


def work_within(
    limit: int, model: Diffusion, shape: tuple[int, ...], channels: int, *, at_worst: bool = False
) -> float:
    """By how much the overlaps multiply the work, in tiles that fit the limit.

    It counts the model's overlap in float32, or `at_worst` that for any noise and any type.
    """
    itemsize, overlap = (8, widest_halo(model)) if at_worst else (4, halo(model))
    pixels = limit / bytes_per_pixel(model, channels, itemsize)
    whole, halos = tuple(slice(0, n) for n in shape), [overlap] * len(shape)
    plans = tiling.tilings(whole, halos, model.alignment, shape)
    fitting = (plan.work for plan in plans if _padded_size(model, shape, None, plan) <= pixels)
    return next(fitting, math.inf) / math.prod(shape)


def crop_levels(sigma: Array | None, box: Box) -> Any:
    """Cut a box from the last axes of a noise level that only broadcasts against the image."""
    if sigma is None:
        return None
    lengths = sigma.shape[-len(box) :]
    return _cut(
        sigma, tuple(s if n > 1 else slice(None) for s, n in zip(box, lengths, strict=True))
    )


def _cut(array: Array, box: Box) -> Array:
    """A view; or a copy, if the box reaches beyond the array, which then continues periodically."""
    whole, sides = (slice(None),) * (array.ndim - len(box)), array.shape[-len(box) :]
    if all((s.start or 0) >= 0 and (s.stop or 0) <= n for s, n in zip(box, sides, strict=True)):
        return array[whole + box]
    indices = [np.arange(s.start or 0, s.stop or n) % n for s, n in zip(box, sides, strict=True)]
    return array[whole + np.ix_(*indices)]


def _plan(
    pipeline: Pipeline, regions: Sequence[Tile], pixels: float, most_work: float = math.inf
) -> Tiling:
    """Return the coarsest plan whose tiles have at most `pixels`, or else the finest there is."""
    shape, size = regions[0].source.shape[1:], _sizer(pipeline, regions[0])
    chosen = whole = Tiling([1] * len(shape), shape, math.prod(shape))
    if size(whole) <= pixels:
        return whole
    try:
        halos = pipeline.halos(regions)
    except ValueError as reason:
        if pipeline.memory_limit is None:
            return whole
        raise ValueError(
            Message("the image does not fit ", _LIMIT, f" whole, and {reason}")
        ) from None
    for plan in tiling.tilings(regions[0].region, halos, pipeline.model.alignment, shape):
        if size(chosen) <= pixels or plan.work > most_work * whole.work:
            break
        if size(plan) < size(chosen) or chosen is whole:
            chosen = plan
    return chosen


def _pipelines(
    pipeline: Pipeline, regions: Sequence[Tile], plan: Tiling
) -> Iterator[tuple[Pipeline, Iterator[Tile]]]:
    """All tiles share one pipeline, unless each needs its own part of the model's maps."""
    shape = regions[0].source.shape[1:]
    cores = tiling.cut(regions[0].region, plan.counts)
    if pipeline.model.grid.periodic:
        pipeline = replace(pipeline, margin=pipeline.reach(regions, of_model=0))
        margins = pipeline.along_models_axes(pipeline.margin)
        boxes = [(c, _grown(tiling.wrapping(c, plan.halos, shape), margins)) for c in cores]
    else:
        boxes = [(c, tiling.widened(c, plan.halos, pipeline.model.alignment, shape)) for c in cores]
    if len(boxes) == 1 or not maps_of(pipeline.model):
        yield pipeline, _tiles(regions, boxes)
        return
    axes = [
        a for a in range(len(shape)) if not (pipeline.by_slices and a == pipeline.layout.slice_axis)
    ]
    for core, window in boxes:
        model = on_tile(pipeline.model, tuple(window[a] for a in axes), [shape[a] for a in axes])
        yield replace(pipeline, model=model), _tiles(regions, [(core, window)])


def _grown(box: Box, margins: Sequence[int]) -> Box:
    return tuple(slice(s.start - m, s.stop + m) for s, m in zip(box, margins, strict=True))


def _tiles(regions: Sequence[Tile], boxes: Sequence[tuple[Box, Box]]) -> Iterator[Tile]:
    for core, window in boxes:
        for whole in regions:
            yield replace(
                whole,
                source=_cut(whole.source, window),
                region=tiling.within(core, window),
                target=_cut(whole.target, tiling.within(core, whole.region)),
                sigma=crop_levels(whole.sigma, window),
                corner=whole.corner_of(window),
            )


def _batches(tiles: Iterator[Tile], size: int) -> Iterator[list[Tile]]:
    for _, alike in itertools.groupby(tiles, key=lambda tile: tile.source.shape):
        while batch := list(itertools.islice(alike, size)):
            yield batch


def _sizer(pipeline: Pipeline, tile: Tile) -> Callable[[Tiling], float]:
    across = pipeline.layout.slice_axis if pipeline.by_slices else None
    return partial(_padded_size, pipeline.model, tile.source.shape[1:], across)


def _padded_size(
    model: Diffusion, shape: Sequence[int], slice_axis: int | None, plan: Tiling
) -> float:
    """The pixels of a tile, with the margin that a network adds. That rules in small images."""
    margin = max(model.alignment, _LEAST_MARGIN) if model.bytes_per_pixel else 0
    sides = [min(n, n / k + 2 * h) for n, k, h in zip(shape, plan.counts, plan.halos, strict=True)]
    growth = (1 + margin / side for axis, side in enumerate(sides) if axis != slice_axis)
    return plan.pixels * math.prod(growth)


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY)
