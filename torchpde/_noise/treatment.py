"""The way of a batch to a model and back: make its noise even, and undo that without bias."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpde._noise import impulses, light
from torchpde._noise.laws import Correlated, Counting, Law, Tabulated
from torchpde._noise.measure import Measurement, root_mean_square
from torchpde._noise.neighbours import SOLID_REACH, box_mean


@dataclass(frozen=True)
class Treatment:
    """A measurement as it applies to one model. Batches are (B, C, *space), on the CPU."""

    laws: tuple[Law, ...]
    #: Whether the model gets three channels together, as colours.
    joint: bool
    #: Whether the model takes a level for each pixel.
    mapped: bool
    spatial_dims: int

    @classmethod
    def of(
        cls, noise: Measurement, spatial_dims: int, *, mixes_colours: bool, mapped: bool
    ) -> "Treatment":
        joint = mixes_colours and noise.colour_laws is not None
        laws = noise.best_laws if joint else noise.laws
        laws = laws if mapped else tuple(law.without_map() for law in laws)
        return cls(laws, joint, mapped and any(law.radius for law in laws), spatial_dims)

    @property
    def reach(self) -> int:
        """How far it looks, in pixels, before and after the model together."""
        keeps_light = any(law.darkness is not None for law in self.laws)
        before = 2 * max(law.radius for law in self.laws) * self.mapped
        return before + light.reach(self.spatial_dims) * keeps_light

    @property
    def counts_photons(self) -> bool:
        return any(isinstance(law, Counting) for law in self.laws)

    @property
    def changes_values(self) -> bool:
        """False if `evened` and `restored` both return what they are given."""
        untouched = (Law, Correlated, Tabulated)
        return any(type(law) not in untouched or self._factor(law) != 1 for law in self.laws)

    def evened(self, x: Tensor) -> Tensor:
        return self._by_channel(lambda law, c: _times(law.evened(x[:, c]), self._factor(law)))

    def levels(self, x: Tensor) -> Tensor:
        """Return the level of the `evened` batch: for each channel, or for each pixel."""
        if not self.mapped:
            levels = [law.level * self._factor(law) for law in self.laws]
            return x.new_tensor(levels).view(1, -1, *[1] * self.spatial_dims)
        if self.joint and len(set(self.laws)) == 1:  # one law, read from the mean of the colours
            return self._map(self.laws[0], x.mean(1))[:, None]
        return self._by_channel(lambda law, c: self._map(law, x[:, c]) * self._factor(law))

    def plain_inverse(self, y: Tensor) -> Tensor:
        """Undo `evened` alone. Unlike `restored`, this has a gradient."""
        return self._by_channel(lambda law, c: law.restored(y[:, c] / self._factor(law)))

    def restored(self, result: Tensor, x: Tensor, strength: float) -> Tensor:
        """Turn the model's result for the `evened` x back."""

        def channel(law: Law, c: int) -> Tensor:
            y = _times(result[:, c], 1 / self._factor(law))
            values = law.unbiased(y)
            if strength < 1:  # Only the noise that was removed has left a bias.
                values = torch.lerp(law.restored(y), values, strength)
            return light.kept(values, x[:, c], law, self.spatial_dims)

        return self._by_channel(channel)

    def _map(self, law: Law, plane: Tensor) -> Tensor:
        for _ in range(2):
            plane = box_mean(plane, self.spatial_dims, law.radius)
        return law.levels(plane)

    def _factor(self, law: Law) -> float:
        """Colours that are mixed need one level."""
        if not self.joint or law.level == 0 or len(set(self.laws)) == 1:
            return 1.0
        return root_mean_square([each.level for each in self.laws]) / law.level

    def _by_channel(self, function: Callable[[Law, int], Tensor]) -> Tensor:
        planes = [function(law, c) for c, law in enumerate(self.laws)]
        return planes[0][:, None] if len(planes) == 1 else torch.stack(planes, 1)


def farthest_reach(spatial_dims: int, *, mapped: bool) -> int:
    """Return how far the treatment of any noise looks, with its repairs."""
    photons = 2 * Counting.radius * mapped + light.reach(spatial_dims)
    return max(photons, impulses.REACH + 2 * Counting.radius * mapped, SOLID_REACH)


def _times(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor
