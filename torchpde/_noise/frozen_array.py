"""An array inside a frozen dataclass."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, repr=False)
class FrozenArray:
    """A small table of float32, which compares, hashes and pickles by its values."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, values: Tensor | None) -> "FrozenArray | None":
        if values is None:
            return None
        return cls(tuple(values.shape), values.numpy().astype("<f4").tobytes())

    def tensor(self) -> Tensor:
        values = np.frombuffer(self.data, "<f4").astype(np.float32)
        return torch.from_numpy(values).view(self.shape)

    def __repr__(self) -> str:
        return f"<array of shape {self.shape}>"
