"""`restrict_edges` and `prolong_edges` by `levels.cpp`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpde._engine.backends.operator_inputs import planes_last
from torchpde._engine.backends.operators import library
from torchpde._engine.backends.operators.library import Argument, empty_field
from torchpde._numerics.levels import PROLONG_EDGES, RESTRICT_EDGES, TransferInputs
from torchpde._numerics.operators import Backward

RESTRICTION = library.Kernel("levels.cpp", "restrict_edges")
PROLONGATION = library.Kernel("levels.cpp", "prolong_edges")


class _Transfer(NamedTuple):
    """The `target` field takes from the `source`."""

    kernel: library.Kernel
    source: str
    target: str
    matrices: Callable[[Tensor, Tensor], list[Tensor]]
    """Views of the weight and the bias, as `Transfer` has them."""

    def forward(self, x: TransferInputs) -> Tensor:
        result = empty_field(*getattr(x, self.target).shape)
        self.kernel.forward(_rows(x), self.matrices(x.weight, x.bias), *_inputs(x), result)
        return result

    def backward(self, x: TransferInputs, given: Backward) -> dict[str, Tensor]:
        (d_result,), d_source = given.gradients, empty_field(*getattr(x, self.source).shape)
        d_weight, d_bias = torch.empty_like(x.weight), torch.empty_like(x.bias)
        self.kernel.backward(
            _rows(x),
            self.matrices(x.weight, x.bias),
            None
            if given.wanted.isdisjoint({"weight", "bias"})
            else self.matrices(d_weight, d_bias),
            given.bfloat16,
            *(*_inputs(x), d_source, planes_last(d_result)),
        )
        return {self.source: d_source, self.target: d_result, "weight": d_weight, "bias": d_bias}


def _rows(x: TransferInputs) -> int:
    return len(x.coarse) * x.coarse.shape[2]


def _inputs(x: TransferInputs) -> list[Argument]:
    sizes = x.fine.shape[1], x.coarse.shape[1], *x.fine.shape[2:]
    return [*sizes, planes_last(x.fine), planes_last(x.coarse)]


DOWN = _Transfer(
    RESTRICTION,
    source="fine",
    target="coarse",
    matrices=lambda weight, bias: [weight.movedim(1, 3), bias],
)
UP = _Transfer(
    PROLONGATION,
    source="coarse",
    target="fine",
    matrices=lambda weight, bias: [weight[..., 0, 0].T.unflatten(1, (4, -1)), bias.view(4, -1)],
)
library.register(RESTRICT_EDGES, DOWN.forward, DOWN.backward)
library.register(PROLONG_EDGES, UP.forward, UP.backward)
