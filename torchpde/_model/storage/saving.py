"""Saving a model as its `state_dict` and its constructor's arguments."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchpde._model.definition.curve import Curve
from torchpde._model.definition.settings import Settings, arguments
from torchpde._model.definition.sources import Learn, Predict
from torchpde._model.storage.migration import versions_of
from torchpde._util.tensor_file import write_tensors

KIND = "torchpde model"


def save(model: Settings, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`, whole or not at all."""
    state = model.state_dict(keep_vars=True)
    write_tensors(path, state, describe(model, state) | versions_of(model), kind=KIND)


def describe(value: Any, state: Mapping[str, Tensor]) -> Any:
    """Return a model or one of its arguments as JSON. Tensors become their names in `state`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [describe(item, state) for item in value]
    for name, tensor in state.items():
        if tensor is value:
            return {"parameter" if isinstance(value, nn.Parameter) else "tensor": name}
    kind, described = type(value), {}
    first_names: dict[int, str] = {}
    for name, item in _arguments(value).items():
        first = first_names.setdefault(id(item), name) if isinstance(item, Curve) else name
        described[name] = describe(item, state) if first == name else {"same_as": first}
    return {
        "class" if kind in built_in_classes() else "custom": kind.__name__,
        "arguments": described,
    }


def _arguments(part: Any) -> dict[str, Any]:
    if isinstance(part, Learn | Predict):
        return {field.name: getattr(part, field.name) for field in fields(part)}
    if isinstance(part, Curve):
        return part.arguments()
    if not isinstance(part, Settings):
        return {}
    # A user's constructor need not take all the settings that the model has.
    return arguments(part, every_setting=type(part) not in built_in_classes())


def built_in_classes() -> list[type]:
    models = (k for k in _subclasses(Settings) if k.__module__.startswith("torchpde.models."))
    return [Learn, Predict, Curve, *models]


def _subclasses(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield child
        yield from _subclasses(child)
