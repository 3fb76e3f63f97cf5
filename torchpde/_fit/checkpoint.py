"""All that changes during training, and the file from which a killed run goes on."""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._fit import processes
from torchpde._fit.progress import History
from torchpde._fit.scores import Scores, is_clear_gain, validation_loss
from torchpde._util.atomic import atomic_path
from torchpde._util.tensor_file import read_tensors, write_tensors

_KIND = "torchpde checkpoint"
_SECONDS_BETWEEN_WRITES = 10


@dataclass
class TrainingState:
    """The state of a run after `done` iterations."""

    model: nn.Module
    optimizer: torch.optim.Optimizer
    history: History = field(default_factory=History)
    best: dict[str, Tensor] = field(default_factory=dict)
    start: dict[str, Tensor] = field(default_factory=dict)
    start_scores: Scores = field(default_factory=list)
    best_scores: Scores = field(default_factory=list)
    done: int = 0
    #: A running mean of the gradient's norm.
    recent_norm: float = 0.0
    #: A factor on the learning rates.
    rate_scale: float = 1.0

    def weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.model.state_dict().items()}

    def record(self, scores: Scores) -> float:
        """Note the scores of the present weights, and return their validation loss."""
        history, loss = self.history, validation_loss(scores)
        if not math.isfinite(loss):
            if self.done == 0:
                raise ValueError(
                    "the model's result is not finite before any training, or its loss is not: "
                    "start from a smaller dt, and check data_range"
                )
            return loss
        history.validation[self.done] = loss
        if self.done == 0:
            self.start = self.best = self.weights()
            self.start_scores = self.best_scores = scores
        elif self._is_best(scores):
            history.best_iteration, self.best, self.best_scores = self.done, self.weights(), scores
        return loss

    def beats_start(self, scores: Scores) -> bool:
        return all(map(is_clear_gain, self.start_scores, scores))

    def _is_best(self, scores: Scores) -> bool:
        """The lowest of many scores is partly luck, so longer training wins unless it is worse."""
        return self.beats_start(scores) and not is_clear_gain(scores[0], self.best_scores[0])

    def roll_back(self) -> None:
        """Go back to the best weights after the model diverged, and go on more slowly."""
        if not self.best:
            raise FloatingPointError(f"training diverged after {self.done} iterations")
        self.model.load_state_dict(self.best)
        self.optimizer.state.clear()
        self.rate_scale /= 2
        for group in self.optimizer.param_groups:  # Those of a user's optimiser have no schedule.
            group["lr"] = group["lr"] / 2


def stored_identity(path: Path | None) -> dict[str, Any]:
    """That of the run whose checkpoint this is, or nothing if there is none yet."""
    if path is None or not path.exists():
        return {}
    return read_tensors(path, kind=_KIND)[1]["identity"]


class Checkpoint:
    """The file for the progress of the run that `identity` describes. No path, no file."""

    def __init__(self, path: Path | None, identity: dict[str, Any]):
        self.path, self.identity, self.written_at = path, identity, time.monotonic()

    def is_due(self) -> bool:
        return time.monotonic() - self.written_at > _SECONDS_BETWEEN_WRITES

    def write(self, state: TrainingState) -> None:
        self.written_at = time.monotonic()
        if self.path is None or not processes.is_first():
            return
        sections = {"model": state.model.state_dict(), "best": state.best, "start": state.start}
        sections |= state.optimizer.state_dict()["state"]
        tensors = {
            f"{section}/{name}": value
            for section, values in sections.items()
            for name, value in values.items()
        }
        if not all(isinstance(value, Tensor) for value in tensors.values()):
            name = type(state.optimizer).__name__
            raise ValueError(f"a checkpoint holds only tensors, and {name} keeps more than that")
        numbers = {
            "rates": [float(group["lr"]) for group in state.optimizer.param_groups],
            "identity": self.identity,
            "counters": [state.done, state.recent_norm, state.rate_scale],
            "best_iteration": state.history.best_iteration,
            "training": state.history.training,
            "validation": list(state.history.validation.items()),
        }
        with atomic_path(self.path) as draft:
            write_tensors(draft, tensors, numbers, kind=_KIND)
            draft.chmod(0o600)  # It holds what was learned from images that may be private.

    def restore(self, state: TrainingState) -> bool:
        """Take up the saved progress, and tell whether there was any."""
        if self.path is None or not self.path.exists():
            return False
        tensors, numbers = read_tensors(self.path, kind=_KIND)
        saved = numbers["identity"]
        if changed := [k for k in self.identity | saved if saved.get(k) != self.identity.get(k)]:
            raise ValueError(
                f"{self.path} is from a run with another {' and '.join(changed)}: "
                "repeat that run to resume it, or delete the file to start afresh"
            )
        sections: dict[str, dict[str, Tensor]] = {}
        for key, value in tensors.items():
            section, _, name = key.partition("/")
            sections.setdefault(section, {})[name] = value
        state.model.load_state_dict(sections.pop("model"))
        state.best, state.start = sections.pop("best", {}), sections.pop("start", {})
        moments = {int(index): values for index, values in sections.items()}
        state.optimizer.load_state_dict(state.optimizer.state_dict() | {"state": moments})
        for group, rate in zip(
            state.optimizer.param_groups, numbers.get("rates", ()), strict=False
        ):
            group["lr"] = rate
        state.done, state.recent_norm, state.rate_scale = numbers["counters"]
        state.history.training = numbers["training"]
        state.history.validation = losses = dict(numbers["validation"])
        lowest = min(losses, key=losses.__getitem__, default=0)
        state.history.best_iteration = numbers.get("best_iteration", lowest)
        return True
