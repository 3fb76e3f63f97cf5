"""Scores on patches that never change, and that training does not see."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import torch
from torch import nn

from torchpde._fit import processes
from torchpde._fit.datasets import Dataset
from torchpde._fit.denoising_dataset import Batch, DenoisingDataset
from torchpde._fit.objective import Denoising, Objective
from torchpde._fit.regions import Region, Split
from torchpde._fit.scores import Scores, validation_loss
from torchpde._fit.teacher import Teacher
from torchpde._util.checks import warn

VALIDATION_PATCHES = 64
_GROUPS = 16
"""Patches of one region are alike, so the evidence for a gain is counted in groups of them."""


class Validation:
    def __init__(
        self,
        objective: Objective,
        dataset: Dataset,
        teacher: Teacher | None,
        split: Split,
        batch_size: int,
        takes_all: bool,
    ):
        """With `takes_all`, every held-out region gives a patch, however many that makes."""
        self._objective, self._dataset, self._batch_size = objective, dataset, batch_size
        self._whole = dataset.sampler.patch_size is None
        self._fallback = split.trained if split.held_out else []
        self._teacher, self._taught_patches = teacher, cache(self._cut_for_teacher)
        self._draw(split.held_out or split.trained, len(split.held_out) if takes_all else 0)

    def __call__(self) -> Scores:
        losses = self._scores(self._objective, self._patches)
        if not losses and self._fallback:
            self._draw(self._fallback, len(self._fallback))
            self._fallback = []
            losses = self._scores(self._objective, self._patches)
            if losses:
                warn("no held-out patch holds any truth, so the training images choose the weights")
        if not losses:
            raise ValueError("the loss is NaN for any result: it must leave out the target's gaps")
        if self._teacher is None:
            return [losses]
        # The teacher errs too. The estimated error is other evidence, which training never saw.
        scores = [losses, self._scores(self._objective, self._taught_patches)]
        if self._teacher.is_peer:
            # Noise that is measured too low fools both, in favour of removing too little of it.
            removed = self._scores(self._objective, self._with_input_as_target)
            scores.append([-power for power in removed])
        return scores

    def _draw(self, regions: Sequence[Region], least: int) -> None:
        count = max(VALIDATION_PATCHES, least)
        if self._whole:
            count = min(count, len(regions))
        numbers = sorted(range(count), key=lambda number: number % len(regions))
        draws = [(regions[number % len(regions)], number) for number in numbers]
        size = min(self._batch_size, math.ceil(count / _GROUPS))
        self._groups = [draws[first : first + size] for first in range(0, count, size)]
        # Whole images, and a large set of the user's, may not fit into memory.
        self._patches = self._cut if self._whole or count > VALIDATION_PATCHES else cache(self._cut)

    @torch.no_grad()
    def baselines(self) -> tuple[float, float]:
        """The losses of the noisy images as they are, and of the default denoiser."""
        objective, dataset = cast(Denoising, self._objective), cast(DenoisingDataset, self._dataset)
        unchanged = objective.for_model(nn.Identity(), pass_sigma=False)
        default = self._teacher or Teacher(objective, dataset)
        of_input = self._loss_of(unchanged, dataset.for_denoiser(None))
        return of_input, self._loss_of(default.objective, default.dataset)

    def _loss_of(self, objective: Denoising, dataset: DenoisingDataset) -> float:
        def in_our_units(group: int) -> list[Batch]:
            theirs = dataset.batches(self._groups[group], whole=self._whole)
            pairs = zip(self._patches(group), theirs, strict=True)
            return [batch._replace(sigma=ours.sigma) for ours, batch in pairs]

        return validation_loss([self._scores(objective, in_our_units)])

    def _scores(self, objective: Objective, patches: Callable[[int], list[Any]]) -> list[float]:
        """A score for each group that holds truth. Their mean is the mean loss of a patch."""
        dtype = self._dataset.image_format.dtype
        table = torch.zeros(len(self._groups), 2, dtype=dtype, device="cpu")
        for group in processes.share(len(self._groups)):
            table[group, 0], table[group, 1] = objective(patches(group))
        table = processes.total(table, self._objective.device).cpu().double()
        sums, counts = table[table[:, 1] > 0].T
        return (sums / counts.mean()).tolist()

    def _cut(self, group: int) -> list[Any]:
        return self._dataset.batches(self._groups[group], whole=self._whole)

    def _with_input_as_target(self, group: int) -> list[Batch]:
        return [batch._replace(clean=batch.noisy, probe=None) for batch in self._patches(group)]

    def _cut_for_teacher(self, group: int) -> list[Batch]:
        return cast(Teacher, self._teacher).batches(self._groups[group], whole=self._whole)
