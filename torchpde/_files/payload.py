"""The block of pixels behind a header, which may be shorter or longer than the header claims."""

import io
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

_LONGEST_HEADER = 2**22
_TOO_LONG = "it holds more pixels than its header says"
_PIECE = 2**20


def read_array(file: Any, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Read no more than the array takes."""
    if min(shape, default=0) < 1:
        raise ValueError(f"an array of shape {tuple(shape)} is not an image")
    return np.frombuffer(read_bytes(file, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)


def read_bytes(file: Any, size: int) -> bytearray:
    """Take no more memory than the file fills, whatever `size` claims."""
    content = bytearray()
    while len(content) < size:
        if not (piece := file.read(min(_PIECE, size - len(content)))):
            raise ValueError(f"it is cut short, after {len(content):,} of {size:,} bytes")
        content += piece
    return content


def seek_to_last(file: Any, size: int) -> None:
    """Go to the last `size` bytes, but never back into the header."""
    start = file.tell()
    file.seek(max(file.seek(0, io.SEEK_END) - size, start))


def check_end(file: Any) -> None:
    """Refuse pixels beyond the claimed ones. A decompressor also tests its checksum only now."""
    if file.read(3) not in (b"", b"\n", b"\r\n"):
        raise ValueError(_TOO_LONG)


def check_padding(file: Any, data: np.ndarray) -> None:
    """As `check_end`, where programs pad a file: only whole further planes count as pixels."""
    end = file.tell()
    surplus = file.seek(0, io.SEEK_END) - end
    if surplus and any(surplus % (data.nbytes // length) == 0 for length in data.shape):
        raise ValueError(_TOO_LONG)


def header_lines(file: io.BufferedReader) -> Iterator[bytes]:
    """The lines of a header of text. After the file's end, they are empty."""
    while file.tell() < _LONGEST_HEADER:
        yield (line := file.readline(_LONGEST_HEADER)).rstrip(b"\r\n")
        if not line:
            break
    raise ValueError("its header is damaged or cut short")


def named_files(header: Path, name: str, next_lines: Iterable[bytes]) -> Iterator[Path]:
    """The files of pixels that NRRD and MetaImage name: one, a LIST, or a pattern with a range."""
    if re.fullmatch(r"LIST( +\w+)?", name):
        yield from (header.parent / os.fsdecode(line.strip()) for line in next_lines if line)
    elif found := re.fullmatch(r"(.*%\d{0,2}[di].*?)((?: +-?\d+){0,4})", name):
        given = [int(word) for word in found[2].split()]
        first, last, step = [*given, *(1, 2**31, 1)[len(given) :]][:3]
        numbers = range(first, last + (1 if step > 0 else -1), step)
        yield from takewhile(Path.exists, (header.parent / (found[1] % n) for n in numbers))
    else:
        yield header.parent / name


def beside(header: Path, name: str) -> Path:
    """The file of pixels that a detached header names."""
    if name.startswith("LIST") or "%" in name:
        raise ValueError("its pixels are spread over several files; save it as one")
    if Path(name).anchor or ".." in Path(name).parts:
        raise ValueError(f"its pixels are in {name}, outside its folder; move them beside it")
    if not (header.parent / name).is_file():
        raise ValueError(f"the file of its pixels, {name}, is missing")
    return header.parent / name
