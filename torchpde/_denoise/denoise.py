"""Denoising arrays and tensors as they come."""

import os
from collections.abc import Sequence
from typing import Literal, TypeVar

import torch
from numpy.typing import ArrayLike, DTypeLike
from torch import Tensor

from torchpde._denoise.containers import open_image, pixels_of
from torchpde._denoise.denoiser import Denoiser, device_for
from torchpde._denoise.estimate import NoiseEstimate
from torchpde._denoise.prepared_models import NamedModel, shared_model
from torchpde._denoise.report import warnings_of
from torchpde._denoise.values import float_dtype
from torchpde._files import Picture, missing, results
from torchpde._model import Diffusion
from torchpde._util.checks import parse_bytes, positive_number, warn
from torchpde.models._pretrained import is_name
from torchpde.noise import Noise

Image = TypeVar("Image")
Model = str | os.PathLike[str] | Diffusion | None


def denoise(
    image: Image,
    model: Model = None,
    *,
    sigma: ArrayLike | Tensor | None = None,
    noise: str | Noise | NoiseEstimate | None = None,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
    data_range: float | None = None,
    strength: float = 1.0,
    shared_edges: bool | None = None,
    alpha: bool | None = None,
    nan: Literal["raise", "mask"] = "raise",
    device: str | torch.device | None = None,
    memory_limit: int | str | None = None,
    dtype: DTypeLike | torch.dtype | None = None,
) -> Image:
    """Remove the noise from an image, a volume or a stack of them.

    Parameters
    ----------
    image : ndarray, Tensor, Dask array, or an image of xarray, nibabel, SimpleITK or Pillow
        Integers or floats of any scale. A Dask array stays lazy. An image that knows its axes,
        spacing and missing values needs no options for them.
    model : str, path or Diffusion, optional
        A name such as ``"perona-malik"``, a saved file or an instance. The default is
        ``"nonlocal-diffusion"``, and for volumes ``"learned-diffusion-3d"``. With a name or the
        default, what cannot have been noise is put back, the result stays within the input's
        range, and bands with much in common help each other. A file or an instance runs as it is.
    sigma : float or array, optional
        The deviation of the noise, in the image's own units: a number, one for each image of a
        stack or else for each channel, or a map. By default the noise of each image is measured,
        as by `estimate_noise`.
    noise : str, noise model or NoiseEstimate, optional
        ``"gaussian"``, ``"poisson"``, ``"rician"``, ``"speckle"`` or ``"impulse"`` names the kind,
        and switches off every other guess. Its level, its spectrum and its map over place are
        measured, unless `sigma` gives the level of its Gaussian part.
        A model from `torchpde.noise` states all numbers, in the image's own units.
        The result of `estimate_noise` denoises a series of images alike.
    channel_axis : int, optional
        The axis of the colours or bands. Arrays of shape ``(H, W, 3)`` and tensors of shape
        ``(3, H, W)`` or ``(B, 3, H, W)`` need none, nor do those with 1 or 4 in place of 3.
    spatial_dims : {2, 3}, optional
        3 makes the last three axes, apart from the channels, a volume. Any axes before the
        spatial ones count separate images.
    spacing : sequence of float, optional
        The size of a pixel along each spatial axis, in any unit. Three values mean a volume.
    data_range : float, optional
        The value of white. Few models depend on it, and by default it is read from the values.
    strength : float
        Less keeps more grain, more is smoother, and 0 changes nothing. It multiplies the noise
        level. The shipped learned diffusions would correct for that, so if the level is measured,
        they remove this share of the noise, and above 1 the level is multiplied by its square.
    shared_edges : bool, optional
        Whether the channels share one edge detector. By default, as the model has it.
    alpha : bool, optional
        Whether the last channel is opacity, which passes through. By default it is so only for
        an image of four channels whose `channel_axis` is not given, and whose fourth channel is
        free of noise and reaches opaque.
    nan : {"raise", "mask"}
        "mask" denoises around NaN and infinite values, and leaves them where they are.
    device : str or torch.device, optional
        Where to compute. By default, where the tensor or else the model is. A tensor on a GPU
        stays there: only the sample from which its noise and scale are measured is read.
    memory_limit : int or str, optional
        The working memory, in bytes or as in ``"1.5GB"``, besides the input and the result.
        Larger images run in tiles, with the same result. By default, tiles take about 2 GB,
        and less on a GPU that has less to spare.
    dtype : {"float32", "float64"}, optional
        The type of the result, which keeps the input's scale and is not rounded.

    Returns
    -------
    same kind as `image`
        With its shape, dtype, scale, device and metadata; a Pillow image gives an ndarray.
        Floats are not clipped. Integers are rounded, unless that would change their light by over
        2%, as for a few photons: the result is then float32. No gradient is recorded: for that,
        call the model.

    Raises
    ------
    ValueError
        If the axes are ambiguous, if values are not finite, if the model diverges, or if a Dask
        array of integers needs ``dtype="float32"`` to keep its light.

    Warns
    -----
    UserWarning
        If what was removed looks like picture, if the estimate is unsure, or if pixels were
        replaced unasked.

    See Also
    --------
    estimate_noise : the measurement alone.

    Examples
    --------
    >>> import numpy as np, skimage, torchpde
    >>> clean = skimage.data.camera()[100:228, 200:328] / 255
    >>> noisy = np.random.default_rng(0).normal(clean, 0.1)
    >>> result = torchpde.denoise(noisy)
    >>> bool(np.std(result - clean) < 0.05)
    True
    """
    has_safeguards = is_name(model) or isinstance(model, NamedModel)
    if isinstance(model, NamedModel):
        model = model.instance
    chosen = None if model is None else shared_model(model)
    opened, rebuild = open_image(
        image, channel_axis=channel_axis, spatial_dims=spatial_dims, spacing=spacing, alpha=alpha,
        model_dims=2 if chosen is None else chosen.spatial_dims, keeps_device=True,
    )  # fmt: skip
    picture, levels = opened.picture, pixels_of(sigma, like=image)
    denoiser = Denoiser(
        model=chosen,
        has_safeguards=has_safeguards,
        noise=noise,
        sigma=levels.data if isinstance(levels, Picture) else levels,
        data_range=None if data_range is None else positive_number("data_range", data_range),
        strength=strength,
        shared_edges=shared_edges,
        nan=nan,
        device=device_for(device, image if isinstance(image, Tensor) else picture.data, chosen),
        memory_limit=None if memory_limit is None else parse_bytes(memory_limit),
        dtype=None if dtype is None else float_dtype(dtype),
    )
    (result,) = denoiser([opened])
    for warning in (*picture.notes, *result.notes, *warnings_of(result.reports)):
        warn(warning)
    if not result.keeps_type:
        return rebuild(missing.restore(picture, result.values, missing.where(picture)))
    output = rebuild(results.in_own_type(picture, result.values).data)
    return output.to(image.dtype) if isinstance(image, Tensor) else output  # NumPy has no bfloat16
