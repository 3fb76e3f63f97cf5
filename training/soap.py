"""SOAP: Adam in the eigenbasis of each weight matrix's gradients (Vyas et al., 2024).

On these small networks it reaches in a few thousand steps what Adam needs several times as many
for. Weights of one shape are stacked, so a step is a handful of batched operations.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpde._util.tensors import is_capturing

_MOMENTUM, _VARIANCE, _COVARIANCE = 0.93, 0.99, 0.99
#: The bases are renewed in each of the first steps, and then once in so many.
FIRST_STEPS, STEPS_PER_BASIS = 9, 60


class Soap(torch.optim.Optimizer):
    """`longest` bounds the rms of a matrix's step, in learning rates: a new basis may spoil one."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, longest: float | None = None):
        self.longest = longest
        by_shape: dict[torch.Size, list[Tensor]] = {}
        for parameter in parameters:
            by_shape.setdefault(parameter.shape, []).append(parameter)
        super().__init__([{"params": group} for group in by_shape.values()], {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:
        for group in self.param_groups:
            parameters = group["params"]
            gradient = torch.stack([parameter.grad for parameter in parameters])
            direction = _direction(self.state[parameters[0]], gradient)
            if self.longest and direction.ndim > 2:
                direction = direction.renorm(2, 0, self.longest * direction[0].numel() ** 0.5)
            torch._foreach_sub_(parameters, list(direction * group["lr"]))


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if gradient.shape[3:] == (3, 3, 3):
        # The work grows with the cube of a side, so a 3D convolution's matrix is made squarer.
        taps_first = gradient.movedim(2, -1)
        squarer = taps_first.flatten(1, 2).flatten(2)
        return _direction(state, squarer).view(taps_first.shape).movedim(-1, 2)
    if gradient.ndim > 3:
        return _direction(state, gradient.flatten(2)).view(gradient.shape)
    if not state:
        state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    # Everything is updated in place and on the device, so that a CUDA graph can repeat it.
    step = state["step"] = state.get("step", torch.zeros(())).to(gradient.device).add_(1)
    is_matrix = gradient.ndim == 3
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM**step)
    if is_matrix:
        _update_bases(state, {"rows": gradient, "columns": gradient.mT})
        rows, columns = state["rows"], state["columns"]
        gradient, mean = rows.mT @ gradient @ columns, rows.mT @ mean @ columns
    square = state["square"].lerp_(gradient**2, 1 - _VARIANCE) / (1 - _VARIANCE**step)
    direction = mean / (square.sqrt() + 1e-10)
    return rows @ direction @ columns.mT if is_matrix else direction


def _update_bases(state: dict[str, Tensor], sides: dict[str, Tensor]) -> None:
    """The eigenvectors of the running covariances, renewed now and then by a power step.

    That is done on the host, which is quicker at small matrices, and never in a CUDA graph.
    """
    step = 0 if is_capturing(state["step"].device) else int(state["step"])
    is_due = step and (
        step <= FIRST_STEPS or step // STEPS_PER_BASIS > int(state["renewed"]) // STEPS_PER_BASIS
    )
    if is_due:
        state["renewed"] = torch.tensor(float(step))
    for side, gradient in sides.items():
        key = f"{side}_covariance"
        if step == 1:
            state[key] = gradient @ gradient.mT
            basis = torch.linalg.eigh(state[key].cpu().double()).eigenvectors.flip(-1)
            # A checkpoint stores it so, and the layout decides how products round.
            state[side] = basis.to(gradient).contiguous()
        else:
            state[key].baddbmm_(gradient, gradient.mT, beta=_COVARIANCE)
            if is_due:
                state[side].copy_(torch.linalg.qr((state[key] @ state[side]).cpu()).Q)
