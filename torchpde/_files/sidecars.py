"""The small files beside an image that say where it lies, or how it was taken."""

import os
import re
from pathlib import Path

from torchpde._files.formats import suffix_of

# These take the place of the image's ending, as in dwi.bval beside dwi.nii.gz.
_AFTER_STEM = (".json", ".xmp", ".bval", ".bvec", ".bvals", ".bvecs", ".tlt", ".rawtlt")
_AFTER_STEM += (".prj", ".wld", ".rpb", ".imd", "_rpc.txt")
# These follow it, as in map.tif.aux.xml.
_AFTER_NAME = (".json", ".xmp", ".aux.xml", ".msk", ".mdoc")

_REPORT = re.compile(rb'\{\s*"version": "[^"]*",\s*"torch": ')


def sidecars_of(image: Path) -> list[Path]:
    """The sidecar files that an image has."""
    return list(sidecar_targets(image, image))


def sidecar_targets(image: Path, target: Path) -> dict[Path, Path]:
    """Each sidecar of an image, and its place beside `target`."""
    found: dict[Path, Path] = {}
    if not (image.name and target.name):
        return found
    for (start, ending), (new_start, new_ending) in zip(_names(image), _names(target), strict=True):
        for case in (str.lower, str.upper):
            path = image.with_name(start + case(ending))
            if os.path.isfile(path) and not _is_our_report(path):  # noqa: PTH113 (it never raises)
                found[path] = target.with_name(new_start + case(new_ending))
                break
    return found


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
