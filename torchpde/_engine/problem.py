"""All that the engine needs to know of one call of a model."""

from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.tiling import Box
from torchpde._util.tensors import stand_in

State = Any
"""An image, or a tree of them (a NamedTuple, say) whose first leaf is the image."""
Values = Mapping[str, Any]
"""One step's entry of each table."""


@dataclass(frozen=True)
class Stop:
    """Freeze an image after the first step that changes it by no more than `tol`."""

    tol: float
    is_relative: bool
    """Compare ‖u' − u‖² with ``tol·‖u‖²``. Else `tol` is the root mean square of the change."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch, and the steps to take from it. They run on ``f = x/unit``, in grey levels."""

    name: str
    """For messages."""
    data: Tensor
    """The batch in the caller's dtype and layout. The steps compute in the dtype of `unit`."""
    unit: Tensor
    """The size of a grey level in each image and channel. Where it is 0, `x` is the result."""
    usual_unit: float
    """What stands in for a `unit` of 0."""

    start: Callable[[Tensor, Values], State] | None
    """From f to the first state. None starts at f."""
    step: Callable[[State, Tensor, Values, int | None], State]
    """From a state, f, the values and their row to the next state. A trace has no row."""
    steps: int
    tables: dict[str, Tensor]
    """The values of all steps. The first axis is the step, or has size 1 if all are alike. The
    others are those of `x`, or 1; along the pixels, all of them or none are 1. Tracing adds
    the maps that the steps compute from the `guide`."""
    needs_gradients: bool
    stop: Stop | None = None
    guide: Tensor | None = None
    """An image of any number of channels, which is among the values of every step."""
    periodic: bool = False

    reach: int | None = None
    """How far a pixel affects the result, if the model says so."""
    alignment: int = 1

    backend: str = "auto"
    recompute: bool | None = None
    repeats: int = 1
    """How often the steps are expected to run, if the caller drives the stepper itself."""
    amplifies_rounding: bool = False
    """Whether a step is so long that the last bit may grow, so that routes should round alike."""
    is_linear: bool = False
    """Whether the result is proportional to the data."""
    is_fusable: bool = True
    """False if the model says that its step is not worth tracing."""
    operators: tuple[Any, ...] = ()
    """Those that the step calls, and that a back end may have kernels for."""
    stored_images: int = 40
    """Roughly how many images autograd stores for a step that is not fused."""
    under_autocast: bool = False
    """Whether the caller has it on. It is off while the steps run."""
    key: Callable[[], Hashable | None] = lambda: None
    """All that the start and the step depend on but the tables, if known. Traces are then kept."""
    keyed_tables: Collection[str] = ()
    """The tables whose values follow from the key."""
    tracing: Callable[[], AbstractContextManager[Any]] = nullcontext
    """The context of a trace. It raises `Unfusable` if the step does more than compute."""
    recomputing: Callable[[], AbstractContextManager[Any]] = nullcontext
    """Called before some steps, it gives the context in which autograd computes them again."""

    derived: dict[str, Any] = field(default_factory=dict)
    """Results that the engine keeps for the length of the call, and shares with its blocks."""

    @property
    def x(self) -> Tensor:
        """The batch in the dtype of the steps. That may be a copy."""
        return self.data.to(self.unit.dtype)

    @property
    def like(self) -> Tensor:
        """A tensor with the shape, dtype and device of `x`."""
        return stand_in(self.data, self.unit.dtype)

    @property
    def dims(self) -> int:
        return self.data.ndim - 2

    @property
    def maps(self) -> list[str]:
        """The tables that vary from pixel to pixel."""
        dims = self.dims
        return [name for name, table in self.tables.items() if is_map(table, dims)]

    def values(self, row: int) -> Values:
        values = {name: table[min(row, table.shape[0] - 1)] for name, table in self.tables.items()}
        return values if self.guide is None else {**values, "guide": self.guide}

    def scale(self) -> Tensor:
        """From `x` to f. An image without noise runs at the usual scale, and its change is lost."""
        return torch.where(self.unit > 0, self.unit, self.usual_unit).reciprocal()

    def within(self, box: Box) -> "Problem":
        """The problem on a part of the image."""
        region = (slice(None), slice(None), *box)
        parts = {name: self.tables[name][(slice(None), *region)] for name in self.maps}
        return replace(self, data=self.data[region], tables={**self.tables, **parts})


def is_map(table: Tensor, dims: int) -> bool:
    """Whether values vary from pixel to pixel, along the last `dims` axes."""
    return any(size != 1 for size in table.shape[-dims:])
