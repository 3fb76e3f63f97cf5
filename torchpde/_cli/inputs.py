"""Reading the files that a command is given, with what the user knows better than they do."""

import argparse
import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchpde._cli import options
from torchpde._files import Picture, read_all
from torchpde._files.axes import relabel
from torchpde._files.limit import SIZE_LIMIT


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `read` and `InputImage` take."""
    add = parser.add_argument_group("what the file does not say").add_argument
    add("--axes", type=str.upper, help="a letter for each axis, such as ZYX or TCYX; S is colour")
    add(
        "--spacing",
        type=options.positive,
        nargs="+",
        metavar="D",
        help="the pixel size along each spatial axis",
    )
    add("--slices", action="store_true", help="take a volume slice by slice")
    add(
        "--nan",
        choices=("raise", "mask"),
        default="raise",
        help="mask: work around NaN and infinite values",
    )
    add("--nodata", type=float, metavar="V", help="the stored value that marks missing pixels")
    add(
        "--size-limit",
        type=options.size,
        default=SIZE_LIMIT,
        metavar="SIZE",
        help="refuse a file whose pixels take more (default: 2GB)",
    )


def read(sources: Sequence[Path], args: argparse.Namespace, *, lazy: bool) -> list[Picture]:
    """Return the pictures of a file, or of the files of one DICOM series."""
    pictures = read_all(sources, args.size_limit, lazy=lazy)
    if args.nodata is not None:
        pictures = [replace(picture, nodata=args.nodata) for picture in pictures]
    return [relabel(picture, args.axes, args.spacing) for picture in pictures]


def quieten_libraries() -> None:
    """What matters in their remarks on a file comes as our own error or note, with its name."""
    for name in ("imagecodecs", "nibabel.global", "tifffile"):
        logging.getLogger(name).handlers = [logging.NullHandler()]
    warnings.filterwarnings("ignore", module=r"(PIL|nibabel|pydicom|tifffile|zarr)\b")
