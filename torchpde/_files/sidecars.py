"""The small files beside an image that say where it lies, or how it was taken."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from torchpde._files import xmp
from torchpde._files.formats import suffix_of

# These take the place of the image's ending, as in dwi.bval beside dwi.nii.gz.
_AFTER_STEM = {".json", ".xmp", ".bval", ".bvec", ".bvals", ".bvecs", ".tlt", ".rawtlt"}
_AFTER_STEM |= {".prj", ".wld", ".rpb", ".imd", "_rpc.txt"}
# These follow it, as in map.tif.aux.xml.
_AFTER_NAME = (".json", ".xmp", ".aux.xml", ".msk", ".mdoc")

_GDAL_STATISTICS = re.compile(
    rb'<MDI key="STATISTICS_[^<]*</MDI>|<Histograms>.*?(?:</Histograms>|\Z)', re.S
)
_LABELME_PIXELS = re.compile(rb'("imageData"\s*:\s*)"[^"]*"')
_REPORT = re.compile(rb'\{\s*"version": "[^"]*",\s*"torch": ')


def sidecars_of(image: Path) -> list[Path]:
    """The sidecar files that an image has."""
    return list(dict(_pairs(image, image)))


def sidecar_pairs(image: Path, target: Path) -> tuple[tuple[Path, Path], ...]:
    """Each sidecar of an image with its place beside `target`, unless it is there already."""
    return tuple(
        (old, new)
        for old, new in dict(_pairs(image, target)).items()
        if not (new.exists() and new.samefile(old))
    )


def check_places(pairs: Iterable[tuple[Path, Path]]) -> None:
    """Refuse to put an image beside another's sidecar. Two images may share one."""
    for old, new in pairs:
        if os.path.lexists(new) and not (
            new.is_file() and new.read_bytes() == _content_for_copy(old)
        ):
            raise FileExistsError(f"{new} exists: pass --overwrite to replace it with {old}")


def copiers(
    pairs: Iterable[tuple[Path, Path]], *, overwrite: bool
) -> dict[Path, Callable[[Path], object]]:
    """The sidecars to write, as the `companions` of `write_all`."""
    return {new: partial(_copy, old) for old, new in pairs if overwrite or not os.path.lexists(new)}


def _copy(sidecar: Path, draft: Path) -> None:
    draft.write_bytes(_content_for_copy(sidecar))


def _content_for_copy(sidecar: Path) -> bytes:
    """The content, without what shows or counts the old pixels."""
    content = sidecar.read_bytes()
    if sidecar.suffix.lower() not in (".json", ".xmp", ".xml"):
        return content
    content = _LABELME_PIXELS.sub(rb"\1null", _GDAL_STATISTICS.sub(b"", content))
    return xmp.without_previews(content)


def _pairs(image: Path, target: Path) -> Iterator[tuple[Path, Path]]:
    folder = f"{image.parent}{os.sep}"  # a Path for each of the many names would take longer
    for (start, ending), (new_start, new_ending) in zip(_names(image), _names(target), strict=True):
        for case in (str.lower, str.upper):
            path = folder + start + case(ending)
            if os.path.isfile(path) and not _is_our_report(Path(path)):  # noqa: PTH113
                yield Path(path), target.parent / (new_start + case(new_ending))
                break


def _names(image: Path) -> list[tuple[str, str]]:
    """The start and the ending of every name that a sidecar of this image may have."""
    suffix = suffix_of(image) or ""
    stem = image.name[: len(image.name) - len(suffix)]
    # A world file is named after the format: .tfw or .tifw for .tif.
    worlds = (f".{suffix[1]}{suffix[-1]}w", f"{suffix}w") if suffix else (".wld", ".wld")
    names = [(stem, ending) for ending in (*_AFTER_STEM, *worlds)]
    return names + [(image.name, ending) for ending in _AFTER_NAME]


def _is_our_report(path: Path) -> bool:
    """`--report` is often named after an image, but describes a run."""
    if path.suffix.lower() != ".json" or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return bool(_REPORT.match(file.read(100)))
