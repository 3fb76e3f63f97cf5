"""Filling a batch from coarse to fine: first smoothly, then by rounds of a model."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._engine import tiling
from torchpde._engine.tiling import Box
from torchpde._model import WHITE, Diffusion, halo, maps_of
from torchpde.models.heat import Heat

# The error of a fill is taken for noise, whose level falls from round to round. These values were
# chosen on training pictures, with scattered pixels, scratches and holes.
_SIGMAS = (np.geomspace(30, 5, 12) / WHITE).tolist()
_INERTIA = 0.6
_SMOOTHING_TIME = 8.0
_LEAST_MARGIN = 64
_TILE_SIDE = {2: 512, 3: 96}
_PLANES = (slice(None), slice(None))


class Filler:
    """A model that is ready to fill batches of one image, whose white is 1."""

    def __init__(self, model: Diffusion):
        grid = {"spatial_dims": model.spatial_dims, "spacing": model.spacing}
        self._heat = _TiledModel(Heat(time=_SMOOTHING_TIME, **grid))  # type: ignore[arg-type]
        self._model = _TiledModel(model)

    def surroundings(self, holes: Tensor) -> Box:
        """The part of a (C, *space) image that its fill is made from, which may be all of it."""
        size = holes.shape[1:]
        if self._model.halo is None:
            return tuple(slice(0, n) for n in size)
        (box,) = _boxes_around(holes.any(0), max(size))
        margin = max(_LEAST_MARGIN, self._model.halo, min(tiling.extent(box)) // 4)
        return tiling.widened(box, [margin] * len(size), 1, size)

    def smooth_fill(self, x: Tensor, known: Tensor) -> Tensor:
        """The fill without the model, which is linear in `x`."""
        return self(x, known, refine=False)

    @torch.no_grad()
    def __call__(self, x: Tensor, known: Tensor, *, refine: bool = True) -> Tensor:
        """`x` is 0 where it is not `known`, and each channel has a known pixel."""
        levels = [(x, known)]
        while not levels[-1][1].all():
            levels.append(_downsample(*levels[-1]))
        u = levels.pop()[0]
        for depth, (x, known) in reversed(list(enumerate(levels))):
            u = torch.where(known, x, _upsample(u, x.shape[2:]))
            u = self._heat(u, known, self._heat.boxes(known), None)
            # On a coarse level the model pays only inside holes that are still wide there.
            is_wide = depth + 2 < len(levels) and not maps_of(self._model.model)
            if refine and (depth == 0 or is_wide):
                u = self._refine(u, known)
        return u

    def _refine(self, u: Tensor, known: Tensor) -> Tensor:
        before, boxes = u, self._model.boxes(known)
        for sigma in _SIGMAS:
            u, before = self._model(u.lerp(before, -_INERTIA), known, boxes, sigma), u
        return u


class _TiledModel:
    """A model that runs only around missing pixels, a tile at a time, to save time and memory."""

    def __init__(self, model: Diffusion):
        self.model = model
        try:
            self.halo = None if model.grid.periodic or maps_of(model) else halo(model)
        except ValueError:
            self.halo = None

    def boxes(self, known: Tensor) -> list[tuple[Box, Box]]:
        """The core and the window of each tile."""
        size = known.shape[2:]
        if self.halo is None:
            whole = tuple(slice(0, n) for n in size)
            return [(whole, whole)]
        side, halos = max(_TILE_SIDE[len(size)], 4 * self.halo), [self.halo] * len(size)
        cores = _boxes_around(~known[0].all(0), side)
        return [(core, tiling.widened(core, halos, self.model.alignment, size)) for core in cores]

    def __call__(
        self, u: Tensor, known: Tensor, boxes: Sequence[tuple[Box, Box]], sigma: float | None
    ) -> Tensor:
        result, white = u.clone(), self.model.data_range
        level = sigma * white if sigma and self.model.scales_to_sigma else None
        for core, window in boxes:
            tile = self.model(u[*_PLANES, *window] * white, level, fixed=known[*_PLANES, *window])
            result[*_PLANES, *core] = tile[*_PLANES, *tiling.within(core, window)] / white
        return result


def _boxes_around(missing: Tensor, side: int) -> Iterator[Box]:
    """The least box around the missing pixels of each tile that has any."""
    whole = tuple(slice(0, n) for n in missing.shape)
    for tile in tiling.cut(whole, [-(-n // side) for n in missing.shape]):
        if (part := missing[tile]).any():
            found = (part.movedim(i, 0).flatten(1).any(1).nonzero() for i in range(part.ndim))
            yield tuple(
                slice(along.start + int(at[0]), along.start + int(at[-1]) + 1)
                for along, at in zip(tile, found, strict=True)
            )


def _downsample(x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the known pixels in each block of two a side, and whether it has any."""
    pool = F.avg_pool2d if x.ndim == 4 else F.avg_pool3d
    block = [min(n, 2) for n in x.shape[2:]]
    share = pool(known.to(x.dtype), block, ceil_mode=True)
    return pool(x, block, ceil_mode=True) / share.clamp(min=1e-3), share > 0


def _upsample(u: Tensor, size: Sequence[int]) -> Tensor:
    u = F.interpolate(u, scale_factor=2, mode="bilinear" if u.ndim == 4 else "trilinear")
    return u[*_PLANES, *map(slice, size)]
