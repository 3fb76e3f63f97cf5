"""The default denoiser, whose results stand in for clean images that are missing."""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from torchpde._fit.denoising_dataset import Batch, DenoisingDataset
from torchpde._fit.objective import Denoising
from torchpde._fit.overshoot import learns_per_step
from torchpde._fit.regions import Region
from torchpde._util.tensors import cpu_by_default
from torchpde.models._pretrained import DEFAULT_MODEL, VOLUME_MODEL, pretrained
from torchpde.models.learned_diffusion import LearnedDiffusion

_MOST_KEPT_PIXELS = 2**22
"""So few are denoised once and kept. Of more, only the patches that are drawn are denoised."""


def default_name(spatial_dims: int) -> str:
    return VOLUME_MODEL if spatial_dims == 3 else DEFAULT_MODEL


class Teacher:
    """A model can lower an estimate of its error while the error grows, if the noise is misjudged.
    The distance to a fixed result needs no such judgement, and is least where the two agree."""

    def __init__(self, objective: Denoising, dataset: DenoisingDataset):
        self._student, self._untaught = objective, dataset
        is_small = sum(map(math.prod, dataset.sizes)) <= _MOST_KEPT_PIXELS
        self._taught = dataset.with_targets(cache(self._denoise_image)) if is_small else None

    @property
    def is_peer(self) -> bool:
        """Whether the student may be as good as the default, and on some noise better."""
        model = self._student.model
        return isinstance(model, LearnedDiffusion) or learns_per_step(model)

    @cached_property
    @cpu_by_default()
    def objective(self) -> Denoising:
        model = pretrained(default_name(self._student.spatial_dims))
        return self._student.for_model(model.eval().to(self._student.device), pass_sigma=True)

    @cached_property
    def dataset(self) -> DenoisingDataset:
        """The images as `denoise` prepares them for the default."""
        return self._untaught.for_denoiser(self.objective.model)

    def batches(self, draws: Sequence[tuple[Region, int]], *, whole: bool = False) -> list[Batch]:
        """The student's patches, with the default's results as their targets."""
        if self._taught is not None:
            return self._taught.batches(draws, whole=whole)
        both = (dataset.batches(draws, whole=whole) for dataset in (self._untaught, self.dataset))
        return [
            ours._replace(clean=self._denoise(theirs), probe=None)
            for ours, theirs in zip(*both, strict=True)
        ]

    def _denoise_image(self, index: int) -> Tensor:
        return self._denoise(*self.dataset.batches([(Region(index), 0)], whole=True))[0]

    @torch.no_grad()
    def _denoise(self, batch: Batch) -> Tensor:
        return self.objective.denoise(batch).cpu()
