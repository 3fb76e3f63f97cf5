"""The same random patch, with the same flips, of all images of an example."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class PatchSampler:
    spatial_dims: int
    #: None takes whole images.
    patch_size: int | None
    flips: bool

    @property
    def changes_images(self) -> bool:
        return self.flips or self.patch_size is not None

    def fits(self, image: Tensor, first: Tensor) -> bool:
        """Whether `image` covers the same area as `first`, with a whole factor more pixels."""
        sizes = [tensor.shape[-self.spatial_dims :] for tensor in (image, first)]
        factor = sizes[0][-1] // max(sizes[1][-1], 1)
        return factor > 0 and all(own == factor * n for own, n in zip(*sizes, strict=True))

    def __call__(self, images: Sequence[Tensor]) -> list[Tensor]:
        """The patch is drawn on the first image, which all others have to fit."""
        size = images[0].shape[-self.spatial_dims :]
        window = list(zip(*self._window(size), size, strict=True))
        flipped = [dim for dim in (-1, -2)[: len(size)] if self.flips and torch.rand(()) < 0.5]
        patches = []
        for image in images:
            for dim, (start, side, length) in enumerate(window, start=-len(size)):
                factor = image.shape[dim] // length
                image = image.narrow(dim, start * factor, side * factor)
            patches.append(image.flip(flipped))
        return patches

    def _window(self, size: Sequence[int]) -> tuple[list[int], list[int]]:
        """The corner and the sides. Checkpoints rely on the order of these draws."""
        if self.patch_size is None:
            return [0] * len(size), list(size)
        side = -(-self.patch_size // 2) if len(size) == 3 else self.patch_size
        room = [max(length - side, 0) for length in size]
        corner = [
            int(torch.randint(free + 1, ())) if any(room[-2:]) or axis < len(size) - 2 else 0
            for axis, free in enumerate(room)
        ]
        return corner, [min(side, length) for length in size]
