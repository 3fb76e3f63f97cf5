"""Training images, checked once, and the random patches that are cut from them."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpde._fit.image_noise import ImageNoise
from torchpde._fit.patches import Patch, PatchSampler
from torchpde._fit.regions import Region
from torchpde._fit.second_shots import Registration, share_of_input
from torchpde._fit.seeds import fixed_seed
from torchpde._fit.training_data import ImageFormat
from torchpde._model import Diffusion
from torchpde._util.tensor_file import checksum
from torchpde._util.tensors import cpu_by_default

_IMAGES_FOR_TYPICAL_SIGMA = 16


class Batch(NamedTuple):
    """Patches of one shape."""

    noisy: Tensor
    clean: Tensor | None
    sigma: Tensor | None
    #: Another draw of the noise, for a loss that has no clean image.
    probe: Tensor | None
    #: The measured noise of each patch, if the model is trained as `denoise` runs it.
    noises: tuple[ImageNoise, ...] | None


@dataclass
class DenoisingDataset:
    """Pairs, clean images with a `noise` model, or noisy images alone.

    A patch depends only on the seed and its number, so any process can cut any patch at any time.
    """

    #: As the user gave them.
    pairs: Any
    image_format: ImageFormat
    noise: Callable[[Tensor], Tensor] | None
    #: The noise level of each image, if it is known.
    known_sigma: Sequence[float] | None
    sampler: PatchSampler
    seed: int
    #: The model, if it is trained for `denoise`, which measures the noise and stabilises it.
    denoiser: Diffusion | None
    #: Whether the model is told the noise level.
    with_sigma: bool
    #: Whether targets that are second shots are matched to their inputs, in place and brightness.
    registers_shots: bool

    def __post_init__(self) -> None:
        self._noises: dict[int, ImageNoise] = {}
        self._target_of: Callable[[int], Tensor] | None = None
        self._registrations: dict[int, Registration | None] = {}
        self.sizes: list[Sequence[int]] = []
        digest = hashlib.sha256(repr(self.known_sigma).encode())
        for index in range(len(self.pairs)):
            noisy, clean = self._whole(index)
            images = {"noisy": noisy} if clean is None else {"clean": clean, "noisy": noisy}
            _check(index, images)
            self.sizes.append(noisy.shape[1:])
            if index == 0:
                self.has_targets, self.channels = clean is not None, len(noisy)
            elif self.has_targets != (clean is not None):
                raise ValueError(f"of the examples 0 and {index}, only one has a clean image")
            digest.update(checksum("", images).encode())
            if self.registers_shots and self.has_targets and self.noise is None:
                self._registrations[index] = Registration.of(noisy, clean)
        self.fingerprint = digest.hexdigest()

    def __len__(self) -> int:
        return len(self.pairs)

    def for_denoiser(self, model: Any) -> "DenoisingDataset":
        """The same patches, for another model. Without one, they keep their salt and pepper."""
        other = copy.copy(self)
        other.denoiser, other.with_sigma, other._noises = model, model is not None, {}
        return other

    def with_targets(self, target_of: Callable[[int], Tensor]) -> "DenoisingDataset":
        """The same noisy patches, with those of ``target_of(index)`` in place of clean ones."""
        other = copy.copy(self)
        other._target_of, other.has_targets = target_of, True
        return other

    def contrast(self, region: Region) -> float:
        with fixed_seed(self.seed, *region.keys()):
            return float(self._pair(region, whole=True)[0].std(correction=0))

    def sigma(self, index: int) -> float:
        """The noise level of an image: as given, or as `denoise` would estimate it."""
        if self.known_sigma is not None:
            return self.known_sigma[index]
        return self._noise_of(index).sigma

    def typical_sigma(self) -> float:
        """The median noise level of the images."""
        return self._median(self.sigma)

    def typical_error(self) -> float:
        """The median root mean square of the noise. Unlike sigma, it counts salt and pepper."""
        return self._median(lambda index: _noise_in_input(*self._whole(index)))

    @cpu_by_default()
    def batches(self, draws: Sequence[tuple[Region, int]], *, whole: bool = False) -> list[Batch]:
        """Cut a patch for each (region, number of the patch), and stack those of one shape."""
        groups: dict[torch.Size, list[tuple]] = {}
        with_sigma = self.with_sigma
        for region, number in draws:
            index = region.image
            with fixed_seed(self.seed, *region.keys(), number):
                noisy, clean, patch = self._pair(region, whole)
                if blind := with_sigma and self.known_sigma is None:
                    noisy = self._noise_of(index).remove_impulses(noisy)
                probe = self._probe(noisy, index, patch) if clean is None else None
            sigma = noisy.new_tensor(self.sigma(index)) if with_sigma or clean is None else None
            is_prepared = blind and self.denoiser is not None
            noise = replace(self._noise_of(index), patch=patch) if is_prepared else None
            groups.setdefault(noisy.shape, []).append((noisy, clean, sigma, probe, noise))
        return [Batch(*map(_stack, zip(*group, strict=True))) for group in groups.values()]

    def _median(self, level: Callable[[int], float]) -> float:
        stride = -(-len(self) // _IMAGES_FOR_TYPICAL_SIGMA)
        return float(np.median([level(index) for index in range(0, len(self), stride)]))

    def _probe(self, noisy: Tensor, index: int, patch: Patch) -> Tensor:
        if self.known_sigma is not None:
            return self.known_sigma[index] * torch.randn(noisy.shape).to(noisy)
        return replace(self._noise_of(index), patch=patch).draw(noisy)

    def _noise_of(self, index: int) -> ImageNoise:
        if self.sampler.spatial_dims == 1:
            raise ValueError("the noise of a signal is not measured: give sigma, or pairs")
        if index not in self._noises:
            noisy, clean = self._whole(index)
            self._noises[index] = ImageNoise.of(noisy, self.denoiser, clean)
        return self._noises[index]

    def _whole(self, index: int) -> tuple[Tensor, Any]:
        with fixed_seed(self.seed, index):
            return self._pair(Region(index), whole=True)[:2]

    def _pair(self, region: Region, whole: bool) -> tuple[Tensor, Any, Patch]:
        """A patch of a noisy image and of its clean original or None, (C, *space) each."""
        noisy, clean = self.pairs[region.image]
        if self._target_of is not None:
            clean = self._target_of(region.image)
        first = clean if noisy is None else noisy
        patch = region.window if whole else self.sampler.draw(first, region.window)
        if registration := self._registrations.get(region.image):
            window = self.image_format.image(clean, registration.source_of(patch))
            clean = registration.apply(window, patch)
        elif clean is not None:
            clean = self.image_format.image(clean, patch)
        if noisy is None:
            assert self.noise is not None and clean is not None
            return self.noise(clean.clone()), clean, patch
        return self.image_format.image(noisy, patch), clean, patch


def _noise_in_input(noisy: Tensor, target: Tensor) -> float:
    """The target may be another noisy shot, so only a share of the difference is the input's."""
    share = min(max(share_of_input(noisy, target), 0.5), 1)
    return float((share * (noisy - target).square().mean()).sqrt())


def _stack(items: tuple[Any, ...]) -> Any:
    if items[0] is None:
        return None
    return torch.stack(items) if isinstance(items[0], Tensor) else items


def _check(index: int, images: dict[str, Tensor]) -> None:
    if len({image.shape for image in images.values()}) > 1:
        shapes = " and ".join(f"{tuple(image.shape)} ({name})" for name, image in images.items())
        raise ValueError(f"the two images of pair {index} must have one shape, not {shapes}")
    for name, image in images.items():
        if count := int((~image.isfinite()).sum()):
            raise ValueError(f"{name} image {index} has {count} NaN or infinite values")
