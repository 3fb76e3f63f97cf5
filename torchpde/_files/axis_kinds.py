"""The kinds by which NRRD says what its axes are. MetaImage borrows them."""

import re
from collections.abc import Sequence

import numpy as np

UNKNOWN = ("", "none")
_SPACE = ("domain", "space", *UNKNOWN)
_LETTERS = {"time": "T", "list": "I", "stub": "I", "scalar": "I"}
_COLOURS = ("rgb", "rgba", "rgbcolor", "rgbacolor", "3color", "4color")


def plain_word(word: str) -> str:
    """One spelling for all that NRRD allows, as of RGB-color or right_anterior_superior."""
    return re.sub(r"[^a-z0-9]", "", word.lower())


def from_kinds(kinds: Sequence[str], data: np.ndarray) -> str:
    """The letters of an array's axes. The kinds begin with its last axis, which varies fastest."""
    space, axes = iter("XYZT"), ""
    for kind, length in zip(map(plain_word, kinds), data.shape[::-1], strict=True):
        if kind in _SPACE:
            letter = next(space, "I")
        elif kind == "vector" and data.dtype == np.uint8 and length in (3, 4):
            letter = "S"  # ITK writes any colours as vectors
        else:
            letter = "S" if kind in _COLOURS else _LETTERS.get(kind, "C")
        axes = ("I" if letter in axes else letter) + axes
    return axes if "Y" in axes else "?" * data.ndim
