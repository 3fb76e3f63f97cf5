"""An image on its way in, from a file or from memory."""

from dataclasses import dataclass, replace
from typing import Any

from torchpde._denoise.layout import Layout
from torchpde._denoise.values import as_array, is_lazy, refuse_non_finite
from torchpde._files import Picture, missing
from torchpde._util.checks import one_of


@dataclass(frozen=True)
class InputImage:
    picture: Picture
    layout: Layout

    @classmethod
    def of(cls, picture: Picture, *, slices: bool = False) -> "InputImage":
        return cls(picture, Layout.of(picture, slices=slices))

    def pixels(self, nan: str) -> tuple[Any, bool]:
        """Return the values, with NaN where they are marked as missing, and whether NaN may occur.

        NaN that nothing accounts for is refused: here, or in a Dask array when it is computed.
        """
        picture, data = self.picture, as_array(self.picture.data)
        holes = missing.where(picture)
        allows_nan = one_of("nan", nan, ("raise", "mask")) == "mask" or missing.includes_nan(
            picture
        )
        if not (allows_nan or is_lazy(data)):
            refuse_non_finite(self.layout.arrange(data) if holes is None else data[~holes])
        return missing.as_nan(picture, holes), allows_nan or holes is not None

    def middle(self, sides: tuple[int, ...]) -> "InputImage":
        """Return the middle image of a stack, in memory, cropped to `sides` along (Z,) Y and X."""
        layout, (data, _) = self.layout, self.pixels("mask")
        wanted = dict(zip(reversed(layout.spatial_axes), reversed(sides), strict=False))
        box = []
        for axis, length in enumerate(layout.shape):
            size = length if axis == layout.channel_axis else min(wanted.get(axis, 1), length)
            box.append(slice((length - size) // 2, (length + size) // 2))
        crop = data[tuple(box)].compute() if is_lazy(data) else data[tuple(box)]
        picture = replace(self.picture, data=crop, mask=None, nan_is_missing=True)
        return InputImage(picture, replace(layout, shape=crop.shape))
