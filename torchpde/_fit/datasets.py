"""From the arguments of `fit` to a dataset: for denoising, or for any other task."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import ConcatDataset

from torchpde._fit.denoising_dataset import DenoisingDataset
from torchpde._fit.hyperparameters import Hyperparameters
from torchpde._fit.objective import Loss
from torchpde._fit.patches import PatchSampler
from torchpde._fit.supervised_dataset import SupervisedDataset, supervised_pairs
from torchpde._fit.training_data import ImageFormat, Pairs
from torchpde._model import Diffusion, Sigma

Dataset = DenoisingDataset | SupervisedDataset


def make_dataset(
    model: nn.Module,
    sources: Sequence[tuple[Any, Any]],
    noise: Callable[[Tensor], Tensor] | None,
    sigma: Sigma,
    options: Hyperparameters,
    passes_sigma_by_default: bool,
) -> tuple[Dataset, int]:
    """Join the (noisy, clean) sources. Also return how many images follow those of the first."""
    image_format, loss, pass_sigma = _format_of(model), options.loss, options.pass_sigma
    if noise is not None and not callable(noise):
        raise TypeError(f"noise must be a function such as torchpde.noise.Gaussian, not {noise!r}")
    sources = [_check_source(*source, noise) for source in sources]
    sampler = PatchSampler(image_format.spatial_dims, options.patch_size, options.augment)
    dataset: Dataset
    pairs: list[Any]
    says_noise, seed = noise is not None or sigma is not None or bool(pass_sigma), options.seed
    if _is_task(model, *sources[0], image_format, loss, says_noise):
        if says_noise:
            raise ValueError(
                "noise, sigma and pass_sigma are for pairs of one shape: in a dict, give each "
                'sample its own "sigma"'
            )
        pairs = [supervised_pairs(*source, image_format) for source in sources]
        dataset = SupervisedDataset(model, pairs, image_format, sampler, seed, callable(loss))
    else:
        pairs = [_image_pairs(*source, image_format) for source in sources]
        levels = _one_per_image(sigma, pairs)
        pass_sigma = passes_sigma_by_default if pass_sigma is None else pass_sigma
        denoiser = model if pass_sigma and isinstance(model, Diffusion) else None
        dataset = DenoisingDataset(
            ConcatDataset(pairs), image_format, noise, levels, sampler, seed, denoiser, pass_sigma,
            registers_shots=isinstance(model, Diffusion),
        )  # fmt: skip
    return dataset, sum(map(len, pairs[1:]))


def _check_source(noisy: Any, clean: Any, noise: Any) -> tuple[Any, Any]:
    if noise is not None and clean is None:
        noisy, clean = None, noisy
    if (noisy is None) == (noise is None) or (noisy is None and clean is None):
        raise ValueError(
            "give noisy and clean images, clean images and a noise model, or noisy images alone"
        )
    return noisy, clean


def _is_task(
    model: nn.Module, x: Any, y: Any, image_format: ImageFormat, loss: Loss, says_noise: bool
) -> bool:
    """Whether this is other work than denoising, to judge by the first sample."""
    if x is None or any(isinstance(source, str | os.PathLike) for source in (x, y)):
        return False
    given = supervised_pairs(x, y, image_format)
    if given.targets is not None and len(given.targets) == 0:
        return False
    first, target = given[0]
    if isinstance(first, Mapping) or target is None:
        return isinstance(first, Mapping)
    if not says_noise and (callable(loss) or image_format.spatial_dims == 1):
        return True
    # A bare model keeps the shape, so for it unlike shapes are a mistake.
    shapes = [[n for n in np.shape(image) if n != 1] for image in (first, target)]
    return shapes[0] != shapes[1] and (callable(loss) or not isinstance(model, Diffusion))


def _format_of(model: nn.Module) -> ImageFormat:
    if not isinstance(model, nn.Module):
        raise TypeError(f"fit trains a model such as torchpde.pretrained('dlhpde'), not {model!r}")
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    if not weights:
        raise ValueError(
            f"this {type(model).__name__} is frozen, and has nothing to train: "
            "wrap the numbers to tune in torchpde.Learn, as in dt=Learn(0.1)"
        )
    layer = next((part for part in model.modules() if isinstance(part, Diffusion)), None)
    dtype = torch.promote_types(weights[0].dtype, torch.float32)
    if layer is None:
        return ImageFormat(2, 1.0, dtype)
    return ImageFormat(layer.spatial_dims, layer.data_range, dtype, layer.mixes_colours)


def _image_pairs(noisy: Any, clean: Any, image_format: ImageFormat) -> Any:
    if any(isinstance(source, str | os.PathLike) for source in (noisy, clean)):
        from torchpde._fit.training_folders import FolderPairs

        return FolderPairs(noisy, clean, image_format)
    pairs = Pairs(
        image_format.items(noisy, "noisy"), image_format.items(clean, "clean"), image_format
    )
    pairs.check_lengths("noisy images", "clean ones")
    return pairs


def _one_per_image(sigma: Sigma, sources: list[Any]) -> list[float] | None:
    """The given levels, scaled as their images are."""
    if sigma is None:
        return None
    levels = torch.as_tensor(sigma, dtype=torch.float64).flatten().tolist()
    if len(levels) not in (1, count := sum(map(len, sources))):
        raise ValueError(f"sigma has {len(levels)} values for {count} images")
    if not all(0 < level < math.inf for level in levels):
        raise ValueError("sigma must be positive and finite")
    factors = (pairs.factor(index) for pairs in sources for index in range(len(pairs)))
    return [level * factor for level, factor in zip(cycle(levels), factors)]
