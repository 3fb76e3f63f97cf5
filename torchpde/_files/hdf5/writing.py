"""Writing HDF5: as a copy of the whole input file with one dataset's new pixels, or afresh."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import arrays, cf, missing, previews
from torchpde._files.hdf5.disk import open_for_writing
from torchpde._files.hdf5.erasing import check_has_no_pyramid, erase_pixels, erase_previews
from torchpde._files.hdf5.isolation import check_survivable
from torchpde._files.hdf5.library import da, is_image, members_of, open_file
from torchpde._files.hdf5.reading import AFFINE, blocks_of
from torchpde._files.hdf5.replacing import is_plain, replace_dataset
from torchpde._files.picture import Picture
from torchpde._files.values import as_stored


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    (picture,) = pictures
    if picture.header is not None:  # it keeps every other dataset, attribute, link and filter
        shutil.copyfile(picture.header.path, path)
    with open_for_writing(path, is_new=picture.header is None) as (file, disk):
        with disk.guard():
            if picture.header is None:
                dataset, notes = _create_dataset(file, picture), list[str]()
            else:
                dataset, notes = _empty_dataset(file, picture)
        disk.store(as_stored(da.asarray(picture.data), dataset.dtype), dataset)
    return notes


def check_replaceable(target: Path, picture: Picture) -> None:
    """Refuse to replace the output for another dataset of the same input."""
    source, changed = picture.header, None
    if source is None or not target.is_file():
        return
    with suppress(Exception):  # then it is no such output
        check_survivable(target)
        with open_file(source.path) as old, open_file(target) as new:
            if _are_equal(old[source.name], new[source.name]):
                images = [name for name, each in members_of(old["/"]).items() if is_image(each)]
                pairs = ((name, old[name], new[name]) for name in images if name in new)
                changed = next((name for name, *pair in pairs if not _are_equal(*pair)), None)
    if changed:
        raise ValueError(
            f"{target} holds a result for {changed[1:]}, which a new copy of the input would "
            f"undo: to have both, go on from {target / source.name} and write to a new file"
        )


def _are_equal(first: Any, second: Any) -> bool:
    return first.shape == second.shape and all(
        np.array_equal(first[index], second[index], equal_nan=True)
        for index in da.core.slices_from_chunks(blocks_of(first))
    )


def _create_dataset(file: Any, picture: Picture) -> Any:
    data, nodata = picture.data, missing.marker(picture)
    dataset = file.create_dataset(
        "data", data.shape, data.dtype, compression="gzip", compression_opts=1, fillvalue=nodata
    )
    for dim, name in zip(dataset.dims, arrays.names_for(picture), strict=True):
        dim.label = name or ""
    dataset.attrs.update(arrays.attributes_for(picture))
    if picture.metric and (steps := picture.steps_along("ZYX")) and "Z" in picture.axes:
        dataset.attrs["element_size_um"] = np.multiply(steps, 1000)
    if picture.affine is not None:
        dataset.attrs[AFFINE] = picture.affine
    return dataset


def _empty_dataset(file: Any, picture: Picture) -> tuple[Any, list[str]]:
    """The copy's dataset, with the type and the attributes of the picture's new values."""
    old = file[picture.header.name]
    check_has_no_pyramid(file, old)
    notes = cf.notes(picture, old.attrs)
    for key in old.attrs.keys() & cf.out_of_date(picture):
        del old.attrs[key]
    if erase_previews(file, old):
        notes.append(previews.NOTE)
    if picture.stored_as is None and is_plain(old):
        return old, notes
    erase_pixels(old)
    if picture.stored_as is None:
        new = replace_dataset(file, old, old.dtype, old.fillvalue or None)
    else:
        new = replace_dataset(file, old, picture.data.dtype, picture.nodata)
    old.id.close()  # which frees its room for the new pixels
    return new, notes
