"""The steady state as one operator of torch, with its implicit gradient.

The solution u makes ``rate(u) = 0``. So a change of the rate moves u by the solution of the same
symmetric system, and the backward pass is one more solve. It needs nothing from the iterations.
"""

from typing import Any

import torch
from torch import Tensor

from torchpde._engine.replay import vector_jacobian
from torchpde._engine.route import CONVOLVING
from torchpde._numerics.conduction import linear_diffusion
from torchpde._numerics.grid import Grid
from torchpde._steady.block_data import solve_for_blocks
from torchpde._steady.multigrid import Multigrid
from torchpde._steady.pixel_data import solve_for_pixels
from torchpde._steady.system import System, block_means
from torchpde._util.tensors import is_transformed

_NAME = "torchpde::steady_state"
# `custom_op` would take a second to import torch's compiler, in the first call.
torch.library.define(
    _NAME,
    "(Tensor f, Tensor? source, Tensor lam, Tensor? fixed, Tensor[] medium, int[]? block, "
    "float tolerance, bool periodic, str backend) -> Tensor",
    tags=(torch.Tag.cudagraph_unsafe,),
)


def steady_state(
    f: Tensor, medium: list[Tensor], lam: Tensor, fixed: Tensor | None, periodic: bool, backend: str
) -> Tensor:
    """The u with ``div(c·∇u) = lam·(u − f)``, which is f where it is `fixed`."""
    _refuse_transforms()
    return torch.ops.torchpde.steady_state(
        f, None, lam, fixed, medium, None, 0.0, periodic, backend
    )


def smoothest_with_means(
    f: Tensor, medium: list[Tensor], block: list[int], tolerance: float, backend: str
) -> Tensor:
    """The u of least ``Σ c·|∇u|²`` that has the block means of f, which is also the first guess."""
    _refuse_transforms()
    lam = f.new_zeros([1] * f.ndim)
    return torch.ops.torchpde.steady_state(
        f, None, lam, None, medium, block, tolerance, False, backend
    )


def _refuse_transforms() -> None:
    """A forward derivative would come out as zero."""
    if not torch.compiler.is_compiling() and is_transformed() and not torch._C._is_tracing():
        raise NotImplementedError(
            "a steady state has no forward derivative, and does not run under torch.func: "
            "pass a batch, and differentiate it with backward or torch.autograd.grad"
        )


def solver_route(
    f: Tensor, medium: list[Tensor], lam: Tensor, fixed: Tensor | None, periodic: bool, backend: str
) -> str:
    """The back end that `steady_state` would smooth with."""
    system = _system(f, medium, lam, fixed, periodic, backend)
    with torch.no_grad():
        return Multigrid(system, system.links(), f.detach(), backend).smoothers[0].route


def _system(
    f: Tensor, medium: list[Tensor], lam: Tensor, fixed: Tensor | None, periodic: bool, backend: str
) -> System:
    free = f.new_ones([1] * f.ndim) if fixed is None else (~fixed).to(f.dtype)
    maps = [one.detach().expand(-1, -1, *f.shape[2:]) for one in (lam, free, *medium)]
    lam, free, *medium = torch.broadcast_tensors(*maps)
    grid = Grid((1.0,) * (f.ndim - 2), convolve=backend in CONVOLVING, periodic=periodic)
    return System(grid, medium, lam, free)


def _solve(
    f: Tensor, source: Tensor | None, lam: Tensor, fixed: Tensor | None, medium: list[Tensor],
    block: list[int] | None, tolerance: float, periodic: bool, backend: str,
) -> Tensor:  # fmt: skip
    """A `source` is added to the rate. Only blocks take a `tolerance`: pixels find their own."""
    if f.numel() == 0:
        return f.new_empty(f.shape)
    f, source = f.detach(), None if source is None else source.detach().contiguous()
    system = _system(f, medium, lam, fixed, periodic, backend)
    with torch.no_grad():
        if block:
            return solve_for_blocks(system, f, source, block, tolerance, backend)
        return solve_for_pixels(system, f, source, backend)


def _remember(ctx: Any, inputs: Any, output: Tensor) -> None:
    f, source, lam, fixed, medium, *ctx.options = inputs
    ctx.has_source = source is not None
    ctx.save_for_backward(output, f, lam, fixed, *medium)


def _backward(ctx: Any, cotangent: Tensor) -> Any:
    u, f, lam, fixed, *medium = ctx.saved_tensors
    (block, _, periodic, _), create_graph = ctx.options, torch.is_grad_enabled()
    v = torch.ops.torchpde.steady_state(
        torch.zeros_like(u), cotangent, lam, fixed, medium, *ctx.options
    )
    with torch.enable_grad():
        # Gradients by these views leave out the way through u, which v stands for.
        data, lam, *medium = inputs = [tensor.view_as(tensor) for tensor in (f, lam, *medium)]
        if block:
            u = u + block_means(data - f, block)
        elif fixed is not None:
            u = torch.where(fixed, data, u)
        grid = Grid((1.0,) * (u.ndim - 2), periodic=periodic)
        rate = linear_diffusion(grid, medium, u) - lam * (u - data)
        by_f, by_lam, *by_medium = vector_jacobian([rate, u], inputs, [v, cotangent], create_graph)
    return by_f, v if ctx.has_source else None, by_lam, None, by_medium, None, None, None, None


torch.library.impl(_NAME, "default", _solve)
# `register_fake` would search all modules for its caller's source, which slows our import down.
torch.library.impl(_NAME, "Meta", lambda f, *_: f.new_empty(f.shape))
torch.library.register_autograd(_NAME, _backward, setup_context=_remember)
