"""Putting a new dataset in an old one's place, since HDF5 cannot change a type or a filter."""

import uuid
from contextlib import suppress
from typing import Any

import numpy as np

from torchpde._files import cf
from torchpde._files.hdf5.library import filters_of, h5py, members_of

_BITSHUFFLE = 32008
# Deflate, shuffle, Fletcher32, SZIP, bzip2, LZF, Blosc, Snappy, LZ4, bitshuffle, Zstandard, Blosc2.
_LOSSLESS = (1, 2, 3, 4, 307, 32000, 32001, 32003, 32004, _BITSHUFFLE, 32015, 32026)


def is_plain(dataset: Any) -> bool:
    """Whether new values of its type take exactly the old ones' place, with all their bits."""
    kind = dataset.id.get_type()
    reduced = hasattr(kind, "get_precision") and kind.get_precision() < 8 * dataset.dtype.itemsize
    return not reduced and not filters_of(dataset)


def replace_dataset(file: Any, old: Any, dtype: np.dtype, fill: float | None) -> Any:
    """An empty, lossless dataset with the old one's attributes, names and references."""
    space, kind = old.id.get_space(), h5py.h5t.py_create(dtype, logical=True)
    new = h5py.Dataset(h5py.h5d.create(file.id, None, kind, space, _storage(old, dtype, fill)))
    for key in old.attrs:
        if key in cf.FILLS and dtype != old.dtype:
            new.attrs.create(key, old.attrs[key], dtype=dtype)
        else:
            _copy_attribute(key, old, new)
    members = [member for member in members_of(file["/"]).values() if member != old]
    for member in (*members, new):
        _redirect_references(member, old, new)
    for group in members:
        if isinstance(group, h5py.Group):
            _relink(group, old, new)
    return new


def _storage(old: Any, dtype: np.dtype, fill: float | None) -> Any:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    # netCDF needs the order, and it allows attributes above 64 kB.
    properties.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)
    if old.chunks:
        properties.set_chunk(old.chunks)
    if fill is not None:
        properties.set_fill_value(np.array(fill, dtype))
    filters = filters_of(old)
    for code, flags, values in filters:
        if code in _LOSSLESS:
            # Bitshuffle puts three values of its own before those that it is given.
            properties.set_filter(code, flags, values[3:] if code == _BITSHUFFLE else values)
    if filters and not properties.get_nfilters():
        properties.set_deflate(1)
    return properties


def _copy_attribute(key: str, old: Any, new: Any) -> None:
    """Byte for byte, since h5py would recode text and does not know every type."""
    source = old.attrs.get_id(key)
    kind = source.get_type().copy()
    target = h5py.h5a.create(new.id, source.name, kind, source.get_space())
    if source.shape is None:
        return
    if _holds_objects(source):
        source.read(values := np.empty(source.shape, source.dtype))
        target.write(values)
    else:
        source.read(values := np.empty(source.shape, f"V{kind.get_size()}"), mtype=kind)
        target.write(values, mtype=kind)


def _holds_objects(stored: Any) -> bool:
    with suppress(TypeError):  # NumPy has no such type
        return stored.dtype.hasobject
    return False


def _holds_references(stored: Any) -> bool:
    return stored.get_type().detect_class(h5py.h5t.REFERENCE) and _holds_objects(stored)


def _redirect_references(member: Any, old: Any, new: Any) -> None:
    """In a member's attributes, such as those of dimension scales, and in its values."""
    for attribute in map(member.attrs.get_id, member.attrs):
        if _holds_references(attribute) and attribute.shape is not None:
            attribute.read(values := np.empty(attribute.shape, attribute.dtype))
            if _redirect(values, old, new):
                attribute.write(values)
    is_dataset = isinstance(member, h5py.Dataset) and member.shape is not None
    if is_dataset and _holds_references(member.id) and _redirect(values := member[...], old, new):
        member[...] = values


def _redirect(values: np.ndarray, old: Any, new: Any) -> bool:
    """Change an array's references in place, and say whether there were any to the old dataset."""
    if values.dtype.names:
        return sum(_redirect(values[name], old, new) for name in values.dtype.names) > 0
    changed = False
    for index, value in np.ndenumerate(values) if values.dtype.hasobject else ():
        if isinstance(value, np.ndarray):
            changed |= _redirect(value, old, new)
        elif isinstance(value, h5py.Reference) and _leads_to(value, old):
            values[index], changed = new.ref, True
            if isinstance(value, h5py.RegionReference):
                region = h5py.h5r.get_region(value, old.id)
                values[index] = h5py.h5r.create(new.id, b".", h5py.h5r.DATASET_REGION, region)
    return changed


def _leads_to(reference: Any, dataset: Any) -> bool:
    with suppress(KeyError, ValueError, OSError):  # it leads nowhere
        return h5py.h5r.dereference(reference, dataset.id) == dataset.id
    return False


def _relink(group: Any, old: Any, new: Any) -> None:
    order = list(group)
    for name in order:
        if isinstance(group.get(name, getlink=True), h5py.HardLink) and group[name] == old:
            del group[name]
            group[name] = new
    if list(group) != order:  # netCDF numbers its variables in the order of their links
        for name in order:
            group.move(name, aside := uuid.uuid4().hex)
            group.move(aside, name)
