"""Writing NRRD, always as one file."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import geometry, missing
from torchpde._files.nrrd.header import REQUIRED, field_name, nrrd
from torchpde._files.picture import Picture
from torchpde._util.atomic import create

# What is said anew, or no longer holds.
_STALE = (*REQUIRED, "endian", "datafile", "lineskip", "byteskip", "min", "max")
_SPACES: dict[int, dict[str, Any]] = {
    2: {"space dimension": 2},
    3: {"space": "left-posterior-superior"},
    4: {"space": "left-posterior-superior-time"},
}


def write(path: Path, pictures: Sequence[Picture]) -> None:
    (picture,) = pictures
    if picture.header is None:
        data, fields = _new_header(picture)
        lines = []
    else:
        (old, dtype), data = picture.header, picture.data
        data = data if picture.stored_as is not None else data.astype(dtype, copy=False)
        fields = {"encoding": old.fields["encoding"]}
        if given := {"min", "max"} & {*map(field_name, old.lines)}:
            extremes = zip(("min", "max"), missing.extremes(picture), strict=True)
            fields |= {name: value for name, value in extremes if name in given}
        stale = (*_STALE, "oldmin", "oldmax") if picture.is_residual else _STALE
        lines = [line for line in old.lines if field_name(line) not in stale]
    # pynrrd says how it stores the pixels; the rest goes round it, as it knows only ASCII.
    nrrd.write(content := io.BytesIO(), data, fields, compression_level=1, index_order="C")
    content.seek(0)
    own = [line for line in iter(content.readline, b"\n") if not line.startswith(b"#")]
    with create(path) as file:
        file.writelines([*own, *(line + b"\n" for line in lines), b"\n"])
        file.write(content.getbuffer()[content.tell() :])


def _new_header(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    """The pixels and the fields, with the axes in ITK's order: channels, space, and the rest."""
    grid, is_timed = geometry.as_grid(picture), geometry.timing_of(picture) is not None
    columns, origin = geometry.in_four_axes(picture) if is_timed else geometry.in_lps(picture)
    dims, nowhere = len(origin), np.full(len(origin), np.nan)
    # From the slowest axis to the fastest: its length, its kind and its direction.
    kinds = ["time", "domain", "domain", "domain"][-dims:]
    axes = list(zip(grid.shape[4 - dims : 4], kinds, columns.T[::-1], strict=True))
    if len(grid) > 1 and not is_timed:
        axes.insert(0, (len(grid), "list", nowhere))
    if grid.shape[4] > 1:
        colour = {3: "RGB-color", 4: "RGBA-color"}.get(picture.length("S"), "vector")
        axes.append((grid.shape[4], colour, nowhere))
    fields = {
        **_SPACES[dims],
        "kinds": [kind for _, kind, _ in axes[::-1]],
        "space directions": np.array([direction for _, _, direction in axes[::-1]]),
        "space origin": origin,
    }
    if picture.metric and picture.steps:
        fields["space units"] = ["mm", "mm", "mm", "s"][:dims]
    return grid.reshape([length for length, _, _ in axes]), fields
