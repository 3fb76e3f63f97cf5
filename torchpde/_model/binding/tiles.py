"""Running a model on tiles that are cut before it is called, as `denoise` does."""

import copy
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchpde._engine.blocks import Untileable, halos
from torchpde._engine.tiling import Box
from torchpde._model.binding.equation import bind_call
from torchpde._model.definition.coefficients import FromTensor, Learned, Predicted
from torchpde._model.definition.settings import Settings, description_of
from torchpde._model.definition.shapes import padded_shape

Model = TypeVar("Model", bound=Settings)


def halo(model: Settings) -> int:
    """The pixels around a tile that make its result that of the whole image, given one sigma."""
    try:
        if maps_of(model) and (description_of(model).has_time or model.boundary == "periodic"):
            raise Untileable("it has a map of a coefficient, beside time= or a periodic boundary")
        # Any batch that fits the coefficients will do to trace the step.
        device = next(model.parameters(), torch.zeros(())).device
        x = torch.zeros((), device=device).expand(_smallest_batch(model))
        with torch.no_grad():
            return max(halos(bind_call(model, x, 0.0)))
    except Untileable as reason:
        name = type(model).__name__
        raise ValueError(f"this {name} cannot run in tiles, because {reason}") from None


def maps_of(model: Settings) -> dict[str, Tensor]:
    """The coefficients that were given pixel by pixel, with the axes of a batch."""
    return {name: t for name, t in _tensor_values(model).items() if max(t.shape[2:]) > 1}


def on_tile(model: Model, box: Box, size: Sequence[int]) -> Model:
    """A copy of the model, whose maps of an image of that `size` are cut down to `box`."""
    parts = {}
    for name, values in maps_of(model).items():
        if any(n not in (1, full) for n, full in zip(values.shape[2:], size, strict=True)):
            raise ValueError(
                f"{name} is a map of {tuple(values.shape[2:])} pixels, "
                f"but the image has {tuple(size)}"
            )
        parts[id(getattr(model, name).tensor)] = values.expand(-1, -1, *size)[:, :, *box]
    return copy.deepcopy(model, parts)


def _tensor_values(model: Settings) -> dict[str, Tensor]:
    return {
        name: part.tensor.reshape(padded_shape(part.tensor, model.spatial_dims + 2))
        for name, part in description_of(model).coefficients.items()
        if isinstance(part, FromTensor)
    }


def _smallest_batch(model: Settings) -> list[int]:
    pixel = [1] * model.spatial_dims
    shapes = [[1, 1, *pixel], *(list(values.shape) for values in _tensor_values(model).values())]
    for name, part in description_of(model).coefficients.items():
        if isinstance(part, Predicted):
            raise Untileable(f"a network predicts {name}, and may look at any pixel")
        if isinstance(part, Learned) and part.source.per_channel:
            shapes.append([1, part.raw.shape[-1], *pixel])
    for curve in description_of(model).curves.values():
        shapes += [[1, channels, *pixel] for channels in curve.raw.shape[1:-1]]
    return list(map(max, zip(*shapes, strict=True)))
