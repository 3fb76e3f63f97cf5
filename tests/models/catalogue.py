"""Every built-in model, in the forms that the checklist runs."""

import math

import pytest
import torch

from torchpde import Learn
from torchpde._model import Coefficient
from torchpde.models._names import MODELS

every_model = pytest.mark.parametrize("kind", MODELS.values(), ids=MODELS)
every_volume_model = pytest.mark.parametrize(
    "kind", [kind for kind in MODELS.values() if kind.supports_volumes], ids=lambda k: k.__name__
)
every_stencil_model = pytest.mark.parametrize(
    "kind", [kind for kind in MODELS.values() if kind.fusable], ids=lambda k: k.__name__
)

# These are compared with, so their gradient is a surrogate and not the true one, which is zero.
THRESHOLDS = ("threshold", "noise_threshold")


def build(kind, **arguments):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)  # LearnedDiffusion starts from random weights.
        return kind(**{"steps": 2, **arguments})


def coefficients(kind):
    """A value for each real-valued argument, inside its domain and with an effect."""
    model, values = build(kind), {}
    for name, part in model.named_children():
        # The later ones have an effect only under a guide.
        if isinstance(part, Coefficient) and name not in model._later_coefficients:
            values[name] = {0: 0.3, math.inf: 150.0}.get(part.value, 0.9 * part.value)
    return values


def learning(kind, skip=(), **arguments):
    """The model with every real-valued argument trainable."""
    values = coefficients(kind)
    learned = {name: Learn(value) for name, value in values.items() if name not in skip}
    return build(kind, **(learned | arguments))


def picture(*shape, dtype=torch.float32):
    """An edge with noise on it, between 0 and 1."""
    edge = (torch.arange(shape[-1]) >= shape[-1] // 2) * 0.4
    return (0.2 + edge + 0.2 * torch.rand(shape)).to(dtype)
