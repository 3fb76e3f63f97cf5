"""Naming a model by a tensor, which an operator can take, and which causes no recompile."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

_models: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()


def register(model: nn.Module) -> Tensor:
    _models[id(model)] = model
    return torch.tensor(id(model), device="cpu")


def find(handle: Tensor) -> Any:
    return _models[int(handle)]
