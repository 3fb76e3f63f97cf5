"""What the training minimises."""

from contextlib import ExitStack

import torch.nn.functional as F
from torch import Tensor, nn

from torchpde import NonlocalDiffusion
from torchpde.models.nonlocal_diffusion import CoarseStep
from training.nonlocal_diffusion.noises import Example
from training.recipes import mixed_precision

DEAD_PLANE_PENALTY = 1e-3


def objective(model: NonlocalDiffusion, batch: Example) -> Tensor:
    edge_fields: list[Tensor] = []

    def collect(step: nn.Module, inputs: object, outputs: tuple[Tensor, ...]) -> None:
        _, edges, coarse_edges = outputs
        edge_fields.extend([edges, coarse_edges] if isinstance(step, CoarseStep) else [edges])

    with ExitStack() as hooks, mixed_precision():
        for step in (*model.grey, *model.colour):
            hooks.enter_context(step.register_forward_hook(collect))
        result = model(batch.noisy, batch.sigma)
    penalty = sum(map(_dead_planes, edge_fields))
    return _rms_error(result, batch.clean, batch.sigma) + DEAD_PLANE_PENALTY * penalty


def _rms_error(result: Tensor, clean: Tensor, sigma: Tensor) -> Tensor:
    """Each patch's rms error, which is closer to mean PSNR than its square. All levels count."""
    error, level = (result - clean).square().mean((1, 2, 3)), sigma.mean((1, 2, 3))
    return (10 * (error / level + 0.02 * level)).sqrt().mean()


def _dead_planes(field: Tensor) -> Tensor:
    """How far the planes of an edge field lie below zero.

    The steps read its positive part alone, so a plane that sinks gets no gradient and stays down.
    Without this penalty and the weight decay, a long run loses half of them.
    """
    cells = field.movedim(1, 3)  # as they lie in memory
    some = cells.detach()[:, ::3, ::3].flatten(0, 2).float()
    spread = (some - some.mean(0)).square().mean(0).sqrt() + 1e-3
    return F.relu(-cells.flatten(0, 2).mean(0) / spread - 0.6).square().mean()
