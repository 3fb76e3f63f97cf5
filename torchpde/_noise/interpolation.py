"""Looking values up in a table."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpde._util.tensors import on_device


def interpolate(x: Tensor, knots: ArrayLike, values: ArrayLike) -> Tensor:
    """Interpolate a table linearly. It goes on level at both ends."""
    if x.is_cpu:
        return torch.from_numpy(np.interp(x.numpy(), np.asarray(knots), np.asarray(values))).to(x)
    places, heights = on_device(np.stack([np.asarray(knots), np.asarray(values)]), x)
    below = torch.bucketize(x.contiguous(), places[1:-1], right=True)
    share = ((x - places[below]) / places.diff()[below]).nan_to_num(1).clamp(0, 1)
    return heights[below] + share * heights.diff()[below]
