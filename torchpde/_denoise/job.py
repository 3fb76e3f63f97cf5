"""A model made ready for one layout of image, and its run on a batch of tiles."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.layout import Layout
from torchpde._denoise.survey import Survey, sample_of
from torchpde._engine.tiling import Box
from torchpde._model import Diffusion, adapted, halo
from torchpde._noise import colours, impulses
from torchpde._noise.neighbours import SOLID_REACH, filled, solid
from torchpde._noise.sampling import Sample
from torchpde._noise.statement import Statement
from torchpde._noise.treatment import Treatment, farthest_reach
from torchpde._util.checks import warn
from torchpde.models._pretrained import VOLUME_MODEL

_FILL_DEPTH = 8


@dataclass
class Tally:
    """Sums over the tiles of one image."""

    values: int = 0
    #: Of the normalised change.
    squares: float = 0.0
    replaced: int = 0
    #: Whether any value was so far off that it was taken for missing.
    absurd: bool = False
    #: The total of an integer image's sizes, and how much of it was lost by rounding.
    light: float = 0.0
    rounded_away: float = 0.0

    def clear(self) -> None:
        vars(self).update(vars(Tally()))


@dataclass(frozen=True)
class Part:
    """A region to denoise, in (C, *space) views of the input around it and of the output."""

    #: With alpha, which the target lacks.
    source: np.ndarray
    region: Box
    target: np.ndarray
    survey: Survey
    #: The user's level of Gaussian noise, which broadcasts against the source's channels.
    sigma: np.ndarray | None
    tally: Tally = field(default_factory=Tally)


class _Prepared(NamedTuple):
    """A part as normalised batches, on its way to the model."""

    #: With NaN for whatever is missing.
    original: Tensor
    #: Without impulses and holes.
    repaired: Tensor
    #: What the model is given, and its noise level.
    even: Tensor
    level: Tensor


@dataclass(frozen=True)
class Job:
    """All that the tiles of an image have in common."""

    model: Diffusion
    layout: Layout
    #: What is known of the noise, or the survey that measured it. None if each part has a `sigma`.
    noise: Statement | Survey | None
    data_range: float | None
    strength: float
    masked: bool
    #: Of the result.
    dtype: np.dtype
    device: torch.device
    memory_limit: int | None

    @property
    def sample(self) -> Sample:
        return sample_of(self.layout)

    @property
    def by_slices(self) -> bool:
        return self.model.spatial_dims < self.layout.spatial_dims

    @property
    def stated_kind(self) -> str | None:
        if isinstance(self.noise, Survey):
            return self.noise.noise.kind if self.noise.noise else None
        return "gaussian" if self.noise is None else self.noise.kind

    @property
    def measures(self) -> bool:
        """Whether the level of each image's noise is measured on that image."""
        return isinstance(self.noise, Statement) and not self.noise.has_numbers

    @property
    def _fills_holes(self) -> bool:
        return self.masked or self.layout.alpha

    def survey(self, taken: np.ndarray) -> Survey:
        survey = Survey.of(
            [taken], self.layout, self.data_range, self.noise, self.model.mixes_colours
        )
        largest = abs(survey.scale.black) + survey.scale.range
        if self.dtype == np.float32 != taken.dtype and largest > float(np.finfo(np.float32).max):
            raise ValueError(f"values of {largest:g} do not fit float32: leave dtype out")
        return survey

    def halos(self, surveys: Sequence[Survey] | None) -> list[int]:
        """Return the overlap that tiles need along each axis, or raise why none will do.

        Without surveys, it is enough for any noise.
        """
        overlap = halo(self.model) + _FILL_DEPTH * self._fills_holes
        if self.noise is not None and surveys is None:
            overlap += _farthest_treatment(self.model)
        elif self.noise is not None and surveys is not None:
            overlap = max(overlap + max(map(self._reach, surveys)), SOLID_REACH)
        across = self.layout.slice_axis if self.by_slices else None
        return [0 if axis == across else overlap for axis in range(self.layout.spatial_dims)]

    @torch.no_grad()
    def run(self, parts: Sequence[Part]) -> None:
        """Denoise parts of one shape as a batch, and write their targets."""
        for apart, alike in itertools.groupby(parts, self._has_unlike_channels):
            self._run(list(alike), apart)

    def _treatment(self, survey: Survey) -> Treatment | None:
        if survey.noise is None:
            return None
        return Treatment.of(
            survey.noise,
            self.model.spatial_dims,
            mixes_colours=self.model.mixes_colours,
            mapped=self.model.takes_noise_maps,
        )

    def _reach(self, survey: Survey) -> int:
        treatment = self._treatment(survey)
        assert treatment and survey.noise
        return treatment.reach + impulses.REACH * bool(survey.noise.impulses)

    def _has_unlike_channels(self, part: Part) -> bool:
        """Whether a model that would take three channels for colours must get them one by one."""
        if not self.model.mixes_colours or self.layout.channels != 3:
            return False
        if treatment := self._treatment(part.survey):
            return not treatment.joint
        levels = np.asarray(part.sigma)
        by_channel = levels.size == len(levels) == 3
        return part.survey.is_grey or (
            by_channel and not colours.are_alike(levels.ravel().tolist())
        )

    def _run(self, parts: Sequence[Part], channels_apart: bool) -> None:
        prepared = [self._prepared(part) for part in parts]
        dtype = self._dtype(prepared[0].original.dtype)
        start = torch.cat([each.even.to(dtype) for each in prepared]).to(self.device)
        levels = torch.broadcast_tensors(*(each.level.to(dtype) for each in prepared))
        sigma = torch.cat(levels).to(self.device)
        white = self.model.data_range
        if isinstance(self.noise, Survey) and self.data_range:
            white *= self.noise.scale.range / self.data_range
        x, level = start * white, sigma * (white * self.strength)
        if channels_apart:
            x, level = (t.expand(-1, 3, *t.shape[2:]).flatten(0, 1)[:, None] for t in (x, level))
        result = (self.model.to(self.device)(x, sigma=level) / white).reshape(start.shape)
        for part, before, *tensors in zip(
            parts, prepared, *(t.chunk(len(parts)) for t in (start, sigma, result)), strict=True
        ):
            self._refuse_divergence(*tensors)
            self._finish(part, before, tensors[-1].cpu())

    def _prepared(self, part: Part) -> _Prepared:
        survey, dims, channels = part.survey, self.model.spatial_dims, self.layout.channels
        values = survey.scale.normalise(part.source[:channels])
        if survey.has_opacity:  # The colour of a transparent pixel is hidden, and means nothing.
            values[:, part.source[channels] == 0] = np.nan
        x = original = self._batch(torch.from_numpy(values))
        if survey.noise and survey.noise.impulses:
            x = survey.noise.impulses.removed(x, dims)
        if (missing := x.isnan()).any():
            x = filled(x, missing, dims, _FILL_DEPTH * self._fills_holes, survey.mean)
        if treatment := self._treatment(survey):
            even, level = treatment.evened(x), treatment.levels(x)
        else:
            assert part.sigma is not None
            even, level = x, self._batch(torch.from_numpy(part.sigma / survey.scale.range))
        return _Prepared(original, x, even, level.expand(len(x), *level.shape[1:]))

    def _finish(self, part: Part, prepared: _Prepared, result: Tensor) -> None:
        original, repaired = prepared.original, prepared.repaired
        if treatment := self._treatment(part.survey):
            # As a change, the result keeps the digits that the model's float32 does not hold.
            result = prepared.even + (result - prepared.even.to(result.dtype))
            result = treatment.restored(result, repaired, self.strength)
            if not treatment.counts_photons:  # whose dark areas are blank by chance
                result = torch.where(solid(original, self.model.spatial_dims), original, result)
        region = (slice(None), *part.region)
        source = part.source[: self.layout.channels][region]
        change = self._unbatched(result - original.to(result.dtype))[region]
        missing = change.isnan()
        change = change.masked_fill_(missing, 0)
        part.target[...] = part.survey.scale.add(source, change.numpy(), self.dtype)

        tally = part.tally
        if self.dtype.kind != "f":
            exact = source.sum(dtype=float) + part.survey.scale.range * float(change.sum())
            tally.light += np.abs(source, dtype=np.float32).sum(dtype=float)
            tally.rounded_away += exact - part.target.sum(dtype=float)
        if part.survey.noise and part.survey.noise.impulses:
            replaced = self._unbatched(repaired != original)[region] & ~missing & (change != 0)
            tally.replaced += int(replaced.sum())
            change = change.masked_fill(replaced, 0)
        tally.values += missing.numel() - (holes := int(missing.count_nonzero()))
        tally.squares += float(torch.linalg.vector_norm(change)) ** 2
        if holes and source.dtype.kind == "f":
            sizes = np.abs(source[missing.numpy()].astype(np.float64))
            tally.absurd |= bool(((sizes >= part.survey.scale.absurd) & (sizes < math.inf)).any())

    def _unbatched(self, x: Tensor) -> Tensor:
        return x.movedim(0, 1 + self.layout.slice_axis) if self.by_slices else x[0]

    def _batch(self, x: Tensor) -> Tensor:
        return x.movedim(1 + self.layout.slice_axis, 0) if self.by_slices else x[None]

    def _dtype(self, of_input: torch.dtype) -> torch.dtype:
        """A result is no more exact than the model's weights, and MPS has no float64."""
        coarse = any(p.dtype != torch.float64 for p in self.model.parameters())
        return torch.float32 if coarse or self.device.type == "mps" else of_input

    def _refuse_divergence(self, start: Tensor, sigma: Tensor, result: Tensor) -> None:
        low, high = map(float, torch.aminmax(start))
        lowest, highest = map(float, torch.aminmax(result))
        margin = max(high - low, 1.0) / 2 + 2 * self.strength * float(sigma.max())
        if not low - margin <= lowest <= highest <= high + margin:
            finite = math.isfinite(lowest) and math.isfinite(highest)
            symptom = "far outside the input's range" if finite else "not finite"
            raise ValueError(
                f"{type(self.model).__name__} diverged: its result is {symptom}. "
                "Take a smaller dt, or a larger eps if the model has one"
            )


