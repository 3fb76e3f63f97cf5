"""The options of `fit` that decide a run's result."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchpde._fit.objective import LOSSES, Loss
from torchpde._util.checks import one_of, positive_number, whole_number

OptimizerFactory = Callable[[list[nn.Parameter]], torch.optim.Optimizer]


@dataclass(frozen=True)
class Hyperparameters:
    """`torchpde.fit` describes them."""

    loss: Loss
    pass_sigma: bool | None
    iterations: int
    batch_size: int
    patch_size: int | None
    learning_rate: float
    network_learning_rate: float
    validation: float | None
    seed: int
    # A checkpoint names these only if they differ, since the oldest checkpoints lack them.
    augment: bool = True
    optimizer: OptimizerFactory | None = None
    #: How many of the examples, at their end, are a validation set that the user gave.
    validation_images: int = 0
    #: Whether few images have regions held out. A run that began without goes on without.
    holds_out_regions: bool = False

    def __post_init__(self) -> None:
        if not callable(self.loss):
            one_of("loss", self.loss, LOSSES)
        one_of("augment", self.augment, (False, True))
        if not (self.optimizer is None or callable(self.optimizer)):
            raise TypeError(
                "optimizer must be a function of the parameters, as in lambda weights: "
                f"torch.optim.SGD(weights, 0.1), not {type(self.optimizer).__name__}"
            )
        if self.patch_size is not None:
            whole_number("patch_size", self.patch_size, minimum=1)
        for name in ("iterations", "batch_size"):
            whole_number(name, getattr(self, name), minimum=1)
        whole_number("seed", self.seed, minimum=0)
        for name in ("learning_rate", "network_learning_rate"):
            positive_number(name, getattr(self, name))
        share = self.validation
        if share is not None and not (isinstance(share, numbers.Real) and 0 <= share < 1):
            raise ValueError(f"validation is a share of the images, from 0 to below 1, not {share}")
