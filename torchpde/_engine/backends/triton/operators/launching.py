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
from triton.backends.compiler import GPUTarget
from triton.runtime import driver
from triton.runtime.interpreter import InterpretedFunction

from torchpde._engine.backends.triton import compiler


class Kernel:
    """`triton.jit`, but it asks at each launch whether to interpret, and not once at import."""

    def __init__(self, function: Callable[..., None]):
        self.name, parameters = function.__name__, inspect.signature(function).parameters.values()
        # Triton would compile again for a size of 1, or one that 16 divides.
        sizes = [parameter.name for parameter in parameters if parameter.annotation is tl.int32]
        self.compiled = triton.JITFunction(function, do_not_specialize=sizes)
        self.interpreted = InterpretedFunction(function)
        #: Triton's own search for a binary takes longer than a GPU does on a small image.
        self.binaries: dict[Hashable, Any] = {}


class Inlined(triton.JITFunction):
    """What kernels call. For the interpreter it is a plain function, which is far quicker."""

    def __call__(self, *arguments: Any) -> Any:
        return self.fn(*arguments)


IEEE, THREE_TF32, TF32, HALF, THREE_HALF = map(tl.constexpr, range(5))
"""The formats of a product's factors. Split into high and low parts, they take three products,
which are about as fine as one in IEEE's float32."""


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
    if not is_nvidia:
        return Precision(edges=(HALF if may_round else IEEE).value)
    formats = (THREE_HALF, HALF, TF32) if may_round else [THREE_TF32] * 3
    return Precision(*(each.value for each in formats))


WHITE, ONE_SPECTRUM, MANY_SPECTRA = map(tl.constexpr, range(3))
"""Whether stencils have relative variances. One row of them for all images is quicker to load."""


def noise_of(relative_variance: Tensor | None) -> int:
    if relative_variance is None:
        return WHITE.value
    return (ONE_SPECTRUM if len(relative_variance) == 1 else MANY_SPECTRA).value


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
    noise: int = WHITE.value
    kind: int = 0
    """Of a resampling."""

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
    stages: int = 3
    """Of a loop's pipeline. With 1, Triton 3.6 builds kernels that crash an H100."""
    is_crowded: bool = False
    """Whether it needs so many registers that NVIDIA's assembler would spill some on an H100."""

    def options(self, target: GPUTarget) -> dict[str, int]:
        """Without a bound, that assembler spills a few registers so that one more program fits."""
        is_bounded = target.backend == "cuda" and (self.is_crowded or target.arch != 90)
        options = {"num_warps": self.warps, "num_stages": self.stages}
        return options | ({"maxnreg": 255} if is_bounded else {})


# By a kernel's name, where the default is not the quickest on an H100.
BLOCKS = {"_arrange": Block(4), "_mirror": Block(128), "_fold": Block(32), "_resample": Block(512)}
BLOCKS |= dict.fromkeys(
    ("_conduct_backward", "_gather_backward", "_attend_backward", "_sum_products", "_share"),
    Block(32, 2, 2, is_crowded=True),
)
# The interpreter's time goes by the number of programs.
_MOST_INTERPRETED_CELLS = 4096


class Cells:
    """The cells of a batch, in one row."""

    def __init__(self, field: Tensor, sizes: Sizes):
        self.sizes, self.device = sizes, field.device
        self._is_interpreted = compiler.is_interpreting()
        self.shape = (len(field), *field.shape[2:])
        self.count = math.prod(self.shape)
        self.sides = (1,) * (4 - len(self.shape)) + self.shape[1:]

    def empty(self, planes: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(*self.shape, planes, dtype=dtype, device=self.device)

    def block(self, function: Kernel, most: int = _MOST_INTERPRETED_CELLS) -> Block:
        if self._is_interpreted:
            return Block(min(max(1 << self.count.bit_length(), 16), most, _MOST_INTERPRETED_CELLS))
        return BLOCKS.get(function.name, Block())

    def programs(self, function: Kernel) -> int:
        return -(-self.count // self.block(function).cells)

    def launch(
        self, function: Kernel, *arguments: Any, grid: tuple[int, ...] | None = None,
        block: Block | None = None, sizes: Sizes | None = None, **constants: Any,
    ) -> None:  # fmt: skip
        """A kernel's last parameters are `count`, the `sides`, `S`, `BLOCK` and the `constants`."""
        block, sizes = block or self.block(function), sizes or self.sizes
        grid = (*(grid or (-(-self.count // block.cells),)), 1, 1)[:3]
        arguments = *arguments, self.count, *self.sides, sizes, block.cells, *constants.values()
        if self._is_interpreted:
            function.interpreted[grid](*arguments)
            return
        forms = [a.data_ptr() % 16 if isinstance(a, Tensor) else -(a is None) for a in arguments]
        variant = self.device, block, sizes, *constants.values(), *forms
        if binary := function.binaries.get(variant):
            binary[grid](*arguments)
        else:
            options = block.options(driver.active.get_current_target())
            function.binaries[variant] = function.compiled[grid](*arguments, **options)

    def noise(self, variance: Tensor, relative: Tensor | None) -> tuple[Tensor | int | None, ...]:
        """The stencils' relative variances, and then what `deviations` takes.

        That is the variances, how many cells in a row share one, and their number.
        """
        run = 1 if variance.shape[2:].numel() > 1 else math.prod(self.sides)
        relative = None if relative is None else relative.contiguous()
        return relative, variance.contiguous(), run, variance.numel()


def relative_gradient(by_logarithm: Any, relative: Any) -> Tensor:
    """From each cell's gradient of the logarithms of the relative variances."""
    return by_logarithm.view(len(relative), -1, relative.shape[1]).sum(1) / relative
