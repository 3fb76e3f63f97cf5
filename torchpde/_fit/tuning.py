"""The recipe of `fit`: a user's images in patches, their loss, and Adam with its schedule."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._fit import processes
from torchpde._fit.denoising_dataset import DenoisingDataset
from torchpde._fit.loop import Recipe, training_mode, warm_cosine
from torchpde._fit.objective import LOSSES, Denoising, Loss, Objective
from torchpde._fit.seeds import permutation
from torchpde._fit.supervised_dataset import SupervisedDataset
from torchpde._model import WHITE, Curve, Diffusion, Learned, describe, learn_reference_sigma
from torchpde._util.checks import one_of, positive_number, whole_number

Dataset = DenoisingDataset | SupervisedDataset
OptimizerFactory = Callable[[list[nn.Parameter]], torch.optim.Optimizer]

_VALIDATION_PATCHES = 64
_FEWEST_IMAGES_TO_SPLIT = 40
"""A few held-out images would favour the parameters that happen to suit them."""


@dataclass(frozen=True)
class Hyperparameters:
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
    # A checkpoint names these only if they differ, since the oldest checkpoints lack them.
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


def tuning_recipe(model: nn.Module, dataset: Dataset, options: Hyperparameters) -> Recipe:
    trained, held_out = split(len(dataset), options)
    optimizer, objective = _optimizer(model, options), _objective(model, dataset, options)
    processes.join(next(weight.device for weight in model.parameters() if weight.requires_grad))
    parallel_objective = processes.data_parallel(objective)

    def batch(done: int) -> list[Any]:
        """Every image gives one patch before any gives another."""
        draws = []
        for offset in processes.share(options.batch_size):
            epoch, place = divmod(done * options.batch_size + offset, len(trained))
            order = permutation(len(trained), options.seed, epoch + 1)
            draws.append((trained[order[place]], _VALIDATION_PATCHES + epoch))
        return dataset.batches(draws)

    return Recipe(
        model,
        optimizer,
        options.iterations,
        batch,
        loss=lambda patches: parallel_objective(patches) * (processes.count() / options.batch_size),
        schedule=None if options.optimizer else partial(warm_cosine, options.iterations),
        max_spike=3,
        validate=_validation(objective, dataset, held_out or trained, options),
        seed=options.seed,
        identity=_identity(model, dataset, options),
    )


def _validation(
    objective: Objective, dataset: Dataset, images: list[int], options: Hyperparameters
) -> Callable[[], float]:
    """The mean loss on patches that never change."""
    count, whole = max(_VALIDATION_PATCHES, options.validation_images), options.patch_size is None
    if whole:
        count = min(count, len(images))
    draws = [(images[n % len(images)], n) for n in processes.share(count)]

    def cut(first: int) -> list[Any]:
        return dataset.batches(draws[first : first + options.batch_size], whole=whole)

    # Whole images, and a large set of the user's, may not fit into memory.
    patches = cut if whole or count > _VALIDATION_PATCHES else cache(cut)

    def validate() -> float:
        total = objective([])
        for first in range(0, len(draws), options.batch_size):
            total += objective(patches(first))
        return processes.mean(total * (processes.count() / count))

    return validate


def _objective(model: nn.Module, dataset: Dataset, options: Hyperparameters) -> Objective:
    white, dims = getattr(model, "data_range", 1.0), dataset.sampler.spatial_dims
    if isinstance(dataset, SupervisedDataset):
        return Objective(model, options.loss, white=white, spatial_dims=dims)
    if not dataset.has_clean and options.loss != "mse":
        raise ValueError(f"the loss {options.loss!r} needs clean images: without them, use 'mse'")
    sigma = dataset.typical_sigma()
    if sigma == 0 and not dataset.has_clean:
        raise ValueError("these images show no noise to learn from: give sigma, or clean ones")
    if dataset.has_clean and dataset.known_sigma is None and not options.pass_sigma:
        sigma = max(sigma, dataset.typical_error())
    if isinstance(model, Diffusion) and not options.pass_sigma and sigma > 0:
        # The coefficients will suit this noise, so a call with its sigma must not rescale.
        learn_reference_sigma(model, sigma * WHITE / white)
    return Denoising(
        model, options.loss, pass_sigma=options.pass_sigma, typical_sigma=sigma or white / WHITE,
        white=white, spatial_dims=dims,
    )  # fmt: skip


def _optimizer(model: nn.Module, options: Hyperparameters) -> torch.optim.Optimizer:
    """Coefficients and curves are logarithms, which take far longer strides than plain weights."""
    if options.optimizer is not None:
        made = options.optimizer([weight for weight in model.parameters() if weight.requires_grad])
        if not isinstance(made, torch.optim.Optimizer):
            raise TypeError(f"optimizer must return an Optimizer, not {type(made).__name__}")
        return made
    logarithms = {part.raw for part in model.modules() if isinstance(part, Learned | Curve)}
    groups: dict[float, list[Tensor]] = {}
    for weight in model.parameters():
        if weight.requires_grad:
            rate = options.learning_rate if weight in logarithms else options.network_learning_rate
            groups.setdefault(rate, []).append(weight)
    # A short memory, because gradients shrink a hundredfold on the way from a poor start.
    by_rate = [{"params": weights, "lr": rate} for rate, weights in groups.items()]
    return torch.optim.Adam(by_rate, betas=(0.9, 0.95), foreach=True)


def split(count: int, options: Hyperparameters) -> tuple[list[int], list[int]]:
    """The images to train on, and those to hold out."""
    if given := options.validation_images:
        return list(range(count - given)), list(range(count - given, count))
    share = options.validation
    if share is None:
        share = 0.1 if count >= _FEWEST_IMAGES_TO_SPLIT else 0
    held_out = max(1, round(share * count)) if share else 0
    if held_out >= count:
        raise ValueError(f"validation={share:g} leaves none of the {count} images to train on")
    order = permutation(count, options.seed, 0)
    return order[held_out:], order[:held_out]


def _identity(model: nn.Module, dataset: Dataset, options: Hyperparameters) -> dict[str, Any]:
    """What a run must have in common with the one that it resumes."""
    state = model.state_dict(keep_vars=True)
    with training_mode(model):
        layers = [describe(part, state) for part in model.modules() if isinstance(part, Diffusion)]
    # The layers hold `reference_sigma` already, and the oldest checkpoints lack it in the state.
    shapes = {name: list(t.shape) for name, t in state.items() if name != "reference_sigma"}
    named = {
        name: getattr(value, "__qualname__", None) or describe(value, {})
        for name, value in vars(options).items()
        if not hasattr(Hyperparameters, name) or value != getattr(Hyperparameters, name)
    }
    return {**named, "model": [layers, shapes], "set of images": dataset.fingerprint}
