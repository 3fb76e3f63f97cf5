"""Denoising arrays and tensors as they come."""

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, DTypeLike
from torch import Tensor

from torchpde._denoise import given
from torchpde._denoise.account import Account, warnings_of
from torchpde._denoise.defaults import default_for
from torchpde._denoise.estimate import NoiseEstimate
from torchpde._denoise.job import Job, Part, model_for
from torchpde._denoise.kinds import Options, unwrap
from torchpde._denoise.layout import find_layout
from torchpde._denoise.lazy import denoise_lazily
from torchpde._denoise.memory import denoise_parts
from torchpde._denoise.values import as_array, float_dtype, is_lazy, like, refuse_non_finite
from torchpde._model import Diffusion
from torchpde._util.checks import one_of, parse_bytes, positive_number, warn
from torchpde.models._pretrained import resolve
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
        ``"nonlocal-diffusion"``, and for volumes ``"learned-diffusion-3d"``.
    sigma : float or array, optional
        The deviation of the noise, in the image's own units: a number, one for each image of a
        stack or else for each channel, or a map. By default the noise of each image is measured,
        as by `estimate_noise`.
    noise : str, noise model or NoiseEstimate, optional
        ``"gaussian"``, ``"poisson"``, ``"rician"``, ``"speckle"`` or ``"impulse"`` names the kind,
        and switches off every other guess. Its level is measured, unless `sigma` gives that of its
        Gaussian part. A model from `torchpde.noise` states all numbers, in the image's own units.
        The result of `estimate_noise` gives a series of images one treatment.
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
        Multiplies the noise level: less keeps more grain, more is smoother, 0 changes nothing.
    shared_edges : bool, optional
        Whether the channels share one edge detector. By default, as the model has it.
    alpha : bool, optional
        Whether the last channel is opacity, which passes through. By default it is so only for
        an image of four channels whose `channel_axis` is not given.
    nan : {"raise", "mask"}
        "mask" denoises around NaN and infinite values, and leaves them where they are.
    device : str or torch.device, optional
        Where to compute. By default, where the tensor or else the model is.
    memory_limit : int or str, optional
        The working memory, in bytes or as in ``"1.5GB"``, besides the input and the result.
        Larger images run in tiles, with the same result. By default, tiles take about 2 GB.
    dtype : {"float32", "float64"}, optional
        The type of the result, which keeps the input's scale and is not rounded.

    Returns
    -------
    same kind as `image`
        With its shape, dtype, scale, device and metadata; a Pillow image gives an ndarray.
        Integers are rounded, and floats are not clipped. No gradient is recorded: for that, call
        the model.

    Raises
    ------
    ValueError
        If the axes are ambiguous, if values are not finite, or if the model diverges.

    Warns
    -----
    UserWarning
        If what was removed looks like picture, if the estimate is unsure, if pixels were replaced
        unasked, or if rounding changed the total light.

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
    options = Options(
        channel_axis=channel_axis, spatial_dims=spatial_dims, spacing=spacing, alpha=alpha, nan=nan
    )
    bare = unwrap(image, options)
    ((result, accounts),) = denoise_many(
        [bare.array], model, sigma=None if sigma is None else [bare.arranged(sigma)], noise=[noise],
        data_range=data_range, strength=strength, shared_edges=shared_edges, device=device,
        memory_limit=memory_limit, dtype=dtype, **bare.options,
    )  # fmt: skip
    for warning in warnings_of(accounts):
        warn(warning)
    return bare.wrap(result, rounded=dtype is None)


def denoise_many(
    images: Iterable[Image],
    model: Model = None,
    *,
    sigma: Any = None,
    noise: Any = None,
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
) -> list[tuple[Image, list[Account]]]:
    """Denoise each image as `denoise` would, running small ones of one shape as a batch.

    `sigma` and `noise` are for all the images, or lists with an entry for each. Each result comes
    with an account of every image in it, unless it is lazy or `strength` is 0.
    """
    images = list(images)
    arrays = [as_array(image) for image in images]
    sigmas = sigma if isinstance(sigma, list | tuple) else [sigma] * len(images)
    if len(sigmas) != len(images):
        raise ValueError(f"sigma has {len(sigmas)} entries for {len(images)} images")
    noises = noise if isinstance(noise, list) else [noise] * len(images)
    if not (isinstance(strength, numbers.Real) and 0 <= strength < math.inf):
        raise ValueError(f"strength must be a number from 0 up, not {strength!r}")
    white = None if data_range is None else positive_number("data_range", data_range)
    masked = one_of("nan", nan, ("raise", "mask")) == "mask"
    limit = None if memory_limit is None else parse_bytes(memory_limit)
    floats = None if dtype is None else float_dtype(dtype)
    named, shipped = None if model is None else resolve(model), cache(resolve)

    results, jobs = [], dict[Any, tuple[Job, list[Part]]]()
    for image, array, *said in zip(images, arrays, noises, sigmas, strict=True):
        layout = find_layout(
            array.shape, is_tensor=isinstance(image, Tensor), channel_axis=channel_axis,
            spatial_dims=spatial_dims, spacing=spacing, alpha=alpha,
            model_dims=2 if named is None else named.spatial_dims,
        )  # fmt: skip
        model, obstacle = named, None
        if model is None:
            name, obstacle, note = default_for(layout, limit)
            if note:
                warn(note)
            model = shipped(name)
        known, levels = given.understood(*said, layout=layout, keep_map=model.takes_noise_maps)
        where = device_for(device, image, model)
        kind = (layout, array.dtype, where, known)
        if kind not in jobs:
            ready, target = model_for(model, layout, shared_edges, obstacle), floats or array.dtype
            job = Job(ready, layout, known, white, float(strength), masked, target, where, limit)
            jobs[kind] = job, []
        job, queue = jobs[kind]
        parts = []
        if is_lazy(array):
            result = denoise_lazily(job, array, levels) if strength else array.astype(job.dtype)
        else:
            with np.errstate(over="ignore"):  # The survey refuses that, with its cause.
                result = array.astype(job.dtype, subok=False)
            parts = _parts(job, array, result, levels)
        queue += parts
        results.append((result, job, parts if strength else []))
    for job, queue in jobs.values():
        if queue and strength:
            denoise_parts(job, queue)
    return [
        (like(image, result, own_dtype=dtype is None), [Account.of(job, part) for part in parts])
        for image, (result, job, parts) in zip(images, results, strict=True)
    ]


def _parts(job: Job, array: np.ndarray, result: np.ndarray, sigma: np.ndarray | None) -> list[Part]:
    """Survey each image of a stack."""
    source, target = job.layout.arrange(array, with_alpha=True), job.layout.arrange(result)
    if not job.masked:
        refuse_non_finite(job.layout.arrange(array))
    whole = tuple(slice(0, length) for length in job.layout.space)
    parts = []
    for index in np.ndindex(job.layout.stack):
        survey = job.survey(job.sample.take(source[index]))
        parts.append(
            Part(source[index], whole, target[index], survey, given.of_image(sigma, index))
        )
    return parts


def device_for(device: str | torch.device | None, image: object, model: Diffusion) -> torch.device:
    if device is None:
        tensors = [image, *model.parameters(), *model.buffers()]
        places = (t.device for t in tensors if isinstance(t, Tensor) and t.device.type != "cpu")
        return next(places, torch.device("cpu"))
    try:
        if is_lazy(image):  # The workers may have a device that this machine lacks.
            return torch.device(device)
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f'device {device!r} cannot be used, try "cpu": {cause}') from None
