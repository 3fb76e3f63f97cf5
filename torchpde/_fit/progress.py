"""What a training run tells its caller: on the way, and at its end."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn


@dataclass
class History:
    """The course of a training run."""

    #: The numbers of the images that were held out, whole or in part. A set that was given for
    #: validation is not listed.
    held_out: list[int] = field(default_factory=list)
    #: The loss of each batch.
    training: list[float] = field(default_factory=list, repr=False)
    #: The validation loss, by iteration. That of 0 is the start's.
    validation: dict[int, float] = field(default_factory=dict)
    #: The iteration whose weights the model ends with.
    best_iteration: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles do not name it, since the lowest loss always won.
        losses = state["validation"]
        self.__dict__.update({"best_iteration": min(losses, key=losses.get, default=0)} | state)


@dataclass(frozen=True)
class Status:
    """What the callback of `fit` gets after each iteration."""

    #: How many iterations are done.
    iteration: int
    #: Of this iteration's batch. It is NaN if the batch held no truth. If it is not finite, the
    #: step was dropped.
    loss: float
    #: The validation loss, if this iteration measured it.
    validation: float | None
    model: nn.Module
    optimizer: torch.optim.Optimizer
