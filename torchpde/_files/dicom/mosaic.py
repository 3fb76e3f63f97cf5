"""Siemens' mosaics, which lay the slices of a volume side by side in one frame."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpde._files.dicom.geometry import Geometry
from torchpde._files.geometry import from_lps
from torchpde._util.extras import require

UNKNOWN = "it is a mosaic of slices, and lacks the Siemens header that says where they lie"


def is_mosaic(dataset: Any) -> bool:
    return "MOSAIC" in (dataset.get("ImageType") or ())


def locate(datasets: Sequence[Any]) -> tuple[int, Geometry] | None:
    """The number of slices in each mosaic, and their place, if nibabel can tell."""
    warnings.filterwarnings("ignore", "The DICOM readers are highly experimental")
    wrappers = require("nibabel.nicom.dicomwrappers", "medical")
    try:
        mosaics = [wrappers.wrapper_from_data(dataset) for dataset in datasets]
        (count,), affines = {each.n_mosaic for each in mosaics}, [each.affine for each in mosaics]
    except Exception:  # the header is private, and anonymisers remove or garble it
        return None
    if count < 2 or datasets[0].Rows % _side(count) or datasets[0].Columns % _side(count):
        return None
    columns = affines[0][:3, [1, 0, 2]]  # nibabel counts rows first
    steps = dict(zip("XYZ", np.linalg.norm(columns, axis=0).tolist(), strict=True))
    if np.ptp(affines, axis=0).max() > 0.1 * min(steps.values()):
        return count, Geometry(steps, irregular="its volumes lie in different places")
    return count, Geometry(steps, from_lps(columns, affines[0][:3, 3]))


def split_into_slices(frames: np.ndarray, count: int) -> np.ndarray:
    """From (T, 1, rows, columns, samples) to (T, count, tile's rows, tile's columns, samples)."""
    (times, _, rows, columns, samples), side = frames.shape, _side(count)
    tiles = frames.reshape(times, side, rows // side, side, columns // side, samples)
    return tiles.swapaxes(2, 3).reshape(times, side**2, *tiles.shape[2::2], samples)[:, :count]


def join_slices(slices: np.ndarray, count: int, rows: int, columns: int) -> np.ndarray:
    """The inverse of `split_into_slices`. The tiles that are left over are blank."""
    side = _side(count)
    tiles = slices.reshape(-1, count, rows // side, columns // side)
    tiles = np.pad(tiles, [(0, 0), (0, side**2 - count), (0, 0), (0, 0)])
    return tiles.reshape(-1, side, side, *tiles.shape[2:]).swapaxes(2, 3).reshape(-1, rows, columns)


def _side(count: int) -> int:
    return math.ceil(math.sqrt(count))
