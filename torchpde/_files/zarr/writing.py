"""Writing Zarr: as a copy of the whole input store with its images' new pixels, or afresh."""

import asyncio
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import arrays, cf, missing, previews
from torchpde._files.formats import ZARR_METADATA
from torchpde._files.picture import Picture
from torchpde._files.values import as_stored
from torchpde._files.zarr.pyramid import shrink
from torchpde._files.zarr.reading import da, zarr

# Any other codec may round values, or hold only those of a range or a type.
_LOSSLESS = {"blosc", "blosc2", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd", "pcodec"}
_LOSSLESS |= {"bytes", "transpose", "shuffle", "adler32", "crc32", "crc32c", "fletcher32"}


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    path = path.absolute()  # workers have other working directories
    try:
        if pictures[0].header is not None:
            return _write_copy(path, pictures)
        _write_new(path, *pictures)
        return []
    except BaseException:
        # Zarr writes on a thread of its own, which would make the draft again once it is removed.
        zarr.core.sync.sync(_pending_writes())
        raise


async def _pending_writes() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others, timeout=10)


def _write_copy(path: Path, pictures: Sequence[Picture]) -> list[str]:
    # A copy of the store without the images' chunks keeps every attribute, codec and label.
    store = pictures[0].header.store
    pyramids = [pyramid for picture in pictures for pyramid in picture.header.pyramids]
    notes = _copy(store, path, {store / level for pyramid in pyramids for level in pyramid})
    for picture in pictures:
        written: dict[str, Any] = {}
        for pyramid in picture.header.pyramids:
            data = picture.data
            for level in pyramid:
                if level not in written:
                    written[level] = array = _empty_array(path / level, picture)
                    is_base = data.shape == array.shape
                    _store(data if is_base else shrink(data, array.shape, picture), array)
                data = da.from_zarr(written[level])
        notes += cf.notes(picture, picture.header.attributes)
    root = zarr.open(path, mode="r")
    if getattr(root.metadata, "consolidated_metadata", None):  # a second copy of all of it
        zarr.consolidate_metadata(path)
    return notes


def _copy(source: Path, target: Path, images: set[Path]) -> list[str]:
    """All but the chunks of the images, and previews."""
    target.mkdir()
    notes = []
    for entry in source.iterdir():
        if source in images and entry.name not in ZARR_METADATA:
            continue
        if previews.has_preview_name(entry.name) and not any(
            image.is_relative_to(entry) for image in images
        ):
            notes.append(previews.NOTE)
        elif entry.is_dir():
            notes += _copy(entry, target / entry.name, images)
        else:
            shutil.copyfile(entry, target / entry.name)
    return notes


def _empty_array(path: Path, picture: Picture) -> Any:
    """The copy of an array, with a type, codecs and attributes for the picture's new values."""
    array = zarr.open_array(path, mode="r+")
    stale, version = cf.out_of_date(picture), array.metadata.zarr_format
    attributes = {key: array.attrs[key] for key in array.attrs if key not in stale}
    codecs = [*array.filters, array.serializer, *array.compressors]
    if picture.stored_as is None and all(_is_lossless(c, array.dtype) for c in codecs if c):
        if len(attributes) < len(array.attrs):
            array.attrs.put(attributes)
        return array
    dtype, fill = array.dtype, array.fill_value
    if picture.stored_as is not None:
        # To xarray, any fill value of version 2 marks missing pixels.
        unmarked = None if version == 2 else 0
        dtype, fill = picture.data.dtype, unmarked if picture.nodata is None else picture.nodata
        if "_FillValue" in attributes and version == 3:
            attributes["_FillValue"] = cf.encode_fill_value(picture.nodata)
    compressors = [codec for codec in array.compressors if _is_lossless(codec, dtype)]
    return zarr.create_array(
        path,
        shape=array.shape,
        dtype=dtype,
        chunks=array.chunks,
        shards=array.shards,
        filters=[codec for codec in array.filters if _is_lossless(codec, dtype)],
        compressors=compressors or ("auto" if array.compressors else None),
        fill_value=fill,
        order=array.order if version == 2 else None,
        attributes=attributes,
        dimension_names=getattr(array.metadata, "dimension_names", None),
        chunk_key_encoding=getattr(array.metadata, "chunk_key_encoding", None)
        or {"name": "v2", "separator": array.metadata.dimension_separator},
        zarr_format=version,
        overwrite=True,
    )


def _is_lossless(codec: Any, dtype: np.dtype) -> bool:
    """Whether it stores any values of the type exactly."""
    if hasattr(codec, "get_config"):  # version 2
        settings = codec.get_config()
        name = settings["id"]
    else:
        settings, name = codec.to_dict().get("configuration", {}), codec.to_dict()["name"]
    name = name.rpartition(".")[2].removeprefix("imagecodecs_")
    if name == "delta":  # integers wrap around and back, unless the differences have fewer bits
        types = [settings["dtype"], settings.get("astype") or settings["dtype"]]
        return dtype.kind in "iu" and all(np.dtype(each) == dtype for each in types)
    return name in _LOSSLESS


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
