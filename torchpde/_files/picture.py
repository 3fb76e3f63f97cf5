"""A file's pixels, with what is needed to understand them and to write them back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels as a file stores them, and their meaning.

    `axes` has a letter for each axis of `data`. X, Y and Z are space; S holds the colour samples
    of a pixel, and C other channels. T (time) and I (anything else, such as the pages of a file)
    count separate images. It is "?" throughout if the file does not say.
    """

    data: Any  # a NumPy array, or a Dask array for Zarr
    axes: str
    alpha: bool = False  # the last sample is opacity
    alpha_is_guessed: bool = False  # from the values of a fourth sample, either way
    colour: str | None = None  # "CMYK", "inverted" (0 is white) or "premultiplied" (by alpha)
    bits: int | None = None  # where fewer are in use than the dtype has
    scale: tuple[float, float] = (1.0, 0.0)  # slope and intercept, from stored to real values
    is_mask: bool = False  # a mask or a map of labels, which must not be denoised

    nodata: float | None = None  # the stored value that marks a missing pixel
    padding: tuple[tuple[float, float], ...] = ()  # closed ranges of stored values that do so too
    mask: Any = None  # of the shape of `data`: True where a pixel is missing, whatever its value
    nan_is_missing: bool = False

    description: str | None = None  # one line on what was done to the pixels
    fingerprint: str | None = None  # of that, the same for all files of a run
    stored_as: np.dtype | None = None  # the file's type, once the values are real float32 ones
    is_residual: bool = False  # a difference, to which display ranges and colours do not apply
    window: tuple[float, float, float | None] | None = None  # its folder's: see rescaling.py
    is_retouched: bool = False  # most pixels are the input's, so lossy coding repeats its own

    steps: dict[str, float] = field(default_factory=dict)  # the size of a pixel along X, Y and Z
    metric: bool = False  # `steps` are millimetres, rather than mere proportions
    affine: np.ndarray | None = None  # from (X, Y, Z) indices to the scanner's RAS millimetres
    timing: tuple[float, float] | None = None  # the first time point and the step of T, in seconds
    irregular: str | None = None  # why no affine fits, though the file gives positions
    orientation: int = 1  # EXIF's code for how the pixels are turned for display
    icc: bytes | None = None
    exif: bytes | None = None

    format: str | None = None
    header: Any = None  # all the rest, which only that format's module understands
    header_holds: tuple[str, ...] = ()  # in words, to say what another format would drop
    notes: tuple[str, ...] = ()  # what a user should know about how the file was read

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The pixel size along (Z,) Y and X, if the file gives them all."""
        return self.steps_along("ZYX" if "Z" in self.axes else "YX")

    @property
    def white(self) -> float | None:
        """The value of white for integers; floats have none."""
        dtype = self.data.dtype if self.stored_as is None else self.stored_as
        if dtype.kind not in "iu":
            return None
        return float(2 ** ((self.bits or 8 * dtype.itemsize) - (dtype.kind == "i")) - 1)

    def length(self, axis: str) -> int:
        """The length of an axis, which is 1 if there is no such axis."""
        return self.data.shape[self.axes.index(axis)] if axis in self.axes else 1

    def steps_along(self, axes: str) -> tuple[float, ...] | None:
        """The pixel size along each of `axes`, if all are known."""
        steps = tuple(self.steps.get(axis, 0.0) for axis in axes)
        return steps if all(0 < step < math.inf for step in steps) else None

    def transposed(self, order: str) -> "Picture":
        """With the axes of `order` last and in that order, after any others."""
        indices = sorted(range(len(self.axes)), key=lambda index: order.find(self.axes[index]))
        if indices == sorted(indices):
            return self
        axes = "".join(self.axes[index] for index in indices)
        mask = None if self.mask is None else self.mask.transpose(indices)
        return replace(self, data=self.data.transpose(indices), axes=axes, mask=mask)

    def check_axes(self) -> None:
        """Refuse to guess what the axes are."""
        if "?" in self.axes:
            raise ValueError(
                f"nothing says what the axes of the shape {self.data.shape} are: name them with "
                "--axes, such as ZYX (a volume), TYX (time points), CYX or YXC (channels)"
            )
