"""What a user has said about the noise, through `noise` and `sigma`."""

import math
from dataclasses import dataclass, replace

from torchpde import noise as models


@dataclass(frozen=True)
class NoiseSpec:
    """A kind of noise and its numbers. Whatever is None is measured."""

    kind: str | None = None
    #: The deviation of its Gaussian part, for all channels or for each.
    sigma: tuple[float, ...] | None = None
    #: The worth of a photon.
    gain: float | None = None
    #: The deviation of speckle, as a share of the brightness.
    spread: float | None = None
    #: The values at which Gaussian noise was cut off.
    limits: tuple[float, float] | None = None
    #: The value that stands for no signal.
    zero: float = 0.0
    #: Whether the channels are colours that share their grain, as those of a camera do.
    is_photograph: bool = False
    #: Where a measurement does its work on whole windows and patches.
    device: str = "cpu"

    @classmethod
    def of(cls, noise: object) -> "NoiseSpec":
        """Read a kind's name, or a model from `torchpde.noise`."""
        match noise:
            case None:
                return cls()
            case NoiseSpec():
                return noise
            case str() if noise in models.KINDS:
                return cls(models.KINDS[noise])
            case models.Gaussian(sigma=sigma, clip=clip, data_range=white):
                return cls("gaussian", (sigma,), limits=(0.0, white) if clip else None)
            case models.PoissonGaussian(gain=gain, sigma=sigma):
                return cls("poisson", (sigma,), gain=gain)
            case models.Rician(sigma=sigma):
                return cls("rician", (sigma,))
            case models.Speckle(variance=variance):
                return cls("speckle", spread=math.sqrt(variance))
            case models.SaltAndPepper():
                return cls("impulse")
        raise (ValueError if isinstance(noise, str) else TypeError)(
            f"noise must be one of {', '.join(map(repr, models.KINDS))}, one of the models of "
            f"torchpde.noise, or the result of estimate_noise, not {noise!r}"
        )

    @property
    def is_plain_sigma(self) -> bool:
        """Whether it is white Gaussian noise of a given level, so that nothing is measured."""
        return self.kind == "gaussian" and self.sigma is not None and self.limits is None

    @property
    def has_numbers(self) -> bool:
        return (self.sigma, self.gain, self.spread) != (None, None, None)

    def sigma_of(self, channel: int) -> float:
        assert self.sigma is not None
        return self.sigma[channel if len(self.sigma) > 1 else 0]

    def of_channel(self, channel: int) -> "NoiseSpec":
        return self if self.sigma is None else replace(self, sigma=(self.sigma_of(channel),))

    def in_units(self, origin: float, unit: float) -> "NoiseSpec":
        """The same noise in the values ``(x − origin) / unit``."""
        return replace(
            self,
            sigma=self.sigma and tuple(sigma / unit for sigma in self.sigma),
            gain=self.gain and self.gain / unit,
            limits=self.limits
            and ((self.limits[0] - origin) / unit, (self.limits[1] - origin) / unit),
            zero=(self.zero - origin) / unit,
        )
