"""Telling a picture that is stored with a palette from a map of classes."""

from dataclasses import replace

import numpy as np

from torchpde._files.picture import Picture

PALETTE_NOTE = "its palette is expanded to full colour, since denoising makes new colours"
_FEWEST_IN_A_PICTURE = 17
_SAMPLED_ROWS = 256


def mark_classes(picture: Picture, *, is_map: bool = False) -> Picture:
    """The picture, whose palette has been expanded, as labels if that is what it holds."""
    is_mask = is_map or is_class_map(picture.transposed("YXS").data)
    return replace(picture, is_mask=is_mask, notes=(*picture.notes, PALETTE_NOTE))


def why_labels(picture: Picture) -> str:
    """Why a picture that `is_mask` is left alone, with the remedy if that was a guess."""
    guess = " (as its palette suggests: if it is a picture, convert it to RGB)"
    return "holds labels, not intensities" + (guess if PALETTE_NOTE in picture.notes else "")


def is_class_map(colours: np.ndarray) -> bool:
    """Whether the colours (..., Y, X, S) of a palette name classes.

    A picture has many, and changes a little from each pixel to the next. A map has few, or even
    regions, or regions whose colours have nothing to do with their neighbours'.
    """
    rows = colours.reshape(-1, *colours.shape[-2:])[..., :3]
    rows = rows[:: -(-len(rows) // _SAMPLED_ROWS)].astype(np.int32)
    if len(np.unique(rows @ (1, 2**8, 2**16))) < _FEWEST_IN_A_PICTURE:
        return True
    pixels = rows.reshape(-1, 3)
    near, far = (
        np.abs(np.diff(order, axis=0)).sum(-1)
        for order in (pixels, np.random.default_rng(0).permutation(pixels))
    )
    equal = np.mean(near == 0)
    return bool(equal > 0.8 or (equal > 0.25 and near[near > 0].mean() > 0.7 * far[far > 0].mean()))
