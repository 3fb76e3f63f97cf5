"""The noise of an image: what the user has stated, and the rest from the image itself."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpde._noise import colours, fitting, photons
from torchpde._noise.fitting import Finding
from torchpde._noise.impulses import Impulses
from torchpde._noise.laws import Counting, Law
from torchpde._noise.statement import Statement


@dataclass(frozen=True)
class Measurement:
    """All that is known of an image's noise, in units in which white is about 1."""

    #: For each channel by itself.
    laws: tuple[Law, ...]
    #: The same for a model that mixes three channels, unless these do not belong together.
    colour_laws: tuple[Law, ...] | None
    impulses: Impulses | None
    #: The error to expect in the logarithm of the level.
    doubt: float
    #: The level that would remove a grain which looks like noise, but which these laws leave.
    leftover: float = 0.0

    @property
    def best_laws(self) -> tuple[Law, ...]:
        """Colours tell more together than apart."""
        return self.colour_laws or self.laws

    @property
    def kind(self) -> str:
        kinds = [law.kind for law in self.best_laws]
        return "impulse" if self.impulses else max(kinds, key=kinds.count)

    @property
    def sigma(self) -> float:
        return root_mean_square([law.sigma for law in self.best_laws])


def measure(windows: Tensor, stated: Statement, mixes_colours: bool | None = None) -> Measurement:
    """Measure the noise in (N, C, H, W) windows of one image. NaN marks missing pixels.

    Given whether the model `mixes_colours`, it reads only what that model needs, and the result
    is for such models alone.
    """
    moved = torch.get_default_device().type != "cpu"
    with torch.autocast("cpu", enabled=False), torch.device("cpu") if moved else nullcontext():
        return _measured(windows, stated, mixes_colours)


def _measured(windows: Tensor, stated: Statement, mixes_colours: bool | None) -> Measurement:
    channel, impulses = _reader_of_channels(windows, stated), None
    if stated.kind in (None, "impulse"):
        impulses = Impulses.find(windows, stated=stated.kind == "impulse")
    if impulses and stated.kind is None and photons.could_be_few(windows[:, :1]):
        law = channel(0).law
        impulses = None if isinstance(law, Counting) and not law.read else impulses
    if impulses:
        windows = impulses.removed(windows, 2)
        channel = _reader_of_channels(windows, stated)

    together = None
    if mixes_colours is not False:
        together = _together(windows, stated, channel)
    apart = together
    if not (apart and mixes_colours and not impulses):
        apart = [channel(c) for c in range(windows.shape[1])]
    laws = tuple(found.law for found in apart)
    if impulses:
        impulses = replace(impulses, sigmas=tuple(law.sigma for law in laws))
    _, doubts, leftovers = zip(*(together or apart), strict=True)
    colour_laws = tuple(found.law for found in together) if together else None
    return Measurement(laws, colour_laws, impulses, max(doubts), max(leftovers))


def _reader_of_channels(windows: Tensor, stated: Statement) -> Callable[[int], Finding]:
    """Each channel is read when it is first asked for."""
    return functools.cache(
        lambda c: fitting.of_channel(windows[:, c : c + 1], stated.of_channel(c))
    )


def _together(
    windows: Tensor, stated: Statement, channel: Callable[[int], Finding]
) -> list[Finding] | None:
    """Return the findings for a model that mixes three channels, if these belong together."""
    if not colours.belong_together(windows, lambda c: channel(c).law.sigma):
        return None
    kind = channel(0).law.kind
    if (
        stated.sigma is not None
        or not any(channel(c).law.sigma for c in range(3))
        or all(channel(c).law.kind == kind != "gaussian" for c in range(3))
    ):
        return [channel(c) for c in range(3)]
    return [fitting.of_colours(windows, stated)] * 3


def root_mean_square(values: Sequence[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
