"""Windows of an image, with the noise level function that was read from them."""

from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchpde._noise.level_function import NoiseLevelFunction, placed_patches
from torchpde._noise.sampling import Windows
from torchpde._noise.slice_levels import read_by_slice


@dataclass(frozen=True)
class Reading:
    """Of one channel, or of three colours together."""

    windows: Windows
    #: Those that say something about the noise, and their (patches, axes) positions in the image.
    patches: Tensor
    positions: Tensor
    nlf: NoiseLevelFunction
    #: Whether its place map has a factor for each slice.
    is_by_slice: bool = False

    @classmethod
    def of(cls, windows: Windows, device: str, *, speckled: bool = False) -> "Reading":
        patches, positions = placed_patches(windows.values, windows.origins, windows.sides)
        read = partial(NoiseLevelFunction.of, windows.values, speckled=speckled, device=device)
        nlf = read(patches, positions)
        by_slice = read_by_slice(windows, nlf, read)
        return cls(windows, patches, positions, by_slice or nlf, by_slice is not None)

    def of_channel(self, channel: int) -> "Reading":
        """One of the colours. It is right if the noise does not depend on the brightness."""
        windows, patches = self.windows.of_channel(channel), self.patches[:, channel : channel + 1]
        return replace(self, windows=windows, patches=patches, nlf=self.nlf.of_channel(channel))

    def of_patches(self, chosen: Tensor, device: str) -> "Reading":
        """Read some of the patches again, without the others."""
        patches, positions = self.patches[chosen], self.positions[chosen]
        nlf = NoiseLevelFunction.of(self.windows.values, patches, positions, device=device)
        return Reading(self.windows, patches, positions, nlf)
