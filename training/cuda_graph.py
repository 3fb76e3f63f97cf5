"""An iteration of a recipe as CUDA graphs.

These networks are so small that Python takes several times as long to start their kernels as a GPU
takes to run them. All batches must have one shape, and nothing in the loss may wait for the GPU.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchpde._fit.checkpoint import TrainingState
from torchpde._fit.loop import Recipe
from torchpde._fit.seeds import fixed_seed
from training.soap import FIRST_STEPS, STEPS_PER_BASIS


class GraphedStep:
    """It runs ahead of the GPU, so the loss that it returns may be some iterations old."""

    def __init__(self, device: torch.device):
        self._calls, self._last_loss = 0, math.nan
        self._batch: Any = None
        self._factor, self._loss, self._recent_norm = torch.zeros(3, device=device)
        self._graphs: list[torch.cuda.CUDAGraph] = []
        self._stream = torch.cuda.Stream(device)

    def __call__(self, recipe: Recipe, state: TrainingState) -> float:
        assert recipe.schedule is not None
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            self._load_batch(recipe, state.done)
            self._factor.fill_(recipe.schedule(state.done))
            if self._calls == FIRST_STEPS + 1:  # The kernels are compiled, and the state exists.
                self._graphs = [self._capture(f, recipe) for f in (self._gradients, self._update)]
            if self._graphs:
                self._graphs[0].replay()
            else:
                self._gradients(recipe)
            if self._graphs and (state.done + 1) % STEPS_PER_BASIS:
                self._graphs[1].replay()
            else:
                self._update(recipe)
                self._last_loss = float(self._loss)
        torch.cuda.current_stream().wait_stream(self._stream)
        self._calls, state.done = self._calls + 1, state.done + 1
        return self._last_loss

    def _load_batch(self, recipe: Recipe, done: int) -> None:
        torch.cuda.manual_seed(
            int(np.random.SeedSequence([recipe.seed, done]).generate_state(1)[0])
        )
        with fixed_seed(recipe.seed, done, 0, 1):
            batch = recipe.batch(done)
        if self._batch is None:
            self._batch = tree_map(lambda part: part.to(self._factor.device, copy=True), batch)
        for held, part in zip(tree_leaves(self._batch), tree_leaves(batch), strict=True):
            if held.shape != part.shape:
                raise ValueError(f"a batch has the shape {part.shape}, and the first {held.shape}")
            held.copy_(part, non_blocking=True)

    def _capture(self, work: Callable[[Recipe], None], recipe: Recipe) -> torch.cuda.CUDAGraph:
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"):
            work(recipe)
        return graph

    def _gradients(self, recipe: Recipe) -> None:
        recipe.model.zero_grad()
        loss = recipe.loss(self._batch)
        assert loss is not None
        loss.backward()
        self._loss.copy_(loss.detach())

    @torch.no_grad()
    def _update(self, recipe: Recipe) -> None:
        weights = [weight for weight in recipe.model.parameters() if weight.grad is not None]
        self._clip([weight.grad for weight in weights], recipe)
        for group in recipe.optimizer.param_groups:
            group["lr"] = group["initial_lr"] * self._factor
        recipe.optimizer.step()
        recipe.after_step(self._factor)

    def _clip(self, gradients: list[Tensor], recipe: Recipe) -> None:
        """As the loop does, but a gradient that is not finite counts as zero."""
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        flat = torch.where(flat.sum().isfinite(), flat, 0)
        norm, recent = flat.norm(), self._recent_norm
        limit = torch.where(recent > 0, recipe.max_spike * recent, math.inf)
        size = torch.minimum(norm, limit.clamp(max=recipe.max_norm))
        recent.copy_(torch.where(recent > 0, recent.lerp(size, 0.1), size))
        parts = (flat * (size / (norm + 1e-30))).split([gradient.numel() for gradient in gradients])
        torch._foreach_copy_(gradients, list(map(Tensor.view_as, parts, gradients)))
