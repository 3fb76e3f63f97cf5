"""The training loop, which `fit` and the recipes of the shipped weights share."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpde._fit import processes
from torchpde._fit.checkpoint import Checkpoint, TrainingState
from torchpde._fit.progress import History, Status
from torchpde._fit.scores import Scores, validation_loss
from torchpde._fit.seeds import fixed_seed
from torchpde._model import Diffusion
from torchpde._util.tensors import cpu_by_default

Callback = Callable[[Status], Any]

_VALIDATIONS = 10


@dataclass(frozen=True)
class Recipe:
    """What to train, on what, and how fast.

    `batch` and `schedule` get the number of iterations done. Torch's random numbers in `batch`
    and `loss` depend only on that number and on `seed`, so a resumed run draws the same ones.
    """

    model: nn.Module
    optimizer: torch.optim.Optimizer
    iterations: int
    batch: Callable[[int], Any]
    #: None for a batch with nothing to learn from.
    loss: Callable[[Any], Tensor | None]
    #: A factor on the optimiser's rates. Without one, the optimiser runs as it is.
    schedule: Callable[[int], float] | None
    #: Gradients are clipped to this norm, and to `max_spike` times their recent norm.
    max_norm: float = math.inf
    max_spike: float = math.inf
    #: Gets the schedule's factor, and may change the weights: to decay them, or to bound them.
    after_step: Callable[[float], None] = lambda factor: None
    #: Scores on held-out data, which decide the weights that are kept. Without it, the last are.
    validate: Callable[[], Scores] | None = None
    #: Gets the state of a run that has gained, and may change the weights that it ends with.
    after_training: Callable[[TrainingState], None] = lambda state: None
    seed: int = 0
    #: What else a run must have in common with the one that it resumes, as JSON.
    identity: dict[str, Any] = field(default_factory=dict)


def warm_cosine(iterations: int, done: int) -> float:
    """A schedule that rises for a twentieth of the run, and then falls along a cosine."""
    elapsed = (done + 0.5) / iterations
    return min(20 * elapsed, (1 + math.cos(math.pi * elapsed)) / 2)


def train(
    recipe: Recipe,
    path: Path | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    take_step: Callable[[Recipe, TrainingState], float] | None = None,
) -> History:
    """Train the recipe's model in place. With the `path` of a checkpoint, a killed run resumes.

    `take_step` may take each iteration in a quicker way.
    """
    # In a notebook without widgets, tqdm warns and then draws its text bar, which is fine.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    for group in recipe.optimizer.param_groups:
        group.setdefault("initial_lr", group["lr"])
    state = TrainingState(recipe.model, recipe.optimizer)
    identity = {"iterations": recipe.iterations, "seed": recipe.seed} | recipe.identity
    checkpoint = Checkpoint(path, identity)
    hidden = not (processes.is_first() and progress is not False) or (False if progress else None)
    with training_mode(recipe.model):
        if checkpoint.restore(state):
            _validate_again(recipe, state)
        else:
            _validate(recipe, state)
            checkpoint.write(state)
        with tqdm(total=recipe.iterations, initial=state.done, desc="fit", disable=hidden) as bar:
            while state.done < recipe.iterations:
                loss, score = (take_step or _take_step)(recipe, state), None
                left = recipe.iterations - state.done
                is_milestone = left % math.ceil(recipe.iterations / _VALIDATIONS) == 0
                if is_milestone:
                    score = _validate(recipe, state)
                if score is not None:
                    bar.set_postfix(validation=f"{score:.4g}", refresh=False)
                status = Status(state.done, loss, score, recipe.model, recipe.optimizer)
                stops = callback is not None and _asks_to_stop(callback, status)
                if stops and not is_milestone:
                    _validate(recipe, state)
                if stops or is_milestone or checkpoint.is_due():
                    checkpoint.write(state)
                bar.update()
                if stops:
                    break
        if state.best:
            recipe.model.load_state_dict(state.best)
        if state.history.best_iteration and state.start:
            with torch.no_grad():
                recipe.model.eval()
                recipe.after_training(state)
    return state.history


def _take_step(recipe: Recipe, state: TrainingState) -> float:
    """Take one iteration, and return its loss."""
    with fixed_seed(recipe.seed, state.done, 0, 1):
        batch = recipe.batch(state.done)
    recipe.model.train()

    def evaluate() -> float | None:
        recipe.model.zero_grad()
        with fixed_seed(recipe.seed, state.done, 0, 0):
            loss = recipe.loss(batch)
        if loss is None:
            return None
        loss.backward()
        return processes.mean(loss)

    if (value := evaluate()) is None:
        state.done += 1
        return math.nan
    weights = list(recipe.model.parameters())
    norm = nn.utils.get_total_norm([w.grad for w in weights if w.grad is not None])
    if not math.isfinite(float(norm) + value):
        state.roll_back()
    else:
        if recipe.schedule is None:
            # L-BFGS asks for the loss again and again. The first answer is known.
            answers = chain([value], iter(evaluate, None))
            recipe.optimizer.step(lambda: next(answers))
        else:
            _clip(weights, norm, recipe, state)
            factor = state.rate_scale * recipe.schedule(state.done)
            for group in recipe.optimizer.param_groups:
                group["lr"] = group["initial_lr"] * factor
            with cpu_by_default():  # where torch 2.9 keeps Adam's count of steps
                recipe.optimizer.step()
            with torch.no_grad():
                recipe.after_step(factor)
        state.history.training.append(value)
    state.done += 1
    return value


def _clip(weights: list[nn.Parameter], norm: Tensor, recipe: Recipe, state: TrainingState) -> None:
    size, limit = float(norm), recipe.max_norm
    if state.recent_norm:
        limit = min(limit, recipe.max_spike * state.recent_norm)
    if size > limit:
        nn.utils.clip_grads_with_norm_(weights, limit, norm)
    state.recent_norm = 0.9 * (state.recent_norm or size) + 0.1 * min(size, limit)


@torch.no_grad()
def _validate(recipe: Recipe, state: TrainingState) -> float | None:
    if recipe.validate is None:
        return None
    recipe.model.eval()
    return state.record(recipe.validate())


@torch.no_grad()
def _validate_again(recipe: Recipe, state: TrainingState) -> None:
    """Score the stored weights as later ones will be: the noise may be measured otherwise now."""
    if recipe.validate is None:
        return
    present, history = state.weights(), state.history
    recipe.model.eval()
    for iteration, weights in {0: state.start, history.best_iteration: state.best}.items():
        if weights:
            recipe.model.load_state_dict(weights)
            state.best_scores = recipe.validate()
            history.validation[iteration] = validation_loss(state.best_scores)
            if iteration == 0:
                state.start_scores = state.best_scores
    recipe.model.load_state_dict(present)


def _asks_to_stop(callback: Callback, status: Status) -> bool:
    """Whether the callback of any process returns True."""
    answer = callback(status)
    stops = isinstance(answer, bool | np.bool_ | Tensor) and bool(answer)
    return processes.mean(next(status.model.parameters()).new_full((), float(stops))) > 0


@contextmanager
def training_mode(model: nn.Module) -> Iterator[None]:
    """Fuse from the start: a change of back end on the way would not repeat in a resumed run."""
    modes = {part: part.training for part in model.modules()}
    automatic = [part for part in modes if isinstance(part, Diffusion) and part.backend == "auto"]
    for layer in automatic:
        layer.backend = "fused"
    try:
        with torch.enable_grad():
            yield
    finally:
        model.zero_grad()
        for layer in automatic:
            layer.backend = "auto"
        for part, mode in modes.items():
            part.training = mode
