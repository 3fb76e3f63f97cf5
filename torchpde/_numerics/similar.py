"""The mean over similar cells, as in non-local means, within square windows.

A field here has its planes last: (batch, height, width, planes).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.replaceable import Replaceable
from torchpde._util.tensors import is_transformed

WINDOW = 16
"""The cells along a side of a window."""
_ABSENT = 1e4
# A window has 256 kB of weights, so inference does not hold those of all windows.
_AT_ONCE = 256


def similar_mean(keys: Tensor, values: Tensor, shift: int) -> Tensor:
    """Return ``A values``, where row i of A is ``exp(−|keyᵢ − keyⱼ|²/2)``, scaled to sum to 1.

    j runs over the window of cell i. The first window starts `shift` cells before the image.
    """
    height, width = keys.shape[1:3]
    margins = [0, 0, shift, _rest(width + shift), shift, _rest(height + shift)]
    # Of |keyᵢ − keyⱼ|², the term |keyᵢ|² cancels. Cells outside the image get no weight.
    bias = F.pad(-0.5 * keys.square().sum(3, keepdim=True), margins, value=-_ABSENT)
    keys, values = F.pad(keys, margins), F.pad(values, margins)
    windows = _windows(keys), _windows(bias), _windows(values)
    if is_transformed() or torch.is_grad_enabled():
        means = _averaged(*windows)
    else:
        means = torch.cat(list(map(_averaged, *(each.split(_AT_ONCE) for each in windows))))
    return _field(means, values).narrow(1, shift, height).narrow(2, shift, width)


def _averaged(keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
    return similarities(keys, bias) @ values


@Replaceable
def similarities(keys: Tensor, bias: Tensor) -> Tensor:
    return torch.softmax(torch.baddbmm(bias.mT, keys, keys.mT), -1)


def _rest(cells: int) -> int:
    """How many more cells fill the last window."""
    return (cells + WINDOW - 1) // WINDOW * WINDOW - cells


def _windows(field: Tensor) -> Tensor:
    """As (windows, cells, planes)."""
    batch, height, width, planes = field.shape
    blocks = field.reshape(batch, height // WINDOW, WINDOW, width // WINDOW, WINDOW, planes)
    return blocks.transpose(2, 3).reshape(-1, WINDOW * WINDOW, planes)


def _field(windows: Tensor, like: Tensor) -> Tensor:
    batch, height, width, planes = like.shape
    blocks = windows.reshape(batch, height // WINDOW, width // WINDOW, WINDOW, WINDOW, planes)
    return blocks.transpose(2, 3).reshape(like.shape)
