"""Denoising a Dask array: a graph with one task for each image's statistics and for each block."""

import copy
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchpde._denoise.layout import Layout
from torchpde._denoise.memory import crop_levels, denoise_in_tiles
from torchpde._denoise.noise_arguments import rms_over_space, sigma_of_image
from torchpde._denoise.pipeline import Pipeline, Tile
from torchpde._denoise.report import ImageReport, warnings_of
from torchpde._denoise.statistics import MOST_SEARCHED, ImageStatistics
from torchpde._denoise.values import refuse_masked, refuse_non_finite
from torchpde._engine import tiling
from torchpde._engine.tiling import Box
from torchpde._model import maps_of
from torchpde._noise.sampling import Read
from torchpde._util.messages import Message, Option

# Several tasks run at once, so each gets less than an image in memory would.
_TILE_VALUES = 6 * 2**20
_LARGEST_BLOCK = 32 * 2**20
_SMALL_ARRAY = 256 * 2**20
# Tasks take turns on a GPU: torch crashes if two threads use Apple's, and each would count the same
# free memory as its own.
_GPU_LOCK = threading.Lock()


class RoundingLosesLight(ValueError):
    """The type of a Dask array is fixed before its values are known, so it cannot become float."""


def denoise_lazily(pipeline: Pipeline, array: Any, sigma: Any, warn: Callable[[str], None]) -> Any:
    """Return a Dask array with the same chunks. Nothing is read or computed until it is."""
    from dask.graph_manipulation import bind, clone

    if math.isnan(array.size):
        raise ValueError("the Dask array's shape is unknown: call compute_chunk_sizes() on it")
    sigma = None if sigma is None else np.asarray(sigma)
    layout, token = pipeline.layout, _token(pipeline, array, sigma)
    halos = _halos(pipeline, array)
    blocks = _blocks(pipeline, array, halos)
    stacks = [list(_sides(blocks[axis])) for axis in layout.stack_axes]
    per_channel = None if sigma is None else rms_over_space(sigma, layout)
    pipeline_key, statistics_name, name = (
        f"{word}-{token}" for word in ("pipeline", "statistics", "denoise")
    )

    # Chunks that gave the samples, or were read ahead of them, would stay in memory meanwhile.
    is_large = array.size * array.dtype.itemsize > _SMALL_ARRAY
    kept_apart = is_large and not _is_planned(array) and _store_of(array) is None
    reader = _Reader(clone(array, seed=token) if kept_apart else array, f"sample-{token}")
    reader.tasks[pipeline_key] = pipeline
    for place, sides in _numbered(stacks):
        positions = [np.arange(length) for length in array.shape]
        for axis, side in zip(layout.stack_axes, sides, strict=True):
            positions[axis] = positions[axis][side]
        is_searched = not pipeline.sample.is_whole and _may_be_searched(array, layout)
        images = reader.on_demand(list(positions)) if is_searched else None
        for axis, indices in zip(layout.spatial_axes, pipeline.sample.indices, strict=True):
            positions[axis] = indices
        levels = _sigma_of(pipeline, per_channel, dict(zip(layout.stack_axes, sides, strict=True)))
        task = (_measure, pipeline_key, reader.read(positions), images, levels)
        reader.tasks[(statistics_name, *place)] = task
    statistics = reader.as_array(statistics_name, [(1,) * len(sides) for sides in stacks], object)
    statistics_name = _name_of(statistics)

    reader = _Reader(
        bind(array, statistics, seed=token + "-bound") if kept_apart else array, f"overlap-{token}"
    )
    for place, box in _numbered([list(_sides(sizes)) for sizes in blocks]):
        window = tiling.widened(box, halos, pipeline.model.alignment, array.shape)
        positions = [np.arange(side.start, side.stop) for side in window]
        statistics_key = (statistics_name, *(place[axis] for axis in layout.stack_axes))
        block = _Block(box, window, _sigma_of(pipeline, sigma, dict(enumerate(window))), warn)
        reader.tasks[(name, *place)] = (
            block.denoise,
            pipeline_key,
            reader.read(positions),
            statistics_key,
        )
    return reader.as_array(name, blocks, pipeline.dtype, statistics).rechunk(array.chunks)


