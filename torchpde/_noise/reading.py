"""Windows of an image, with the noise level function that was read from them."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchpde._noise import place_map
from torchpde._noise.interpolation import interpolate
from torchpde._noise.level_function import NoiseLevelFunction, placed_patches
from torchpde._noise.sampling import Windows


@dataclass(frozen=True)
class Reading:
    """Of one channel, or of three colours together."""

    windows: Windows
    #: Those that say something about the noise, and their (patches, axes) positions in the image.
    patches: Tensor
    positions: Tensor
    nlf: NoiseLevelFunction

    @classmethod
    def of(cls, windows: Windows, device: str, *, speckled: bool = False) -> "Reading":
        patches, positions = placed_patches(windows.values, windows.origins, windows.sides)
        nlf = NoiseLevelFunction.of(
            windows.values, patches, positions, speckled=speckled, device=device
        )
        return cls(windows, patches, positions, nlf)

    def of_channel(self, channel: int) -> "Reading":
        """One of the colours. It is right if the noise does not depend on the brightness."""
        windows, patches = self.windows.of_channel(channel), self.patches[:, channel : channel + 1]
        return replace(self, windows=windows, patches=patches, nlf=self.nlf.of_channel(channel))

    def of_patches(self, chosen: Tensor, device: str) -> "Reading":
        """Read some of the patches again, without the others."""
        patches, positions = self.patches[chosen], self.positions[chosen]
        nlf = NoiseLevelFunction.of(self.windows.values, patches, positions, device=device)
        return Reading(self.windows, patches, positions, nlf)

    def deviations(self, brightness: Tensor, positions: Tensor) -> Tensor:
        """The deviation at each of some brightnesses and (N, axes) positions."""
        by_brightness = interpolate(brightness.double(), self.nlf.knots, self.nlf.deviations)
        return by_brightness * place_map.at_points(self.nlf.place_map, positions)
