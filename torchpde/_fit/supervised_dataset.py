"""Training for any task: named inputs, and a target of any shape. No noise is measured."""

import hashlib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import ConcatDataset

from torchpde._fit.patches import WHOLE, Patch, PatchSampler
from torchpde._fit.regions import Region
from torchpde._fit.seeds import fixed_seed
from torchpde._fit.training_data import TARGET_KEYS, ImageFormat, Pairs, as_tensor
from torchpde._model import Diffusion, part_names
from torchpde._util.checks import warn
from torchpde._util.tensor_file import checksum
from torchpde._util.tensors import cpu_by_default

INPUT_KEYS = ("x", "input", "image", "noisy")
INPUT, TARGET = "the input", "the target"

Sample = dict[str, Tensor]
"""`INPUT` if the model takes one by position, its keywords, and `TARGET`."""


def supervised_pairs(inputs: Any, targets: Any, image_format: ImageFormat) -> Pairs:
    """A target may have any shape, so only the inputs tell a batch from one sample."""
    is_one_image = hasattr(inputs, "ndim") and inputs.ndim <= image_format.spatial_dims + 1
    if isinstance(inputs, Mapping):
        if len(counts := {len(batch) for batch in inputs.values()}) != 1:
            raise ValueError(f"the batches of a dict must have one length, not {counts}")
        inputs = [{name: batch[i] for name, batch in inputs.items()} for i in range(*counts)]
    if not hasattr(targets, "ndim"):
        targets = image_format.items(targets, "clean")
    elif is_one_image or not targets.ndim:
        targets = [targets]
    return Pairs(image_format.items(inputs, "noisy"), targets, image_format)


class SupervisedDataset:
    """Samples, checked once, and their random patches. It trains as `DenoisingDataset` does."""

    has_targets, with_sigma = True, False

    def __init__(
        self,
        model: nn.Module,
        sources: Sequence[Pairs],
        image_format: ImageFormat,
        sampler: PatchSampler,
        seed: int,
        has_own_loss: bool,
    ):
        for source in sources:
            source.check_lengths("inputs", "targets")
        self._pairs: Any = ConcatDataset(cast(Any, sources))
        self.image_format, self.sampler, self._seed = image_format, sampler, seed
        self._takes, self._has_own_loss = _keywords_of(model), has_own_loss
        self._unused: set[str] = set()
        self.sizes: list[Sequence[int]] = []
        digest = hashlib.sha256()
        for index in range(len(self)):
            sample = self._sample(Region(index), whole=True)
            self._check(index, sample)
            images = self._images(sample.values())
            self.sizes.append(images[0].shape[-image_format.spatial_dims :] if images else ())
            digest.update(checksum("", sample).encode())
        self.fingerprint = digest.hexdigest()
        if self._unused:
            names = ", ".join(sorted(self._unused))
            warn(f"{type(model).__name__} takes no {names}, so the samples' values are not used")

    def __len__(self) -> int:
        return len(self._pairs)

    def contrast(self, region: Region) -> float:
        first, *_ = self._sample(region, whole=True).values()
        return float(first.float().std(correction=0))

    @cpu_by_default()
    def batches(self, draws: Sequence[tuple[Region, int]], *, whole: bool = False) -> list[Sample]:
        """Cut a patch for each (region, number of the patch), and stack those of one shape."""
        groups: dict[Any, list[Sample]] = {}
        for region, number in draws:
            with fixed_seed(self._seed, *region.keys(), number):
                sample = self._sample(region, whole or not self.sampler.changes_images)
            shapes = tuple((name, tensor.shape) for name, tensor in sample.items())
            groups.setdefault(shapes, []).append(sample)
        return [
            {name: torch.stack([sample[name] for sample in group]) for name in group[0]}
            for group in groups.values()
        ]

    def _sample(self, region: Region, whole: bool) -> Sample:
        given, target = self._pairs[region.image]
        if target is None:
            raise ValueError(
                f"sample {region.image} has no target: pass the targets after the inputs, or in a "
                f"dict under one of the keys {', '.join(TARGET_KEYS)}"
            )
        inputs = self._arguments(given) if isinstance(given, Mapping) else {INPUT: given}
        patch = region.window
        if not whole:
            patch = self.sampler.draw(self._images([*inputs.values(), target])[0], region.window)
        sample = {name: self._tensor(value, patch, is_image=True) for name, value in inputs.items()}
        # Bytes may be classes, or a picture like the input.
        has_channels = len(getattr(target, "shape", ())) > self.image_format.spatial_dims
        is_like_input = has_channels and any(
            value.dtype == target.dtype for value in inputs.values() if hasattr(value, "dtype")
        )
        sample[TARGET] = self._tensor(target, patch, is_like_input or not self._has_own_loss)
        return sample

    def _arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        first = next((key for key in INPUT_KEYS if key in given), None)
        named = {name: value for name, value in given.items() if name != first}
        taken = {name: value for name, value in named.items() if self._takes(name)}
        self._unused |= {n for n, v in named.items() if n not in taken and _is_array(v)}
        if first is None and not taken:
            raise ValueError(
                f"a sample needs one of the keys {', '.join(INPUT_KEYS)}, or the names of the "
                f"model's arguments, but has {', '.join(map(str, given))}"
            )
        return taken if first is None else {INPUT: given[first], **taken}

    def _tensor(self, value: Any, patch: Patch, is_image: bool) -> Tensor:
        """Images get a channel axis and the model's white. Other integers stay what they are."""
        if not isinstance(value, Tensor | np.ndarray | numbers.Real | np.bool_):
            raise TypeError(
                f"a sample holds tensors, arrays or numbers, not {type(value).__name__}"
            )
        value = value if isinstance(value, Tensor) else np.asarray(value)
        dims = self.image_format.spatial_dims
        has_pixels = value.ndim >= dims
        patch = patch if has_pixels else WHOLE
        tensor = as_tensor(patch.crop(value))
        if tensor.is_floating_point():
            tensor = tensor.to(self.image_format.dtype)
        elif is_image and tensor.dtype in (torch.uint8, torch.uint16):
            return self.image_format.image(value, patch) if has_pixels else tensor
        elif tensor.dtype != torch.bool:
            return patch.flip(tensor.long())
        return patch.flip(tensor[None] if tensor.ndim == dims else tensor)

    def _images(self, parts: Iterable[Any]) -> list[Any]:
        """The parts that have pixels, with the smallest first."""
        dims = self.image_format.spatial_dims
        images = [part for part in parts if np.ndim(part) >= dims]
        return sorted(images, key=lambda image: math.prod(image.shape[-dims:]))

    def _check(self, index: int, sample: Sample) -> None:
        for name, tensor in sample.items():
            may_have_gaps = name == TARGET and self._has_own_loss
            if not may_have_gaps and (count := int((~tensor.isfinite()).sum())):
                raise ValueError(f"in sample {index}, {name} has {count} NaN or infinite values")
        images = self._images(sample.values())
        fit = bool(images) and all(self.sampler.fits(image, images[0]) for image in images)
        if self.sampler.changes_images and not fit:
            shapes = " and ".join(f"{tuple(t.shape)} ({name})" for name, t in sample.items())
            raise ValueError(
                f"no one patch can be cut from the shapes {shapes} of sample {index}: "
                "pass patch_size=None and augment=False"
            )


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def _keywords_of(model: nn.Module) -> Callable[[str], bool]:
    """A test of whether the model's call takes a keyword."""
    parameters = inspect.signature(model.forward).parameters
    if isinstance(model, Diffusion):
        return {*parameters, *part_names(model)}.__contains__
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return lambda name: True
    return parameters.__contains__
