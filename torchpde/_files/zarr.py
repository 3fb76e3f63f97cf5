"""Zarr arrays and OME-Zarr images, read and written chunk by chunk through Dask."""

import asyncio
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpde._files import arrays, cf, missing
from torchpde._files.axes import from_names, millimetres
from torchpde._files.formats import ZARR, ZARR_METADATA, by_content
from torchpde._files.picture import Picture
from torchpde._files.values import as_stored, cast
from torchpde._util.extras import require

zarr = require("zarr", "large")
da = require("dask.array", "large")


class Header(NamedTuple):
    store: Path
    levels: list[str]  # the image's array within the store, and then its smaller copies
    attributes: list[str]  # the names of that array's


def read(path: Path, limit: int) -> Iterator[Picture]:
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        yield _bare_array(root, path, limit)
        return
    members = dict(root.members(max_depth=None))
    groups = [root, *(member for member in members.values() if isinstance(member, zarr.Group))]
    images = [
        _ome_image(group, multiscale, path, limit)
        for group in groups
        if "labels" not in group.path.split("/")
        for multiscale in group.attrs.get("ome", group.attrs).get("multiscales", [])[:1]
    ]
    names = [name for name, member in members.items() if getattr(member, "ndim", 0) >= 2]
    if not images and len(names) > 1:
        raise ValueError(f"it holds several arrays; name one, such as {path / min(names)}")
    yield from images or [_bare_array(members[name], path, limit) for name in names]


def linked_files(path: Path) -> Iterator[Path]:
    """The groups above an array, up to the store."""
    return (folder for folder in path.resolve().parents if by_content(folder) is ZARR)


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    path = path.absolute()  # workers have other working directories
    try:
        if pictures[0].header is None:
            _write_new(path, *pictures)
        else:
            _write_copy(path, pictures)
    except BaseException:
        # Zarr writes on a thread of its own, which would make the draft again once it is removed.
        zarr.core.sync.sync(_pending_writes())
        raise
    copies = [picture for picture in pictures if picture.header is not None]
    return [note for picture in copies for note in cf.notes(picture, picture.header.attributes)]


async def _pending_writes() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others, timeout=10)


def _write_copy(path: Path, pictures: Sequence[Picture]) -> None:
    # A copy of the store without the images' chunks keeps every attribute, codec and label.
    store = pictures[0].header.store
    replaced = {store / level for picture in pictures for level in picture.header.levels}
    _copy(store, path, replaced)
    for picture in pictures:
        data = picture.data
        for level in picture.header.levels:
            array = _updated(zarr.open_array(path / level, mode="r+"), path / level, picture)
            _store(
                data if data.shape == array.shape else _shrink(data, array.shape, picture), array
            )
            data = da.from_zarr(array)
    root = zarr.open(path, mode="r")
    if getattr(root.metadata, "consolidated_metadata", None):  # a second copy of all of it
        zarr.consolidate_metadata(path)


def _updated(array: Any, path: Path, picture: Picture) -> Any:
    """The empty copy of an array, with the type and the attributes of the picture's new values."""
    attributes = {
        key: array.attrs[key] for key in array.attrs if key not in cf.out_of_date(picture)
    }
    if picture.stored_as is None:
        if len(attributes) < len(array.attrs):
            array.attrs.put(attributes)
        return array
    if "_FillValue" in attributes and array.metadata.zarr_format == 3:
        attributes["_FillValue"] = cf.spelled(picture.nodata)
    # To xarray, any fill value of version 2 marks missing pixels.
    unmarked = None if array.metadata.zarr_format == 2 else 0
    return zarr.create_array(
        path,
        shape=array.shape,
        dtype=picture.data.dtype,
        chunks=array.chunks,
        shards=array.shards,
        fill_value=unmarked if picture.nodata is None else picture.nodata,
        attributes=attributes,
        dimension_names=getattr(array.metadata, "dimension_names", None),
        chunk_key_encoding=getattr(array.metadata, "chunk_key_encoding", None)
        or {"name": "v2", "separator": array.metadata.dimension_separator},
        zarr_format=array.metadata.zarr_format,
        overwrite=True,
    )


def _described(picture: Picture, array: Any, *, by_xarray: bool) -> Picture:
    """With the array's packing and missing values."""
    attributes, fill = dict(array.attrs), array.fill_value
    # A fill value of 0 is only the default, except where xarray wrote it.
    if fill is not None and array.dtype.kind in "iuf" and (fill != 0 or by_xarray):
        attributes.setdefault("_FillValue", fill)
    return cf.described(picture, attributes)


