"""Inpainting arrays and tensors as they come."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchpde._denoise.containers import open_image, pixels_of
from torchpde._denoise.denoise import Image, Model
from torchpde._denoise.denoiser import device_for
from torchpde._denoise.fill_values import find_fill_values
from torchpde._denoise.input_image import InputImage
from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale, is_lazy
from torchpde._files import Picture, missing, results
from torchpde._files.alpha import looks_like_opacity
from torchpde._files.values import cast
from torchpde._inpaint import masks
from torchpde._inpaint.filling import Filler
from torchpde._inpaint.mask_images import marked_pixels
from torchpde._inpaint.outliers import clip_outliers, dilate
from torchpde._model import Diffusion, adapted
from torchpde._util.checks import one_of, warn
from torchpde._util.messages import Message, Option
from torchpde.models._pretrained import resolve
from torchpde.models.edge_enhancing import EdgeEnhancing


def inpaint(
    image: Image,
    mask: Any,
    model: Model = None,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
    nan: Literal["raise", "mask"] = "raise",
    device: str | torch.device | None = None,
) -> Image:
    """Fill scratches, scattered pixels and holes from the pixels around them.

    A smooth fill, from coarse to fine, is refined by twelve rounds of the model, with the known
    pixels fixed and a falling `sigma`. It continues edges and shading, and invents no texture.

    Parameters
    ----------
    image : ndarray, Tensor, or any other image that `denoise` takes
        Its values under the mask have no effect, and may be NaN.
    mask : array of bool
        True, or not 0, where a pixel is missing, as in scikit-image. It has the shape of the
        image, with or without the channels, or that of one image of a stack. An image of
        Pillow, nibabel or SimpleITK is read as `torchpde inpaint` reads a mask file.
    model : str, path or Diffusion, optional
        As in `denoise`. ``"heat"`` gives the smoothest fill, within the range of its rim. The
        default is ``"learned-diffusion-fast"``, and for volumes edge-enhancing diffusion.
    channel_axis, spatial_dims, spacing, device
        As in `denoise`.
    nan : {"raise", "mask"}
        "mask" allows NaN and infinite values outside the mask too, and leaves them where they are.

    Returns
    -------
    same kind as `image`
        With its shape, dtype, scale and metadata. Known pixels keep every bit, and the others stay
        within their range. No gradient is recorded: for that, call a model with ``fixed=``.

    Raises
    ------
    ValueError
        If the mask does not fit, or leaves an image or a channel without a known pixel.

    Examples
    --------
    >>> import skimage
    >>> clean = skimage.data.camera()[100:164, 200:264]
    >>> mask = np.random.default_rng(0).random(clean.shape) < 0.5
    >>> filled = inpaint(np.where(mask, 0, clean), mask)
    >>> bool(np.std(filled - clean.astype(float)) < 15)
    True
    """
    one_of("nan", nan, ("raise", "mask"))
    chosen = None if model is None else resolve(model)
    opened, rebuild = open_image(
        image, channel_axis=channel_axis, spatial_dims=spatial_dims, spacing=spacing,
        model_dims=2 if chosen is None else chosen.spatial_dims,
    )  # fmt: skip
    marks = pixels_of(mask, like=image)
    if isinstance(marks, Picture):
        marks = marked_pixels(marks, opened.picture)
    holes = masks.spread(masks.as_booleans(marks), opened)
    place = device_for(device, image if isinstance(image, Tensor) else opened.picture.data, chosen)
    for note in opened.picture.notes:
        warn(note)
    output = rebuild(inpaint_picture(opened, holes, chosen, place, nan).data)
    return output.to(image.dtype) if isinstance(image, Tensor) else output  # NumPy has no bfloat16


def inpaint_picture(
    image: InputImage, holes: Any, model: Diffusion | None, device: torch.device, nan: str
) -> Picture:
    """The image's picture, filled where `holes`, which has its shape, is true."""
    picture, layout, (array, _) = image.picture, image.layout, image.pixels("mask")
    allows_nan = (
        nan == "mask" or missing.includes_nan(picture) or missing.where(picture) is not None
    )
    if layout.alpha_is_guessed:  # but the values under the mask have no say
        fourth, hidden = (_fourth_channel(each, layout) for each in (array, holes))
        layout = layout.with_alpha(looks_like_opacity(np.where(hidden, np.nan, fourth)))
    model = _model_for(model, layout)
    if model.mixes_colours or not model.shared_edges:
        layout = layout.for_colour_model()  # each stain or band has a scale of its own
    fill = partial(_fill_block, model, layout, device, allows_nan)
    if is_lazy(array):
        import dask.array as da

        # A hole may be of any size, so each image is one task.
        inner = (axis for axis in range(array.ndim) if axis not in layout.stack_axes)
        whole = array.rechunk(dict.fromkeys(inner, -1))
        masked = da.asarray(holes).rechunk(whole.chunks)
        values = da.map_blocks(fill, whole, masked, meta=array._meta).rechunk(array.chunks)
    else:
        values = fill(array, np.asarray(holes))
    return results.in_own_type(missing.unmark(picture, holes), values)


