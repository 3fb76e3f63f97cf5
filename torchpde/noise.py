"""Noise models, to make training pairs and test pictures from clean images.

Each is called on a float tensor, ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, and returns a
noisy copy. Deviations are in the data's units, like the ``sigma`` of every model. Passed to
`denoise` as its `noise`, a model says what there is to remove.

Examples
--------
>>> import torch
>>> from torchpde.noise import Gaussian
>>> clean = torch.full((2, 1, 64, 64), 0.5)
>>> noise = Gaussian(0.1)
>>> noisy = noise(clean, torch.Generator().manual_seed(0))
>>> round(float((noisy - clean).std()), 2)
0.1
>>> noise.level(clean)
tensor([0.1000, 0.1000])
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from numbers import Real

import torch
from torch import Generator, Tensor

from torchpde._noise.channel_noise import rician_mean

__all__ = ["Gaussian", "Noise", "PoissonGaussian", "Rician", "SaltAndPepper", "Speckle", "parse"]

#: The kind of noise that each name stands for.
KINDS = {
    "gaussian": "gaussian",
    "poisson": "poisson",
    "poisson-gaussian": "poisson",
    "rician": "rician",
    "speckle": "speckle",
    "impulse": "impulse",
    "salt-and-pepper": "impulse",
}
GRAMMAR = "gaussian:SIGMA, poisson:GAIN[,SIGMA], rician:SIGMA, speckle:VARIANCE or impulse:AMOUNT"


@dataclass(frozen=True, kw_only=True)
class Noise(ABC):
    """What all noise models share.

    Parameters
    ----------
    clip : bool
        Clip the noisy image to ``0..data_range``, as saving it to a file would.
    data_range : float
        The value of white.
    """

    clip: bool = False
    data_range: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real):
                raise TypeError(f"{field.name} must be a number, not {type(value).__name__}")
            if not 0 <= float(value) < math.inf:
                raise ValueError(f"{field.name} must be finite and not negative, got {value}")
        if self.data_range == 0:
            raise ValueError("data_range must be positive: it is the value of white")

    def __call__(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        """Return a noisy copy of `clean`, drawn from `generator` if one is given."""
        image = _in_full_precision(clean)
        # Drawing where the generator lives gives one noise for one seed on every device.
        noisy = self._draw(image if generator is None else image.to(generator.device), generator)
        return (noisy.clamp(0, self.data_range) if self.clip else noisy).to(clean)

    def level(self, clean: Tensor) -> Tensor:
        """Return the noise's root mean square before clipping: the ``sigma`` to give a model.

        There is one value per image of a batch (four axes or more), else a single one.
        """
        power = self._power(_in_full_precision(clean))
        return (power.flatten(1).mean(1) if clean.ndim > 3 else power.mean()).sqrt()

    @abstractmethod
    def _draw(self, clean: Tensor, generator: Generator | None) -> Tensor:
        """Return the noisy image."""

    @abstractmethod
    def _power(self, clean: Tensor) -> Tensor:
        """Return the expected squared error of each pixel."""


@dataclass(frozen=True)
class Gaussian(Noise):
    """White Gaussian noise of deviation `sigma`, added to the image."""

    sigma: float

    def _draw(self, clean: Tensor, generator: Generator | None) -> Tensor:
        return clean + self.sigma * _normal(clean, generator)

    def _power(self, clean: Tensor) -> Tensor:
        return torch.full_like(clean, self.sigma**2)


@dataclass(frozen=True)
class SaltAndPepper(Noise):
    """The fraction `amount` of all values turns black or white, each as likely."""

    amount: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.amount > 1:
            raise ValueError(f"amount is a fraction of the pixels, 0 to 1, got {self.amount}")

    def _draw(self, clean: Tensor, generator: Generator | None) -> Tensor:
        lot = _uniform(clean, generator)
        salted = clean.masked_fill(lot < self.amount, self.data_range)
        return salted.masked_fill(lot < self.amount / 2, 0)

    def _power(self, clean: Tensor) -> Tensor:
        return self.amount / 2 * (clean**2 + (self.data_range - clean) ** 2)


@dataclass(frozen=True)
class Speckle(Noise):
    """The image times ``1 + n``, where n has zero mean and the given `variance`.

    n is uniform, as in MATLAB's ``imnoise``; scikit-image draws a Gaussian n instead.
    """

    variance: float

    def _draw(self, clean: Tensor, generator: Generator | None) -> Tensor:
        return clean * (1 + math.sqrt(12 * self.variance) * (_uniform(clean, generator) - 0.5))

    def _power(self, clean: Tensor) -> Tensor:
        return self.variance * clean**2


@dataclass(frozen=True)
class PoissonGaussian(Noise):
    """A camera's noise: photons worth `gain` each, then read noise of deviation `sigma`.

    A pixel of value x gets the variance ``gain·x + sigma²``; one below zero has no photon noise.
    """

    gain: float
    sigma: float = 0.0

    def _draw(self, clean: Tensor, generator: Generator | None) -> Tensor:
        noisy = clean + self.sigma * _normal(clean, generator)
        if self.gain == 0:
            return noisy
        photons = clean.detach().clamp(min=0) / self.gain
        return noisy + self.gain * (torch.poisson(photons, generator) - photons)

    def _power(self, clean: Tensor) -> Tensor:
        return self.gain * clean.clamp(min=0) + self.sigma**2


@dataclass(frozen=True)
class Rician(Noise):
    """An MRI's noise: the magnitude of the image plus complex Gaussian noise of deviation `sigma`.

    It is no longer centred in the dark: a background of 0 gets the mean ``1.25·sigma``.
    """

    sigma: float

    def _draw(self, clean: Tensor, generator: Generator | None) -> Tensor:
        real, imaginary = (self.sigma * _normal(clean, generator) for _ in range(2))
        return torch.hypot(clean + real, imaginary)

    def _power(self, clean: Tensor) -> Tensor:
        if self.sigma == 0:
            return (clean.abs() - clean) ** 2
        # In float64, since bright pixels leave a small difference of large numbers.
        true = clean.detach().cpu().double() / self.sigma
        return (2 * self.sigma**2 * (1 + true * (true - rician_mean(true)))).to(clean)


def parse(text: str, *, clip: bool = False) -> Noise:
    """Build a noise model for 0..1 images from its form on the command line.

    Parameters
    ----------
    text : str
        ``gaussian:SIGMA``, ``poisson:GAIN[,SIGMA]``, ``rician:SIGMA``, ``speckle:VARIANCE`` or
        ``impulse:AMOUNT``. SIGMA and GAIN are in grey levels of 0..255. ``poisson-gaussian`` and
        ``salt-and-pepper`` are other names for ``poisson`` and ``impulse``.
    clip : bool
        Clip the noisy image to 0..1.

    Examples
    --------
    >>> parse("gaussian:51").sigma
    0.2
    """
    noise = parse_kind_or_model(text, unit=255, clip=clip)
    if isinstance(noise, str):
        raise ValueError(
            f"cannot read the noise {text!r}: noise to add needs a level. Write {GRAMMAR}, with "
            "SIGMA and GAIN in grey levels of 0..255 (for example gaussian:25)"
        )
    return noise


def parse_kind_or_model(text: str, *, unit: float = 1, clip: bool = False) -> str | Noise:
    """Read ``KIND`` or ``KIND:LEVEL``, whose deviations and gains are divided by `unit`."""
    name, colon, listed = text.strip().lower().partition(":")
    try:
        values = [float(value) for value in listed.split(",")] if colon else []
    except ValueError:
        values = [math.nan]
    if name in KINDS and all(0 <= value < math.inf for value in values):
        match KINDS[name], values:
            case kind, []:
                return kind
            case "gaussian", [sigma]:
                return Gaussian(sigma / unit, clip=clip)
            case "poisson", [gain]:
                return PoissonGaussian(gain / unit, clip=clip)
            case "poisson", [gain, sigma]:
                return PoissonGaussian(gain / unit, sigma / unit, clip=clip)
            case "rician", [sigma]:
                return Rician(sigma / unit, clip=clip)
            case "speckle", [variance]:
                return Speckle(variance, clip=clip)
            case "impulse", [amount]:
                return SaltAndPepper(amount, clip=clip)
    raise ValueError(f"cannot read the noise {text!r}: write {GRAMMAR}, with numbers from 0 up")


def _in_full_precision(clean: Tensor) -> Tensor:
    if not isinstance(clean, Tensor) or not clean.is_floating_point():
        found = clean.dtype if isinstance(clean, Tensor) else type(clean).__name__
        raise TypeError(
            f"noise is added to a float tensor, not {found}: "
            "convert an 8-bit image with torch.as_tensor(image) / 255"
        )
    return clean.to(torch.promote_types(clean.dtype, torch.float32))


def _normal(like: Tensor, generator: Generator | None) -> Tensor:
    return like.new_empty(like.shape).normal_(generator=generator)


def _uniform(like: Tensor, generator: Generator | None) -> Tensor:
    return like.new_empty(like.shape).uniform_(generator=generator)
