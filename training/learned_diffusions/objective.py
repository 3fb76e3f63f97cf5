"""What the training minimises."""

from contextlib import ExitStack

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpde import LearnedDiffusion
from torchpde.models.nonlocal_diffusion import CoarseStep
from training.recipes import Batch, mixed_precision, rms_error

DEAD_PLANE_PENALTY = 0.013


def objective(model: LearnedDiffusion, batch: Batch) -> Tensor:
    edge_fields: list[Tensor] = []

    def collect(step: nn.Module, inputs: object, outputs: tuple[Tensor, ...]) -> None:
        edge_fields.extend(outputs[1:] if isinstance(step, CoarseStep) else outputs[1:2])

    with ExitStack() as hooks, mixed_precision():
        for step in (*model.grey, *model.colour):
            hooks.enter_context(step.register_forward_hook(collect))
        result = model(batch.noisy, batch.sigma, spectrum=batch.spectrum)
    penalty = DEAD_PLANE_PENALTY * _dead_planes(edge_fields)
    return rms_error(result, batch.clean, batch.sigma) + penalty


def _dead_planes(fields: list[Tensor]) -> Tensor:
    """How far the planes of the edge fields lie below zero.

    The steps read their positive parts alone, so a plane that sinks gets no gradient and stays
    down. Without this penalty and the weight decay, a long run loses half of them.
    """
    cells = [field.movedim(1, 3).flatten(0, 2) for field in fields]  # as they lie in memory
    means = torch.cat([each.mean(0) for each in cells])
    spreads = torch.cat([each.detach()[::11].float().std(0) for each in cells]) + 1e-3
    return F.relu(-means / spreads - 0.6).square().mean()