def _fourth_channel(array: Any, layout: Layout) -> Any:
    return layout.arrange(array, with_alpha=True)[(slice(None),) * len(layout.stack) + (3,)]


def _model_for(model: Diffusion | None, layout: Layout) -> Diffusion:
    if model is None and layout.spatial_dims == 2:
        model = resolve("learned-diffusion-fast")
    elif model is None:
        model = EdgeEnhancing(12, 0.16, k=2.0, xi=0.7, diffusivity="charbonnier")
    if layout.spatial_dims == 3 and not model.supports_volumes:
        raise ValueError(
            f"{type(model).__name__} is 2D only: leave the model out, or take the slices one by "
            "one with spatial_dims=2, or in the command with --slices"
        )
    return adapted(model, spatial_dims=layout.spatial_dims, spacing=layout.spacing).eval()


def _fill_block(
    model: Diffusion, layout: Layout, device: torch.device, allows_nan: bool, array: Any, mask: Any
) -> np.ndarray:
    layout, result = replace(layout, shape=array.shape), np.array(array, order="K")
    images, holes = (layout.arrange(a, with_alpha=True) for a in (result, mask))
    if not allows_nan and (count := int((~(np.isfinite(images) | holes)).sum())):
        raise ValueError(
            Message(
                f"the image has {count} NaN or infinite value{'s' * (count > 1)} outside the mask: "
                "add them to it, or pass ",
                Option("nan", "mask"),
                " to leave them",
            )
        )
    filler = Filler(model.to(device))
    for index in np.ndindex(layout.stack):
        colours, opacity = np.split(images[index], [layout.channels])
        colour_holes, opacity_holes = np.split(holes[index], [layout.channels])
        known = ~colour_holes
        if layout.alpha:
            # The colour of a transparent pixel is never seen, and may be anything.
            known = known & ((opacity != 0) | opacity_holes)
            _fill(filler, opacity, opacity_holes, ~opacity_holes, device)
            if not known.any() and not opacity.any():
                colours[colour_holes] = 0
                continue
        _fill(filler, colours, colour_holes, known, device)
    return result


def _fill(
    filler: Filler, image: np.ndarray, holes: np.ndarray, known: np.ndarray, device: torch.device
) -> None:
    """Fill the holes of one (C, *space) image in place, from the pixels that are `known`."""
    if not holes.any():
        return
    known = known & np.isfinite(image)
    near = (slice(None), *filler.surroundings(torch.from_numpy(holes.copy())))
    if _all_channels_have(known[near]):
        image, holes, known = image[near], holes[near], known[near]
    if (is_fill := find_fill_values(image[known]).where(image)) is not None:
        known &= ~is_fill
    if not _all_channels_have(known):
        raise ValueError(
            "the mask leaves no known pixel to fill an image from: it is 0, False or black where "
            "pixels are known"
        )
    rim = known & dilate(holes)
    usual = clip_outliers(image, known, rim)
    scale = Scale.of(usual[known], None)
    values = np.where(known, scale.normalise(np.where(known, usual, usual[known][0])), 0)
    filled = _run(filler, values, known, device)
    for plane, there, new in zip(values, known, filled, strict=True):
        new.clip(plane[there].min(), plane[there].max(), out=new)
    # An outlier counts only for a hole that it borders on, and is continued smoothly there.
    if (outliers := rim & (usual != image)).any():
        excess = np.zeros(image.shape)
        excess[outliers] = image[outliers].astype(float) - usual[outliers]
        size = np.abs(excess).max()
        smooth = _run(filler.smooth_fill, excess / size, known, device)
        filled = filled + size / scale.range * smooth
    for plane, hole, there, new in zip(image, holes, known, filled, strict=True):
        black = np.full(np.count_nonzero(hole), scale.black)
        others = plane[there]
        levels = scale.add(torch.from_numpy(black), torch.from_numpy(new[hole]), image.dtype)
        values = cast(levels.numpy(), image.dtype)
        plane[hole] = values.clip(others.min(), others.max())


def _run(
    fill: Callable[[Tensor, Tensor], Tensor],
    values: np.ndarray,
    known: np.ndarray,
    device: torch.device,
) -> np.ndarray:
    x = torch.from_numpy(np.ascontiguousarray(values, np.float32))
    is_known = torch.from_numpy(np.ascontiguousarray(known))
    filled = fill(x[None].to(device), is_known[None].to(device))[0].cpu().numpy()
    if not np.isfinite(filled).all():
        raise ValueError("the model diverged: take a smaller dt, or another model")
    return filled


def _all_channels_have(known: np.ndarray) -> bool:
    return all(plane.any() for plane in known)
