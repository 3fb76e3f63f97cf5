"""Which parts of the images are trained on, and which are held out."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpde._fit.patches import WHOLE, Patch
from torchpde._fit.seeds import permutation

FEW_IMAGES = 40
"""A tenth of fewer would favour the weights that happen to suit a few images."""
_FEWEST_REGIONS, _SHORTEST_SIDE = 16, 8
_HELD_OUT_SHARE = 0.2


class Region(NamedTuple):
    image: int
    window: Patch = WHOLE

    def keys(self) -> tuple[int, ...]:
        """What tells its random numbers from those of other regions."""
        return self.image, *self.window.corner


class Split(NamedTuple):
    trained: list[Region]
    held_out: list[Region]


def split_images(count: int, share: float, seed: int) -> Split:
    held_out = max(1, round(share * count)) if share else 0
    if held_out >= count:
        raise ValueError(f"validation={share:g} leaves none of the {count} images to train on")
    order = [Region(image) for image in permutation(count, seed, 0)]
    return Split(order[held_out:], order[:held_out])


def split_regions(
    sizes: Sequence[Sequence[int]], patch_side: int | None, contrast: Callable[[Region], float]
) -> Split:
    """Cut each image into a grid, and hold out some cells. Without patches, images stay whole.

    Flat and busy cells want unlike weights, so both sets take their share at each contrast.
    """
    regions = [
        Region(image, cell)
        for image, size in enumerate(sizes)
        for cell in (_grid(size, len(sizes), patch_side) if patch_side else [WHOLE])
    ]
    regions.sort(key=contrast)
    count = math.ceil(_HELD_OUT_SHARE * len(regions)) if len(regions) > 1 else 0
    places = {int((n + 0.5) * len(regions) / count) for n in range(count)}
    trained = [region for place, region in enumerate(regions) if place not in places]
    return Split(trained, [regions[place] for place in sorted(places)])


def _grid(size: Sequence[int], images: int, patch_side: int) -> list[Patch]:
    """Cells are as large as a patch, unless that leaves too few of them."""
    wanted, needed = (
        math.ceil((regions / images) ** (1 / len(size)))
        for regions in (FEW_IMAGES, _FEWEST_REGIONS)
    )
    spans = []
    for length in size:
        parts = max(1, min(wanted, length // patch_side), min(needed, length // _SHORTEST_SIDE))
        spans.append([(n * (length // parts), length // parts) for n in range(parts)])
    cells = [Patch(size, *zip(*cell, strict=True)) for cell in itertools.product(*spans)]
    return cells if len(cells) > 1 else [WHOLE]