def _may_be_searched(array: Any, layout: Layout) -> bool:
    """A graph cannot ask for more chunks later, so they must be in a store, or few to keep."""
    if _store_of(array) is None:
        return bool(array.size * array.dtype.itemsize <= _SMALL_ARRAY)
    return array.size // math.prod(layout.stack) <= MOST_SEARCHED


def _is_planned(array: Any) -> bool:
    """Under Dask's query planning, an array is an expression, whose graph has no layers."""
    return hasattr(array, "expr")


def _name_of(array: Any) -> str:
    """That in the keys of its chunks, which query planning changes."""
    from dask.core import flatten

    return next(flatten(array.__dask_keys__()))[0]


def _token(pipeline: Pipeline, array: Any, sigma: np.ndarray | None) -> str:
    """The same for equal calls, in any process, so that Dask computes their result once."""
    from dask.base import tokenize

    return tokenize(array.name, sigma, _by_value(pipeline))


def _by_value(thing: Any) -> Any:
    """Take models and tensors apart, to leave out the addresses in memory that they hold."""
    if isinstance(thing, torch.Tensor):
        flat = thing.detach().cpu().contiguous().reshape(-1)
        return str(thing.dtype), tuple(thing.shape), flat.view(torch.uint8).numpy()
    if isinstance(thing, torch.nn.Module) or (is_dataclass(thing) and not isinstance(thing, type)):
        return type(thing), _by_value(vars(thing) | {"_handle": None})
    if isinstance(thing, dict):
        return [(key, _by_value(value)) for key, value in thing.items()]
    if isinstance(thing, list | tuple):
        return [_by_value(value) for value in thing]
    return thing


def _measure(
    pipeline: Pipeline, taken: np.ndarray, read: Read | None, sigma: np.ndarray | None
) -> dict[tuple[int, ...], ImageStatistics]:
    layout = pipeline.layout
    images = layout.arrange(taken, with_alpha=True)

    def read_image(index: tuple[int, ...], indices: Sequence[np.ndarray]) -> np.ndarray:
        assert read is not None
        chosen = dict(zip(layout.spatial_axes, indices, strict=True))
        chosen |= {axis: np.array([i]) for axis, i in zip(layout.stack_axes, index, strict=True)}
        values = read([chosen.get(axis, np.arange(n)) for axis, n in enumerate(taken.shape)])
        return layout.arrange(values, with_alpha=True)[(0,) * len(index)]

    found = {
        i: pipeline.measure(images[i], read and partial(read_image, i), sigma_of_image(sigma, i))
        for i in np.ndindex(images.shape[: len(layout.stack)])
    }
    return pipeline.with_bands(found, images.__getitem__)


@dataclass(frozen=True, eq=False)
class _Block:
    """A box of the result, and the window of the input that it depends on."""

    box: Box
    window: Box
    sigma: np.ndarray | None
    warn: Callable[[str], None]

    def denoise(
        self,
        pipeline: Pipeline,
        values: np.ndarray,
        statistics: dict[tuple[int, ...], ImageStatistics],
    ) -> np.ndarray:
        inner = tiling.within(self.box, self.window)
        source = pipeline.layout.arrange(values, with_alpha=True)
        if not pipeline.allows_nan:
            where = ", ".join(f"{side.start}:{side.stop}" for side in self.window)
            refuse_non_finite(pipeline.layout.arrange(values), f"the block [{where}]")
        result = values[inner].astype(pipeline.dtype)
        target = pipeline.layout.arrange(result)
        region = tuple(inner[axis] for axis in pipeline.layout.spatial_axes)
        corner = tuple(self.window[axis].start for axis in pipeline.layout.spatial_axes)
        tiles = [
            Tile(source[i], region, target[i], each, sigma_of_image(self.sigma, i), corner=corner)
            for i, each in statistics.items()
        ]
        with nullcontext() if pipeline.device.type == "cpu" else _GPU_LOCK:
            denoise_in_tiles(_on_its_device(pipeline), tiles, _TILE_VALUES)
        if any(map(pipeline.rounding_loses_light, tiles)):
            cause = "the values are so small that integers would lose light: pass "
            raise RoundingLosesLight(Message(cause, Option("dtype", "float32")))
        # Without a count, the warnings of all blocks are alike, and Python shows one.
        for warning in warnings_of(
            [ImageReport.of(pipeline, tile) for tile in tiles], counted=False
        ):
            self.warn(warning)
        return result


