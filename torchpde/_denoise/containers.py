"""The images that users hold in memory: arrays, and those of xarray, nibabel, SimpleITK and Pillow.

Each is opened as a `Picture`, so it means here what it would mean in a file. None of these
libraries is imported, since whoever has such an image has imported it already.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchpde._denoise.input_image import InputImage
from torchpde._denoise.layout import Layout, check_spacing, find_layout
from torchpde._denoise.values import as_array, like
from torchpde._files import arrays, cf, palette
from torchpde._files.alpha import looks_like_opacity
from torchpde._files.coordinates import Coordinate
from torchpde._files.picture import Picture

Rebuild = Callable[[Any], Any]
"""From new pixels, with the picture's axes, to an image of the user's own kind."""


def open_image(
    image: Any,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
    alpha: bool | None = None,
    model_dims: int = 2,
    keeps_device: bool = False,
) -> tuple[InputImage, Rebuild]:
    """Take an image apart. The user's options overrule what it says of itself.

    With `keeps_device`, the pixels of a tensor stay where they are.
    """
    picture, rebuild = _open_container(image) or _from_array(image, keeps_device)
    if picture.is_mask:
        raise ValueError(f"this image {palette.why_labels(picture)}")
    dims = spatial_dims if spacing is None else np.size(spacing)
    picture = replace(picture, scale=(1.0, 0.0), notes=() if dims else picture.notes)
    named = _relabel(picture, channel_axis, dims) if spatial_dims in (None, dims) else None
    if named is None:
        layout = find_layout(
            picture.data.shape, is_tensor=isinstance(image, Tensor), channel_axis=channel_axis,
            spatial_dims=spatial_dims, spacing=spacing, alpha=alpha, model_dims=model_dims,
        )  # fmt: skip
        if alpha is None and layout.alpha:
            fourth = layout.arrange(picture.data, with_alpha=True)[3]
            layout = replace(layout.with_alpha(looks_like_opacity(fourth)), alpha_is_guessed=True)
        return InputImage(picture, layout), rebuild

    layout = Layout.of(named, slices=dims == 2)
    if spacing is not None:  # in the order in which the image's own library lists axes
        listed = sorted(layout.spatial_axes, reverse=_is(image, "SimpleITK", "Image"))
        steps = dict(zip(listed, check_spacing(spacing, dims), strict=True))
        layout = replace(layout, spacing=tuple(steps[axis] for axis in layout.spatial_axes))
    if alpha is not None:
        layout = layout.with_alpha(alpha, may_be_rgb="S" in named.axes)
    return InputImage(picture, layout), rebuild


def pixels_of(values: Any, like: Any) -> Any:
    """A map that goes with the image `like`: as an array in the order of its axes, or a picture."""
    if not _is(values, "xarray", "DataArray"):
        return found[0] if (found := _open_container(values)) else values
    if _is(like, "xarray", "DataArray"):
        return values.transpose(*(name for name in like.dims if name in values.dims), ...).data
    return values.data


def _relabel(picture: Picture, channel: int | None, dims: int | None) -> Picture | None:
    """With the user's word on the axes. None if the two cannot agree: only that word counts."""
    axes = picture.axes
    if "?" in axes or dims not in (None, 2, 3):
        return None
    if channel is not None:
        if channel not in range(-len(axes), len(axes)) or axes[channel] in "YX":
            return None
        letters = ["I" if axis in "SC" else axis for axis in axes]
        # Three channels are RGB, as in a bare array, unless their name says that they are not.
        letters[channel] = "C" if axes[channel] == "C" else "S"
        axes, picture = "".join(letters), replace(picture, alpha=False, alpha_is_guessed=False)
    if dims == 3 and "Z" not in axes:
        others = [axis for axis in axes if axis in "TI"]
        axes = axes.replace(others[0], "Z") if len(others) == 1 else axes
    picture = replace(picture, axes=axes)
    return None if dims == 3 and picture.length("Z") == 1 else picture


def _is(image: Any, module: str, name: str) -> bool:
    return isinstance(image, getattr(sys.modules.get(module), name, ()))


def _open_container(image: Any) -> tuple[Picture, Rebuild] | None:
    if _is(image, "xarray", "DataArray"):
        return _from_xarray(image)
    if _is(image, "xarray", "Dataset"):
        raise TypeError("a Dataset holds several arrays: pass one, or use dataset.map(denoise)")
    if _is(image, "nibabel.spatialimages", "SpatialImage"):
        return _from_nibabel(image)
    if _is(image, "SimpleITK", "Image"):
        return _from_simpleitk(image)
    if _is(image, "PIL.Image", "Image"):
        return _from_pillow(image)
    return None


def _from_array(image: Any, keeps_device: bool) -> tuple[Picture, Rebuild]:
    array = as_array(image, keeps_device=keeps_device)
    return Picture(array, "?" * array.ndim), lambda data: like(image, data)


def _from_xarray(image: Any) -> tuple[Picture, Rebuild]:
    coordinates = [
        Coordinate(str(name), image[name].values, image[name].attrs)
        if name in image.coords
        else Coordinate(str(name))
        for name in image.dims
    ]
    picture = arrays.picture_of(image.data, coordinates, image.attrs)
    picture = replace(cf.apply_attributes(picture, image.attrs), nan_is_missing=True)

    def rebuild(data: Any) -> Any:
        retyped = data.dtype != picture.data.dtype
        result = image.copy(data=data if retyped else data.astype(image.dtype, copy=False))
        result.attrs.pop("actual_range", None)
        if retyped:  # or saving it would round it after all
            result.attrs.pop("_Unsigned", None)
            result.encoding.pop("dtype", None)
        return result

    return picture, rebuild


def _from_nibabel(image: Any) -> tuple[Picture, Rebuild]:
    from torchpde._files import nifti

    stored = np.asanyarray(image.dataobj)
    picture = nifti.picture_of(image, stored)

    def rebuild(data: Any) -> Any:
        header = image.header.copy()
        if data.dtype != picture.data.dtype:
            header.set_data_dtype(data.dtype)
        elif stored.dtype.names:
            data = np.lib.recfunctions.unstructured_to_structured(data, stored.dtype)
        return type(image)(data, image.affine, header, extra=image.extra)

    return picture, rebuild


def _from_simpleitk(image: Any) -> tuple[Picture, Rebuild]:
    from torchpde._files import itk

    return itk.picture_of(image), lambda data: itk.image_like(image, data)


def _from_pillow(image: Any) -> tuple[Picture, Rebuild]:
    """The result is a NumPy array, since Pillow has no mode for most of them."""
    if image.mode in ("HSV", "LAB"):
        raise ValueError(f'the values of mode {image.mode} wrap around: pass image.convert("RGB")')
    if has_palette := image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    data = np.asarray(image.convert("L") if image.mode == "1" else image)
    alpha = image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX")
    picture = Picture(data, "YXS"[: data.ndim], alpha=alpha)
    is_map = has_palette and palette.is_class_map(data)
    return palette.mark_classes(picture) if is_map else picture, lambda result: result
