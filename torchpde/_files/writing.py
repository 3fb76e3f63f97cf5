"""Writing a file of any format, whole or not at all."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from torchpde._files.convert import check_layout, convert
from torchpde._files.formats import DETACHED, DICOM, FORMATS, HDF5, Format, by_name, suffix_of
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
    companions: Mapping[Path, Callable[[Path], object]] | None = None,
) -> list[str]:
    """The counterpart of `read_all`. Returns notes on what the format could not keep.

    Without `overwrite`, a series gets only the files that it lacks. `companions` are further
    outputs that appear together with the pictures, each with the function that writes its draft.
    """
    wanted = [path for path in paths if overwrite or not os.path.lexists(path)]
    if not wanted:
        raise FileExistsError(f"{paths[0]} has appeared in the meantime, and is left as it is")
    companions = companions or {}
    # The pictures are moved last, since an output that exists counts as done.
    targets = [*companions, *wanted]
    with atomic_paths(targets, inputs) as drafts:
        draft_of = dict(zip(targets, drafts, strict=True))
        for path, write_companion in companions.items():
            write_companion(draft_of[path])
        if len(paths) > 1:
            notes = DICOM.module.write_series(list(map(draft_of.get, paths)), *pictures)
        else:
            notes = write_draft(drafts[-1], pictures)
    return list(dict.fromkeys(notes))


def write_draft(draft: Path, pictures: Sequence[Picture]) -> list[str]:
    """Write one file straight to its path."""
    format = format_for(draft, pictures)
    notes: list[str] = []
    if pictures[0].format != format.name or pictures[0].header is None:
        pictures = [convert(picture, format, notes) for picture in pictures]
    return [*notes, *(format.module.write(draft, pictures) or [])]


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
    elif format is HDF5:
        format.module.check_replaceable(path, pictures[0])
    return format


def _check_floats(format: Format) -> None:
    if not format.holds_floats:
        best = "nii.gz" if format is DICOM else "tif"
        others = ", ".join(other.suffixes[0] for other in FORMATS if other.holds_floats)
        raise ValueError(
            f"{format.name} cannot hold float32 values: write one of {others}; "
            f"for a folder, pass --format {best}"
        )
