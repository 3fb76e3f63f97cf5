"""The parameters of an image's noise: what the user has given, and the rest from the image."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpde._noise import colours, fitting, photons, place_map, spectra
from torchpde._noise.channel_noise import ChannelNoise, GivenNoise, PhotonNoise, WideRangeNoise
from torchpde._noise.fitting import ChannelFit
from torchpde._noise.frozen_array import FrozenArray
from torchpde._noise.impulses import Impulses
from torchpde._noise.reading import Reading
from torchpde._noise.sampling import Windows
from torchpde._noise.specification import NoiseSpec

# Colours whose noise correlates by less than this share no grain.
_SHARED = 0.15
# A colour that reads below this share of its level in the joint reading has missed its noise.
_MISSED = 0.4
# Nor do they if one has less than this share of their mean power.
_LEAST_POWER = 0.05
# If the colours together are read with more uncertainty than this, each is read alone too.
_DOUBTFUL = 0.25


@dataclass(frozen=True)
class NoiseParameters:
    """All that is known of an image's noise, in units in which white is about 1."""

    #: For each channel by itself.
    channels: tuple[ChannelNoise, ...]
    #: The same for a model that mixes three channels, unless these do not belong together.
    colours: tuple[ChannelNoise, ...] | None
    impulses: Impulses | None = None
    #: The error to expect in the logarithm of the level.
    uncertainty: float = 0.0
    #: The (3, 3, *bands) cross spectra of the `colours`, unless their own spectra say all.
    cross_spectra: FrozenArray | None = None
    #: Of the image whose axes the spectra and the place maps have.
    shape: tuple[int, ...] = ()
    slice_axis: int | None = None

    @property
    def best(self) -> tuple[ChannelNoise, ...]:
        """Colours tell more together than apart."""
        return self.colours or self.channels

    @property
    def kind(self) -> str:
        kinds = [noise.kind for noise in self.best]
        return "impulse" if self.impulses else max(kinds, key=kinds.count)

    @property
    def sigma(self) -> float:
        return root_mean_square([noise.sigma for noise in self.best])

    @property
    def spectrum(self) -> Tensor | None:
        """The cross spectra, or else each channel's own, with a mean power of 1."""
        if self.colours and self.cross_spectra:
            return self.cross_spectra.tensor()
        return spectra.stacked([noise.spectrum for noise in self.best])

    @property
    def place_maps(self) -> Tensor | None:
        """Those of all channels, on one grid."""
        if not (maps := [noise.place_map.tensor() for noise in self.best if noise.place_map]):
            return None
        counts = map(max, zip(*(each.shape for each in maps), strict=True))
        grid = [torch.linspace(0, 1, count, device="cpu") for count in counts]
        even = torch.ones((), device="cpu")
        each = [
            place_map.on_grid(noise.place_map.tensor(), grid) if noise.place_map else even
            for noise in self.best
        ]
        return torch.stack([factors.expand(*map(len, grid)) for factors in each])

    def for_image(self, shape: tuple[int, ...], slice_axis: int | None) -> "NoiseParameters":
        """The same noise in another image. Along an axis of another length, no place is known.

        A volume's noise serves an image as that of its slices, and an image's serves each slice.
        """
        if not self.shape or (shape, slice_axis) == (self.shape, self.slice_axis):
            return self
        lengths = list(self.shape)
        gone = self.slice_axis if slice_axis is None else None
        added = slice_axis if self.slice_axis is None else None
        if gone is not None:
            del lengths[gone]
        if added is not None:
            lengths.insert(added, shape[added])
        other = [axis for axis, n in enumerate(shape) if n != lengths[axis]]

        def on_its_axes(table: Tensor) -> Tensor:
            table = table if gone is None else table.mean(gone - 3)
            return table if added is None else table.unsqueeze(added - 3)

        def moved(noise: ChannelNoise) -> ChannelNoise:
            spectrum, factors = None, None
            if noise.spectrum:
                spectrum = on_its_axes(noise.spectrum.tensor())
                spectrum = None if spectra.is_white(spectrum) else spectrum
            if noise.place_map:
                squares = on_its_axes(noise.place_map.tensor() ** 2)
                factors = (squares.mean(other, keepdim=True) if other else squares).sqrt()
                factors = factors if factors.numel() > 1 else None
            return replace(
                noise, spectrum=FrozenArray.of(spectrum), place_map=FrozenArray.of(factors)
            )

        crossed = self.cross_spectra and FrozenArray.of(on_its_axes(self.cross_spectra.tensor()))
        return replace(
            self,
            channels=tuple(map(moved, self.channels)),
            colours=self.colours and tuple(map(moved, self.colours)),
            cross_spectra=crossed,
            shape=shape,
            slice_axis=slice_axis,
        )