def widest_halo(model: Diffusion) -> int:
    """The overlap that is enough for any noise, and for missing values."""
    return halo(model) + _FILL_DEPTH + _farthest_treatment(model)


def _farthest_treatment(model: Diffusion) -> int:
    return farthest_reach(model.spatial_dims, mapped=model.takes_noise_maps)


def model_for(
    model: Diffusion, layout: Layout, shared_edges: bool | None, obstacle: str | None = None
) -> Diffusion:
    """Return a copy of the model for this layout. `obstacle` is why it was picked for a volume."""
    spatial_dims, spacing = layout.spatial_dims, layout.spacing
    if spatial_dims == 3 and not model.supports_volumes:
        across = layout.slice_axis
        warn(
            f"{by_slices_because(model, obstacle)}, so the volume is denoised slice "
            f"by slice, across axis {layout.spatial_axes[across]}: for diffusion in 3D, name a "
            f"model such as {VOLUME_MODEL}"
        )
        spatial_dims, spacing = 2, spacing and spacing[:across] + spacing[across + 1 :]
    model = adapted(model, spatial_dims=spatial_dims, spacing=spacing, shared_edges=shared_edges)
    return model.eval()


def by_slices_because(model: Diffusion, obstacle: str | None) -> str:
    return obstacle or f"{type(model).__name__} is 2D only"
