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
_PIECE = 2**24  # decompressors make a copy of all that is asked of them


def read_array(file: Any, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Read no more than the array takes, and touch no more memory than the file fills."""
    if min(shape, default=0) < 1:
        raise ValueError(f"an array of shape {tuple(shape)} is not an image")
    content, filled = np.empty(math.prod(shape) * dtype.itemsize, np.uint8), 0
    while filled < content.size:
        if not (count := file.readinto(content[filled : filled + _PIECE].data)):
            raise ValueError(f"it is cut short, after {filled:,} of {content.size:,} bytes")
        filled += count
    return content.view(dtype).reshape(shape)


def seek_to_last(file: Any, size: int) -> None:
    """Go to the last `size` bytes, but never back into the header."""
    start = file.tell()
    file.seek(max(file.seek(0, io.SEEK_END) - size, start))


def check_end(file: Any) -> None:
    """Refuse pixels beyond the claimed ones. A decompressor also tests its checksum only now."""
    if file.read(3) not in (b"", b"\n", b"\r\n"):
        raise ValueError("it holds more pixels than its header says")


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