def estimate_parameters(
    windows: Windows, spec: NoiseSpec, is_rgb: bool, mixes_colours: bool | None = None
) -> NoiseParameters:
    """Measure what `spec` leaves open, in the windows of one image.

    Given whether the model `mixes_colours`, it measures only what that model needs, and the result
    is for such models alone.
    """
    values = windows.values
    is_rgb = is_rgb and values.shape[1] == 3
    if spec.is_plain_sigma:
        given = tuple(GivenNoise(spec.sigma_of(c)) for c in range(values.shape[1]))
        is_colour = is_rgb and mixes_colours is not False and not colours.is_grey(values)
        together = is_colour and colours.are_alike([noise.sigma for noise in given])
        return NoiseParameters(given, given if together else None)
    moved = torch.get_default_device().type != "cpu"
    with torch.autocast("cpu", enabled=False), torch.device("cpu") if moved else nullcontext():
        return _measure(windows, spec, is_rgb, mixes_colours)


def _measure(
    windows: Windows, spec: NoiseSpec, is_rgb: bool, mixes_colours: bool | None
) -> NoiseParameters:
    fitter, impulses, values = _Fitter(windows, spec, is_rgb), None, windows.values
    if spec.kind in (None, "impulse"):
        impulses = Impulses.find(values, is_given=spec.kind == "impulse", device=spec.device)
    if impulses and spec.kind is None and photons.could_be_few(values[:, :1]):
        noise = fitter.channel(0).noise
        impulses = None if isinstance(noise, PhotonNoise) and not noise.read else impulses
    if impulses:
        fitter = _Fitter(replace(windows, values=impulses.remove(values, 2)), spec, is_rgb)

    apart = together = fitter.together() if mixes_colours is not False else None
    if not (apart and mixes_colours and not impulses):
        apart = [fitter.channel(c) for c in range(values.shape[1])]
    channels = tuple(found.noise for found in apart)
    if impulses:
        impulses = replace(impulses, sigmas=tuple(noise.sigma for noise in channels))
    return NoiseParameters(
        channels,
        tuple(found.noise for found in together) if together else None,
        impulses,
        max(found.uncertainty for found in together or apart),
        FrozenArray.of(together[0].cross_spectra) if together else None,
        windows.shape,
        windows.slice_axis,
    )


