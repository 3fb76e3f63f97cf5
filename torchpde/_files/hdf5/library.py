"""h5py and Dask, which come with an extra, and what all the modules here do with them."""

import importlib
from contextlib import suppress
from typing import Any

from torchpde._util.extras import require

h5py = require("h5py", "hdf5")
da = require("dask.array", "hdf5")


def open_file(file: Any, mode: str = "r") -> Any:
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # it registers Blosc, bitshuffle and the like
    return h5py.File(file, mode)


def members_of(group: Any) -> dict[str, Any]:
    """A group and all that is below it in the same file, each under one of its paths."""
    members = {group.name: group}
    group.visititems(lambda _, member: members.update({member.name: member}))
    return members


def is_image(member: Any) -> bool:
    if not isinstance(member, h5py.Dataset) or member.ndim < 2 or not member.size:
        return False
    with suppress(TypeError):  # NumPy has no such type
        return member.dtype.kind in "biuf"
    return False


def filters_of(dataset: Any) -> list[tuple[int, int, tuple[int, ...]]]:
    """The code, the flags and the parameters of each filter."""
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[:3] for index in range(properties.get_nfilters())]
