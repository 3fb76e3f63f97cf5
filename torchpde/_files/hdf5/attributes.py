"""The attributes of HDF5's groups and datasets."""

import re
from contextlib import suppress
from typing import Any

import numpy as np


def attributes_of(member: Any) -> dict[str, Any]:
    """Those whose types h5py knows, with text as `str`."""
    attributes = {}
    for key in member.attrs:
        with suppress(OSError, TypeError):
            attributes[key] = _decode(member.attrs[key])
    return attributes


def names_in(value: Any) -> list[str]:
    """From an array of names, or from one text such as "theta:y:x"."""
    if isinstance(value, str):
        return re.split(r"[:, ]+", value.strip("[]"))
    return [str(_decode(name)) for name in np.ravel(value)]


def _decode(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.shape == (1,) and isinstance(value[0], bytes | str):
        value = value[0]
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value
