"""All that the engine needs to know of one call of a model."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchpde._engine.tiling import Box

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
    """A batch `x`, and the steps to take from it. They run on ``f = x/unit``, in grey levels."""

    name: str
    """For messages."""
    x: Tensor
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
    """An image of any number of channels that the start and the step hold, and may compute with."""
    periodic: bool = False

    reach: int | None = None
    """How far a pixel affects the result, if the model says so."""
    alignment: int = 1

    backend: str = "auto"
    recompute: bool | None = None
    amplifies_rounding: bool = False
    """Whether a step is so long that the last bit may grow, so that routes should round alike."""
    is_fusable: bool = True
    """False if the model says that its step is not worth tracing."""
    has_stencil_bank: bool = False
    """Whether its step may call `steered_flux`, for which there is a kernel."""
    trace_key: Callable[[], Hashable | None] = lambda: None
    """All that shapes the trace, with its values, if that is known. The trace is then kept."""
    program_key: Callable[[], Hashable | None] = lambda: None
    """The same without the values of the tables. The programs are then kept, with a tape."""
    tracing: Callable[[], AbstractContextManager[Any]] = nullcontext
    """The context of a trace. It raises `Unfusable` if the step does more than compute."""

    derived: dict[str, Any] = field(default_factory=dict)
    """Results that the engine keeps for the length of the call, and shares with its blocks."""

    @property
    def dims(self) -> int:
        return self.x.ndim - 2

    @property
    def maps(self) -> list[str]:
        """The tables that vary from pixel to pixel."""
        return [name for name, table in self.tables.items() if is_map(table, self.dims)]

    def values(self, row: int) -> Values:
        return {name: table[min(row, table.shape[0] - 1)] for name, table in self.tables.items()}

    def within(self, box: Box) -> "Problem":
        """The problem on a part of the image."""
        region = (slice(None), slice(None), *box)
        parts = {name: self.tables[name][(slice(None), *region)] for name in self.maps}
        return replace(self, x=self.x[region], tables={**self.tables, **parts})


def is_map(table: Tensor, dims: int) -> bool:
    """Whether values vary from pixel to pixel, along the last `dims` axes."""
    return any(size != 1 for size in table.shape[-dims:])