def _lazy(array: Any, limit: int) -> Any:
    arrays.check_sizes(array, array.shards or array.chunks, limit)
    return da.from_zarr(array)


def _bare_array(array: Any, store: Path, limit: int) -> Picture:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    picture = replace(
        arrays.picture_of(_lazy(array, limit), names or (), array.attrs),
        header=Header(store, [array.path], list(array.attrs)),
        header_holds=("Zarr attributes",) * bool(array.attrs),
    )
    return _described(picture, array, by_xarray="_ARRAY_DIMENSIONS" in array.attrs)


def _ome_image(group: Any, multiscale: dict[str, Any], store: Path, limit: int) -> Picture:
    levels = [group[dataset["path"]] for dataset in multiscale["datasets"]]
    for larger, smaller in pairwise(levels):
        _factors(larger.shape, smaller.shape)
    # Early versions of the standard have bare names, or always these five.
    entries = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    axes = from_names([entry["name"] for entry in entries]) or "?" * len(entries)
    units = [millimetres(entry.get("unit")) for entry in entries]
    steps = np.array([unit or 1.0 for unit in units])
    for owner in (multiscale, multiscale["datasets"][0]):
        for transformation in owner.get("coordinateTransformations", []):
            steps *= transformation.get("scale", 1)
    picture = Picture(
        _lazy(levels[0], limit),
        axes,
        steps={axis: float(step) for axis, step in zip(axes, steps, strict=True) if axis in "ZYX"},
        metric=units[-1] is not None,
        header=Header(store, [array.path for array in levels], list(levels[0].attrs)),
        header_holds=("OME-Zarr metadata and smaller levels",),
    )
    return _described(picture, levels[0], by_xarray=False)


def _copy(source: Path, target: Path, without_chunks: set[Path]) -> None:
    target.mkdir()
    for entry in source.iterdir():
        if source in without_chunks and entry.name not in ZARR_METADATA:
            continue
        if entry.is_dir():
            _copy(entry, target / entry.name, without_chunks)
        else:
            shutil.copyfile(entry, target / entry.name)


def _factors(larger: Sequence[int], smaller: Sequence[int]) -> list[int]:
    """The whole factors between two levels of a pyramid, whichever way their sizes were rounded."""
    pairs = list(zip(larger, smaller, strict=True))
    factors = [max(round(large / small), 1) for large, small in pairs]
    if any(abs(large - small * f) >= f for (large, small), f in zip(pairs, factors, strict=True)):
        raise ValueError("its levels do not shrink by whole factors; name one level's array")
    return factors


def _shrink(data: Any, shape: Sequence[int], picture: Picture) -> Any:
    """The means of blocks of pixels, without the missing ones."""
    factors = _factors(data.shape, shape)
    wanted = [length * factor for length, factor in zip(shape, factors, strict=True)]
    data = data[tuple(map(slice, wanted))]
    lacking = [(0, want - have) for want, have in zip(wanted, data.shape, strict=True)]
    level = replace(picture, data=da.pad(data, lacking, mode="edge"))
    values, blocks = missing.as_nan(level, missing.where(level)), dict(enumerate(factors))
    if values.dtype.kind != "f":
        return cast(da.coarsen(np.mean, values, blocks), data.dtype)
    known = da.isfinite(values)
    counts = da.coarsen(np.sum, known, blocks)
    means = da.coarsen(np.sum, da.where(known, values, 0).astype(float), blocks) / counts.clip(1)
    first = level.data[tuple(slice(None, None, factor) for factor in factors)]
    return da.where(counts > 0, cast(means, data.dtype), first)


def _store(data: Any, array: Any) -> None:
    # No two tasks may write to the same file of the store.
    units = array.shards or array.chunks
    data = da.asarray(data)
    chunks = [unit * max(have // unit, 1) for unit, have in zip(units, data.chunksize, strict=True)]
    da.store(as_stored(data, array.dtype).rechunk(tuple(chunks)), array, lock=False)


def _write_new(path: Path, picture: Picture) -> None:
    array = zarr.create_array(
        path,
        shape=picture.data.shape,
        dtype=picture.data.dtype,
        fill_value=missing.marker(picture),
        dimension_names=arrays.names_for(picture),
        attributes=arrays.attributes_for(picture),
    )
    _store(picture.data, array)