def _on_its_device(pipeline: Pipeline) -> Pipeline:
    if pipeline.device.type == "cpu":
        return pipeline
    # The graph's own model stays on the CPU, so that it can be sent to any worker.
    return replace(pipeline, model=copy.deepcopy(pipeline.model).to(pipeline.device))


class _Reader:
    """Tasks that gather a grid of positions from an array, chunk by chunk."""

    def __init__(self, array: Any, name: str) -> None:
        self.array, self.name, self._array_name = array, name, _name_of(array)
        self.tasks: dict[Any, Any] = {}
        self._store_key = _store_of(array)
        self._edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]

    def read(self, positions: Sequence[np.ndarray]) -> tuple[Any, ...]:
        """Return a task for the values at the positions, which rise along each axis."""
        if self._store_key is not None:
            # Reading a neighbour's rim again costs less than keeping that neighbour in memory.
            return (_Gather(positions, self._edges).from_store, self._store_key)
        gather, keys = _Gather(positions, self._edges), []
        for chunk, _, pick in gather.pieces():
            keys.append((self.name, len(self.tasks)))
            self.tasks[keys[-1]] = (pick.from_chunk, (self._array_name, *chunk))
        return (gather.from_pieces, keys)

    def on_demand(self, positions: Sequence[np.ndarray]) -> tuple[Any, ...]:
        """Return a task for a function that reads any grid within a box of positions."""
        box = _OnDemand([int(at[0]) for at in positions], self._edges)
        if self._store_key is not None:
            return (box.from_store, self._store_key)
        chunks = [chunk for chunk, _, _ in _Gather(positions, self._edges).pieces()]
        keys = [(self._array_name, *chunk) for chunk in chunks]
        return (partial(box.from_chunks, chunks), keys)

    def as_array(self, name: str, chunks: Sequence[Any], dtype: Any, *others: Any) -> Any:
        """The tasks of that name as an array. They may also depend on `others`."""
        from dask.highlevelgraph import HighLevelGraph

        graph = HighLevelGraph.from_collections(name, self.tasks, [self.array, *others])
        meta = np.empty((0,) * len(chunks), dtype)
        if not _is_planned(self.array):
            return type(self.array)(graph, name, chunks, meta=meta)
        from_graph, _ = self.array.__dask_postpersist__()
        keys = [(name, *place) for place in np.ndindex(*map(len, chunks))]
        return from_graph(dict(graph), meta, tuple(chunks), keys, name)


class _Pick:
    """A grid of positions in the chunk that starts at `origin`."""

    def __init__(self, positions: Sequence[np.ndarray], origin: Sequence[int]) -> None:
        self.positions, self.origin = positions, origin

    def from_chunk(self, chunk: Any) -> np.ndarray:
        refuse_masked(chunk)  # Dask cannot always tell beforehand
        # A view would keep the whole chunk alive.
        return self.from_array(chunk, self.origin).copy()

    def from_array(self, array: Any, origin: Sequence[int]) -> np.ndarray:
        local = [at - start for at, start in zip(self.positions, origin, strict=True)]
        values = np.asarray(array[tuple(slice(int(at[0]), int(at[-1]) + 1) for at in local)])
        for axis, at in enumerate(local):
            if not np.array_equal(at, np.arange(at[0], at[-1] + 1)):
                values = values.take(at - at[0], axis)
        return values


