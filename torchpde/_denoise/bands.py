"""Bands that help each other: the model runs on their few principal components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.components import Components, find_components
from torchpde._denoise.safeguards import Safeguard
from torchpde._model import Diffusion
from torchpde._noise import spectra
from torchpde._noise.estimation import NoiseParameters, estimate_parameters
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.neighbours import fill_holes, flat_areas
from torchpde._noise.noise_model import NoiseModel, NoisyBatch, RunModel
from torchpde._noise.sampling import Sample, Windows, evenly_spread
from torchpde._noise.specification import NoiseSpec
from torchpde._numerics.stencils import exact_convolution
from torchpde._util.tensors import cpu_by_default, full_precision, on_device

# Nearly all noise is in the residual here, and nearly none in the result, so a false spot costs
# more than after a model. The second threshold is for noise with a spectrum, and its heavier tails.
_THRESHOLD, _COLOURED_THRESHOLD = 4.5, 6.0
# The values of a sample of all bands, unless each then has fewer pixels than the second number.
_MOST_VALUES, _FEWEST_PIXELS = 2**21, 2**15
_IMPUTATIONS = 6
# A component with over so many times its share of the noise may have some that the bands share, and
# surely has. Less than the last factor is taken for a failure to measure it.
_SHARED, _TOO_LOUD, _LEAST_FACTOR = 1.15, 1.5, 0.5


@dataclass(frozen=True, eq=False)
class Bands:
    """What was measured on the sample of a cube. The images of all its bands share one."""

    components: Components
    #: (K,). The factor on the level that independent noise in the bands would give each component.
    factors: np.ndarray
    #: The (C, *bands) spectra of the noise in the bands, and (K, *bands) in the components.
    band_spectra: Tensor | None
    component_spectra: Tensor | None

    @property
    def count(self) -> int:
        return len(self.components.offset)

    @property
    def _threshold(self) -> float:
        return _THRESHOLD if self.band_spectra is None else _COLOURED_THRESHOLD

    @classmethod
    @cpu_by_default()
    def of(
        cls,
        windows: Sequence[Windows],
        noises: Sequence[NoiseParameters],
        model: Diffusion,
        device: str,
        *,
        is_blind: bool,
    ) -> "Bands | None":
        """Measure normalised images with one or more bands each. None is for unrelated bands."""
        models = [NoiseModel.of(noise, model) for noise in noises]
        values = torch.cat(list(map(_stabilised, windows, noises, models)), 1)
        is_flat = torch.cat([flat_areas(part.values, 2) for part in windows], 1).all(1, True)
        values = values.masked_fill(is_flat, torch.nan)
        channels = [channel for noise in models for channel in noise.channels]
        deviations = np.array([channel.level / channel.correlation for channel in channels])
        correlations = np.array([each.correlation for noise in noises for each in noise.channels])
        with full_precision(values.device):
            found = find_components(values, deviations, correlations, is_blind=is_blind)
        if found is None:
            return None

        def measure_level(weights: np.ndarray) -> float:
            bands = np.flatnonzero(weights)
            parts = values[:, bands] * values.new_tensor(weights[bands]).view(-1, 1, 1)
            image = replace(windows[0], values=parts.sum(1, keepdim=True))
            noise = estimate_parameters(image, NoiseSpec("gaussian", device=device), is_rgb=False)
            return NoiseModel.of(noise, model).channels[0].level

        levels = found.corrections * [channel.level for channel in channels]
        powers, is_mixed = np.square(found.analysis * levels), found.is_mixed
        measured = np.ones(len(powers))
        for k in np.flatnonzero(is_mixed & (is_blind | found.are_quiet)):
            measured[k] = measure_level(found.analysis[k]) / math.sqrt(powers[k].sum())
        of_bands = spectra.stacked([table for noise in models for table in _spectra(noise)])
        # Noise that is both coarse and shared has another spectrum in each component, which is too
        # hard to measure. Only to drop many components makes up for that.
        is_shared = found.are_quiet.any() or measured.max() > _SHARED
        if of_bands is not None and is_shared and len(found.dropped) < len(measured):
            return None
        mixed = spectra.stacked([_mean_spectrum(of_bands, power) for power in powers])
        return cls(found, _factors(found, measured, is_blind), of_bands, mixed)

    def remove_noise(
        self,
        run_model: RunModel,
        batches: Sequence[NoisyBatch],
        missing: Tensor | None,
        strength: float,
        at_once: int,
    ) -> list[Tensor]:
        """Denoise batches that hold all bands together, `at_once` components in a call.

        `missing` marks the values that were only filled in from their neighbours.
        """
        x = torch.cat([batch.noise.stabilise(batch.values) for batch in batches], 1)
        found = self.components
        corrections = on_device(found.corrections, x).view(-1, *[1] * (x.ndim - 2))
        levels = strength * corrections * _joined_levels(batches)
        of_bands, of_components = (
            None if each is None else on_device(each.numpy(), x)[None]
            for each in (self.band_spectra, self.component_spectra)
        )
        if missing is not None and len(found.dropped):
            # Other bands know better what is in a hole, and would else be tinted by the guess.
            for _ in range(_IMPUTATIONS):
                projected = _mix(found.synthesis, _mix(found.analysis, x), found.offset)
                x = torch.where(missing, projected, x)

        noisy = _mix(found.analysis, x)
        sigma = _mix(np.square(found.analysis * self.factors[:, None]), levels.square()).sqrt()
        denoised = _each_alone(run_model, noisy, sigma, of_components, at_once)
        result = _mix(found.synthesis, noisy, found.offset)
        if len(found.dropped):
            result = self._with_anomalies(x, result, levels, of_bands)
        result += _mix(found.synthesis, denoised - noisy)
        # What one band alone shows is spread thinly over the components.
        result = Safeguard(self._threshold)(x, result, levels, of_bands)
        parts = result.split([batch.values.shape[1] for batch in batches], 1)
        return [
            batch.noise.restore(part.to(batch.values), batch.values, strength, batch.place)
            for batch, part in zip(batches, parts, strict=True)
        ]

    def _with_anomalies(
        self, x: Tensor, projected: Tensor, levels: Tensor, spectrum: Tensor | None
    ) -> Tensor:
        """A rare object may lie in the dropped components, too faint for any one band to show."""
        dropped = self.components.dropped
        strongest = max(dropped.max(), 1)
        # The safeguard expects noise in as many directions as there are bands.
        fewer = math.sqrt(self.count) - math.sqrt(max(dropped.sum() / strongest, 1))
        safeguard = Safeguard(self._threshold - fewer, pools_channels=True)
        return safeguard(x, projected, levels * math.sqrt(strongest), spectrum)


def thinned(windows: Windows, bands: int) -> Windows:
    """Return as much of an image's sample as a cube of so many bands can hold."""
    values, pixels = windows.values, max(_MOST_VALUES // bands, _FEWEST_PIXELS)
    if len(values) == 1 and windows.slice_axis is None:
        sample = Sample(bands, values.shape[2:])
        return sample.placed(torch.from_numpy(sample.take(values[0].numpy())))
    runs = windows.runs
    count = min(max(pixels // (runs.shape[1] * values[0, 0].numel()), 1), len(runs))
    chosen = runs[evenly_spread(len(runs), 1, count)].flatten()
    numbers = torch.arange(len(chosen), device="cpu").view(-1, runs.shape[1])
    return replace(windows, values=values[chosen], origins=windows.origins[chosen], runs=numbers)


def _stabilised(windows: Windows, noise: NoiseParameters, model: NoiseModel) -> Tensor:
    values = noise.impulses.remove(windows.values, 2) if noise.impulses else windows.values
    # With many bands, few pixels are without a dead one.
    return model.stabilise(fill_holes(values, values.isnan(), 2, 1, math.nan)).float()


def _factors(found: Components, measured: np.ndarray, is_blind: bool) -> np.ndarray:
    """Trust what the bands' levels foretell, unless the `measured` factors on that are far off."""
    if not is_blind:
        return measured.clip(1)
    # Components of pure noise show its level better than any one band does.
    usual = math.sqrt(np.median(found.dropped)) if len(found.dropped) > 2 else 1.0
    is_off = found.are_quiet | (measured > _TOO_LOUD * usual)
    return np.where(found.is_mixed, np.where(is_off, measured.clip(_LEAST_FACTOR), usual), 1.0)


def _spectra(noise: NoiseModel) -> list[FrozenArray | None]:
    if noise.spectrum is None:
        return [None] * len(noise.channels)
    return [FrozenArray.of(each) for each in noise.spectrum.tensor()]


def _mean_spectrum(of_bands: Tensor | None, powers: np.ndarray) -> FrozenArray | None:
    if of_bands is None or not powers.any():
        return None
    return FrozenArray.of(torch.from_numpy(np.average(of_bands.numpy(), 0, powers)))


def _joined_levels(batches: Sequence[NoisyBatch]) -> Tensor:
    """As (B or 1, C, ...), with maps only if some band has one."""
    shape = np.broadcast_shapes(*(batch.levels[:, :1].shape for batch in batches))
    return torch.cat([b.levels.expand(shape[0], b.values.shape[1], *shape[2:]) for b in batches], 1)


def _each_alone(
    run_model: RunModel, x: Tensor, sigma: Tensor, spectrum: Tensor | None, at_once: int
) -> Tensor:
    """Components are no colours, so each goes to the model as a grey image."""

    def as_images(tensor: Tensor, first: int) -> Tensor:
        return tensor[:, first : first + at_once].expand(len(x), *[-1] * (tensor.ndim - 1))

    results = []
    for first in range(0, x.shape[1], at_once):
        given = (
            None if each is None else as_images(each, first).flatten(0, 1)[:, None]
            for each in (x, sigma, spectrum)
        )
        results.append(run_model(*given).view(len(x), -1, *x.shape[2:]))  # type: ignore[arg-type]
    return torch.cat(results, 1)


def _mix(matrix: np.ndarray, x: Tensor, offset: np.ndarray | None = None) -> Tensor:
    """Multiply the channels of each pixel by the matrix."""
    pixel = [1] * (x.ndim - 2)
    with full_precision(x.device):
        mixed = exact_convolution(x, on_device(matrix, x).view(*matrix.shape, *pixel))
    return mixed if offset is None else mixed.add_(on_device(offset, x).view(-1, *pixel))
