"""Denoising files' pictures, and giving each the account of what was done to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torchpde import __version__
from torchpde._denoise import denoiser as library
from torchpde._denoise.account import Account, summary
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.values import is_lazy
from torchpde._files import Picture, results
from torchpde._model import Diffusion
from torchpde._util.messages import as_options

# An array that is streamed is accounted for by a crop of this size, by the number of its axes.
_CROP = {2: (512, 512), 3: (16, 128, 128)}


class Outcome(NamedTuple):
    picture: Picture
    #: One for each image in the picture, in real units.
    accounts: list[Account]


@dataclass(frozen=True)
class Denoiser:
    """The user's choices, which hold for all files."""

    denoiser: library.Denoiser
    #: By name: the user's own, or the defaults for images and for volumes.
    models: dict[str, Diffusion]
    slices: bool
    #: The names of the models that have run.
    used: set[str] = field(default_factory=set)

    @property
    def floats(self) -> bool:
        return self.denoiser.dtype is not None

    def __call__(self, pictures: Sequence[Picture]) -> list[Outcome]:
        """Denoise the pictures, with those that are small and alike in one batch."""
        images = [InputImage.of(each, slices=self.slices) for each in pictures if not each.is_mask]
        done = map(self._finish, images, self.denoiser(images))
        return [Outcome(each, []) if each.is_mask else next(done) for each in pictures]

    def _finish(self, image: InputImage, result: library.Result) -> Outcome:
        picture, accounts = image.picture, result.accounts
        name = result.default or next(iter(self.models))
        self.used.add(name)
        notes = [*picture.notes, *map(as_options, result.notes)]
        is_stack = picture.axes.count("I") == 1 and picture.length("I") > 1
        if is_stack and "Z" not in picture.axes and not self.slices:
            notes.append(
                f"its {picture.length('I')} planes were denoised one by one; if they are an even "
                f"stack of slices, pass --axes {picture.axes.replace('I', 'Z')}"
            )
        if is_lazy(result.values):
            crop = image.middle(_CROP[image.layout.spatial_dims])
            accounts = replace(self.denoiser, model=self.models[name])([crop])[0].accounts
            notes.append("the figures for it are those of a crop from its middle")
        store = results.in_own_type if result.is_rounded else results.as_float32
        description = (
            f"Denoised by torchpde {__version__} with {name} at strength "
            f"{self.denoiser.strength:g}" + (f": {summary(accounts)}" if accounts else "")
        )
        stored = replace(store(picture, result.values), notes=tuple(notes), description=description)
        return Outcome(stored, accounts)
