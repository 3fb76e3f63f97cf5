"""Copies of a model, with other settings or with coefficients that train."""

import copy
import math
from dataclasses import replace
from typing import Any, TypeVar

from torchpde._model.definition.coefficients import FromTensor, Frozen, Learned, Predicted
from torchpde._model.definition.contract import Rule
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.settings import part_names, set_grid
from torchpde._model.definition.sources import Learn
from torchpde._model.definition.weight_functions import Classic
from torchpde._model.diffusion import Diffusion
from torchpde._model.storage.volume_values import take_volume_values

Model = TypeVar("Model", bound=Diffusion)


def learnable(model: Model, *, per_step: bool = False, curves: bool = False) -> Model:
    """A copy that gives the same result, and in which the frozen coefficients train."""
    model = copy.deepcopy(model)
    for name in part_names(model):
        part = getattr(model, name)
        is_tuned = model.coefficient_rules.get(name, Rule()).tuned
        if isinstance(part, Frozen) and is_tuned and part.value < math.inf:
            setattr(model, name, Learn(part.value, per_step=per_step))
        elif isinstance(part, Classic) and curves:
            setattr(model, name, Curve(per_step=per_step, start=part.name))
    return model


def adapted(model: Model, **settings: Any) -> Model:
    """A copy with the same weights and other settings; those that are None stay.

    A grid with more neighbours has a lower stable limit, and the time step shrinks with it. Shipped
    weights that go from 2D to 3D become those for volumes, if there are such.
    """
    settings = {name: value for name, value in settings.items() if value is not None}
    dims = settings.pop("spatial_dims", model.spatial_dims)
    spacing = settings.pop("spacing", model.spacing if dims == model.spatial_dims else None)

    # Tensors that belong to an autograd graph cannot be copied, and need not be.
    in_graphs = {id(tensor): tensor for tensor in model.buffers() if not tensor.is_leaf}
    other = copy.deepcopy(model, in_graphs)
    for name, value in settings.items():
        setattr(other, name, value)
    set_grid(other, dims, spacing)
    if (model.spatial_dims, dims) == (2, 3):
        take_volume_values(other)
    if other.grid.spacing != model.grid.spacing and "time" not in part_names(model):
        factor = min(1.0, model.grid.stiffness / other.grid.stiffness)
        if model.stable_dt() < math.inf:
            factor = min(1.0, other.stable_dt() / model.stable_dt())
        _scale_dt(other, factor)
    return other


def _scale_dt(model: Diffusion, factor: float) -> None:
    dt = model.dt
    if isinstance(dt, Frozen | FromTensor):
        model.dt = dt.source * factor
    elif isinstance(dt, Predicted):
        model.dt = replace(dt.source, initial=dt.nominal * factor)
    elif isinstance(dt, Learned):
        start = dt.source.initial
        scaled = [v * factor for v in start] if isinstance(start, tuple) else start * factor
        dt.source, dt.nominal = replace(dt.source, initial=scaled), dt.nominal * factor
        if factor < 1:
            dt.domain = replace(dt.domain, limit=model.stable_dt())
