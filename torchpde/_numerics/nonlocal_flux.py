"""A steered flux with a second part, which pulls each response towards those of similar places."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.replaceable import Replaceable
from torchpde._numerics.similar import similar_mean
from torchpde._numerics.steered import Steering, conducted
from torchpde._numerics.stencil_bank import responses, transposed

LONGEST_KEY = 200
"""The bound of a key's squared length. Strong edges are then compared by their shape."""


class Matching(NamedTuple):
    """The weights that find similar cells."""

    taps: Tensor
    attend: Tensor
    attend_bias: Tensor
    share: Tensor
    shift: int


@Replaceable
def nonlocal_flux(
    u: Tensor, e: Tensor, f: Tensor, variance: Tensor, w: Steering, match: Matching
) -> tuple[Tensor, Tensor]:
    """Return ``Kᵀ(g ⊙ K u + h ⊙ (K u − A K f))``, and the next edge field.

    `w` steers twice as many responses as it has stencils: g, and then h.
    """
    response = responses(u, w.taps)
    mean, e = matched(responses(u, match.taps), responses(f, w.taps), e, variance, match)
    flux, e = conducted(torch.cat([response, response - mean], 1), e, variance, w)
    local, distant = flux.chunk(2, 1)
    return transposed(local + distant, w.taps, u), e


def matched(
    keys: Tensor, values: Tensor, e: Tensor, variance: Tensor, match: Matching
) -> tuple[Tensor, Tensor]:
    """Return ``A values``, and the edge field once similar cells have shared theirs."""
    keys, values, edges, variance = (t.movedim(1, 3) for t in (keys, values, F.relu(e), variance))
    # Keys are in noise deviations, and the edge field says which of them matter here.
    attention = 2 * torch.sigmoid(F.linear(edges, match.attend, match.attend_bias))
    keys = attention * (keys * variance.rsqrt())
    keys = keys * torch.rsqrt(1 + keys.square().sum(3, keepdim=True) / LONGEST_KEY)
    means = similar_mean(keys, torch.cat([values, edges], 3), match.shift)
    mean, shared = means.split([values.shape[3], edges.shape[3]], 3)
    return mean.movedim(3, 1), e + F.linear(shared, match.share).movedim(3, 1)
