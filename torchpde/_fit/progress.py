"""What a training run tells its caller: on the way, and at its end."""

from dataclasses import dataclass, field

import torch
from torch import nn


@dataclass
class History:
    """The course of a training run."""

    #: The images that were kept for validation. If none were, it used the training images, or
    #: the set that was given.
    held_out: list[int] = field(default_factory=list)
    #: The loss of each batch.
    training: list[float] = field(default_factory=list, repr=False)
    #: The validation loss, by iteration. That of 0 is the start's.
    validation: dict[int, float] = field(default_factory=dict)

    @property
    def best_iteration(self) -> int:
        """The iteration whose weights the model ends with."""
        return min(self.validation, key=self.validation.__getitem__)


@dataclass(frozen=True)
class Status:
    """What the callback of `fit` gets after each iteration."""

    #: How many iterations are done.
    iteration: int
    #: Of this iteration's batch. If it is not finite, the step was dropped.
    loss: float
    #: The validation loss, if this iteration measured it.
    validation: float | None
    model: nn.Module
    optimizer: torch.optim.Optimizer
