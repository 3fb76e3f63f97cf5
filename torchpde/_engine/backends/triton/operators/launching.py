"""What a launch is told: the sizes that are compiled in, the precision, and the grid of cells."""

import inspect
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpde._engine.backends.triton import compiler


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, which would otherwise compile again for a size of 1, or one that 16 divides."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(
        function, do_not_specialize=[p.name for p in parameters if p.annotation is tl.int32]
    )


def inlined(function: Callable[..., Any]) -> Any:
    """`triton.jit`, for what kernels call. The interpreter is quicker with plain functions."""
    return function if compiler.is_interpreting() else triton.jit(function)


IEEE, THREE_TF32, TF32, HALF = map(tl.constexpr, range(4))
"""The formats of a product's factors. Three products in TF32 are about as fine as one in IEEE."""


@dataclass(frozen=True)
class Precision:
    """The format for each kind of matrix product. All sums are in float32."""

    stencils: int = IEEE.value
    """These take differences of pixels, so they are never coarser than float32."""
    edges: int = IEEE.value
    """Their factors are bounded, so half precision loses no more than TF32 would."""
    gradients: int = IEEE.value

    @property
    def is_rounded(self) -> bool:
        return self.edges == HALF.value

    @property
    def dtype(self) -> torch.dtype:
        """For storing what is only ever such a factor."""
        return torch.float16 if self.is_rounded else torch.float32


_INTERPRETED = Precision()


def precision_on(device: torch.device) -> Precision:
    """It follows torch's setting for TF32 in convolutions."""
    if device.type != "cuda" or compiler.is_interpreting():
        return _INTERPRETED
    return gpu_precision(torch.backends.cudnn.conv.fp32_precision == "tf32", not torch.version.hip)  # type: ignore[attr-defined]


@cache
def gpu_precision(may_round: bool, is_nvidia: bool) -> Precision:
    exact = (THREE_TF32 if is_nvidia else IEEE).value
    if not may_round:
        return Precision(exact, exact, exact)
    return Precision(exact, HALF.value, TF32.value if is_nvidia else exact)


@dataclass(frozen=True)
class Sizes:
    """The constants of an operator's kernels."""

    precision: Precision
    dims: int
    channels: int = 0
    side: int = 0
    """Of a stencil, in cells."""
    features: int = 0
    stencils: int = 0
    keys: int = 0
    parts: int = 1
    """How many diffusivities a stencil has."""
    coarse_features: int = 0

    @property
    def phases(self) -> int:
        """The pixels of a cell."""
        return 2**self.dims

    @property
    def of_images(self) -> "Sizes":
        """Only those that matter to the layout of an image, so that all steps share a kernel."""
        return Sizes(Precision(), self.dims, self.channels, self.side)

    @property
    def taps(self) -> int:
        return self.channels * self.side**self.dims * self.phases


class Block(NamedTuple):
    """The work of one program."""

    cells: int = 64
    warps: int = 4
    stages: int = 2


BLOCKS: dict[str, Block] = {}
"""By a kernel's name, where the default is not the quickest."""
# The interpreter's time goes by the number of programs.
_MOST_INTERPRETED_CELLS = 4096


# Triton would take longer to find a kernel's binary than a GPU takes to run it on a small image.
_binaries: dict[Hashable, Any] = {}


class Cells:
    """The cells of a batch, in one row."""

    def __init__(self, field: Tensor, sizes: Sizes):
        self.sizes, self.device = sizes, field.device
        self.shape = (len(field), *field.shape[2:])
        self.count = math.prod(self.shape)
        self.sides = (1,) * (4 - len(self.shape)) + self.shape[1:]

    def empty(self, planes: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(*self.shape, planes, dtype=dtype, device=self.device)

    def block(self, function: Any, most: int = _MOST_INTERPRETED_CELLS) -> Block:
        if compiler.is_interpreting():
            return Block(min(max(1 << self.count.bit_length(), 16), most, _MOST_INTERPRETED_CELLS))
        return BLOCKS.get(function.fn.__name__, Block())

    def programs(self, function: Any) -> int:
        return -(-self.count // self.block(function).cells)

    def launch(
        self, function: Any, *arguments: Any, grid: tuple[int, ...] | None = None,
        block: Block | None = None, sizes: Sizes | None = None, **constants: Any,
    ) -> None:  # fmt: skip
        """A kernel's last parameters are `count`, the `sides`, `S`, `BLOCK` and the `constants`."""
        block, sizes = block or self.block(function), sizes or self.sizes
        grid = (*(grid or (-(-self.count // block.cells),)), 1, 1)[:3]
        pointers = [a if a is None else a.data_ptr() % 16 for a in arguments if type(a) is not int]
        variant = id(function), self.device, block, sizes, *constants.values(), *pointers
        arguments = *arguments, self.count, *self.sides, sizes, block.cells, *constants.values()
        if binary := _binaries.get(variant):
            binary[grid](*arguments)
        else:
            _binaries[variant] = function[grid](
                *arguments, num_warps=block.warps, num_stages=block.stages
            )

    def variance(self, variance: Tensor) -> tuple[Tensor, int, int]:
        """For `deviations`: the values, how many cells in a row share one, and their number."""
        is_map = variance.shape[2:].numel() > 1
        return variance.contiguous(), 1 if is_map else math.prod(self.sides), variance.numel()
