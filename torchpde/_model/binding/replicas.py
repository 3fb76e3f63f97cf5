"""A model as one call sees it. A replica shares all but what differs, so threads do not clash."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.weight_norm import WeightNorm

from torchpde._model.definition.coefficients import Coefficient
from torchpde._model.definition.curve import Curve


def replica_with(module: nn.Module, children: Mapping[str, nn.Module]) -> Any:
    replica = module._replicate_for_data_parallel()
    replica._parameters.update(module._parameters)
    replica._modules.update(children)
    return replica


def widen(module: nn.Module, dtype: torch.dtype, buffers: list[tuple[Tensor, Tensor]]) -> Any:
    """A replica with its weights in `dtype`: after ``.half()``, steps stay float32.

    Each buffer that is widened goes into `buffers`, with its wide copy.
    """
    replica = replica_with(module, {n: widen(c, dtype, buffers) for n, c in _children(module)})
    tensors: Any
    for tensors in (replica._parameters, replica._buffers):
        for name, tensor in list(tensors.items()):
            if _is_narrower(tensor, dtype):
                tensors[name] = tensor.to(dtype)
                if tensors is replica._buffers:
                    buffers.append((tensor, tensors[name]))
    return replica


def apply_pruning(module: nn.Module) -> None:
    """Pruned and normed weights are renewed when their module is called, but a step may only read
    them."""
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, (BasePruningMethod, WeightNorm)):
            hook(module, ())
    for _, child in _children(module):
        apply_pruning(child)


def weights_of(module: nn.Module) -> list[Tensor]:
    """`module.parameters()` in a fifth of the time, and with any repeats."""
    found: list[Tensor] = [weight for weight in module._parameters.values() if weight is not None]
    for child in module._modules.values():
        if child is not None and (child._parameters or child._modules):
            found += weights_of(child)
    return found


def has_narrow_weights(module: nn.Module, dtype: torch.dtype) -> bool:
    own = (*module._parameters.values(), *module._buffers.values())
    return any(_is_narrower(tensor, dtype) for tensor in own) or any(
        has_narrow_weights(child, dtype) for _, child in _children(module)
    )


def _children(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """Those that no table stands for."""
    return [
        (name, child)
        for name, child in module._modules.items()
        if child is not None and not isinstance(child, (Coefficient, Curve))
    ]


def _is_narrower(tensor: Tensor | None, dtype: torch.dtype) -> bool:
    return (
        tensor is not None and tensor.is_floating_point() and tensor.dtype.itemsize < dtype.itemsize
    )
