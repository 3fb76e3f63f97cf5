"""Tuning a model on a user's images."""

import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._fit.hyperparameters import Hyperparameters, OptimizerFactory
from torchpde._fit.loop import Callback
from torchpde._fit.objective import Loss
from torchpde._fit.progress import History
from torchpde._fit.tuning import NO_GAIN, Tuning
from torchpde._model import Sigma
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
    """Train a model in place, and keep the new weights if held-out data shows a clear gain.

    It learns from pairs, ``fit(model, noisy, clean)``, whose target may be a second noisy shot;
    from clean images and a noise model, ``fit(model, clean=clean, noise=...)``; or from noisy
    images alone, ``fit(model, noisy)``, with the default denoiser's results as targets and Stein's
    unbiased estimate of the error as the judge. With a loss of your own, targets of another shape
    or samples that are dicts, it trains any network for any task.
    It runs on the model's device, and under ``torchrun`` the processes share each batch.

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
        runs it, with the noise made even. By default, true if `sigma` has one per image, and
        for a learned diffusion, whose `reference_sigma` is then set as well.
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
        The share of the images to hold out. By default a tenth, or, of fewer than 40 images, a
        fifth of their area. With 0, the weights are chosen on the training images. Or a set of its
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
        ``best_iteration``; and ``held_out``, the numbers of the images that were held out, whole or
        in part. In denoising, "mse" and "l1" measure errors in noise deviations.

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
    if (
        pass_sigma is None
        and sigma is not None
        and torch.as_tensor(sigma, device="cpu").numel() > 1
    ):
        pass_sigma = True
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    sources = [(noisy, clean)]
    if not (validation is None or isinstance(validation, numbers.Real)):
        is_pair = isinstance(validation, tuple) and len(validation) == 2
        sources.append(validation if is_pair else (validation, None))
        validation = None
    options = Hyperparameters(
        loss, pass_sigma, iterations, batch_size, patch_size, learning_rate,
        network_learning_rate, validation, seed, augment, optimizer,
    )  # fmt: skip
    path = None if checkpoint is None else Path(checkpoint)
    history = Tuning(model, sources, noise, sigma, options, path).run(callback, progress)
    if history.best_iteration == 0:
        warn(NO_GAIN)
    return history
