"""Memory that the steps of one call hand on to each other.

Each step writes new edge fields, and the system takes as long to supply their pages as the
kernel takes to fill them.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.memory import empty_image

# Below this, the allocator keeps what is freed anyway.
_FEWEST_FLOATS = 1 << 20

_free: ContextVar[list[np.ndarray] | None] = ContextVar("free", default=None)


@contextmanager
def using(free: list[np.ndarray] | None) -> Iterator[None]:
    """Let `floats` take its memory from this list, if there is one, and return it there."""
    token = _free.set(free)
    try:
        yield
    finally:
        _free.reset(token)


def fresh_floats(count: int) -> Tensor:
    """An empty float32 vector that is no part of a pool."""
    return empty_image(torch.empty((), dtype=torch.float32, device="cpu").expand(count))


def floats(count: int) -> Tensor:
    """An empty float32 vector. Its memory is free again once no tensor views it."""
    if (free := _free.get()) is None or count < _FEWEST_FLOATS:
        return fresh_floats(count)
    # The closest fit; or else the largest, to be replaced, so that the pool does not grow.
    by_fit = sorted((size < count, abs(size - count), n) for n, size in enumerate(map(len, free)))
    memory = free.pop(by_fit[0][-1]) if by_fit else None
    if memory is None or len(memory) < count:
        memory = np.empty(count, np.float32)
    weakref.finalize(view := memory[:count], free.append, memory)
    return torch.from_numpy(view)
