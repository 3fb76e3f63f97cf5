"""Clearing the old pixels from a copied file. HDF5 leaves whatever it frees as it is."""

import re
from typing import Any

import numpy as np

from torchpde._files import previews
from torchpde._files.hdf5.library import da, h5py, members_of
from torchpde._files.hdf5.reading import blocks_of

# The number of a level in the pyramids of Imaris and of BigDataViewer.
_LEVEL = re.compile(r"(?<=/ResolutionLevel )\d+(?=/)|(?<=/s\d\d/)\d+(?=/cells$)")


def check_has_no_pyramid(file: Any, image: Any) -> None:
    """Refuse a file whose other levels, which are padded in its program's way, would go stale."""
    levels = {_LEVEL.sub(number, image.name) for number in "01"} - {image.name}
    if any(level in file for level in levels):
        raise ValueError("its other levels would keep the old pixels; write .zarr or .tif")


def erase_pixels(dataset: Any) -> None:
    """Overwrite them with zeros. Compressed chunks cannot be read or written after that."""
    if dataset.is_virtual or dataset.external or not dataset.size or dataset.dtype.hasobject:
        return
    if dataset.chunks:
        dataset.id.chunk_iter((chunks := list[Any]()).append)
        for chunk in chunks:
            dataset.id.write_direct_chunk(chunk.chunk_offset, bytes(chunk.size), chunk.filter_mask)
        return
    for index in da.core.slices_from_chunks(blocks_of(dataset)):
        dataset[index] = np.zeros([part.stop - part.start for part in index], dataset.dtype)


def erase_previews(file: Any, image: Any) -> bool:
    """Remove thumbnails, such as that of a NeXus entry, and say whether there were any."""
    found = False
    for path, member in members_of(file["/"]).items():
        if previews.has_preview_name(path.rpartition("/")[2]) and path in file:
            parts = members_of(member).values() if isinstance(member, h5py.Group) else [member]
            datasets = [part for part in parts if isinstance(part, h5py.Dataset)]
            if image not in datasets and any(map(_may_be_a_picture, datasets)):
                for dataset in datasets:
                    if h5py.h5o.get_info(dataset.id).rc == 1:  # or it is data, by its other name
                        erase_pixels(dataset)
                del file[path]
                found = True
    return found


def _may_be_a_picture(dataset: Any) -> bool:
    """An array or a coded file, rather than a setting such as `preview_enabled`."""
    return dataset.ndim >= 2 or dataset.id.get_storage_size() > 64
