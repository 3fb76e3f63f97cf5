"""The block of pixels behind a header, which may be shorter or longer than the header claims."""

import bz2
import gzip
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

_LONGEST_HEADER = 2**22
_TOO_LONG = "it holds more pixels than its header says"
_PIECE = 2**20


class SparingReader(io.BufferedReader):
    """For libraries that ask for as much as a header claims, which Python would allocate."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size <= _PIECE:
            return super().read(size)
        pieces = []
        while size and (piece := super().read(min(size, _PIECE))):
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)


def decompress(file: io.BufferedReader) -> Any:
    """The content of a file, which may be in gzip or bzip2."""
    start = file.peek(3)
    if start.startswith(b"\x1f\x8b\x08"):
        return gzip.GzipFile(fileobj=file)
    return bz2.BZ2File(file) if start.startswith(b"BZh") else file


def read_array(file: Any, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Read no more than the array takes."""
    _check_shape(shape)
    return np.frombuffer(read_bytes(file, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)


def read_bytes(file: Any, size: int) -> bytearray:
    """Take no more memory than the file fills, whatever `size` claims."""
    content = bytearray()
    while len(content) < size:
        if not (piece := file.read(min(_PIECE, size - len(content)))):
            raise ValueError(f"it is cut short, after {len(content):,} of {size:,} bytes")
        content += piece
    return content


def read_text(file: Any, count: int, dtype: np.dtype) -> np.ndarray:
    """Numbers that are written out, with white space or commas between them."""
    words = (found[0] for found in re.finditer(rb"[^\s,]+", file.read()))
    try:
        values = np.fromiter(map(float if dtype.kind == "f" else int, words), dtype)
    except (ValueError, OverflowError):
        raise ValueError(f"its pixels are text, and not all numbers of {dtype.name}") from None
    if len(values) != count:
        raise ValueError(f"it holds {len(values):,} pixels, and its header says {count:,}")
    return values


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
    surplus = sum(map(len, iter(lambda: file.read(_PIECE), b"")))
    if surplus and any(surplus % (data.nbytes // length) == 0 for length in data.shape):
        raise ValueError(_TOO_LONG)


def header_lines(file: io.BufferedReader) -> Iterator[bytes]:
    """The lines of a header of text. After the file's end, they are empty."""
    while file.tell() < _LONGEST_HEADER:
        yield (line := file.readline(_LONGEST_HEADER)).rstrip(b"\r\n")
        if not line:
            break
    raise ValueError("its header is damaged or cut short")


def file_names(value: str, header: Any, count: int) -> Iterator[str]:
    """The files of pixels that NRRD and MetaImage name: one, a LIST, or a pattern with a range.

    A list follows in `header`. A pattern without a range stands for `count` files.
    """
    name, *numbers = re.split(r" +", value)
    if name == "LIST":
        lines = (line.strip() for line in header_lines(header))
        yield from (line.decode(errors="surrogateescape") for line in takewhile(bool, lines))
    elif re.search(r"%\d{0,2}[di]", name) and all(re.fullmatch(r"-?\d+", n) for n in numbers):
        first = int(numbers[0]) if numbers else 1
        last = int(numbers[1]) if numbers[1:] else first + count - 1
        step = int(numbers[2]) if numbers[2:] else 1
        yield from (name % number for number in range(first, last + np.sign(step), step))
    else:
        yield value


def existing_files(header: Path, names: Iterable[str]) -> Iterator[Path]:
    """Up to the first that is missing, as a pattern's range may be endless."""
    return takewhile(Path.exists, (header.parent / name for name in names))


def read_pixels(
    header: Path,
    rest: Any,
    names: Iterable[str] | None,
    shape: Sequence[int],
    read_values: Callable[[Any, int], np.ndarray],
) -> np.ndarray:
    """From the `rest` of the header's file, or in equal parts from the files that it names."""
    _check_shape(shape)
    if names is None:
        return read_values(rest, math.prod(shape)).reshape(shape)
    paths, parts = [_beside(header, name) for name in names], []
    if not paths or math.prod(shape) % len(paths):
        raise ValueError(f"{len(paths)} files of pixels do not fit the shape {tuple(shape)}")
    for path in paths:
        with path.open("rb") as file:
            parts.append(read_values(file, math.prod(shape) // len(paths)))
    return (np.concatenate(parts) if parts[1:] else parts[0]).reshape(shape)


def _beside(header: Path, name: str) -> Path:
    if Path(name).anchor or ".." in Path(name).parts:
        raise ValueError(f"its pixels are in {name}, outside its folder; move them beside it")
    if not (header.parent / name).is_file():
        raise ValueError(f"the file of its pixels, {name}, is missing")
    return header.parent / name


def _check_shape(shape: Sequence[int]) -> None:
    if min(shape, default=0) < 1:
        raise ValueError(f"an array of shape {tuple(shape)} is not an image")
