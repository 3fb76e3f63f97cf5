"""Steps that autograd computes again must meet the model as it was, and leave it as it is."""

from contextlib import AbstractContextManager
from typing import NamedTuple

from torch import Tensor, nn

from torchpde._model.binding.side_effects import modules_in_steps


class _Snapshot(NamedTuple):
    module: nn.Module
    parameters: dict[str, nn.Parameter | None]
    buffers: dict[str, Tensor | None]
    training: bool


class AsItWas(AbstractContextManager[None]):
    """A context that brings back the model of the moment at which it was made."""

    def __init__(self, model: nn.Module):
        self._then = [_snapshot(module, module.training) for module in modules_in_steps(model)]

    def __enter__(self) -> None:
        self._now = [_snapshot(old.module, copies=False) for old in self._then]
        for old in self._then:  # A graph that is retained enters again, and needs the same buffers.
            _restore(old._replace(buffers=_copies(old.buffers)) if old.training else old)

    def __exit__(self, *_: object) -> None:
        for snapshot in self._now:
            _restore(snapshot)


def _snapshot(module: nn.Module, copies: bool) -> _Snapshot:
    """In training, a step may update buffers in place, as a batch norm does."""
    buffers = _copies(module._buffers) if copies else dict(module._buffers)
    return _Snapshot(module, dict(module._parameters), buffers, module.training)


def _copies(buffers: dict[str, Tensor | None]) -> dict[str, Tensor | None]:
    return {name: None if buffer is None else buffer.clone() for name, buffer in buffers.items()}


def _restore(snapshot: _Snapshot) -> None:
    snapshot.module._parameters.update(snapshot.parameters)
    snapshot.module._buffers.update(snapshot.buffers)
    snapshot.module.training = snapshot.training
