"""The tensors of one call: the batch, its unit, and the value of every keyword at every step."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.problem import is_map
from torchpde._model.binding import complex_images
from torchpde._model.binding.replicas import apply_pruning
from torchpde._model.binding.spectra import spectrum_tables
from torchpde._model.definition import units
from torchpde._model.definition.coefficients import Domain, Predicted
from torchpde._model.definition.contract import Contract
from torchpde._model.definition.description import Description
from torchpde._model.definition.settings import Settings
from torchpde._model.definition.shapes import align, as_batch
from torchpde._model.definition.units import WHITE, Sigma
from torchpde._util.tensors import is_ordinary, is_readable, stand_in, without_metadata

_AS_THE_INPUT = "it needs the shape of the input"


class Inputs(NamedTuple):
    data: Tensor
    """The input as a batch."""
    unit: Tensor
    """The size of one grey level in the units of `data`; 0 for an image without noise."""
    tables: dict[str, Tensor]
    passed: dict[str, float | None]
    """The coefficients that the call replaces, each with its value if that is a plain number."""
    guide: Tensor | None = None
    """As a batch, in its own units."""
    fixed: Tensor | None = None
    """As a table that is 1 where a pixel keeps its value."""
    is_complex: bool = False
    """Whether the channels are the parts of complex ones, and so have to share their edges."""


def bind_inputs(
    described: Description,
    x: Tensor,
    sigma: Sigma,
    /,
    *,
    guide: Tensor | None = None,
    fixed: Tensor | None = None,
    start: Tensor | None = None,
    **coefficients: Any,
) -> Inputs:
    """Check a model's call, and work out all that its steps will ask for."""
    if complex_images.is_complex(x):
        keywords = {"guide": guide, "fixed": fixed, **coefficients}
        return _bind_complex(described, without_metadata(x), sigma, start, keywords)
    model, passed = described.model, {n: v for n, v in coefficients.items() if v is not None}
    stacks = {name: passed.pop(name) for name in model.call_maps() if name in passed}
    # A model may have a coefficient of that name.
    spectrum = None if "spectrum" in described.coefficients else passed.pop("spectrum", None)
    data = as_batch(without_metadata(x), model.spatial_dims)
    # Squares of grey levels overflow float16. Kernels widen the pixels as they read them.
    dtype = torch.promote_types(x.dtype, torch.float32)
    if data.dtype != dtype and (reads_pixels(described) or not is_ordinary(data)):
        data = data.to(dtype)
    batch, noise = stand_in(data, dtype), None
    if sigma is not None:
        noise = units.noise_levels(without_metadata(sigma), batch)
        noise = noise if model.takes_noise_maps else units.per_plane(noise)
    elif guide is None and not model.is_linear:
        units.check_range(data, model.data_range)
    unit = _unit(model, batch, noise)

    tables = {name: _passed_table(described, name, value, batch) for name, value in passed.items()}
    for name, coefficient in described.coefficients.items():
        if name not in passed:
            tables[name] = coefficient(batch)
    for name, curve in described.curves.items():
        apply_pruning(curve)
        tables |= {f"{name}.{i}": table for i, table in enumerate(curve.tables(batch))}
    for name, stack in stacks.items():
        tables |= _map_tables(name, without_metadata(stack), model.call_maps()[name], batch)
    if spectrum is not None:
        tables |= spectrum_tables(described, spectrum, batch)
    if start is not None:
        tables["start"] = _start_table(model, without_metadata(start), batch, unit)
    if described.asks_for("n") and not described.has_time:
        tables["n"] = step_numbers(model.steps, batch)
    if described.asks_for("sigma") and "sigma" not in described.modules:
        tables["sigma"] = _in_grey_levels(model, noise, unit)[None]
    tables.update(model.adjust_tables(tables, batch, noise))
    return Inputs(
        data,
        unit,
        {name: _check_table(model, name, table, batch) for name, table in tables.items()},
        {n: float(v) if isinstance(v, numbers.Real) else None for n, v in passed.items()},
        None if guide is None else _guide_batch(described, without_metadata(guide), batch),
        None if fixed is None else _fixed_table(model, without_metadata(fixed), batch),
    )


def _bind_complex(
    described: Description, x: Tensor, sigma: Sigma, start: Any, keywords: dict[str, Any]
) -> Inputs:
    """Coefficients go by the modulus: it is what a network sees, and what `k` is compared with."""
    model = described.model
    if not model.takes_complex:
        raise TypeError(
            f"{described.name} takes no complex tensors: use a classic model, such as TGV"
        )
    inputs = bind_inputs(described, x.abs(), sigma, **keywords)
    planes, size = inputs.data.shape[:2], inputs.data.shape[2:]
    apart = planes[1] > 1 and not (model.shared_edges or model.is_linear)

    def parts(images: Tensor) -> Tensor:
        batch = images.to(x.device, torch.promote_types(x.dtype, torch.complex64)).expand(
            *planes, *size
        )
        return complex_images.parts(batch.flatten(0, 1)[:, None] if apart else batch)

    def for_parts(table: Tensor) -> Tensor:
        return complex_images.for_parts(table, planes, apart)

    tables = {name: for_parts(table) for name, table in inputs.tables.items()}
    unit, guide = for_parts(inputs.unit[None])[0] / complex_images.GAIN, inputs.guide
    if start is not None:
        modulus = start.abs() if complex_images.is_complex(start) else start
        _batch_beside(inputs.data, "start", modulus, planes[1], _AS_THE_INPUT)
        tables["start"] = _start_table(model, parts(start), parts(x), unit)
    if guide is not None and apart and guide.shape[0] > 1:
        guide = guide.repeat_interleave(planes[1], 0)
    fixed = None if inputs.fixed is None else for_parts(inputs.fixed)
    return Inputs(parts(x), unit, tables, inputs.passed, guide, fixed, is_complex=True)


