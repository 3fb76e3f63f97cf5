"""The measurement of an image's noise, for the user to read and to pass back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchpde._denoise import description
from torchpde._denoise.containers import open_image
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.statistics import MOST_SEARCHED, ImageStatistics, sample_of, samples_of
from torchpde._denoise.values import Scale, is_lazy, refuse_non_finite
from torchpde._noise.estimation import NoiseParameters
from torchpde._noise.sampling import evenly_spread, take
from torchpde._noise.specification import NoiseSpec
from torchpde._util.checks import positive_number

_MOST_IMAGES = 9
#: An estimate is unsure if its level may well be off by a factor of e to this power.
_UNSURE = 0.45
# Below this share of the range, it makes no difference whether a level is right.
_NEGLIGIBLE = 0.004


@dataclass(frozen=True, repr=False)
class NoiseEstimate:
    """The noise that `estimate_noise` found. It prints as one line.

    Pass it to `denoise` as `noise`, to denoise many images alike.
    """

    _statistics: ImageStatistics

    @property
    def kind(self) -> str:
        """``"gaussian"``, ``"poisson"``, ``"rician"``, ``"speckle"`` or ``"impulse"``."""
        return self._noise.kind

    @property
    def sigma(self) -> float:
        """The noise's deviation in the image's own units, over all pixels and without impulses."""
        return self._noise.sigma * self._statistics.scale.range

    def sigma_at(self, brightness: ArrayLike) -> np.ndarray:
        """Return the deviation at each brightness, in the image's own units, over all channels."""
        scale = self._statistics.scale
        values = torch.from_numpy(
            (np.array(brightness, float, ndmin=1) - scale.black) / scale.range
        )
        squares = torch.stack([noise.deviation_at(values) ** 2 for noise in self._noise.best])
        return scale.range * squares.mean(0).sqrt().numpy().reshape(np.shape(brightness))

    @property
    def place_map(self) -> np.ndarray | None:
        """The factors on that, or None if the noise is the same everywhere.

        They lie on a coarse grid from the image's first corner to its last, and have the shape
        ``(channels, *grid)``. The level does not change along an axis of length 1. If it jumps
        between a volume's n slices, that axis has 2n + 1 points, of which the odd ones are theirs.
        """
        factors = self._noise.place_maps
        return None if factors is None else factors.numpy()

    @property
    def spectrum(self) -> np.ndarray | None:
        """The noise's power over `sigma`², as a model takes it, or None if the noise is white.

        Each spatial axis has equal bands from 0 to half a cycle per pixel. The shape is
        ``(channels, *bands)``, or ``(3, 3, *bands)`` with the cross spectra of colours.
        """
        spectrum = self._noise.spectrum
        return None if spectrum is None else spectrum.numpy()

    @property
    def unsure(self) -> bool:
        """Whether the picture has too little that tells its noise from its detail."""
        return self._noise.uncertainty > _UNSURE and self._noise.sigma > _NEGLIGIBLE

    @property
    def _noise(self) -> NoiseParameters:
        return self._statistics.noise

    def __str__(self) -> str:
        line = description.noise_line(self._noise, self._statistics.scale)
        return f"{line}; unsure" if self.unsure else line

    def __repr__(self) -> str:
        return f"<{self}>"


def in_real_units(found: NoiseEstimate, slope: float, intercept: float) -> NoiseEstimate:
    """Return an estimate of a file's stored values as it reads after the file's scaling."""
    scale = found._statistics.scale
    real = Scale(scale.black * slope + intercept, scale.range * abs(slope))
    return NoiseEstimate(replace(found._statistics, scale=real))


def estimate_noise(
    image: Any,
    *,
    noise: str | None = None,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
    data_range: float | None = None,
    alpha: bool | None = None,
    nan: Literal["raise", "mask"] = "raise",
) -> NoiseEstimate:
    """Measure the noise of an image, a volume or a stack of them, as `denoise` does.

    Parameters
    ----------
    image
        Whatever `denoise` takes. A stack gets one estimate, from up to nine of its images. Of a
        Dask array, the sample that is needed is computed at once.
    noise : str, optional
        The kind of noise, if it is known. Then only its level, its spectrum and its map over
        place are measured.
    channel_axis, spatial_dims, spacing, data_range, alpha, nan
        As for `denoise`.

    Returns
    -------
    NoiseEstimate
        It has a `kind` and a `sigma`, and says if it is `unsure`. The three parts of the noise are
        `sigma_at` a brightness, the `place_map` and the `spectrum`.

    Notes
    -----
    Spectra alone cannot tell texture from noise, but pixels can: a picture has edges, directions
    and flat places, and noise has none. A small network reads those from patches of 16×16 pixels,
    and gives the deviation at several brightnesses, a map over place and a spectrum. The simplest
    kind that fits these is taken.

    Examples
    --------
    >>> import numpy as np, skimage, torchpde
    >>> light = skimage.data.camera()[100:228, 200:328] / 100
    >>> frames = np.random.default_rng(0).poisson(light, (3, 128, 128))
    >>> found = torchpde.estimate_noise(frames[0])
    >>> found
    <poisson noise, sigma 1.06 (gain 1, 1.12 photons a pixel)>
    >>> results = [torchpde.denoise(frame, noise=found, dtype="float32") for frame in frames]
    """
    opened, _ = open_image(
        image, channel_axis=channel_axis, spatial_dims=spatial_dims, spacing=spacing, alpha=alpha,
        keeps_device=True,
    )  # fmt: skip
    white = None if data_range is None else positive_number("data_range", data_range)
    return estimate_image(opened, NoiseSpec.of(noise), nan, white)


def estimate_image(
    image: InputImage, spec: NoiseSpec, nan: str, data_range: float | None = None
) -> NoiseEstimate:
    """Estimate from the samples of images that are spread evenly over the stack."""
    layout, (array, allows_nan) = image.layout, image.pixels(nan)
    count = math.prod(layout.stack)
    chosen = evenly_spread(count, 1, min(count, _MOST_IMAGES))
    images, samples = layout.arrange(array, with_alpha=True), []
    is_searched = not is_lazy(array) or array.size // count <= MOST_SEARCHED
    for n in chosen:
        read = partial(take, images[np.unravel_index(n, layout.stack)])
        taken = read(sample_of(layout).indices)
        # The samples of a stack are joined, so they must all have one shape.
        samples += samples_of(
            layout, taken, read if is_searched else None, follows_slices=count == 1
        )
    if not allows_nan:
        taken = np.concatenate([values[: layout.channels] for _, values in samples], None)
        refuse_non_finite(taken, "a sample of the image")
    slope, intercept = image.picture.scale
    spec = spec.in_units(intercept, abs(slope))
    return NoiseEstimate(ImageStatistics.of(samples, layout, data_range, spec))
