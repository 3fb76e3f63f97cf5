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
from torchpde._noise.estimation import NoiseParameters
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.neighbours import fill_holes, flat_areas
from torchpde._noise.noise_model import NoiseModel, NoisyBatch, RunModel
from torchpde._noise.reading import Reading
from torchpde._noise.sampling import Sample, Windows, evenly_spread
from torchpde._numerics.stencils import exact_convolution
from torchpde._util.tensors import cpu_by_default, full_precision, on_device

# Nearly all noise is in the residual here, and nearly none in the result, so a false spot costs
# more than after a model.
_THRESHOLD = 4.5
# The values of a sample of all bands, unless each then has fewer pixels than the second number.
_MOST_VALUES, _FEWEST_PIXELS = 2**21, 2**15
_IMPUTATIONS = 6


@dataclass(frozen=True, eq=False)
class Bands:
    """What was measured on the sample of a cube. The images of all its bands share one."""

    components: Components
    #: The (C, *bands) spectra of the noise in the bands and (K, *bands) in the components.
    spectra: tuple[np.ndarray, np.ndarray] | None

    @property
    def count(self) -> int:
        return len(self.components.offset)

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
        each = zip(windows, noises, models, strict=True)
        values = torch.cat([_stabilised(part.values, *noise) for part, *noise in each], 1)
        is_flat = torch.cat([flat_areas(part.values, 2) for part in windows], 1).all(1, True)
        values = values.masked_fill(is_flat, torch.nan)
        channels = [channel for noise in models for channel in noise.channels]
        deviations = np.array([channel.level / channel.correlation for channel in channels])
        correlations = np.array([each.correlation for noise in noises for each in noise.channels])

        def measure_noise(component: Tensor) -> float:
            # The estimate expects a picture, in which white is about 1.
            unit = float(component.nan_to_num(float(component.nanmean())).std()) * 4
            return unit * Reading.of(replace(windows[0], values=component / unit), device).nlf.sigma

        with full_precision(values.device):
            found = find_components(
                values, deviations, correlations, measure_noise, is_blind=is_blind
            )
        if found is None:
            return None
        of_bands = _spectra(models)
        if of_bands is None:
            return cls(found, None)
        shares = np.square(found.analysis * found.corrections * deviations) + 1e-30
        mixed = np.tensordot(shares / shares.sum(1, keepdims=True), of_bands, 1)
        return cls(found, (of_bands, mixed))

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
        found, pixel = self.components, [1] * (x.ndim - 2)
        levels = _joined_levels(batches) * on_device(strength * found.corrections, x).view(
            -1, *pixel
        )
        of_bands, of_components = (
            (None, None) if self.spectra is None else (on_device(s, x)[None] for s in self.spectra)
        )
        # Other bands know better what is in a hole, and would else be tinted by the guess.
        for _ in range(_IMPUTATIONS if missing is not None and len(found.dropped) else 0):
            x = torch.where(
                missing, _mix(found.synthesis, _mix(found.analysis, x), found.offset), x
            )

        noisy = _mix(found.analysis, x)
        sigma = _mix(np.square(found.analysis * found.factors[:, None]), levels.square()).sqrt()
        denoised = _each_alone(run_model, noisy, sigma, of_components, at_once)
        result = _mix(found.synthesis, noisy, found.offset)
        if len(found.dropped):
            result = self._with_anomalies(x, result, levels, of_bands)
        result += _mix(found.synthesis, denoised - noisy)
        # What one band alone shows is spread thinly over the components.
        result = Safeguard(_THRESHOLD)(x, result, levels, of_bands)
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
        safeguard = Safeguard(_THRESHOLD - fewer, pools_channels=True)
        return safeguard(x, projected, levels * math.sqrt(strongest), spectrum)


def thinned(windows: Windows, bands: int) -> Windows:
    """Return as much of an image's sample as a cube of so many bands can hold."""
    values, pixels = windows.values, max(_MOST_VALUES // bands, _FEWEST_PIXELS)
    if len(values) == 1:
        sample = Sample(bands, values.shape[2:])
        return sample.placed(torch.from_numpy(sample.take(values[0].numpy())))
    count = min(max(pixels // values[0, 0].numel(), 1), len(values))
    chosen = evenly_spread(len(values), 1, count)
    return replace(windows, values=values[chosen], origins=windows.origins[chosen])


def _stabilised(windows: Tensor, noise: NoiseParameters, model: NoiseModel) -> Tensor:
    if noise.impulses:
        windows = noise.impulses.remove(windows, 2)
    # With many bands, few pixels are without a dead one.
    windows = fill_holes(windows, windows.isnan(), 2, 1, math.nan)
    return model.stabilise(windows).float()


def _spectra(models: Sequence[NoiseModel]) -> np.ndarray | None:
    tables = [
        noise.spectrum and FrozenArray.of(noise.spectrum.tensor()[channel])
        for noise in models
        for channel in range(len(noise.channels))
    ]
    found = spectra.stacked(tables)
    return None if found is None else found.numpy()


def _joined_levels(batches: Sequence[NoisyBatch]) -> Tensor:
    """As (B or 1, C, ...), with maps only if some band has one."""
    shape = torch.broadcast_shapes(*(batch.levels[:, :1].shape for batch in batches))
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
