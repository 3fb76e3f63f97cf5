"""What a back end is: a way to take the steps of a problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchpde._engine.problem import Problem, State

WholeCall = Callable[[Tensor, Tensor | None], Tensor]
"""From a batch and its guide to the result."""


class Declined(Exception):
    """A back end will not take a problem. The message says why, and follows "because"."""

    def __init__(self, reason: str, warning: str | None = None):
        super().__init__(reason)
        #: What the user should be told, once, if anything.
        self.warning = warning


class Stepper(ABC):
    """A back end at work on one problem."""

    block_pixels: int | None = None
    """Without gradients, a larger image on the CPU goes by blocks of about this size."""
    halos_per_block: int = 12
    """A block is larger if it would have fewer halos along a side."""
    stored_images: int = 40
    """Roughly how many images autograd stores for a step."""
    recomputes: bool = False
    """Whether `advance` itself follows the problem's wish to store few states."""

    def __init__(self, problem: Problem):
        self.problem = problem

    @abstractmethod
    def start(self, f: Tensor) -> State:
        """The state before the first step."""

    @abstractmethod
    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        """The state after `steps`. Only with `spend` may the given one be overwritten."""

    def whole_call(self, scale: Tensor) -> WholeCall | None:
        """The way to the result for data like the problem's, if it is quicker than step by step.

        The function holds neither the batch nor the model, so it can be kept.
        """
        return None

    def moved_to(self, problem: Problem) -> Self:
        """The same stepper, at work on other pixels."""
        other = copy.copy(self)
        other.problem = problem
        return other


class Backend(ABC):
    """One route. To add one, write a subclass and list it in `backends/__init__.py`."""

    name: str
    """For messages."""
    choices: tuple[str, ...]
    """The values of a model's `backend` for which this one is tried."""
    convolves: bool = False
    """Whether the model's grid has to run its stencils as convolutions."""

    def serves(self, device: torch.device, choice: str) -> bool:
        """Whether it is worth trying on this device, when the model's `backend` is `choice`."""
        return True

    @abstractmethod
    def prepare(self, problem: Problem) -> Stepper:
        """Get ready for `problem`, or raise `Declined`."""
