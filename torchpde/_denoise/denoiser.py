"""The one path from images to their results, for `denoise` and for the commands."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise import noise_arguments
from torchpde._denoise.defaults import default_for
from torchpde._denoise.device_array import Array, DeviceArray, torch_dtype
from torchpde._denoise.estimate import NoiseEstimate
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.layout import Layout
from torchpde._denoise.lazy import denoise_lazily
from torchpde._denoise.memory import denoise_in_tiles
from torchpde._denoise.pipeline import Index, Pipeline, Tile
from torchpde._denoise.prepared_models import prepare, shared_model
from torchpde._denoise.report import ImageReport
from torchpde._denoise.values import is_lazy
from torchpde._model import Diffusion
from torchpde._noise import sampling
from torchpde._noise.specification import NoiseSpec
from torchpde._util.checks import warn
from torchpde._util.messages import Message, Option
from torchpde.models._pretrained import VOLUME_MODEL


class Result(NamedTuple):
    #: With the picture's axes and on its stored scale. Missing pixels may be NaN.
    values: Any
    #: Whether they are meant for the picture's own type, or to stay floats.
    keeps_type: bool
    #: One for each image of the stack, in real units. A Dask array has none.
    reports: list[ImageReport]
    #: The name of the default model that ran, if the user chose none.
    default: str | None
    notes: tuple[str, ...]


class _Setup(NamedTuple):
    """What images of one layout and type share. Their `tiles` run in batches."""

    pipeline: Pipeline
    sigma: Array | None
    default: str | None
    notes: tuple[str, ...]
    tiles: list[Tile]


@dataclass(frozen=True, kw_only=True)
class Denoiser:
    """The user's choices, as `denoise` describes them. Levels are in each picture's real units."""

    model: Diffusion | None = None
    #: As for a model that was given by its name. Then related bands also help each other.
    has_safeguards: bool = False
    noise: Any = None
    sigma: Any = None
    data_range: float | None = None
    strength: float = 1.0
    shared_edges: bool | None = None
    nan: str = "raise"
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    memory_limit: int | None = None
    dtype: np.dtype | None = None
    load_default: Callable[[str], Diffusion] = shared_model
    #: Gets the warnings of a Dask array's blocks, when these are computed.
    warn: Callable[[str], None] = warn

    def __post_init__(self) -> None:
        if not (isinstance(self.strength, numbers.Real) and 0 <= self.strength < math.inf):
            raise ValueError(f"strength must be a number from 0 up, not {self.strength!r}")
        noise_arguments.check_noise(self.noise, self.sigma)

    def __call__(self, images: Sequence[InputImage]) -> list[Result]:
        """Denoise the images, with those that are small and alike in one batch."""
        setups: dict[tuple[Any, ...], _Setup] = {}
        started = []
        for image in images:
            array, allows_nan = image.pixels(self.nan)
            rounds = self.dtype is None and image.picture.data.dtype.kind != "f"
            key = (
                image.layout,
                image.picture.scale,
                array.dtype,
                allows_nan,
                rounds,
                is_lazy(array),
            )
            setup = setups[key] = setups.get(key) or self._set_up(*key)
            values, tiles = _start(setup, array, self.warn)
            setup.tiles.extend(tiles)
            started.append((image, setup, values, tiles))
        for setup in setups.values():
            if setup.tiles:
                denoise_in_tiles(setup.pipeline, setup.tiles)
        return [self._finish(*each) for each in started]

    def _finish(self, image: InputImage, setup: _Setup, values: Any, tiles: list[Tile]) -> Result:
        if any(map(setup.pipeline.rounding_loses_light, tiles)):
            # Floats from the start would cost every other image up to four times the memory.
            return replace(self, dtype=np.dtype(np.float32))([image])[0]
        reports = [ImageReport.of(setup.pipeline, tile) for tile in tiles]
        reports = [report.in_real_units(*image.picture.scale) for report in reports]
        return Result(values, self.dtype is None, reports, setup.default, setup.notes)

    def _set_up(
        self,
        given: Layout,
        scale: tuple[float, float],
        dtype: np.dtype,
        allows_nan: bool,
        rounds: bool,
        lazily: bool,
    ) -> _Setup:
        layout, (slope, intercept) = self._layout_for_model(given), scale
        default = default_for(layout, self.memory_limit) if self.model is None else None
        model = self.model if default is None else self.load_default(default.name)
        assert model is not None
        notes = [default.note] if default and default.note else []
        dims, spacing = layout.spatial_dims, layout.spacing
        if dims == 3 and not model.supports_volumes:
            across = layout.slice_axis
            dims, spacing = 2, spacing and spacing[:across] + spacing[across + 1 :]
            cause = (default and default.obstacle) or f"{type(model).__name__} is 2D only"
            notes.append(_by_slices_note(cause, layout.spatial_axes[across]))
        model = prepare(model, None if lazily else self.device, dims, spacing, self.shared_edges)

        noise, sigma = noise_arguments.check_noise(self.noise, self.sigma), None
        if isinstance(noise, NoiseSpec):
            noise = noise.in_units(intercept, abs(slope))
        elif (count := len(noise.noise.channels)) != layout.channels:
            raise ValueError(
                f"the noise was estimated for {count} channels, not for {layout.channels}"
            )
        if self.sigma is not None and isinstance(noise, NoiseSpec):
            levels = noise_arguments.broadcastable_sigma(self.sigma, given)
            sigma = layout.arrange(levels if slope == 1 else levels / abs(slope))
            if noise.kind != "gaussian" and any(n > 1 for n in sigma.shape[-layout.spatial_dims :]):
                raise ValueError(
                    f"with {noise.kind} noise, sigma is one number, or one for each channel"
                )
            if not model.takes_noise_maps:  # so that all tiles share one level
                sigma = noise_arguments.rms_over_space(sigma, layout)
        pipeline = Pipeline(
            model, layout, noise, self.data_range, float(self.strength), allows_nan,
            dtype if self.dtype is None else self.dtype, rounds, self.device, self.memory_limit,
            self.has_safeguards, self._band_axis(given, model),
        )  # fmt: skip
        return _Setup(pipeline, sigma, default and default.name, tuple(notes), [])

    def _band_axis(self, layout: Layout, model: Diffusion) -> int | None:
        """Colours, and channels that share their edges, go to the model together as they are."""
        has_bands = layout.channels > 1 and not (layout.is_rgb or model.shared_edges)
        return layout.channel_axis if has_bands and self.has_safeguards else None

    def _layout_for_model(self, layout: Layout) -> Layout:
        if self.shared_edges:
            return replace(layout, is_rgb=layout.channels == 3)
        # An estimate has a level for each channel, and says by itself which belong together.
        if isinstance(self.noise, NoiseEstimate) or (self.model and not self.model.mixes_colours):
            return layout
        return layout.for_colour_model()


def _start(setup: _Setup, array: Any, warn: Callable[[str], None]) -> tuple[Any, list[Tile]]:
    """Return the array of the result, and a tile for each image that is yet to be written to it."""
    pipeline, layout = setup.pipeline, setup.pipeline.layout
    if not pipeline.strength:
        return array.astype(pipeline.dtype), []
    if is_lazy(array):
        return denoise_lazily(pipeline, array, setup.sigma, warn), []
    result = _empty_result(array, pipeline)
    source, target = layout.arrange(array, with_alpha=True), layout.arrange(result)
    sigma_of, device = partial(noise_arguments.sigma_of_image, setup.sigma), str(pipeline.device)

    def take(index: Index) -> np.ndarray:
        return pipeline.sample.take(source[index])

    found = {
        i: pipeline.measure(take(i), partial(sampling.take, source[i]), sigma_of(i), device)
        for i in np.ndindex(layout.stack)
    }
    found = pipeline.with_bands(found, take, device)
    whole = tuple(slice(0, length) for length in layout.space)
    return result, [Tile(source[i], whole, target[i], found[i], sigma_of(i)) for i in found]


def _empty_result(array: Array, pipeline: Pipeline) -> Any:
    """Return room for the result where the array is, with only its alpha filled in."""
    alpha = (slice(None),) * (pipeline.layout.channel_axis or 0) + (slice(-1, None),)
    if isinstance(array, DeviceArray):
        tensor = torch.empty_like(array.tensor, dtype=torch_dtype(pipeline.dtype))
        if pipeline.layout.alpha:
            tensor[alpha].copy_(array.tensor[alpha])
        return DeviceArray(tensor)
    result = np.empty_like(array, pipeline.dtype, subok=False)
    if pipeline.layout.alpha:
        with np.errstate(over="ignore"):
            result[alpha] = array[alpha]
    return result


def _by_slices_note(cause: str, axis: int) -> Message:
    return Message(
        f"{cause}, so the volume is denoised slice by slice, across axis {axis}: for diffusion in "
        "3D, name a model such as ",
        Option("model", VOLUME_MODEL),
    )


def device_for(
    device: str | torch.device | None, image: object, model: Diffusion | None
) -> torch.device:
    """Return the user's device, or else that of the tensor or of the model."""
    if device is None:
        tensors = [image] if model is None else [image, *model.parameters(), *model.buffers()]
        places = (t.device for t in tensors if isinstance(t, Tensor) and t.device.type != "cpu")
        return next(places, torch.device("cpu"))
    try:
        if is_lazy(image):  # The workers may have a device that this machine lacks.
            return torch.device(device)
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f'device {device!r} cannot be used, try "cpu": {cause}') from None
