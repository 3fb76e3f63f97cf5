"""Which model an image gets if its user names none."""

from typing import NamedTuple

from torchpde._denoise.layout import Layout
from torchpde._denoise.memory import work_within
from torchpde._denoise.prepared_models import shared_model
from torchpde.models._pretrained import DEFAULT_MODEL, LIGHT_MODEL, VOLUME_MODEL

_FEWEST_SLICES = 3
# Slices that are this many pixels apart have too little in common.
_WIDEST_GAP = 3
# Tiles whose overlaps multiply the work by more would seem to hang, in 2D and in 3D.
_MOST_WORK = {2: 4, 3: 16}


class Default(NamedTuple):
    name: str
    #: Why a volume gets a model for images.
    obstacle: str | None = None
    #: What the user should know if the best model for images is passed over.
    note: str | None = None


def default_for(layout: Layout, memory_limit: int | None = None) -> Default:
    obstacle, plane = None, layout.space
    if layout.spatial_dims == 3:
        if not (obstacle := _obstacle(layout, memory_limit)):
            return Default(VOLUME_MODEL)
        plane = plane[: layout.slice_axis] + plane[layout.slice_axis + 1 :]
    if not memory_limit or _suits(memory_limit, plane, layout.channels):
        return Default(DEFAULT_MODEL, obstacle)
    note = (
        f"the memory limit is too tight for the wide overlaps of {DEFAULT_MODEL}, so "
        f"{LIGHT_MODEL} takes its place: raise the limit, or name that model"
    )
    return Default(LIGHT_MODEL, obstacle, note)


def _suits(limit: int, plane: tuple[int, ...], channels: int) -> bool:
    """At worst, since a limit that the light model can keep must never be refused."""
    work = work_within(limit, shared_model(DEFAULT_MODEL), plane, channels, at_worst=True)
    return work <= _MOST_WORK[2]


def _obstacle(layout: Layout, limit: int | None) -> str | None:
    if layout.is_rgb:
        return "only the default for images denoises three colours together"
    if min(layout.space) < _FEWEST_SLICES:
        return f"there are fewer than {_FEWEST_SLICES} slices"
    *_, fine, coarse = sorted(layout.spacing or (1, 1))
    if coarse > _WIDEST_GAP * fine:
        return f"the slices are {coarse / fine:.3g} pixels apart"
    work = (
        work_within(limit, shared_model(VOLUME_MODEL), layout.space, layout.channels)
        if limit
        else 1
    )
    if work > _MOST_WORK[3]:
        return "the memory limit is too tight for overlapping tiles in 3D"
    return None
