"""The images that users hold in memory: arrays, and those of xarray, nibabel, SimpleITK and Pillow.

Each is opened as a `Picture`, so it means here what it would mean in a file. None of these
libraries is imported, since whoever has such an image has imported it already.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchpde._denoise.input_image import InputImage
from torchpde._denoise.layout import Layout, check_spacing, find_layout
from torchpde._denoise.values import as_array, like
from torchpde._files import cf
from torchpde._files.axes import from_names, has_alpha, millimetres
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
) -> tuple[InputImage, Rebuild]:
    """Take an image apart. The user's options overrule what it says of itself."""
    picture, rebuild = _open_container(image) or _from_array(image)
    dims = spatial_dims if spacing is None else np.size(spacing)
    picture = replace(picture, scale=(1.0, 0.0), notes=() if dims else picture.notes)
    named = _relabel(picture, channel_axis, dims) if spatial_dims in (None, dims) else None
    if named is None:
        layout = find_layout(
            picture.data.shape, is_tensor=isinstance(image, Tensor), channel_axis=channel_axis,
            spatial_dims=spatial_dims, spacing=spacing, alpha=alpha, model_dims=model_dims,
        )  # fmt: skip
        return InputImage(picture, layout), rebuild

    layout = Layout.of(named, slices=dims == 2)
    if spacing is not None:  # in the order in which the image's own library lists axes
        listed = sorted(layout.spatial_axes, reverse=_is(image, "SimpleITK", "Image"))
        steps = dict(zip(listed, check_spacing(spacing, dims), strict=True))
        layout = replace(layout, spacing=tuple(steps[axis] for axis in layout.spatial_axes))
    if alpha is not None:
        layout = layout.with_alpha(alpha, may_be_rgb="S" in named.axes)
    return InputImage(picture, layout), rebuild


def pixels_of(values: Any, image: Any) -> Any:
    """The bare array of a map that goes with the `image`, in the order of its axes."""
    if _is(values, "xarray", "DataArray") and _is(image, "xarray", "DataArray"):
        return values.transpose(*(name for name in image.dims if name in values.dims), ...).data
    if _is(values, "nibabel.spatialimages", "SpatialImage"):
        return np.asanyarray(values.dataobj)
    return found[0].data if (found := _open_container(values)) else values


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
        axes, picture = "".join(letters), replace(picture, alpha=False)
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


def _from_array(image: Any) -> tuple[Picture, Rebuild]:
    array = as_array(image)
    return Picture(array, "?" * array.ndim), lambda data: like(image, data)


def _from_xarray(image: Any) -> tuple[Picture, Rebuild]:
    axes = from_names(image.dims) or "?" * image.ndim
    if axes == "YXI" and image.shape[2] in (3, 4):
        axes = "YXS"
    picture = Picture(image.data, axes, alpha=has_alpha(axes, image.shape))
    picture = replace(cf.described(picture, image.attrs), nan_is_missing=True)
    steps = dict(_coordinate_steps(image, axes))
    if picture.length("Z") > 1 and "Z" in steps:
        (step, unit), (_, across) = steps["Z"], steps.get("X", (0, steps["Z"][1]))
        if math.isnan(step) or (unit and across and unit != across):
            cause = (
                "are uneven" if math.isnan(step) else f"are in {unit}, and the others in {across}"
            )
            note = (
                f"the steps along {image.dims[axes.index('Z')]} {cause}, so the slices are "
                "denoised one by one: for a volume, pass spacing="
            )
            picture = replace(picture, axes=axes.replace("Z", "I"), notes=(note,))

    def rebuild(data: Any) -> Any:
        retyped = data.dtype != picture.data.dtype
        result = image.copy(data=data if retyped else data.astype(image.dtype, copy=False))
        result.attrs.pop("actual_range", None)
        if retyped:  # or saving it would round it after all
            result.attrs.pop("_Unsigned", None)
            result.encoding.pop("dtype", None)
        return result

    return replace(picture, steps={axis: step for axis, (step, _) in steps.items()}), rebuild


def _coordinate_steps(image: Any, axes: str) -> Iterator[tuple[str, tuple[float, str]]]:
    """The step and the unit along each spatial axis that has numbers. It is NaN if uneven."""
    for axis, name in zip(axes, image.dims, strict=True):
        if axis in "ZYX" and name in image.coords and image[name].dtype.kind in "iuf":
            steps = np.diff(image[name].values.astype(float))
            if not steps.size:
                continue
            unit = str(image[name].attrs.get("units", ""))
            even = np.abs(steps - steps.mean()).max() <= 0.1 * abs(steps.mean())
            step = abs(steps.mean()) * (millimetres(unit) or 1) if even else math.nan
            yield axis, (step, "mm" if millimetres(unit) else unit.partition("_")[0])


def _from_nibabel(image: Any) -> tuple[Picture, Rebuild]:
    from torchpde._files import nifti

    stored = np.asanyarray(image.dataobj)
    picture = nifti.picture_of(image, stored)
    if picture.is_mask:
        raise ValueError("the header's intent says that this image holds labels, not intensities")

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

    return itk.picture_of(image, itk.pixels_of(image)), lambda data: itk.like(image, data)


def _from_pillow(image: Any) -> tuple[Picture, Rebuild]:
    """The result is a NumPy array, since Pillow has no mode for most of them."""
    if image.mode in ("HSV", "LAB"):
        raise ValueError(f'the values of mode {image.mode} wrap around: pass image.convert("RGB")')
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    data = np.asarray(image.convert("L") if image.mode == "1" else image)
    alpha = image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX")
    return Picture(data, "YXS"[: data.ndim], alpha=alpha), lambda result: result
