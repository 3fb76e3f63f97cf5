"""Reading HDF5: the file's own image, or the dataset that follows its name, as in a.h5/raw."""

import json
import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import arrays, cf
from torchpde._files.coordinates import Coordinate
from torchpde._files.formats import file_of
from torchpde._files.hdf5 import nexus
from torchpde._files.hdf5.attributes import attributes_of, names_in
from torchpde._files.hdf5.isolation import check_survivable
from torchpde._files.hdf5.library import da, filters_of, h5py, is_image, members_of, open_file
from torchpde._files.picture import Picture

AFFINE = "xyz_to_ras_mm"  # our attribute for `Picture.affine`
_BLOCK = 2**24  # bytes


@dataclass(frozen=True)
class LazyDataset:
    """A dataset that is opened for each read, so it can travel to a worker."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        with open_file(self.path) as file:
            return file[self.name][index]


def read(path: Path, limit: int) -> Iterator[Picture]:
    container = file_of(path)
    check_survivable(container)
    with open_file(container) as file:
        name = _image(file, path) if path == container else path.relative_to(container).as_posix()
        dataset = _dataset(file, name)
        source = LazyDataset(container.absolute(), name, dataset.shape, dataset.dtype)
        attributes = attributes_of(dataset)
        if dataset.dtype.kind in "iuf" and dataset.fillvalue != 0:  # 0 is only the default
            attributes.setdefault("_FillValue", dataset.fillvalue)
        chunks = dataset.chunks or (1,) * (source.ndim - 1) + source.shape[-1:]
        arrays.check_sizes(source, chunks, limit)
        blocks = blocks_of(dataset, limit)
        data = da.from_array(source, blocks, name=f"hdf5-{uuid.uuid4().hex}", fancy=False)
        picture = arrays.picture_of(data, _coordinates(file, dataset, attributes), attributes)
        is_mask = _holds_labels(dataset, attributes)
    affine = np.array(attributes[AFFINE], float).reshape(4, 4) if AFFINE in attributes else None
    words = ("the rest of the HDF5 file",)
    yield cf.apply_attributes(
        replace(picture, is_mask=is_mask, affine=affine, header=source, header_holds=words),
        attributes,
    )


def blocks_of(dataset: Any, limit: int = _BLOCK) -> Any:
    """Dask's chunks: small ones of the file are joined, and an array without any is cut."""
    return da.core.normalize_chunks(
        "auto", dataset.shape, min(limit, _BLOCK), dataset.dtype, previous_chunks=dataset.chunks
    )


def _image(file: Any, path: Path) -> str:
    """The path of the one dataset that the file is about."""
    if signals := nexus.signals(file):
        return arrays.only_one([name.lstrip("/") for name in signals], path)
    members = {name[1:]: member for name, member in members_of(file["/"]).items()}
    attributes = {name: attributes_of(member) for name, member in members.items()}
    images = [name for name in members if is_image(members[name])]
    images.sort(key=lambda name: -members[name].size)
    labels = [name for name in images if _holds_labels(members[name], attributes[name])]
    return arrays.only_one(arrays.measurements(images, attributes, labels), path)


def _holds_labels(dataset: Any, attributes: dict[str, Any]) -> bool:
    """An enumeration, a palette or its indices, or the mask of a NeXus detector."""
    return (
        h5py.check_enum_dtype(dataset.dtype) is not None
        or str(attributes.get("IMAGE_SUBCLASS")) == "IMAGE_INDEXED"
        or str(attributes.get("CLASS")) == "PALETTE"
        or dataset.name.endswith("/pixel_mask")
    )


def _dataset(file: Any, name: str) -> Any:
    dataset = file.get(name)
    if not is_image(dataset):
        raise ValueError(f"it holds no array of numbers with two axes or more, named {name}")
    # A copy of the file would share these pixels, so writing to it would change the input.
    if dataset.file != file or dataset.is_virtual or dataset.external:
        raise ValueError(f"the pixels of {name} are kept elsewhere; name the file that has them")
    filters = filters_of(dataset)
    chunk_size = math.prod(dataset.chunks or (1,)) * dataset.dtype.itemsize
    if not filters and dataset.id.get_storage_size() % chunk_size:
        raise ValueError("it is damaged: its chunks are not of the size that it claims")
    for code, _, _ in filters:
        if not h5py.h5z.filter_avail(code):
            raise ValueError(f"it is compressed by filter {code}; run pip install hdf5plugin")
    return dataset


def _coordinates(file: Any, dataset: Any, attributes: dict[str, Any]) -> list[Coordinate]:
    """From the dimensions' labels and scales, or as NeXus, ilastik and DXchange name them."""
    group, names = dataset.parent, _own_axis_names(attributes, dataset.ndim)
    if not any(names):
        group, names = nexus.axis_names(file, dataset)
    members = [group.get(name) if name else None for name in names]
    # Not by `dataset.dims`, which crashes the process at labels of an unexpected type.
    for axis, scales in enumerate(attributes.get("DIMENSION_LIST", ())):
        if len(scales):
            members[axis] = scale = file[scales[0]]
            names[axis] = names[axis] or (scale.name or "").rpartition("/")[2]
    if last := nexus.image_axes(attributes):
        names = [*(None for _ in names), *last][-dataset.ndim :]
    return [
        Coordinate(name, member, {} if member is None else attributes_of(member))
        for name, member in zip(names, members, strict=True)
    ]


def _own_axis_names(attributes: dict[str, Any], ndim: int) -> list[str | None]:
    axes = attributes.get("axes", ())
    if any(labels := names_in(attributes.get("DIMENSION_LABELS", ()))):
        names = labels
    elif "axistags" in attributes:
        names = [axis["key"] for axis in json.loads(attributes["axistags"])["axes"]]
    else:
        names = list(axes) if isinstance(axes, str) and len(axes) == ndim else names_in(axes)
    if len(names) != ndim:
        return [None] * ndim
    return [None if name in ("", ".") else name for name in names]
