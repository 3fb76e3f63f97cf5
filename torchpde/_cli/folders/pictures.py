"""Denoising files' pictures, and giving each the account of what was done to it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from torchpde import __version__
from torchpde._cli.folders.arguments import Call, Nan, Prepared, middle, prepared
from torchpde._denoise.account import Account, summary
from torchpde._denoise.defaults import Default, default_for
from torchpde._denoise.denoise import denoise_many
from torchpde._denoise.job import by_slices_because
from torchpde._denoise.layout import find_layout
from torchpde._denoise.values import is_lazy
from torchpde._files import Picture, results
from torchpde._model import Diffusion
from torchpde._noise.statement import Statement
from torchpde.models._pretrained import VOLUME_MODEL

# An array that is streamed is accounted for by a crop of this size, by the number of its axes.
_WITNESS = {2: (512, 512), 3: (16, 128, 128)}


class Outcome(NamedTuple):
    picture: Picture
    #: One for each image in the picture, in real units.
    accounts: list[Account]


@dataclass(frozen=True)
class Denoiser:
    """The user's choices, which hold for all files."""

    #: By name: the user's own, or the defaults for images and for volumes.
    models: dict[str, Diffusion]
    #: Both in real units, after a file's slope.
    noise: Statement
    sigma: float | None
    strength: float
    shared_edges: bool | None
    slices: bool
    nan: Nan
    floats: bool
    device: torch.device | None
    memory_limit: int | None
    #: The names of the models that have run.
    used: set[str] = field(default_factory=set)

    def __call__(self, pictures: Sequence[Picture]) -> list[Outcome]:
        """Denoise the pictures, with those that are small and alike in one batch."""
        # A model that takes any three channels for RGB would mix stains or bands.
        mixes = any(model.mixes_colours for model in self.models.values())
        apart = mixes and not self.shared_edges
        done = [Outcome(picture, []) for picture in pictures]
        batches = defaultdict[tuple[Call, Default], dict[int, Prepared]](dict)
        for index, picture in enumerate(pictures):
            if not picture.is_mask:
                ready = prepared(picture, slices=self.slices, nan=self.nan, channels_apart=apart)
                batches[ready.call, self._choice(ready)][index] = ready
        for (call, choice), batch in batches.items():
            arrays = [ready.data for ready in batch.values()]
            outputs = self._denoised(arrays, [pictures[index] for index in batch], call, choice)
            for (index, ready), output in zip(batch.items(), outputs, strict=True):
                done[index] = self._finished(pictures[index], ready, choice, *output)
            self.used.add(choice.name)
        return done

    def _choice(self, ready: Prepared) -> Default:
        if len(self.models) == 1:
            return Default(*self.models)
        axes = {name: value for name, value in ready.call._asdict().items() if name != "nan"}
        layout = find_layout(ready.data.shape, is_tensor=False, **axes)
        return default_for(layout, self.memory_limit)

    def _denoised(
        self, arrays: Sequence[Any], pictures: Sequence[Picture], call: Call, choice: Default
    ) -> list[tuple[Any, list[Account]]]:
        scales = [(picture.scale[1], abs(picture.scale[0])) for picture in pictures]
        return denoise_many(
            arrays,
            self.models[choice.name],
            sigma=None if self.sigma is None else [self.sigma / slope for _, slope in scales],
            noise=[self.noise.rescaled(*scale) for scale in scales],
            strength=self.strength,
            shared_edges=self.shared_edges,
            device=self.device,
            memory_limit=self.memory_limit,
            dtype="float32" if self.floats else None,
            **call._asdict(),
        )

    def _finished(
        self, picture: Picture, ready: Prepared, choice: Default, output: Any,
        accounts: list[Account],
    ) -> Outcome:  # fmt: skip
        notes = [*picture.notes, *self._notes(picture, choice), *filter(None, [choice.note])]
        if is_lazy(output):
            crop = middle(ready.data, ready.call, _WITNESS[ready.call.spatial_dims])
            call = ready.call._replace(nan="mask")
            ((_, accounts),) = self._denoised([crop], [picture], call, choice)
            notes.append("the figures for it are those of a crop from its middle")
        accounts = [account.in_real_units(*picture.scale) for account in accounts]
        typed = results.as_float32 if self.floats else results.in_own_type
        result = typed(picture, picture.with_data(output, ready.order).data)
        description = (
            f"Denoised by torchpde {__version__} with {choice.name} at strength "
            f"{self.strength:g}" + (f": {summary(accounts)}" if accounts else "")
        )
        return Outcome(replace(result, notes=tuple(notes), description=description), accounts)

    def _notes(self, picture: Picture, choice: Default) -> list[str]:
        if self.slices:
            return []
        model = self.models[choice.name]
        if picture.length("Z") > 1 and not model.supports_volumes:
            return [
                f"{by_slices_because(model, choice.obstacle)}, so the volume was denoised slice by "
                f"slice; for diffusion in 3D, name a model such as --model {VOLUME_MODEL}"
            ]
        if picture.axes.count("I") == 1 and picture.length("I") > 1 and "Z" not in picture.axes:
            return [
                f"its {picture.length('I')} planes were denoised one by one; if they are an even "
                f"stack of slices, pass --axes {picture.axes.replace('I', 'Z')}"
            ]
        return []
