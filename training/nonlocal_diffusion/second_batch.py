"""The gradient of a second batch, of the commonest case: large grey patches with plain noise.

It comes from a process of its own, because torch's threads gain little on batches this small.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchpde import NonlocalDiffusion
from training.nonlocal_diffusion.examples import Examples
from training.nonlocal_diffusion.noises import plain
from training.nonlocal_diffusion.objective import objective

BATCH = (2, 128, 128)


class SecondBatch:
    def __init__(self, network: nn.Module, data: Path):
        self._weights, self._data = list(network.parameters()), data
        self._worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def start(self, iteration: int) -> None:
        weights = parameters_to_vector(self._weights).detach().numpy()
        self._pending = self._worker.submit(_gradient, weights, self._data, iteration)

    def add_gradient(self) -> None:
        """Wait for the batch that was started last."""
        parts = torch.from_numpy(self._pending.result()).split([w.numel() for w in self._weights])
        for weight, part in zip(self._weights, parts, strict=True):
            weight.grad += part.view_as(weight)


@cache
def _model_and_examples(data: Path) -> tuple[NonlocalDiffusion, Examples]:
    torch.set_flush_denormal(True)
    return NonlocalDiffusion(), Examples(data, "L")


def _gradient(weights: np.ndarray, data: Path, iteration: int) -> np.ndarray:
    model, examples = _model_and_examples(data)
    vector_to_parameters(torch.from_numpy(weights), model.grey.parameters())
    torch.manual_seed(iteration)
    batch = examples.batch(*BATCH, np.random.default_rng([iteration, 1]), plain)
    parts = torch.autograd.grad(objective(model, batch), list(model.grey.parameters()))
    return torch.cat([part.flatten() for part in parts]).numpy()
