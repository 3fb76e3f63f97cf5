"""Non-local means of stencils' responses, within square windows of cells."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.operators import Operator
from torchpde._numerics.stencil_bank import apply_stencils
from torchpde._util.tensors import is_exporting, is_transformed

LONGEST_KEY = 200
"""The bound of a key's squared length. Strong edges are then compared by their shape."""
WINDOW = 16
"""The cells along a side of a window."""
_ABSENT = 1e4
# A window has 256 kB of weights, so inference does not hold those of all windows.
_AT_ONCE = 256


class MeansInputs(NamedTuple):
    """The fields and the stencils K of `FluxInputs`, and the weights that find similar cells."""

    u: Tensor
    f: Tensor
    edges: Tensor
    variance: Tensor
    taps: Tensor
    key_taps: Tensor
    attend: Tensor
    attend_bias: Tensor
    share: Tensor
    shift: int
    relative_variance: Tensor | None = None
    """That of `FluxInputs`, but for the stencils of the keys."""


def nonlocal_means(x: MeansInputs) -> tuple[Tensor, Tensor]:
    """Return ``A K f``, and the edge field once similar cells have shared theirs."""
    responses = apply_stencils(x.u, x.key_taps), apply_stencils(x.f, x.taps)
    fields = *responses, F.relu(x.edges), x.variance
    keys, values, edges, variance = (field.movedim(1, 3) for field in fields)
    # Keys are in noise deviations, and the edge field says which of them matter here.
    attention = 2 * torch.sigmoid(F.linear(edges, x.attend, x.attend_bias))
    keys = attention * (keys * variance.rsqrt())
    if x.relative_variance is not None:
        keys = keys * x.relative_variance.rsqrt()[:, None, None]
    keys = keys * torch.rsqrt(1 + keys.square().sum(3, keepdim=True) / LONGEST_KEY)
    both = window_attention(keys, torch.cat([values, edges], 3), x.shift)
    means, shared = both.split([values.shape[3], edges.shape[3]], 3)
    return means.movedim(3, 1), x.edges + F.linear(shared, x.share).movedim(3, 1)


NONLOCAL_MEANS = Operator(nonlocal_means, MeansInputs, results=2)


def window_attention(keys: Tensor, values: Tensor, shift: int) -> Tensor:
    """Return ``A values``, where row i of A is ``exp(−|keyᵢ − keyⱼ|²/2)``, scaled to sum to 1.

    j runs over the window of cell i. The first window starts `shift` cells before the image.
    The fields have their planes last: (batch, height, width, planes).
    """
    height, width = keys.shape[1:3]
    margins = [0, 0, shift, _rest(width + shift), shift, _rest(height + shift)]
    # Of |keyᵢ − keyⱼ|², the term |keyᵢ|² cancels. Cells outside the image get no weight.
    bias = F.pad(-0.5 * keys.square().sum(3, keepdim=True), margins, value=-_ABSENT)
    keys, values = F.pad(keys, margins), F.pad(values, margins)
    windows = _windows(keys), _windows(bias), _windows(values)
    if is_transformed() or torch.is_grad_enabled():
        means = _attend(*windows)
    else:
        means = torch.cat(list(map(_attend, *(each.split(_AT_ONCE) for each in windows))))
    return _field(means, values).narrow(1, shift, height).narrow(2, shift, width)


def _attend(keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
    if is_exporting():  # ONNX would add the bias in a pass of its own over all weights.
        odds = F.pad(keys, [0, 1], value=1.0) @ torch.cat([keys, bias], 2).mT
        return torch.softmax(odds, -1) @ values
    return torch.softmax(torch.baddbmm(bias.mT, keys, keys.mT), -1) @ values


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
