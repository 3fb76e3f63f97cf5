"""`nonlocal_means` by `nonlocal_means.cpp`."""

from torch import Tensor

from torchpde._engine.backends.operators import library, tiles
from torchpde._engine.backends.operators.library import Argument, empty_field, planes_last
from torchpde._numerics.nonlocal_means import LONGEST_KEY, NONLOCAL_MEANS, WINDOW, MeansInputs

KERNEL = library.Kernel("nonlocal_means.cpp", "nonlocal_means")


def accepts(x: MeansInputs) -> bool:
    keys, features = len(x.key_taps), x.edges.shape[1]
    shapes = [
        *tiles.input_shapes(x.u, x.edges, x.variance, x.taps, x.key_taps),
        (x.f, x.u.shape),
        (x.attend, (keys, features)),
        (x.attend_bias, (keys,)),
        (x.share, (features, features)),
    ]
    return x.u.ndim == 4 and 0 <= x.shift < WINDOW and library.have_shapes(shapes)


def forward(x: MeansInputs) -> tuple[Tensor, Tensor]:
    windows = tiles.Tiling(x.u, (WINDOW, WINDOW), x.shift)
    results = empty_field(len(x.u), len(x.taps), *x.edges.shape[2:]), empty_field(*x.edges.shape)
    KERNEL.forward(windows.count, _matrices(x), *windows.fields, *_inputs(x), *results)
    return results


def _inputs(x: MeansInputs) -> list[Argument]:
    sizes = len(x.taps), len(x.key_taps), x.edges.shape[1], LONGEST_KEY
    precision = tiles.cell_precisions(x.variance, x.edges)
    return [*sizes, x.u.contiguous(), x.f.contiguous(), planes_last(x.edges), precision]


def _matrices(x: MeansInputs) -> list[Tensor]:
    """Views of the weights, as `MeansWeights` has them."""
    banks = map(tiles.stencil_matrix, (x.taps, x.key_taps))
    return [*banks, x.attend.T, x.attend_bias, x.share.T]


NONLOCAL_MEANS.register_kernels("cpu", accepts, forward)
