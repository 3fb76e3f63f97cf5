"""From what a user has (tensors, arrays, a Dataset) to pairs, and from those to float images."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchpde._fit.patches import WHOLE, Patch
from torchpde._model import AXES

TARGET_KEYS = ("y", "target", "label", "clean")


@dataclass(frozen=True)
class ImageFormat:
    """The tensors that a model takes."""

    spatial_dims: int
    white: float
    dtype: torch.dtype
    #: Whether it takes any three channels for red, green and blue.
    mixes_colours: bool = False

    def items(self, source: Any, name: str) -> Any:
        if source is None:
            return None
        if isinstance(source, DataLoader):
            source = source.dataset
        if isinstance(source, Tensor | np.ndarray):
            source = source if source.ndim > self.spatial_dims + 1 else [source]
        elif isinstance(source, IterableDataset) or not (
            hasattr(source, "__len__") and hasattr(source, "__getitem__")
        ):
            raise TypeError(
                f"{name} must be a batch, a list of images, a Dataset with a length, or a folder, "
                f"not {type(source).__name__}"
            )
        if len(source) == 0:
            raise ValueError(f"there are no {name} images")
        return source

    def image(self, image: Any, patch: Patch = WHOLE) -> Tensor:
        factor = self.factor(image)
        self._check_shape(tuple(image.shape))
        values = patch.flip(as_tensor(patch.crop(image)).to(self.dtype))
        values = values if factor == 1 else values * factor
        return values if values.ndim > self.spatial_dims else values[None]

    def factor(self, image: Any) -> float:
        if not isinstance(image, Tensor | np.ndarray):
            raise TypeError(
                "an example must be an image or a (noisy, clean) pair of images, as tensors or "
                f"arrays, but one holds {type(image).__name__}"
            )
        if image.is_floating_point() if isinstance(image, Tensor) else image.dtype.kind == "f":
            return 1.0
        kind = str(image.dtype).removeprefix("torch.") if isinstance(image, Tensor) else image.dtype
        if np.dtype(kind).name not in ("uint8", "uint16"):
            raise TypeError(f"{kind} has no usual value of white: convert the images to floats")
        return self.white / np.iinfo(kind).max

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        axes = AXES[self.spatial_dims]
        if len(shape) - self.spatial_dims not in (0, 1) or 0 in shape:
            raise ValueError(
                f"with spatial_dims={self.spatial_dims}, each image must have the shape "
                f"(C, {axes}) or ({axes}), not {shape}"
            )
        if len(shape) > self.spatial_dims and shape[-1] <= 4 < shape[0]:
            raise ValueError(
                f"an image of shape {shape} seems to have its channels last: "
                "move them in front of the rows, as with movedim(-1, -3)"
            )


@dataclass(frozen=True)
class Pairs:
    """A list of (input, target), as the user gave them. Either may be missing."""

    #: Without `targets`, these may also be pairs, or dicts that hold their target.
    inputs: Any
    targets: Any
    image_format: ImageFormat

    def __len__(self) -> int:
        return len(self.targets if self.inputs is None else self.inputs)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        item: Any = None if self.inputs is None else self.inputs[index]
        if self.targets is not None:
            return _unwrap(item), _unwrap(self.targets[index])
        if isinstance(item, Mapping):
            key = next((key for key in TARGET_KEYS if key in item), None)
            return {name: value for name, value in item.items() if name != key}, item.get(key)
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        return (item[0], item[1]) if is_pair else (_unwrap(item), None)

    def factor(self, index: int) -> float:
        """What the values of a noisy image, or else a clean one, are multiplied by."""
        return self.image_format.factor(self[index][self.inputs is None])

    def check_lengths(self, inputs: str, targets: str) -> None:
        if self.targets is not None and len(self.targets) != len(self):
            raise ValueError(f"there are {len(self)} {inputs}, but {len(self.targets)} {targets}")


def as_tensor(values: Tensor | np.ndarray) -> Tensor:
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))
    return values.detach().as_subclass(Tensor).cpu()


def _unwrap(item: Any) -> Any:
    """A TensorDataset wraps even a single image in a tuple."""
    return item[0] if isinstance(item, tuple | list) and len(item) == 1 else item
