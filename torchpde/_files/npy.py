"""NumPy's own format. It holds an array and nothing about it."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from torchpde._files import payload
from torchpde._files.alpha import with_guessed_alpha
from torchpde._files.axes import from_shape
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._files.values import as_stored
from torchpde._util.atomic import create


def read(path: Path, limit: int) -> Iterator[Picture]:
    with payload.SparingReader(io.FileIO(path)) as file:
        shape, is_fortran, dtype = _header(file)
        if dtype.hasobject:
            raise ValueError("Object arrays are pickles, and are not loaded; save numbers")
        check_size(shape, dtype.itemsize, limit)
        if is_fortran:
            data = payload.read_array(file, shape[::-1], dtype).T
        else:
            data = payload.read_array(file, shape, dtype)
        payload.check_end(file)
    yield with_guessed_alpha(Picture(data, from_shape(shape), header=dtype))


def _header(file: io.BufferedReader) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)
    except (ValueError, SyntaxError, TokenError) as error:  # NumPy parses it as Python
        raise ValueError("its header is damaged or cut short") from error


def write(path: Path, pictures: Sequence[Picture]) -> None:
    (picture,) = pictures
    retyped = picture.header is None or picture.stored_as is not None
    dtype = picture.data.dtype if retyped else picture.header
    with create(path) as file:
        np.save(file, as_stored(picture.data, dtype))
