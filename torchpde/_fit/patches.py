"""The same random patch, with the same flips, of all images of an example."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Patch:
    """A window on an image of `size`. On one that is finer by a whole factor, it grows as much."""

    size: Sequence[int]
    corner: Sequence[int]
    sides: Sequence[int]
    flipped_dims: Sequence[int] = ()

    def crop(self, image: Any) -> Any:
        """A view of an array or a tensor, so that only the patch needs to be converted."""
        if not self.size:
            return image
        factor = image.shape[-1] // self.size[-1]
        spans = zip(self.corner, self.sides, strict=True)
        return image[(..., *(slice(factor * at, factor * (at + side)) for at, side in spans))]

    def flip(self, crop: Tensor) -> Tensor:
        return crop.flip(tuple(self.flipped_dims)) if self.flipped_dims else crop


WHOLE = Patch((), (), ())


@dataclass(frozen=True)
class PatchSampler:
    spatial_dims: int
    #: None takes whole images.
    patch_size: int | None
    flips: bool

    @property
    def side(self) -> int | None:
        """In a volume, a patch is a cube of half the size."""
        if self.patch_size is not None and self.spatial_dims == 3:
            return math.ceil(self.patch_size / 2)
        return self.patch_size

    @property
    def changes_images(self) -> bool:
        return self.flips or self.patch_size is not None

    def fits(self, image: Tensor, first: Tensor) -> bool:
        """Whether `image` covers the same area as `first`, with a whole factor more pixels."""
        sizes = [tensor.shape[-self.spatial_dims :] for tensor in (image, first)]
        factor = sizes[0][-1] // max(sizes[1][-1], 1)
        return factor > 0 and all(own == factor * n for own, n in zip(*sizes, strict=True))

    def __call__(self, image: Tensor) -> Tensor:
        patch = self.draw(image)
        return patch.flip(patch.crop(image))

    def draw(self, image: Any, within: Patch = WHOLE) -> Patch:
        """Checkpoints rely on the order of these draws."""
        size = image.shape[-self.spatial_dims :]
        corner, sides = list(within.corner or [0] * len(size)), within.sides or size
        if (side := self.side) is not None:
            room = [max(length - side, 0) for length in sides]
            for axis, free in enumerate(room):
                if any(room[-2:]) or axis < len(size) - 2:
                    corner[axis] += int(torch.randint(free + 1, ()))
            sides = [min(side, length) for length in sides]
        dims = (-1, -2)[: len(size)] if self.flips else ()
        coins = torch.rand(len(dims)).tolist()
        flipped = [dim for dim, coin in zip(dims, coins, strict=True) if coin < 0.5]
        return Patch(size, corner, sides, flipped)
