"""The linear solver of implicit steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpde._graph.field import Field
from torchpde._graph.uniforms import branch_on
from torchpde._numerics.grid import Grid
from torchpde._util.tensors import is_readable

_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-13}
_LONGEST_TIME = 1e5
"""It takes thousands of sweeps."""
_FEWEST_SWEEPS = 6
"""From here on, more sweeps only repeat stages, so a new `time` never needs a new kernel."""


def implicit_step(
    grid: Grid,
    diffuse: Callable[[Tensor], Tensor],
    time: Tensor,
    b: Tensor,
    expected_time: Callable[[], float],
) -> Tensor:
    """Solve (1 − time·diffuse) z = b, for a symmetric diffusion no stronger than the Laplacian.

    The eigenvalues lie between 1 and 1 + time·stiffness, which is all that Chebyshev's iteration
    needs to know. Unlike conjugate gradients it takes no sums over the image: it is a fixed chain
    of stencils, which fuses, tiles, exports and differentiates like an explicit step.

    The number of sweeps follows from `time`, or from `expected_time` where reading that would
    stall a device. Too low an expectation costs accuracy, never stability.
    """
    longest = time.detach().amax(tuple(range(-len(grid.axes), 0)), keepdim=True)
    if is_readable(longest):
        sweeps = branch_on(_sweeps, longest, grid.stiffness, time.dtype)
    else:
        sweeps = _sweeps(expected_time(), grid.stiffness, time.dtype)

    damping = 2 / (2 + longest * grid.stiffness)
    spread = (1 - damping) ** 2 / 4
    momentum = torch.full_like(damping, 2)
    previous, z = b, b + damping * (time * diffuse(b))
    for _ in range(sweeps - 1):
        momentum = 1 / (1 - spread * momentum)
        relaxed = z + damping * (b - z + time * diffuse(z))
        previous, z = z, previous + momentum * (relaxed - previous)
    if isinstance(z, Field):
        z.mark_as_solution(b, lambda image: time * diffuse(image))
    return z


def _sweeps(time: float, stiffness: float, dtype: torch.dtype) -> int:
    if time > _LONGEST_TIME:
        raise ValueError(
            f"an implicit step of {time:.3g} is beyond the limit of {_LONGEST_TIME:g}: "
            "take more steps with a smaller dt"
        )
    root = math.sqrt(1 + time * stiffness)
    contraction = max((root - 1) / (root + 1), 1e-9)
    return max(math.ceil(math.log(_TOLERANCE[dtype] / 2) / math.log(contraction)), _FEWEST_SWEEPS)
