"""Python's numbers in a `state_dict`, which has to load on devices that have no float64."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_stored(numbers: float | tuple[float, ...], *, exactly: bool) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64 if exactly else torch.float32, device="cpu")


def from_stored(stored: Tensor, present: float | tuple[float, ...]) -> Any:
    """The numbers that `stored` stands for: the `present` ones if they round to it, or else the
    shortest decimals that do."""
    if stored.dtype != torch.float32:
        return stored.tolist()
    values = np.array(stored.tolist(), np.float32)
    if np.array_equal(values, np.array(present, np.float32)):
        return present
    return values.astype(str).astype(np.float64).tolist()
