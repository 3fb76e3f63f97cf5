"""From what a user has (tensors, arrays, a Dataset, folders) to pairs of float images."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchpde._fit.examples import Pair
from torchpde._model import AXES


@dataclass(frozen=True)
class Pairs(Sequence[Pair]):
    """Pairs that are fetched and converted when they are needed."""

    length: int
    fetch: Callable[[int], Pair]
    #: What the user's values of an image were multiplied by.
    factor: Callable[[int], float]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        return self.fetch(range(self.length)[index])

    def __add__(self, other: "Pairs") -> "Pairs":
        count = self.length
        return Pairs(
            count + other.length,
            lambda i: self.fetch(i) if i < count else other.fetch(i - count),
            lambda i: self.factor(i) if i < count else other.factor(i - count),
        )


@dataclass(frozen=True)
class ImageFormat:
    """The tensors that a model takes."""

    spatial_dims: int
    white: float
    dtype: torch.dtype

    def pairs(self, noisy: Any, clean: Any) -> Pairs:
        """Match the two arguments of `fit`. Either may be None, and `noisy` may hold pairs."""
        if any(isinstance(source, str | os.PathLike) for source in (noisy, clean)):
            from torchpde._fit.training_folders import folder_pairs

            read = folder_pairs(noisy, clean, self.spatial_dims, self.white)
            return Pairs(len(read), lambda index: self._pair(*read[index]), read.factor)
        noisy, clean = self.items(noisy, "noisy"), self.items(clean, "clean")
        if noisy is not None and clean is not None and len(noisy) != len(clean):
            raise ValueError(f"there are {len(noisy)} noisy images, but {len(clean)} clean ones")

        def given(index: int) -> tuple[Any, Any]:
            if clean is None:
                return _as_pair(noisy[index])
            return None if noisy is None else unwrap(noisy[index]), unwrap(clean[index])

        return Pairs(
            len(clean if noisy is None else noisy),
            lambda index: self._pair(*given(index)),
            lambda index: self._factor(given(index)[noisy is None]),
        )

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

    def _pair(self, noisy: Any, clean: Any) -> Pair:
        return None if noisy is None else self.image(noisy), None if clean is None else self.image(
            clean
        )

    def image(self, image: Any) -> Tensor:
        factor = self._factor(image)
        self._check_shape(tuple(image.shape))
        values = as_tensor(image).to(self.dtype)
        values = values if factor == 1 else values * factor
        return values if values.ndim > self.spatial_dims else values[None]

    def _factor(self, image: Any) -> float:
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


def as_tensor(values: Tensor | np.ndarray) -> Tensor:
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))
    return values.detach().as_subclass(Tensor).cpu()


def _as_pair(item: Any) -> tuple[Any, Any]:
    if isinstance(item, tuple | list) and len(item) == 2:
        return item[0], item[1]
    return unwrap(item), None


def unwrap(item: Any) -> Any:
    """A TensorDataset wraps even a single image in a tuple."""
    return item[0] if isinstance(item, tuple | list) and len(item) == 1 else item
