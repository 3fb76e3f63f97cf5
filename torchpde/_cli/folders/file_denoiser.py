"""Denoising files' pictures, and saying what was done to each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchpde import __version__
from torchpde._denoise.denoiser import Denoiser, Result
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.report import ImageReport, summary, warnings_of
from torchpde._denoise.values import is_lazy
from torchpde._files import Picture, results
from torchpde._model import Diffusion
from torchpde._util.messages import as_options

# An array that is streamed gets the figures of a crop of this size, by the number of its axes.
_CROP = {2: (512, 512), 3: (16, 128, 128)}
IN_FLOATS = "its values are so small that integers would lose light, so the result is float32"


class DenoisedPicture(NamedTuple):
    picture: Picture
    #: One for each image in the picture, in real units.
    reports: list[ImageReport]


@dataclass(frozen=True)
class FileDenoiser:
    """The user's choices, which hold for all files."""

    denoiser: Denoiser
    #: By name: the user's own, or the defaults for images and for volumes.
    models: dict[str, Diffusion]
    slices: bool
    #: The names of the models that have run.
    used: set[str] = field(default_factory=set)

    @property
    def floats(self) -> bool:
        return self.denoiser.dtype is not None

    def __call__(self, pictures: Sequence[Picture]) -> list[DenoisedPicture]:
        """Denoise the pictures, with those that are small and alike in one batch."""
        images = [InputImage.of(each, slices=self.slices) for each in pictures if not each.is_mask]
        in_memory = iter(self.denoiser([each for each in images if not is_lazy(each.picture.data)]))
        done = (
            self._finish(
                each, self._stream(each) if is_lazy(each.picture.data) else next(in_memory)
            )
            for each in images
        )
        return [DenoisedPicture(each, []) if each.is_mask else next(done) for each in pictures]

    def in_floats(self) -> "FileDenoiser":
        return replace(self, denoiser=replace(self.denoiser, dtype=np.dtype(np.float32)))

    def _stream(self, image: InputImage) -> Result:
        """The lazy result, with the figures of a crop, whose warnings the blocks add to."""
        warnings: list[str] = []

        def add_warning(text: str) -> None:
            if text not in warnings:
                warnings.append(text)

        (result,) = replace(self.denoiser, warn=add_warning)([image])
        model = self.denoiser.model or self.models[str(result.default)]
        (crop,) = replace(self.denoiser, model=model)(
            [image.middle(_CROP[image.layout.spatial_dims])]
        )
        warnings += warnings_of(crop.reports, counted=False)
        reports = [replace(report, warnings=warnings) for report in crop.reports]
        note = "the figures for it are those of a crop from its middle"
        return result._replace(reports=reports, notes=(*result.notes, note))

    def _finish(self, image: InputImage, result: Result) -> DenoisedPicture:
        picture, reports = image.picture, result.reports
        name = result.default or next(iter(self.models))
        self.used.add(name)
        notes = [*picture.notes, *map(as_options, result.notes)]
        is_stack = picture.axes.count("I") == 1 and picture.length("I") > 1
        if is_stack and "Z" not in picture.axes and not self.slices:
            notes.append(
                f"its {picture.length('I')} planes were denoised one by one; if they are an even "
                f"stack of slices, pass --axes {picture.axes.replace('I', 'Z')}"
            )
        if not (result.keeps_type or self.floats):
            notes.append(IN_FLOATS)
        store = results.in_own_type if result.keeps_type else results.as_float32
        description = (
            f"Denoised by torchpde {__version__} with {name} at strength "
            f"{self.denoiser.strength:g}" + (f": {summary(reports)}" if reports else "")
        )
        stored = replace(store(picture, result.values), notes=tuple(notes), description=description)
        return DenoisedPicture(stored, reports)
