"""The largest value of a coefficient, where Python cannot simply look at its tensor.

Stencils and loops are sized by such numbers. A device would have to be waited for, and an exporter
puts fake tensors in the place of the weights.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from torchpde._util.tensors import is_capturing, is_transformed


@dataclass
class _Reading:
    weight: Tensor
    largest: float | None = None
    #: That of the weight when it was read, or None if it may have changed since.
    version: int | None = None
    is_training: bool = False


_readings: WeakKeyDictionary[nn.Module, _Reading] = WeakKeyDictionary()


def track(part: nn.Module, weight: Tensor) -> None:
    """Note which real tensor the coefficient has now."""
    if _is_real(weight):
        _readings[part] = _Reading(weight)


def read(part: Any) -> float:
    """The present number. A device is waited for only if the weight may have changed."""
    if torch.compiler.is_dynamo_compiling():
        return _read_behind_tracer(part)
    weight = torch.func.debug_unwrap(part.weight)
    if not _is_real(weight):
        return _read_behind_tracer(part)
    if weight.is_cpu or is_transformed():
        return _read_unobserved(part, weight) if is_transformed() else part.largest_at(weight)
    if part not in _readings or _readings[part].weight is not weight:
        track(part, weight)
    reading, version = _readings[part], 0 if weight.is_inference() else weight._version
    if reading.version != version and not is_capturing(weight.device):
        reading.largest, reading.version = part.largest_at(weight), version
    return part.nominal if reading.largest is None else reading.largest


def last_read(part: nn.Module) -> float | None:
    """What `read` last took from a device."""
    return _readings[part].largest if part in _readings else None


def begin_call(part: nn.Module, is_training: bool) -> None:
    """Fused optimisers leave a weight's version as it is, so a call that trains outdates it."""
    if reading := _readings.get(part):
        reading.version = None if reading.is_training else reading.version
        reading.is_training = is_training


def _is_real(weight: Tensor) -> bool:
    return type(weight) in (Tensor, nn.Parameter) and not weight.is_meta


def _read_behind_tracer(part: Any) -> float:
    return _read_unobserved(part, _readings[part].weight) if part in _readings else part.nominal


# This is `torch.compiler.assume_constant_result`, which would take a second to import.
_read_behind_tracer._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _read_unobserved(part: Any, weight: Tensor) -> float:
    with _unobserved():
        return part.largest_at(weight)


@contextmanager
def _unobserved() -> Iterator[None]:
    trace = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        with (
            _disable_current_modes(),
            torch._C.DisableTorchFunction(),
            torch._C._DisableFuncTorch(),
        ):
            yield
    finally:
        torch._C._set_tracing_state(trace)  # type: ignore[attr-defined]