class _Gather:
    """A grid of positions, split by the chunks that hold them."""

    def __init__(self, positions: Sequence[np.ndarray], edges: Sequence[Sequence[int]]) -> None:
        self.shape = tuple(len(at) for at in positions)
        self._runs = [list(_runs(*axis)) for axis in zip(positions, edges, strict=True)]

    def pieces(self) -> Iterator[tuple[tuple[int, ...], Box, _Pick]]:
        """Yield the index of each chunk, where its values go, and which they are."""
        for runs in itertools.product(*self._runs):
            chunk, origin, box, positions = zip(*runs, strict=True)
            yield chunk, box, _Pick(positions, origin)

    def from_store(self, store: Any) -> np.ndarray:
        values = np.empty(self.shape, store.dtype)
        for _, box, pick in self.pieces():
            values[box] = pick.from_array(store, [0] * len(box))
        return values

    def from_pieces(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        values = np.empty(self.shape, pieces[0].dtype)
        for (_, box, _), piece in zip(self.pieces(), pieces, strict=True):
            values[box] = piece
        return values


class _OnDemand:
    """It makes the functions that read at positions which count from a `corner` of the array."""

    def __init__(self, corner: Sequence[int], edges: Sequence[Sequence[int]]) -> None:
        self.corner, self.edges = corner, edges

    def from_store(self, store: Any) -> Read:
        return lambda positions: self._gather(positions).from_store(store)

    def from_chunks(self, places: Sequence[tuple[int, ...]], chunks: Sequence[Any]) -> Read:
        def read(positions: Sequence[np.ndarray]) -> np.ndarray:
            gather, held = self._gather(positions), dict(zip(places, chunks, strict=True))
            return gather.from_pieces(
                [pick.from_chunk(held[at]) for at, _, pick in gather.pieces()]
            )

        return read

    def _gather(self, positions: Sequence[np.ndarray]) -> _Gather:
        moved = [at + start for at, start in zip(positions, self.corner, strict=True)]
        return _Gather(moved, self.edges)


def _runs(positions: np.ndarray, edges: Sequence[int]) -> Iterator[tuple[Any, ...]]:
    chunks = np.searchsorted(edges, positions, side="right") - 1
    breaks = [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist(), len(chunks)]
    for start, stop in itertools.pairwise(breaks):
        chunk = int(chunks[start])
        yield chunk, edges[chunk], slice(start, stop), positions[start:stop]


def _store_of(array: Any) -> str | None:
    """Return the graph's key of the Zarr array or HDF5 dataset behind it, if that is all."""
    key = f"original-{array.name}"
    layer = None if _is_planned(array) else array.dask.layers.get(key)
    store: Any = None if layer is None else layer.get(key)
    on_disk = {"zarr", "h5py", "hdf5"} & set(type(store).__module__.split("."))
    return key if on_disk and store.shape == array.shape else None


def _halos(pipeline: Pipeline, array: Any) -> list[int]:
    """Return the overlap along each of the array's own axes."""
    axes = pipeline.layout.spatial_axes
    if all(array.numblocks[axis] == 1 for axis in axes):
        return [0] * array.ndim
    if maps := maps_of(pipeline.model):
        raise ValueError(f"each image must be one chunk, since {min(maps)} is a map of all of it")
    if pipeline.model.grid.periodic:
        raise ValueError("each image must be one chunk, since the model's boundary is periodic")
    try:
        halos = dict(zip(axes, pipeline.halos(None), strict=True))
    except ValueError as reason:
        raise ValueError(f"each image must be one chunk, since {reason}") from None
    return [halos.get(axis, 0) for axis in range(array.ndim)]


def _blocks(pipeline: Pipeline, array: Any, halos: Sequence[int]) -> list[tuple[int, ...]]:
    """Join the channels, and chunks that are so small that their halo would be most of the work."""
    blocks = [tuple(size for size in sizes if size) for sizes in array.chunks]
    for joined in (pipeline.layout.channel_axis, pipeline.band_axis):
        if joined is not None:
            blocks[joined] = (array.shape[joined],)
    while 2 * math.prod(map(max, blocks)) * array.dtype.itemsize <= _LARGEST_BLOCK:
        thin = [
            (max(sizes) / halo, axis)
            for axis, (sizes, halo) in enumerate(zip(blocks, halos, strict=True))
            if len(sizes) > 1 and max(sizes) < 8 * halo
        ]
        if not thin:
            break
        sizes = blocks[axis := min(thin)[1]]
        blocks[axis] = tuple(sum(sizes[i : i + 2]) for i in range(0, len(sizes), 2))
    return blocks


def _sigma_of(
    pipeline: Pipeline, sigma: np.ndarray | None, sides: dict[int, slice]
) -> np.ndarray | None:
    """Crop the levels, along those of the array's own axes that have a side."""
    layout = pipeline.layout
    axes = (*layout.stack_axes, -1, *layout.spatial_axes)
    return crop_levels(sigma, tuple(sides.get(axis, slice(None)) for axis in axes))


def _sides(sizes: Sequence[int]) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))


def _numbered(sides: Sequence[Sequence[slice]]) -> Iterator[tuple[tuple[int, ...], Box]]:
    places = np.ndindex(*map(len, sides))
    return zip(places, itertools.product(*sides), strict=True)