class _Fitter:
    """It reads and fits each channel, and the colours together, when first asked for them."""

    def __init__(self, windows: Windows, spec: NoiseSpec, is_rgb: bool) -> None:
        self._windows, self._spec, self._is_rgb = windows, spec, is_rgb
        self._fits: dict[int, ChannelFit] = {}

    def channel(self, c: int) -> ChannelFit:
        if c not in self._fits:
            values, read = self._windows.values[:, c : c + 1], functools.partial(self._read, c)
            self._fits[c] = fitting.fit_channel(values, read, self._informed.of_channel(c))
        return self._fits[c]

    def together(self) -> list[ChannelFit] | None:
        """Return the fits for a model that mixes three channels, if these belong together.

        Bands with unlike noise do not, nor do three copies of one grey picture, whose noise a model
        for colours would take for detail that all three confirm.
        """
        if not self._has_colours:
            return None
        first = self.channel(0).noise
        if first.kind != "gaussian" and any(
            wide := [isinstance(n, WideRangeNoise) for n in self._noises()]
        ):
            are_alike = all(wide) and colours.are_alike([each.level for each in self._noises()])
        else:  # The level of a nearly clean channel is a rough guess, so the detail has a say too.
            are_alike = self._look_alike or self._informed.is_photograph
            are_alike = are_alike or colours.are_alike([each.sigma for each in self._noises()])
        if not are_alike:
            return None
        if self._spec.has_numbers or not any(noise.sigma for noise in self._noises()):
            return [self.channel(c) for c in range(3)]
        have_own_kind = all(noise.kind == first.kind != "gaussian" for noise in self._noises())
        if have_own_kind or self._are_surer_apart():
            shared = self._shared_grain()
            return [self.channel(c)._replace(cross_spectra=shared) for c in range(3)]
        return [fitting.fit_colours(self._colours, self._informed)] * 3

    def _noises(self) -> Iterator[ChannelNoise]:
        return (self.channel(c).noise for c in range(3))

    def _are_surer_apart(self) -> bool:
        doubt = self._colours.nlf.uncertainty
        return doubt > _DOUBTFUL and all(
            self.channel(c).noise.sigma and self.channel(c).uncertainty < doubt / 2
            for c in range(3)
        )

    def _read(self, c: int) -> Reading:
        """One reading serves all three colours, unless their noise follows their own light."""
        is_additive = self._spec.kind in (None, "gaussian", "impulse")
        may_share = is_additive and self._has_colours and self._look_alike
        may_share = may_share and self._colours.nlf.uncertainty <= _DOUBTFUL
        if may_share and fitting.level_before_clipping(self._colours) is not None:
            return self._colours.of_channel(c)
        speckled = self._spec.kind == "speckle"
        alone = Reading.of(self._windows.of_channel(c), self._spec.device, speckled=speckled)
        # A camera's grain may pass for texture in one colour, and is plain in all three.
        if is_additive and self._has_colours:
            joint = self._colours.of_channel(c)
            # Beside far stronger ones, a channel is credited with more noise than it has contrast.
            contrast = joint.patches.std((1, 2, 3)).median() if len(joint.patches) else 0
            is_possible = joint.nlf.sigma < 2 * contrast
            return joint if is_possible and alone.nlf.sigma < _MISSED * joint.nlf.sigma else alone
        return alone

    def _shared_grain(self) -> Tensor | None:
        """The cross spectra of colours that have their own transforms and gains."""
        if all(isinstance(n, PhotonNoise) and not (n.read or n.spectrum) for n in self._noises()):
            return None
        if not all(noise.level for noise in self._noises()):
            return None
        planes = zip(self._noises(), self._windows.values.unbind(1), strict=True)
        values = torch.stack([n.stabilise(x) * (n.correlation / n.level) for n, x in planes], 1)
        reading = Reading.of(replace(self._windows, values=values), self._spec.device)
        if (crossed := spectra.spectrum_of(reading)) is None:
            return None
        scales = crossed.flatten(2).mean(2).diagonal().rsqrt()
        crossed = torch.einsum("ij...,i,j->ij...", crossed, scales, scales)
        return crossed if spectra.colour_correlation(crossed) > _SHARED else None

    @functools.cached_property
    def _informed(self) -> NoiseSpec:
        """The user's words, and whether the colours share their grain."""
        if self._spec.kind is not None or not self._has_colours:
            return self._spec
        if (crossed := self._colours.nlf.spectrum) is None:
            return self._spec
        powers = crossed.mean((2, 3)).diagonal()
        is_shared = spectra.colour_correlation(crossed) > _SHARED
        return replace(self._spec, is_photograph=is_shared and bool(powers.min() > _LEAST_POWER))

    @functools.cached_property
    def _colours(self) -> Reading:
        return Reading.of(self._windows, self._spec.device)

    @functools.cached_property
    def _has_colours(self) -> bool:
        return self._is_rgb and not colours.is_grey(self._windows.values)

    @functools.cached_property
    def _look_alike(self) -> bool:
        return colours.have_like_detail(self._windows.values)


def root_mean_square(values: Sequence[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
