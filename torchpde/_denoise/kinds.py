"""Images that know their own axes: those of xarray, nibabel, SimpleITK and Pillow.

Each is opened as a `Picture`, so it means here what it would mean in a file. None of these
libraries is imported, since whoever has such an image has imported it already.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from torchpde._denoise.values import is_lazy
from torchpde._files import cf, missing, results
from torchpde._files.axes import from_names, has_alpha, millimetres
from torchpde._files.picture import Picture
from torchpde._util.checks import warn

Rebuild = Callable[[Any], Any]


class Options(TypedDict):
    """The arguments of `denoise` that an image may answer for itself."""

    channel_axis: int | None
    spatial_dims: int | None
    spacing: Sequence[float] | None
    alpha: bool | None
    nan: Any


@dataclass(frozen=True)
class Unwrapped:
    """The bare array of an image, the options that describe it, and the way back."""

    array: Any
    options: Options
    _picture: Picture | None = None
    _order: str = ""
    _rebuild: Rebuild = lambda result: result

    @property
    def picture(self) -> Picture | None:
        return self._picture

    def arranged(self, values: Any) -> Any:
        """A map with the image's own axes, such as `sigma`, with those of `array`."""
        if self._picture is None:
            return values
        if found := _opened(values):
            values = found[0].data
        if np.ndim(values) != self._picture.data.ndim:
            return values
        values = values if is_lazy(values) else np.asarray(values)
        return Picture(values, self._picture.axes).transposed(self._order).data

    def wrap(self, result: Any, *, rounded: bool = True, filled: Any = None) -> Any:
        """The result as the image's kind. Unless `rounded`, it keeps its type.

        Where the mask `filled` is true, pixels are no longer missing.
        """
        if self._picture is None:
            return result
        picture, values = self._picture, self._picture.with_data(result, self._order).data
        if filled is not None:
            picture = missing.cleared(picture, filled)
        if rounded:
            return self._rebuild(results.in_own_type(picture, values).data)
        return self._rebuild(missing.kept(picture, values, missing.where(picture)))


def unwrap(image: Any, given: Options) -> Unwrapped:
    """Take an image apart. What the user has `given` overrules what it says of itself."""
    if not (found := _opened(image)):
        return Unwrapped(image, given)
    picture, rebuild = found
    if picture.is_mask:
        raise ValueError("the header's intent says that this image holds labels, not intensities")
    holes = missing.where(picture)
    if holes is not None or missing.includes_nan(picture):
        given = {**given, "nan": "mask" if given["nan"] == "raise" else given["nan"]}
    picture = _relabelled(picture, given)
    bare = replace(picture, data=missing.as_nan(picture, holes))
    if "?" in picture.axes:
        return Unwrapped(bare.data, given, picture, "", rebuild)

    dims = _given_dims(given) or 2 + (picture.length("Z") > 1)
    space = "ZYX" if dims == 3 else "YX"
    channel = next((axis for axis in "SC" if axis in picture.axes), "")
    order = "" if picture.axes.replace(channel, "").endswith(space) else channel + space
    spacing = picture.steps_along(space)
    if given["spacing"] is not None:  # in the order in which the image's own library lists axes
        listed = space[::-1] if _is(image, "SimpleITK", "Image") else picture.axes
        named = [axis for axis in listed if axis in space]
        spacing = tuple(given["spacing"][named.index(axis)] for axis in space)
    elif spacing and max(spacing) / min(spacing) < 1.0001:
        spacing = None
    bare = bare.transposed(order)
    options = Options(
        channel_axis=bare.axes.index(channel) if channel else None,
        spatial_dims=len(space),
        spacing=spacing,
        alpha=picture.alpha if given["alpha"] is None else given["alpha"],
        nan=given["nan"],
    )
    for note in () if _given_dims(given) else picture.notes:
        warn(note)
    return Unwrapped(bare.data, options, picture, order, rebuild)


def pixels_of(values: Any, like: Any) -> Any:
    """A map that goes with the image `like`: as an array in the order of its axes, or a picture."""
    if not _is(values, "xarray", "DataArray"):
        return found[0] if (found := _opened(values)) else values
    if _is(like, "xarray", "DataArray"):
        return values.transpose(*(name for name in like.dims if name in values.dims), ...).data
    return values.data


def _relabelled(picture: Picture, given: Options) -> Picture:
    """With the user's word on the axes. Where the two cannot agree, only that word counts."""
    axes, channel, dims = picture.axes, given["channel_axis"], _given_dims(given)
    unnamed = replace(picture, axes="?" * len(axes))
    if "?" in axes or dims not in (None, 2, 3) or given["spatial_dims"] not in (None, dims):
        return unnamed
    if channel is not None:
        if channel not in range(-len(axes), len(axes)) or axes[channel] in "YX":
            return unnamed
        letters = ["I" if axis in "SC" else axis for axis in axes]
        letters[channel] = "C"
        picture = replace(picture, axes=(axes := "".join(letters)), alpha=False)
    if dims == 3 and "Z" not in axes:
        others = [axis for axis in axes if axis in "TI"]
        return replace(picture, axes=axes.replace(others[0], "Z")) if len(others) == 1 else unnamed
    return picture


def _given_dims(given: Options) -> int | None:
    return given["spatial_dims"] if given["spacing"] is None else np.size(given["spacing"])


def _is(image: Any, module: str, name: str) -> bool:
    return isinstance(image, getattr(sys.modules.get(module), name, ()))


def _opened(image: Any) -> tuple[Picture, Rebuild] | None:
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
