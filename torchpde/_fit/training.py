"""The training loop."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpde._fit import processes
from torchpde._fit.examples import Examples, seeded
from torchpde._fit.objective import LOSSES, Denoising, Loss, Objective
from torchpde._fit.progress import Checkpoint, History, Progress, Status
from torchpde._fit.tasks import Task
from torchpde._model import WHITE, Curve, Diffusion, Learned, describe
from torchpde._util.checks import one_of, positive_number, warn, whole_number

Callback = Callable[[Status], Any]
OptimizerFactory = Callable[[list[nn.Parameter]], torch.optim.Optimizer]

_VALIDATIONS = 10
_VALIDATION_PATCHES = 64
_FEWEST_IMAGES_TO_SPLIT = 40
"""A few held-out images would favour the parameters that happen to suit them."""
_SPIKE = 3.0
"""Gradients are cut to this multiple of their recent size."""


@dataclass(frozen=True)
class Recipe:
    """The options that decide a run's result. `torchpde.fit` describes them."""

    loss: Loss
    pass_sigma: bool
    iterations: int
    batch_size: int
    patch_size: int | None
    learning_rate: float
    network_learning_rate: float
    validation: float | None
    seed: int
    # A checkpoint names these only if they differ, since release 0.1.0 lacks them.
    augment: bool = True
    optimizer: OptimizerFactory | None = None
    #: How many of the examples, at their end, are a validation set that the user gave.
    validation_images: int = 0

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


