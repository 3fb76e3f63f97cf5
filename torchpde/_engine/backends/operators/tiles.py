"""What the kernels with stencils share: the tiles of `tiles.hpp`, the stencils, and the noise."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchpde._engine.backends.operators import library, pool
from torchpde._numerics.stencil_bank import STRIDE, WIDTHS, cells

# Larger tiles have less halo for their size, but are fewer for the threads to share.
_LONGEST = {2: (64, 160), 3: (16, 16, 16)}
_FEWEST_SHARED_CELLS = 3000
_FLAT_AXIS = (1, 1, 1, 1, 1, 1, 0)


class Tiling:
    """Tiles of so many cells, of which the first starts `shift` cells before the image.

    They do not depend on the number of threads, and so neither does a result.
    """

    def __init__(self, u: Tensor, tile: Sequence[int] | None = None, shift: int = 0):
        self._u, (batch, channels, *pixels) = u, u.shape
        span, size = WIDTHS[len(pixels)] // STRIDE, [cells(side) for side in pixels]
        #: Those of the C++ struct.
        self.fields = [channels, *_FLAT_AXIS] if len(size) == 2 else [channels]
        self.count, tile_pixels = batch, channels
        for side, length, longest in zip(pixels, size, tile or _even_tile(size), strict=True):
            self._across = math.ceil((length + shift) / longest)
            self.fields += side, length, STRIDE, span, self._across, longest, shift
            self.count *= self._across
            tile_pixels *= STRIDE * (min(longest, length) + span - 1)
        self._sum_floats = self.count * library.padded(tile_pixels)

    def empty_sums(self) -> Tensor:
        """Room for each tile to add up its part of an image, which overlaps its neighbours'."""
        return pool.fresh_floats(self._sum_floats)

    def fold(self, sums: Tensor) -> Tensor:
        """The image that the tiles' sums add up to."""
        image = pool.floats(self._u.numel()).view(self._u.shape)
        library.FOLD.forward(self.count // self._across, [], *self.fields, sums, image)
        return image


def _even_tile(size: Sequence[int]) -> list[int]:
    """The sides of equal tiles. Unless they would be small, two threads get as many each."""
    counts = [math.ceil(n / most) for n, most in zip(size, _LONGEST[len(size)], strict=True)]
    if math.prod(counts) % 2 and math.prod(size) >= _FEWEST_SHARED_CELLS:
        counts[0 if size[0] > 1 else 1] += 1
    return [math.ceil(length / count) for length, count in zip(size, counts, strict=True)]


def stencil_matrix(taps: Tensor) -> Tensor:
    """A view with a column for each stencil. Its rows go by channel, by cell, and by pixel."""
    blocks = taps.view(*taps.shape[:2], *[taps.shape[-1] // STRIDE, STRIDE] * (taps.ndim - 2))
    return blocks.permute(1, *range(2, blocks.ndim, 2), *range(3, blocks.ndim, 2), 0)


def cell_precisions(variance: Tensor, edges: Tensor) -> Tensor:
    return variance.reciprocal().expand(len(edges), 1, *edges.shape[2:]).contiguous()


def variance_gradient(d_precision: Tensor, variance: Tensor) -> Tensor:
    return -d_precision.sum_to_size(variance.shape) / variance / variance


def by_image(relative: Tensor | None, u: Tensor) -> Tensor | None:
    return None if relative is None else relative.expand(len(u), -1).contiguous()


def relative_gradient(by_tile: Tensor, relative: Tensor) -> Tensor:
    return by_tile.view(len(relative), -1, relative.shape[1]).sum(1)
