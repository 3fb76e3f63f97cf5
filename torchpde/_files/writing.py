"""Writing a file of any format, whole or not at all."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchpde._files.convert import check_layout, convert
from torchpde._files.formats import DETACHED, DICOM, FORMATS, Format, by_name, suffix_of
from torchpde._files.picture import Picture
from torchpde._util.atomic import atomic_paths


def write(path: str | os.PathLike[str], picture: Picture, inputs: Iterable[Path] = ()) -> list[str]:
    """Write a picture in the format that the name asks for, and return what that changed.

    The file is open to no more people than any of the `inputs`.
    """
    return write_all([Path(path)], [picture], inputs)


def write_all(
    paths: Sequence[Path],
    pictures: Sequence[Picture],
    inputs: Iterable[Path] = (),
    *,
    overwrite: bool = True,
) -> list[str]:
    """The counterpart of `read_all`. Returns notes on what the format could not keep.

    Without `overwrite`, a series gets only the files that it lacks.
    """
    format = format_for(paths[0], pictures)
    notes: list[str] = []
    if pictures[0].format != format.name or pictures[0].header is None:
        pictures = [convert(picture, format, notes) for picture in pictures]
    wanted = [path for path in paths if overwrite or not os.path.lexists(path)]
    if not wanted:
        raise FileExistsError(f"{paths[0]} has appeared in the meantime, and is left as it is")
    with atomic_paths(wanted, inputs) as drafts:
        if len(paths) > 1:
            draft_of = dict(zip(wanted, drafts, strict=True))
            notes += format.module.write_series(list(map(draft_of.get, paths)), *pictures)
        else:
            notes += format.module.write(drafts[0], pictures) or []
    return list(dict.fromkeys(notes))


def format_for(path: Path, pictures: Sequence[Picture], *, floats: bool = False) -> Format:
    """The format that `path` asks for, if it can hold the pictures, with `floats` as float32."""
    source = pictures[0].format
    # DICOM files and arrays inside a Zarr group often have no ending.
    unnamed = (f for f in FORMATS if f.name == source and source in ("DICOM", "Zarr"))
    format = by_name(path) or next(unnamed, None)
    if format is None:
        endings = ", ".join(format.suffixes[0] for format in FORMATS)
        raise ValueError(f"{path}: the name does not say which format to write; use {endings}")
    if suffix_of(path) in DETACHED:
        raise ValueError(
            f"{format.name} is written as one file: end the name in {format.suffixes[0]}"
        )
    if floats or any(picture.stored_as is not None for picture in pictures):
        _check_floats(format)
    if format.name != source:
        if format is DICOM:
            raise ValueError("DICOM is written only from DICOM; write .nii.gz or .tif")
        if len(pictures) > 1 and format.name != "TIFF":
            raise ValueError(f"{format.name} cannot hold {len(pictures)} unlike images; write .tif")
        for picture in pictures:
            check_layout(picture, format)
    return format


def _check_floats(format: Format) -> None:
    if not format.holds_floats:
        best = "nii.gz" if format is DICOM else "tif"
        others = ", ".join(other.suffixes[0] for other in FORMATS if other.holds_floats)
        raise ValueError(
            f"{format.name} cannot hold float32 values: write one of {others}; "
            f"for a folder, pass --format {best}"
        )
