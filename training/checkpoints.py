"""Where the recipes put their results, and how a killed run goes on."""

import random
from pathlib import Path

import torch
from torch import nn
from torch.optim import Optimizer

from torchpde._model import WEIGHTS as WEIGHTS
from torchpde._util.atomic import atomic_path


def save(path: Path, iteration: int, network: nn.Module, optimiser: Optimizer) -> None:
    generators = random.getstate(), torch.get_rng_state()
    with atomic_path(path) as draft:
        torch.save((iteration, network.state_dict(), optimiser.state_dict(), *generators), draft)


def resume(path: Path, network: nn.Module, optimiser: Optimizer | None = None) -> int:
    """Restore what `save` wrote, if anything, and return the number of iterations done."""
    if not path.exists():
        return 0
    iteration, weights, moments, python_state, torch_state = torch.load(path)
    network.load_state_dict(weights)
    if optimiser is not None:
        optimiser.load_state_dict(moments)
        random.setstate(python_state)
        torch.set_rng_state(torch_state)
    return iteration