def train(
    model: nn.Module,
    examples: Examples | Task,
    recipe: Recipe,
    checkpoint: Path | None,
    show: bool | None,
    callback: Callback | None,
) -> History:
    """Train `model` in place, and leave it with the weights that validated best."""
    # In a notebook without widgets, tqdm warns and then draws its text bar, which is fine.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    if isinstance(examples, Examples) and not examples.has_clean and recipe.loss != "mse":
        raise ValueError(f"the loss {recipe.loss!r} needs clean images: without them, use 'mse'")
    with _in_training(model):
        trainer = _Trainer(model, examples, recipe)
        progress = trainer.progress
        saved = Checkpoint(checkpoint, _identity(model, examples, recipe))
        if not saved.restore(progress):
            trainer.validate()
            saved.write(progress)
        hidden = not (processes.is_first() and show is not False) or (False if show else None)
        bar = tqdm(total=recipe.iterations, initial=progress.done, desc="fit", disable=hidden)
        with bar:
            while progress.done < recipe.iterations:
                loss, score = trainer.step(), None
                left = recipe.iterations - progress.done
                if left % -(-recipe.iterations // _VALIDATIONS) == 0:
                    score = trainer.validate()
                    bar.set_postfix(validation=f"{score:.4g}", refresh=False)
                stops = callback is not None and trainer.is_told_to_stop(callback, loss, score)
                if stops and score is None:
                    score = trainer.validate()
                if score is not None or saved.is_due():
                    saved.write(progress)
                bar.update()
                if stops:
                    break
        model.load_state_dict(progress.best)
    if progress.history.best_iteration == 0:
        warn("training found nothing better, so the weights are unchanged: try a lower rate")
    return progress.history


class _Trainer:
    def __init__(self, model: nn.Module, examples: Examples | Task, recipe: Recipe):
        self.model, self.examples, self.recipe = model, examples, recipe
        self.trained, self.held_out = _split(len(examples), recipe)
        self.weights = [weight for weight in model.parameters() if weight.requires_grad]
        history = History([] if recipe.validation_images else self.held_out)
        self.progress = Progress(model, _optimizer(model, recipe), history)
        self.rates = [group["lr"] for group in self.progress.optimizer.param_groups]
        self.objective = _objective(model, examples, recipe)
        processes.join(self.weights[0].device)
        self.shared_objective = processes.synchronised(self.objective)

    def step(self) -> float:
        """Take one iteration, and return its loss."""
        progress, size = self.progress, self.recipe.batch_size
        first = progress.done * size
        draws = [self._training_draw(first + offset) for offset in processes.share(size)]
        batches = self.examples.batches(draws)
        self.model.train()

        def evaluate() -> float:
            self.model.zero_grad()
            with seeded(self.recipe.seed, first, 0, 0):
                loss = self.shared_objective(batches) * (processes.count() / size)
            loss.backward()
            return processes.mean(loss)

        value = evaluate()
        norm = float(nn.utils.get_total_norm([w.grad for w in self.weights if w.grad is not None]))
        if not math.isfinite(norm + value):
            progress.retreat()
        else:
            if self.recipe.optimizer is None:
                self._descend(norm)
            else:
                # L-BFGS asks for the loss again and again. The first answer is known.
                answers = chain([value], iter(evaluate, None))
                progress.optimizer.step(lambda: next(answers))
            progress.history.training.append(value)
        progress.done += 1
        return value

    @torch.no_grad()
    def validate(self) -> float:
        """Score the model on patches that never change, and keep it if it is the best so far."""
        recipe, images = self.recipe, self.held_out or self.trained
        count, whole = max(_VALIDATION_PATCHES, recipe.validation_images), recipe.patch_size is None
        if whole:
            count = min(count, len(images))
        draws = [(images[n % len(images)], n) for n in processes.share(count)]
        self.model.eval()
        total = self.objective([])
        for first in range(0, len(draws), recipe.batch_size):
            chosen = draws[first : first + recipe.batch_size]
            total += self.objective(self.examples.batches(chosen, whole=whole))
        score = processes.mean(total * (processes.count() / count))
        if not math.isfinite(score) and self.progress.done == 0:
            raise ValueError(
                "the model's result is not finite before any training, or its loss is not: "
                "start from a smaller dt, and check data_range"
            )
        self.progress.record(score)
        return score

    def is_told_to_stop(self, callback: Callback, loss: float, score: float | None) -> bool:
        progress = self.progress
        answer = callback(Status(progress.done, loss, score, self.model, progress.optimizer))
        stops = isinstance(answer, bool | np.bool_ | Tensor) and bool(answer)
        return processes.mean(self.weights[0].new_full((), float(stops))) > 0

    def _training_draw(self, count: int) -> tuple[int, int]:
        """Every image gives one patch before any gives another."""
        epoch, place = divmod(count, len(self.trained))
        order = _shuffled(len(self.trained), self.recipe.seed, epoch + 1)
        return self.trained[order[place]], _VALIDATION_PATCHES + epoch

    def _descend(self, norm: float) -> None:
        """Take one step of Adam, at a rate that warms up and then falls along a cosine."""
        progress = self.progress
        limit = _SPIKE * progress.usual_gradient or math.inf
        if norm > limit:
            nn.utils.clip_grad_norm_(self.weights, limit)
        usual = progress.usual_gradient or norm
        progress.usual_gradient = 0.9 * usual + 0.1 * min(norm, limit)
        elapsed = (progress.done + 0.5) / self.recipe.iterations
        factor = progress.caution * min(20 * elapsed, (1 + math.cos(math.pi * elapsed)) / 2)
        for group, rate in zip(progress.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * factor
        progress.optimizer.step()


def _objective(model: nn.Module, examples: Examples | Task, recipe: Recipe) -> Objective:
    white, dims = getattr(model, "data_range", 1.0), examples.cutting.spatial_dims
    if isinstance(examples, Task):
        return Objective(model, recipe.loss, white=white, spatial_dims=dims)
    sigma = examples.typical_sigma()
    if sigma == 0 and not examples.has_clean:
        raise ValueError("these images show no noise to learn from: give sigma, or clean ones")
    if examples.has_clean and examples.known_sigma is None and not recipe.pass_sigma:
        sigma = max(sigma, examples.typical_error())
    if isinstance(model, Diffusion) and not recipe.pass_sigma and sigma > 0:
        # The coefficients will suit this noise, so a call with its sigma must not rescale.
        model.reference_sigma, model._sigma_is_learned = sigma * WHITE / white, True
    return Denoising(
        model, recipe.loss, pass_sigma=recipe.pass_sigma, typical_sigma=sigma or white / WHITE,
        white=white, spatial_dims=dims,
    )  # fmt: skip


def _optimizer(model: nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    """Coefficients and curves are logarithms, which take far longer strides than plain weights."""
    if recipe.optimizer is not None:
        made = recipe.optimizer([weight for weight in model.parameters() if weight.requires_grad])
        if not isinstance(made, torch.optim.Optimizer):
            raise TypeError(f"optimizer must return an Optimizer, not {type(made).__name__}")
        return made
    logarithms = {part.raw for part in model.modules() if isinstance(part, Learned | Curve)}
    groups: dict[float, list[Tensor]] = {}
    for weight in model.parameters():
        if weight.requires_grad:
            rate = recipe.learning_rate if weight in logarithms else recipe.network_learning_rate
            groups.setdefault(rate, []).append(weight)
    # A short memory, because gradients shrink a hundredfold on the way from a poor start.
    options = [{"params": weights, "lr": rate} for rate, weights in groups.items()]
    return torch.optim.Adam(options, betas=(0.9, 0.95))


@lru_cache(maxsize=2)
def _shuffled(count: int, *keys: int) -> list[int]:
    return np.random.default_rng(keys).permutation(count).tolist()


def _split(count: int, recipe: Recipe) -> tuple[list[int], list[int]]:
    """The images to train on, and those to hold out."""
    if given := recipe.validation_images:
        return list(range(count - given)), list(range(count - given, count))
    share = recipe.validation
    if share is None:
        share = 0.1 if count >= _FEWEST_IMAGES_TO_SPLIT else 0
    held_out = max(1, round(share * count)) if share else 0
    if held_out >= count:
        raise ValueError(f"validation={share:g} leaves none of the {count} images to train on")
    order = _shuffled(count, recipe.seed, 0)
    return order[held_out:], order[:held_out]


def _identity(model: nn.Module, examples: Examples | Task, recipe: Recipe) -> dict[str, Any]:
    """What a run must have in common with the one that it resumes."""
    state = model.state_dict(keep_vars=True)
    layers = [describe(part, state) for part in model.modules() if isinstance(part, Diffusion)]
    # The layers hold `reference_sigma` already, and release 0.1.0 kept it out of the state.
    shapes = {name: list(t.shape) for name, t in state.items() if name != "reference_sigma"}
    options = {
        name: getattr(value, "__qualname__", None) or describe(value, {})
        for name, value in vars(recipe).items()
        if not hasattr(Recipe, name) or value != getattr(Recipe, name)
    }
    return {**options, "model": [layers, shapes], "set of images": examples.fingerprint}


@contextmanager
def _in_training(model: nn.Module) -> Iterator[None]:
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