def adjusts_tables(model: Contract) -> bool:
    return getattr(model.adjust_tables, "__func__", None) is not Contract.adjust_tables


def reads_pixels(described: Description) -> bool:
    """Whether a model's tables may depend on more of the batch than its shape."""
    model = described.model
    looks = adjusts_tables(model) and not hasattr(model.adjust_tables, "ignores_pixels")
    return looks or any(isinstance(part, Predicted) for part in described.coefficients.values())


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


def _guide_batch(described: Description, guide: Any, x: Tensor) -> Tensor:
    if not described.asks_for("guide"):
        raise TypeError(
            f"{described.name} takes no guide: use a model that stops at edges, such as "
            "PeronaMalik, or give your own rate the keyword guide=None"
        )
    if complex_images.is_complex(guide):
        batch = guide[(None,) * (x.ndim - guide.ndim)]
        guide = complex_images.parts(batch) * complex_images.GAIN
    guide = _batch_beside(x, "guide", guide, None, "only the number of its channels may differ")
    units.check_range(guide, described.model.data_range, "the guide")
    return guide


def _map_tables(name: str, stack: Any, count: int, x: Tensor) -> dict[str, Tensor]:
    hint = f"it needs {count} maps of that size for each image, in place of the channels"
    maps = _batch_beside(x, name, stack, count, hint)[None, :, :, None].unbind(2)
    return {f"{name}.{i}": one for i, one in enumerate(maps)}


def _start_table(model: Settings, start: Any, x: Tensor, unit: Tensor) -> Tensor:
    start = _batch_beside(x, "start", start, x.shape[1], _AS_THE_INPUT)
    return (start * torch.where(unit > 0, unit, model.data_range / WHITE).reciprocal())[None]


def _batch_beside(x: Tensor, name: str, images: Any, channels: int | None, hint: str) -> Tensor:
    """`images` as a batch of the size of `x`, with so many channels. One image may serve all."""
    if not isinstance(images, Tensor) or not images.is_floating_point():
        kind = images.dtype if isinstance(images, Tensor) else type(images).__name__
        raise TypeError(f"{name} must be a floating-point tensor, not {kind}")
    shape = (1,) * (x.ndim - images.ndim) + tuple(images.shape)
    has_channels = shape[1] > 0 if channels is None else shape[1] == channels
    if shape[2:] != x.shape[2:] or not (has_channels and (shape[0] == 1 or shape[0] == x.shape[0])):
        raise ValueError(
            f"{name} has the shape {tuple(images.shape)}, which does not fit a batch of shape "
            f"{tuple(x.shape)}: {hint}"
        )
    return images.reshape(shape).to(x.device, x.dtype)


def _fixed_table(model: Settings, mask: Any, x: Tensor) -> Tensor:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        kind = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"fixed must be a boolean tensor, such as depth > 0, not {kind}")
    # One axis is that of a row here, and not that of the images.
    mask = align("fixed", mask[None] if mask.ndim == 1 else mask, x)
    return _check_table(model, "fixed", mask.to(x.device, x.dtype)[None], x)


def _passed_table(described: Description, name: str, value: Any, x: Tensor) -> Tensor:
    if name not in described.coefficients:
        raise TypeError(
            f"{described.name} has no coefficient {name!r} to pass for one call: "
            f"it has {', '.join([*described.coefficients, *described.model.call_maps()])}"
        )
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        Domain.of(described.model, name).check(float(value), float(value))
        return units.scalar_like(x, float(value)).reshape([1] * (x.ndim + 1))
    if isinstance(value, np.ndarray):
        value = torch.tensor(value.astype(np.float64))
    if not isinstance(value, Tensor):
        raise TypeError(f"for one call, {name} must be a number or a tensor, not {value!r}")
    value = without_metadata(value)
    domain = Domain.of(described.model, name)
    if is_readable(value) and value.numel() > 0:
        # What a network predicts may underflow to 0 at any time.
        checked = replace(domain, positive=False) if value.grad_fn else domain
        checked.check(*map(float, torch.aminmax(value.detach())))
    return align(name, domain.confine(value.to(x.device, x.dtype)), x)[None]


def _check_table(model: Settings, name: str, table: Tensor, x: Tensor) -> Tensor:
    if table.ndim != x.ndim + 1:
        raise ValueError(
            f"the table {name} needs an axis for the steps and {x.ndim} for the batch, "
            f"but has the shape {tuple(table.shape)}"
        )
    if table.shape[0] != 1 and table.shape[0] != model.steps:
        part = name.partition(".")[0]
        raise ValueError(f"{part} has {len(table)} steps, but steps is {model.steps}")
    # A stencil must find the same neighbours in a map on every route.
    if is_ordinary(table) and table.shape[3:] == x.shape[2:]:
        return table
    return table.expand(-1, -1, -1, *x.shape[2:]) if is_map(table, x.ndim - 2) else table
