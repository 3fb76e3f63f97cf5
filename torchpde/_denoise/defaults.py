"""Which model an image gets if its user names none."""

from functools import cache
from typing import NamedTuple

from torchpde._denoise.layout import Layout
from torchpde._denoise.memory import work_within
from torchpde._model.diffusion import Diffusion
from torchpde.models._pretrained import DEFAULT_MODEL, VOLUME_MODEL, pretrained

_FEWEST_SLICES = 3
# Slices that are this many pixels apart have too little in common.
_WIDEST_GAP = 3
# Tiles whose overlaps multiply the work by more would seem to hang.
_MOST_WORK = 16


class Default(NamedTuple):
    name: str
    #: Why a volume gets the model for images.
    obstacle: str | None = None


def default_for(layout: Layout, memory_limit: int | None = None) -> Default:
    if layout.spatial_dims == 2:
        return Default(DEFAULT_MODEL)
    obstacle = _obstacle(layout, memory_limit)
    return Default(DEFAULT_MODEL if obstacle else VOLUME_MODEL, obstacle)


def _obstacle(layout: Layout, memory_limit: int | None) -> str | None:
    if layout.channels == 3:
        return "only the default for images denoises three colours together"
    if min(layout.space) < _FEWEST_SLICES:
        return f"there are fewer than {_FEWEST_SLICES} slices"
    *_, fine, coarse = sorted(layout.spacing or (1, 1))
    if coarse > _WIDEST_GAP * fine:
        return f"the slices are {coarse / fine:.3g} pixels apart"
    if memory_limit and work_within(memory_limit, _volume_model(), layout) > _MOST_WORK:
        return "the memory limit is too tight for overlapping tiles in 3D"
    return None


@cache
def _volume_model() -> Diffusion:
    return pretrained(VOLUME_MODEL)
