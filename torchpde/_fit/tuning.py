"""The recipe of `fit`: a user's images in patches, their loss, and Adam with its schedule."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchpde._fit import processes
from torchpde._fit.checkpoint import stored_identity
from torchpde._fit.datasets import Dataset, make_dataset
from torchpde._fit.denoising_dataset import DenoisingDataset
from torchpde._fit.hyperparameters import Hyperparameters
from torchpde._fit.loop import Callback, Recipe, train, training_mode, warm_cosine
from torchpde._fit.objective import Denoising, Objective
from torchpde._fit.overshoot import Overshoot, may_overshoot
from torchpde._fit.progress import History
from torchpde._fit.regions import FEW_IMAGES, Region, Split, split_images, split_regions
from torchpde._fit.scores import Scores
from torchpde._fit.seeds import permutation
from torchpde._fit.shrinkage import expected_harm, shrink
from torchpde._fit.supervised_dataset import SupervisedDataset
from torchpde._fit.teacher import Teacher
from torchpde._fit.validation import VALIDATION_PATCHES, Validation
from torchpde._model import WHITE, Curve, Diffusion, Learned, Sigma, describe, learn_reference_sigma
from torchpde._util.tensors import cpu_by_default
from torchpde.models.learned_diffusion import LearnedDiffusion

NO_GAIN = (
    "training found nothing better on enough of the held-out patches, so the starting weights "
    "are kept unchanged: more images or a lower rate may help"
)


class Tuning:
    """A run of `fit`. After the first of the (noisy, clean) `sources` may come a validation set."""

    @cpu_by_default()
    def __init__(
        self,
        model: nn.Module,
        sources: Sequence[tuple[Any, Any]],
        noise: Callable[[Tensor], Tensor] | None,
        sigma: Sigma,
        options: Hyperparameters,
        checkpoint: Path | None,
    ):
        stored = stored_identity(checkpoint)
        # A learned diffusion reads the level at every step, and unlearns that if it is not told.
        reads_level = isinstance(model, Diffusion) and model.takes_noise_maps
        by_default = reads_level and stored.get("pass_sigma", True)
        dataset, given = make_dataset(model, sources, noise, sigma, options, by_default)
        learns_level = not options.pass_sigma
        options = replace(
            options,
            pass_sigma=dataset.with_sigma,
            validation_images=given,
            holds_out_regions=not stored or "holds_out_regions" in stored,
        )
        self._options, self._checkpoint = options, checkpoint
        self._reference_sigma: Any = getattr(model, "reference_sigma", None)
        self.split = _split(dataset, options)
        objective = _objective(model, dataset, options, learns_level, stored)
        processes.join(objective.device)
        self._parallel_objective = processes.data_parallel(objective)
        teacher = _teacher(objective, dataset)
        self._batches = (teacher or dataset).batches
        self.validation = Validation(
            objective, dataset, teacher, self.split, options.batch_size, given > 0
        )
        self._overshoot = None
        if isinstance(dataset, DenoisingDataset) and may_overshoot(model):
            with training_mode(model):
                self._overshoot = Overshoot(cast(Denoising, objective), dataset.channels)
        self.recipe = Recipe(
            model,
            _optimizer(model, options),
            options.iterations,
            self._batch,
            self._loss,
            schedule=None if options.optimizer else partial(warm_cosine, options.iterations),
            max_spike=3,
            validate=self._validate,
            seed=options.seed,
            identity=_identity(model, dataset, options),
        )
        if _may_learn_its_scenes(model, dataset, options):
            harm = expected_harm(dataset.sizes, is_hybrid=not isinstance(model, LearnedDiffusion))
            self.recipe = replace(self.recipe, after_training=partial(shrink, self._validate, harm))

    def run(self, callback: Callback | None = None, progress: bool | None = None) -> History:
        history = train(self.recipe, self._checkpoint, callback, progress)
        if not self._options.validation_images:
            history.held_out = list(dict.fromkeys(region.image for region in self.split.held_out))
        if history.best_iteration == 0 and isinstance(self.recipe.model, Diffusion):
            self.recipe.model.reference_sigma = self._reference_sigma
        return history

    def _batch(self, done: int) -> tuple[int, list[Any]]:
        """Every region gives one patch before any gives another."""
        trained, size, draws = self.split.trained, self._options.batch_size, []
        for offset in processes.share(size):
            epoch, place = divmod(done * size + offset, len(trained))
            order = permutation(len(trained), self._options.seed, epoch + 1)
            draws.append((trained[order[place]], VALIDATION_PATCHES + epoch))
        return done, self._batches(draws)

    def _loss(self, batch: tuple[int, list[Any]]) -> Tensor | None:
        done, patches = batch
        total, count = self._parallel_objective(patches)
        if not (count_per_process := processes.mean(total.new_full((), count))):
            return None
        return total / count_per_process + (self._overshoot.penalty(done) if self._overshoot else 0)

    def _validate(self) -> Scores:
        """Weights that overshoot count as diverged."""
        if self._overshoot and not self._overshoot.is_tolerable():
            return [[math.inf]]
        return self.validation()


def _objective(
    model: nn.Module,
    dataset: Dataset,
    options: Hyperparameters,
    learns_level: bool,
    stored: dict[str, Any],
) -> Objective:
    white, dims = getattr(model, "data_range", 1.0), dataset.sampler.spatial_dims
    if isinstance(dataset, SupervisedDataset):
        return Objective(model, options.loss, white=white, spatial_dims=dims)
    if not dataset.has_targets and options.loss != "mse":
        raise ValueError(f"the loss {options.loss!r} needs clean images: without them, use 'mse'")
    sigma = dataset.typical_sigma()
    if sigma == 0 and not dataset.has_targets:
        raise ValueError("these images show no noise to learn from: give sigma, or clean ones")
    if dataset.has_targets and dataset.known_sigma is None and not dataset.with_sigma:
        sigma = max(sigma, dataset.typical_error())
    if isinstance(model, Diffusion) and learns_level and sigma > 0:
        # The coefficients will suit this noise, so a call with its sigma must not rescale.
        level = sigma * WHITE / white
        if stored.get("set of images") == dataset.fingerprint and (layers := stored["model"][0]):
            # A run keeps the level that it began with, even if the estimate has changed since.
            level = layers[0].get("arguments", {}).get("reference_sigma", level)
            sigma = level * white / WHITE
        learn_reference_sigma(model, level)
    return Denoising(
        model, options.loss, pass_sigma=dataset.with_sigma, typical_sigma=sigma or white / WHITE,
        white=white, spatial_dims=dims,
    )  # fmt: skip


def _teacher(objective: Objective, dataset: Dataset) -> Teacher | None:
    """No denoiser of signals ships. Their `sigma` is given, so the estimated error serves."""
    if isinstance(dataset, SupervisedDataset) or dataset.has_targets or objective.spatial_dims == 1:
        return None
    return Teacher(cast(Denoising, objective), dataset)


def _may_learn_its_scenes(model: nn.Module, dataset: Dataset, options: Hyperparameters) -> bool:
    """Whether a flexible denoiser is judged by few scenes, and by a loss whose scale is known."""
    is_flexible = isinstance(model, LearnedDiffusion) or may_overshoot(model)
    is_denoiser = is_flexible and isinstance(dataset, DenoisingDataset)
    return is_denoiser and _holds_out_regions(dataset, options) and not callable(options.loss)


def _holds_out_regions(dataset: Dataset, options: Hyperparameters) -> bool:
    is_left_to_us = options.validation is None and not options.validation_images
    return is_left_to_us and len(dataset) < FEW_IMAGES and options.holds_out_regions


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


def _split(dataset: Dataset, options: Hyperparameters) -> Split:
    count = len(dataset)
    if given := options.validation_images:
        images = [Region(image) for image in range(count)]
        return Split(images[:-given], images[-given:])
    if options.validation is not None:
        return split_images(count, options.validation, options.seed)
    if _holds_out_regions(dataset, options):
        return split_regions(dataset.sizes, dataset.sampler.side, dataset.contrast)
    return split_images(count, 0.1 if count >= FEW_IMAGES else 0, options.seed)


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
