"""What a kernel is: one program, compiled for one device and dtype."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import NamedTuple

from torch import Tensor

from torchpde._engine.rent import Rent
from torchpde._graph.program import Program


class Units(NamedTuple):
    """Data that a kernel turns into grey levels as it reads them, so that f is never stored."""

    data: Tensor
    """It stands for f among the images. The finished result has its dtype and layout."""
    factors: Tensor
    """(scale, unit) for each image and channel."""
    finish: bool
    """Whether to return only the first output, as ``data + (output − data·scale)·unit``. Backward,
    it is whether the first gradient is to be the data's own, as the first state and as f."""
    seed: Tensor | None = None
    """Backward, the cotangent of that result. It stands for that of the first output."""


class Kernel(ABC):
    """Images are contiguous batches of one shape, and a table is that of `Trace.table`."""

    shared: frozenset[int] = frozenset()
    """The inputs that have only one channel, which serves all. So have their cotangents."""

    is_quick = False
    """Whether the last two bits of an operation may differ from torch's."""

    def __init__(self, program: Program):
        self.program = program
        # `FusedBackend` keeps its accounts here.
        self.rent = Rent()
        self.compiled_for: set[bool] = set()
        self.failures: dict[bool, tuple[str, str | None]] = {}

    def seconds_to_compile(self, backward: bool) -> float:
        """A guess at how long `compile` would take now."""
        return 0.0

    def compile(self, backward: bool) -> None:  # noqa: B027
        """Get ready for `advance`, and with `backward` for `pull_back`; or raise `Declined`."""

    def converts_units(self, data: Tensor, backward: bool) -> bool:
        """Whether it takes `Units` with these data, in the dtype and layout that they have."""
        return False

    @abstractmethod
    def advance(
        self, images: Sequence[Tensor], table: Tensor, steps: range, units: Units | None = None
    ) -> list[Tensor]:
        """The program's evolving outputs after `steps`. The images stay as they are."""

    def backward_depth(self, images: Sequence[Tensor], table: Tensor, steps: int) -> int:
        """How many of so many steps `pull_back` should take at once."""
        return 1

    @abstractmethod
    def pull_back(
        self,
        images: Sequence[Tensor],
        table: Tensor,
        steps: range,
        cotangents: Sequence[Tensor | None],
        wanted: Collection[int],
        units: Units | None = None,
    ) -> tuple[dict[int, Tensor], Tensor]:
        """Take the `cotangents` of the program's `adjoint` back through `steps`. None is zero.

        `images` are the inputs of the first of these steps. It returns the `wanted` cotangents that
        a gradient reaches, and the gradient of the steps' rows of the table, or of its only row.
        """
