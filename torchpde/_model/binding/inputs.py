"""The tensors of one call: the batch, its unit, and the value of every keyword at every step."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.problem import is_map
from torchpde._model.definition import units
from torchpde._model.definition.coefficients import Coefficient
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.settings import Settings
from torchpde._model.definition.shapes import aligned, as_batch
from torchpde._model.definition.units import WHITE, Sigma
from torchpde._util.tensors import is_readable, without_metadata

# No part of a model can have a dot in its name.
GUIDE, FIXED = "call.guide", "call.fixed"


class Call(NamedTuple):
    x: Tensor
    unit: Tensor
    """The size of one grey level in the units of `x`; 0 for an image without noise."""
    tables: dict[str, Tensor]
    """With `GUIDE` and `FIXED`, if the call has them."""
    passed: dict[str, float | None]
    """The coefficients that the call replaces, each with its value if that is a plain number."""


def call_of(model: Settings, x: Tensor, sigma: Sigma, keywords: Mapping[str, Any] = {}) -> Call:
    """Check ``model(x, sigma, **keywords)``, and work out all that its steps will ask for."""
    passed = {name: value for name, value in keywords.items() if value is not None}
    guide, fixed = (None if n in model._parts else passed.pop(n, None) for n in ("guide", "fixed"))
    batch = as_batch(without_metadata(x), model.spatial_dims)
    # Squares of grey levels overflow float16.
    batch = batch.to(torch.promote_types(x.dtype, torch.float32))
    noise = None
    if sigma is None and guide is None:
        units.check_range(batch, model.data_range)
    elif sigma is not None:
        noise = units.noise_levels(without_metadata(sigma), batch)
        noise = noise if model.takes_noise_maps else units.per_plane(noise)
    unit = _unit(model, batch, noise)
    tables = {name: _passed_table(model, name, value, batch) for name, value in passed.items()}
    tables = _tables_of_parts(model, batch, tables)
    if model._asks_for("n") and not model._timed:
        tables["n"] = step_numbers(model.steps, batch)
    if "sigma" not in model._parts and model._asks_for("sigma", required=True):
        tables["sigma"] = _in_grey_levels(model, noise, unit)[None]
    tables.update(model.adjust_tables(tables, batch, noise))
    if fixed is not None:
        tables[FIXED] = _fixed_table(without_metadata(fixed), batch)
    tables = {name: _checked(model, name, table, batch) for name, table in tables.items()}
    if guide is not None:
        tables[GUIDE] = _guide_table(model, without_metadata(guide), batch)
    plain = {n: float(v) if isinstance(v, numbers.Real) else None for n, v in passed.items()}
    return Call(batch, unit, tables, plain)


def step_numbers(steps: int, x: Tensor) -> Tensor:
    return torch.arange(steps, device=x.device, dtype=x.dtype).view(-1, *[1] * x.ndim)


def _unit(model: Settings, x: Tensor, noise: Tensor | None) -> Tensor:
    usual = x.new_full([1] * x.ndim, model.data_range / WHITE)
    if noise is None:
        return usual
    if model.mixes_colours and x.shape[1] == 3:
        noise = units.root_mean_square(noise, [1])
    level = units.per_plane(noise)
    return level / model.reference_sigma if model.scales_to_sigma else usual * (level > 0)


def _in_grey_levels(model: Settings, noise: Tensor | None, unit: Tensor) -> Tensor:
    if noise is None:
        return torch.full_like(unit, model.reference_sigma)
    # The floor lets a step divide by it.
    return (noise / torch.where(unit > 0, unit, 1)).clamp(min=1e-3)


def _guide_table(model: Settings, guide: Any, x: Tensor) -> Tensor:
    if not model._asks_for("guide") or "guide" in model._modules:
        raise TypeError(
            f"{type(model).__name__} takes no guide: use a model that stops at edges, such as "
            "PeronaMalik, or give your own rate the keyword guide=None"
        )
    if not isinstance(guide, Tensor) or not guide.is_floating_point():
        kind = guide.dtype if isinstance(guide, Tensor) else type(guide).__name__
        raise TypeError(f"guide must be a floating-point tensor, not {kind}")
    shape = (1,) * (x.ndim - guide.ndim) + tuple(guide.shape)
    if shape[2:] != x.shape[2:] or shape[1] == 0 or not (shape[0] == 1 or shape[0] == x.shape[0]):
        raise ValueError(
            f"guide has the shape {tuple(guide.shape)}, which does not fit a batch of shape "
            f"{tuple(x.shape)}: only the number of its channels may differ"
        )
    guide = guide.reshape(shape).to(x.device, x.dtype)
    units.check_range(guide, model.data_range, "the guide")
    return guide[None] * (WHITE / model.data_range)


def _fixed_table(mask: Any, x: Tensor) -> Tensor:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        kind = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"fixed must be a boolean tensor, such as depth > 0, not {kind}")
    # One axis is that of a row here, and not that of the images.
    return aligned("fixed", mask[None] if mask.ndim == 1 else mask, x).to(x.device, x.dtype)[None]


def _passed_table(model: Settings, name: str, value: Any, x: Tensor) -> Tensor:
    own = [part for part in model._parts if isinstance(model._modules[part], Coefficient)]
    if name not in own:
        raise TypeError(
            f"{type(model).__name__} has no coefficient {name!r} to pass for one call: "
            f"it has {', '.join(own)}"
        )
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        model._domain(name).check(float(value), float(value))
        return units.filled(x, float(value)).reshape([1] * (x.ndim + 1))
    if isinstance(value, np.ndarray):
        value = torch.tensor(value.astype(np.float64))
    if not isinstance(value, Tensor):
        raise TypeError(f"for one call, {name} must be a number or a tensor, not {value!r}")
    value = without_metadata(value)
    if is_readable(value) and value.numel() > 0:
        model._domain(name).check(*map(float, torch.aminmax(value.detach())))
    return aligned(name, value.to(x.device, x.dtype), x)[None]


def _tables_of_parts(model: Settings, x: Tensor, passed: dict[str, Tensor]) -> dict[str, Tensor]:
    tables = {}
    for name in model._parts:
        part = model._modules[name]
        if name in passed:
            tables[name] = passed[name]
        elif isinstance(part, Coefficient):
            tables[name] = part(x)
        elif isinstance(part, Curve):
            tables |= {f"{name}.{i}": table for i, table in enumerate(part.tables(x))}
    return tables


def _checked(model: Settings, name: str, table: Tensor, x: Tensor) -> Tensor:
    if table.ndim != x.ndim + 1:
        raise ValueError(
            f"the table {name} needs an axis for the steps and {x.ndim} for the batch, "
            f"but has the shape {tuple(table.shape)}"
        )
    if table.shape[0] != 1 and table.shape[0] != model.steps:
        part = name.partition(".")[0]
        raise ValueError(f"{part} has {len(table)} steps, but steps is {model.steps}")
    # A stencil must find the same neighbours in a map on every route.
    return table.expand(-1, -1, -1, *x.shape[2:]) if is_map(table, x.ndim - 2) else table
