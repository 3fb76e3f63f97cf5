"""Tuning a model on a user's images."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import ConcatDataset

from torchpde._fit.denoising_dataset import DenoisingDataset
from torchpde._fit.loop import Callback, train
from torchpde._fit.objective import Loss
from torchpde._fit.patches import PatchSampler
from torchpde._fit.progress import History
from torchpde._fit.supervised_dataset import SupervisedDataset, supervised_pairs
from torchpde._fit.training_data import ImageFormat, Pairs
from torchpde._fit.tuning import Dataset, Hyperparameters, OptimizerFactory, split, tuning_recipe
from torchpde._model import Diffusion, Sigma
from torchpde._util.checks import warn


def fit(
    model: nn.Module,
    noisy: Any = None,
    clean: Any = None,
    *,
    noise: Callable[[Tensor], Tensor] | None = None,
    sigma: Sigma = None,
    pass_sigma: bool | None = None,
    loss: Loss = "mse",
    iterations: int = 300,
    batch_size: int = 8,
    patch_size: int | None = 64,
    learning_rate: float = 0.1,
    network_learning_rate: float = 1e-3,
    validation: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    augment: bool = True,
    optimizer: OptimizerFactory | None = None,
    callback: Callback | None = None,
) -> History:
    """Train a model in place, and leave it with the weights that validated best.

    It learns from pairs, ``fit(model, noisy, clean)``; from clean images and a noise model,
    ``fit(model, clean=clean, noise=...)``; or from noisy images alone, ``fit(model, noisy)``, by
    Stein's unbiased estimate of the error. With a loss of your own, targets of another shape
    or samples that are dicts, it trains any network for any task. It runs on the model's device,
    and under ``torchrun`` the processes share each batch.

    Parameters
    ----------
    model : torch.nn.Module
        A model with `Learn`, `Curve` or `Predict` parts, a `pretrained` one, or a network that
        holds one.
    noisy, clean : Tensor, ndarray, list, Dataset or folder
        A batch ``(B, C, H, W)``, one image, or images of any sizes, with channels first. The items
        of `noisy` may also be ``(noisy, clean)`` pairs. Files are matched by name. For another
        task these are the inputs and the targets. A dict holds the input as ``"x"``, ``"input"``,
        ``"image"`` or ``"noisy"``, the target as ``"y"``, ``"target"``, ``"label"`` or
        ``"clean"``, and keywords of the model's call, such as ``"guide"``.
    noise : callable, optional
        Makes a noisy copy of a clean patch, as the classes of `torchpde.noise` do.
    sigma : float or sequence of float, optional
        The noise's deviation in the data's units, for all images or for each. By default it is
        estimated, as `denoise` does.
    pass_sigma : bool, optional
        False trains ``model(x)``, and sets its `reference_sigma` to the images' noise level, so
        that `denoise` agrees with that call. True trains ``model(x, sigma)``, which suits images
        of unlike noise and pretrained weights. Without `sigma`, the model then trains as `denoise`
        runs it, with the noise made even. By default, true if `sigma` has one per image.
    loss : {"mse", "l1", "ssim"} or callable
        A function takes a batch's result and target, and returns a tensor, whose mean counts.
        Noisy images alone allow only "mse".
    iterations, batch_size, patch_size : int
        Each iteration takes `batch_size` square patches, over all processes. In a volume, a patch
        is a cube of half the side. A `patch_size` of None takes whole images.
    learning_rate : float
        Adam's highest rate for `Learn` and `Curve`, whose parameters are logarithms.
    network_learning_rate : float
        The same for all other weights: those of `Predict` and `LearnedDiffusion`, for example.
    validation : float, Dataset, list or tuple, optional
        The share of the images to hold out. By default a tenth, or none of fewer than 40 images.
        With none held out, the best weights are chosen on the training images. Or a set of its
        own: samples like those of `noisy`, or a tuple ``(noisy, clean)``.
    seed : int
        Decides the split, the patches and the noise.
    checkpoint : str or Path, optional
        A file to keep the progress in. The same call then resumes a killed run.
    progress : bool, optional
        Show a progress bar. By default, in a terminal or a notebook.
    augment : bool
        Flip the patches at random.
    optimizer : callable, optional
        Makes an optimiser from the list of parameters. It runs as it is: with its own rates, no
        schedule and no clipping.
    callback : callable, optional
        Gets one argument after each iteration, with ``iteration``, ``loss``, ``validation`` (None
        unless it was just measured), ``model`` and ``optimizer``. Returning True ends the run.

    Returns
    -------
    History
        With ``training``, a list of losses; ``validation``, a dict of losses by iteration;
        ``best_iteration``; and ``held_out``, a list of image numbers. In denoising, "mse" and "l1"
        measure errors in noise deviations.

    Examples
    --------
    >>> from torchpde import Learn, PeronaMalik
    >>> clean = torch.rand(4, 1, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)
    >>> noisy = clean + 0.1 * torch.randn_like(clean)
    >>> layer = PeronaMalik(k=Learn(2.0))
    >>> history = fit(layer, noisy, clean, iterations=50)
    >>> float(layer.k) > 5
    True
    """
    if isinstance(model, nn.parallel.DistributedDataParallel):
        model = model.module
    image_format = _format_of(model)
    if pass_sigma is None:
        pass_sigma = sigma is not None and torch.as_tensor(sigma).numel() > 1
    if noise is not None and not callable(noise):
        raise TypeError(f"noise must be a function such as torchpde.noise.Gaussian, not {noise!r}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    share: Any = validation if validation is None or isinstance(validation, numbers.Real) else None
    options = Hyperparameters(
        loss, pass_sigma, iterations, batch_size, patch_size, learning_rate,
        network_learning_rate, share, seed, augment, optimizer,
    )  # fmt: skip
    sources = [_checked_source(noisy, clean, noise)]
    if validation is not share:
        is_pair = isinstance(validation, tuple) and len(validation) == 2
        inputs, targets = validation if is_pair else (validation, None)
        sources.append(_checked_source(inputs, targets, noise))
    sampler = PatchSampler(image_format.spatial_dims, patch_size, augment)

    dataset: Dataset
    pairs: list[Any]
    says_noise = noise is not None or sigma is not None or pass_sigma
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
        denoiser = model if pass_sigma and isinstance(model, Diffusion) else None
        dataset = DenoisingDataset(
            ConcatDataset(pairs), image_format, noise, levels, sampler, seed, denoiser, pass_sigma
        )
    options = replace(options, validation_images=sum(map(len, pairs[1:])))
    path = None if checkpoint is None else Path(checkpoint)
    history = train(tuning_recipe(model, dataset, options), path, callback, progress)
    if not options.validation_images:
        _, history.held_out = split(len(dataset), options)
    if history.best_iteration == 0:
        warn("training found nothing better, so the weights are unchanged: try a lower rate")
    return history


def _checked_source(noisy: Any, clean: Any, noise: Any) -> tuple[Any, Any]:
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
