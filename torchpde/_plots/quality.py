"""PSNR against time and against noise."""

from collections.abc import Mapping, Sequence
from itertools import chain

import torch
from torch import Tensor

from torchpde import metrics
from torchpde._model import Diffusion, Sigma
from torchpde._plots.canvas import Figure, chart, legend
from torchpde.noise import Gaussian, Noise

Models = Diffusion | Mapping[str, Diffusion]


@torch.no_grad()
def psnr_by_step(models: Models, noisy: Tensor, clean: Tensor, sigma: Sigma = None) -> Figure:
    """Plot the PSNR after each step, with a dot where it peaks.

    Parameters
    ----------
    models : Diffusion or dict
        One model, or several under their labels.
    noisy, clean : Tensor
        As a model takes them. A batch gives its mean PSNR.
    sigma : float or Tensor, optional
        The noise level to give the models.
    """
    curves = {
        label: [_psnr(model, u, clean) for u in chain([noisy], model.trajectory(noisy, sigma))]
        for label, model in _labelled(models).items()
    }
    figure, axes = chart("step", "PSNR (dB)")
    lines = [axes.plot(c, marker="o", markevery=[c.index(max(c))])[0] for c in curves.values()]
    axes.locator_params("x", integer=True)
    legend(axes, lines, curves)
    return figure


@torch.no_grad()
def psnr_by_noise(models: Models, clean: Tensor, noises: Sequence[float | Noise]) -> Figure:
    """Plot the PSNR at several noise levels, which the models are told.

    Parameters
    ----------
    models : Diffusion or dict
        One model, or several under their labels.
    clean : Tensor
        As a model takes it. A batch gives its mean PSNR.
    noises : sequence of float or Noise
        Deviations of Gaussian noise in the data's units, or models from `torchpde.noise`.
    """
    labelled, levels = _labelled(models), []
    curves: dict[str, list[float]] = {label: [] for label in labelled}
    for given in noises:
        noise = given if isinstance(given, Noise) else Gaussian(float(given))
        noisy, sigma = noise(clean, torch.Generator().manual_seed(0)), noise.level(clean)
        levels.append(float(sigma.mean()))
        for label, model in labelled.items():
            curves[label].append(_psnr(model, model(noisy, sigma), clean))
    figure, axes = chart("deviation of the noise", "PSNR (dB)")
    legend(axes, [axes.plot(levels, curve, marker="o")[0] for curve in curves.values()], curves)
    return figure


def _labelled(models: Models) -> Mapping[str, Diffusion]:
    labelled = models if isinstance(models, Mapping) else {type(models).__name__: models}
    if not labelled or not all(isinstance(model, Diffusion) for model in labelled.values()):
        raise TypeError('pass a model, or several with labels, as in {"PM": PeronaMalik()}')
    return labelled


def _psnr(model: Diffusion, result: Tensor, clean: Tensor) -> float:
    each = metrics.psnr(result, clean, data_range=model.data_range, spatial_dims=model.spatial_dims)
    return float(each.mean())
