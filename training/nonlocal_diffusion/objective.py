"""What the training minimises."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde import NonlocalDiffusion
from torchpde.models.nonlocal_diffusion import State
from training.nonlocal_diffusion.noises import Example
from training.nonlocal_diffusion.quick_fluxes import quick_fluxes
from training.precision import QUICKEST

WAKING = 1e-3


def states(model: NonlocalDiffusion, f: Tensor, sigma: Tensor) -> list[State]:
    """The state after each step. Calling the model itself would switch bfloat16 off."""
    _, *fields = model.initial(f)
    found = [State(f, *(field.to(QUICKEST) for field in fields))]
    dt = torch.tensor(float(model.dt))
    with quick_fluxes():
        for grey, colour in zip(model.grey, model.colour, strict=True):
            found.append(model.step(found[-1], f, dt=dt, sigma=sigma, grey=grey, colour=colour))
    return found[1:]


def dormancy(field: Tensor) -> Tensor:
    """How far the planes of an edge field lie below zero.

    The steps read its positive part alone, so a plane that sinks gets no gradient and stays down.
    Without this penalty and the weight decay, a long run loses half of them.
    """
    cells = field.movedim(1, 3)  # as they lie in memory
    some = cells.detach()[:, ::3, ::3].flatten(0, 2).float()
    spread = (some - some.mean(0)).square().mean(0).sqrt() + 1e-3
    return F.relu(-cells.flatten(0, 2).mean(0) / spread - 0.6).square().mean()


def loss_of(result: Tensor, clean: Tensor, sigma: Tensor) -> Tensor:
    """Each patch's rms error, which is closer to mean PSNR than its square. All levels count."""
    error, level = (result - clean).square().mean((1, 2, 3)), sigma.mean((1, 2, 3))
    return (10 * (error / level + 0.02 * level)).sqrt().mean()


def objective(model: NonlocalDiffusion, batch: Example) -> Tensor:
    found = states(model, batch.noisy, batch.sigma)
    fields = [state.edges for state in found] + [state.coarse_edges for state in found[1::3]]
    return loss_of(found[-1].u, batch.clean, batch.sigma) + WAKING * sum(map(dormancy, fields))
