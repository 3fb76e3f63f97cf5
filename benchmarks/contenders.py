"""The models that the speed benchmarks time, and the same equations in torch's own operations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torchpde

STEPS = 10
# A default that differs between versions.
PINNED = {"TotalVariation": {"eps": 11.0}}


def build(name: str, variant: str = "", learns: bool = False) -> torchpde.Diffusion:
    """A class with 10 steps, or shipped weights. All coefficients learn, or `k` in a variant."""
    if not hasattr(torchpde, name):
        model = torchpde.pretrained(name)
    else:
        model = getattr(torchpde, name)(STEPS, **PINNED.get(name, {}))
        for part, module in list(model.named_children()) if learns else ():
            rule = model.coefficient_rules.get(part, torchpde.Rule())
            value = getattr(module, "value", np.inf)
            if rule.tuned and value < np.inf and (part == "k" or not variant):
                setattr(model, part, torchpde.Learn(value))
    if variant == "curve":
        model.diffusivity = torchpde.Curve()
    model.backend = "fused"
    return model


def plain_layer(
    model: torchpde.Diffusion, x: Tensor, wrap: Callable[[Any], Any] = lambda function: function
) -> Callable[[Tensor], Tensor]:
    """The model's equation without its kernels, for batches like `x`. `wrap` may compile it."""
    from torchpde._model import bind_call

    model.backend = "slices"
    if type(model) is torchpde.PeronaMalik:
        loop = wrap(perona_malik)
        return lambda x: loop(x, model.dt.value, model.k.value, model.lam.value)
    # Before torch 2.14, the compiler cannot follow how a learned value sizes a solver.
    for part in model.children():
        if hasattr(part, "expected_largest"):
            part.expected_largest = partial(float, part.expected_largest())
    # Compiling all steps of a large model at once takes minutes.
    step = wrap(bind_call(model, x, None).step)

    def layer(x: Tensor) -> Tensor:
        problem, f = bind_call(model, x, None), 255 * x
        state = problem.start(f, problem.values(0)) if problem.start else f
        for n in range(problem.steps):
            state = step(state, f, problem.values(n), 0)
        return tree_leaves(state)[0] / 255

    return layer


def perona_malik(x: Tensor, dt: Any, k: Any, lam: Any) -> Tensor:
    """As a user would write it."""
    u = f = 255 * x
    for _ in range(STEPS):
        down, right = (d / (1 + (d / k) ** 2) for d in (u.diff(dim=-2), u.diff(dim=-1)))
        rate = F.pad(down, (0, 0, 1, 1)).diff(dim=-2) + F.pad(right, (1, 1)).diff(dim=-1)
        u = u + dt * (rate - lam * (u - f) if isinstance(lam, Tensor) else rate)
    return u / 255
