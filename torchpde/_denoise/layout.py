"""Which axes of an array are space, channels and separate images."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchpde._files.picture import Picture

_THIN = 16


@dataclass(frozen=True)
class Layout:
    """How to see an array as (*stack, channels, *space), where the stack counts separate images."""

    shape: tuple[int, ...]
    #: In the order (Z,) Y, X, as is the `spacing`.
    spatial_axes: tuple[int, ...]
    channel_axis: int | None = None
    spacing: tuple[float, ...] | None = None
    #: Whether the last channel is opacity.
    alpha: bool = False
    #: Whether the other channels are red, green and blue, rather than stains or bands.
    is_rgb: bool = False
    #: Whether only the values of a fourth channel have said if it is alpha.
    alpha_is_guessed: bool = False

    @classmethod
    def of(cls, picture: Picture, *, slices: bool = False) -> "Layout":
        """The layout that a picture's axes describe. With `slices`, a volume is a stack."""
        picture.check_axes()
        axes = picture.axes
        space = "ZYX" if picture.length("Z") > 1 and not slices else "YX"
        channel = next((axes.index(axis) for axis in "SC" if axis in axes), None)
        spacing = picture.steps_along(space)
        # Resolutions are stored as rounded fractions, so square pixels may seem a little off.
        if spacing and max(spacing) / min(spacing) < 1.0001:
            spacing = None
        is_rgb = picture.length("S") - picture.alpha == 3
        spatial_axes = tuple(map(axes.index, space))
        shape, is_guess = picture.data.shape, picture.alpha_is_guessed
        return cls(shape, spatial_axes, channel, spacing, picture.alpha, is_rgb, is_guess)

    @property
    def spatial_dims(self) -> int:
        return len(self.spatial_axes)

    @property
    def stack_axes(self) -> tuple[int, ...]:
        inner = (self.channel_axis, *self.spatial_axes)
        return tuple(axis for axis in range(len(self.shape)) if axis not in inner)

    @property
    def space(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial_axes)

    @property
    def stack(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stack_axes)

    @property
    def channels(self) -> int:
        """The number of channels, without alpha."""
        return 1 if self.channel_axis is None else self.shape[self.channel_axis] - self.alpha

    @property
    def slice_axis(self) -> int:
        """The spatial axis across which a volume is best cut into slices."""
        if min(self.space) < _THIN:
            return int(np.argmin(self.space))
        return int(np.argmax(self.spacing or 0))

    def arrange(self, array: np.ndarray, *, with_alpha: bool = False) -> np.ndarray:
        """View the array, or a block of it, as (*stack, channels, *space)."""
        stack = [slice(None)] * len(self.stack_axes)
        if self.channel_axis is None:
            return array.transpose((*self.stack_axes, *self.spatial_axes))[(*stack, None)]
        arranged = array.transpose((*self.stack_axes, self.channel_axis, *self.spatial_axes))
        return arranged if with_alpha else arranged[(*stack, slice(self.channels))]

    def with_alpha(self, alpha: bool, *, may_be_rgb: bool = True) -> "Layout":
        if alpha and self.channels + self.alpha < 2:
            raise ValueError(
                "alpha=True needs a channel_axis with alpha as the last of its channels"
            )
        layout = replace(self, alpha=alpha)
        return replace(layout, is_rgb=may_be_rgb and layout.channels == 3)

    def for_colour_model(self) -> "Layout":
        """As a model needs it that takes any three channels for RGB: each stain is an image."""
        return self if self.is_rgb or self.alpha else replace(self, channel_axis=None)


def find_layout(
    shape: tuple[int, ...],
    *,
    is_tensor: bool,
    channel_axis: int | None,
    spatial_dims: int | None,
    spacing: Sequence[float] | None,
    alpha: bool | None,
    model_dims: int = 2,
) -> Layout:
    """Work out a bare array's axes from the user's options, or say which option is missing."""
    if spatial_dims not in (None, 2, 3):
        raise ValueError(f"spatial_dims must be 2 or 3, not {spatial_dims!r}")
    steps = None if spacing is None else check_spacing(spacing, spatial_dims)
    if steps is not None:
        spatial_dims = len(steps)
    elif spatial_dims is None and model_dims == 3 and len(shape) > 2 + (channel_axis is not None):
        spatial_dims = 3
    if channel_axis is not None:
        channel_axis = _check_axis(channel_axis, shape)
    elif len(shape) > 2 and spatial_dims is None:
        channel_axis = _customary_channel_axis(shape, is_tensor)
        if alpha is None and channel_axis is not None:
            alpha = len(shape) == 3 and shape[channel_axis] == 4

    rank = len(shape) - (channel_axis is not None)
    is_batch = len(shape) == 4 and channel_axis == 1
    if spatial_dims is None and rank > 2 and not is_batch:
        colours = "" if channel_axis is not None else "channel_axis= for colours or bands, "
        raise ValueError(
            f"the axes of an array of shape {shape} are ambiguous: pass {colours}spatial_dims=3 "
            "(or three values of spacing) for a volume, or spatial_dims=2 for a stack of images"
        )
    spatial_dims = int(spatial_dims or 2)
    if rank < spatial_dims:
        kind = "a volume" if spatial_dims == 3 else "an image"
        besides = "" if channel_axis is None else f" besides channel_axis={channel_axis}"
        raise ValueError(f"{kind} needs {spatial_dims} axes{besides}, but the shape is {shape}")
    if 0 in shape:
        raise ValueError(f"the image is empty: its shape is {shape}")
    spatial_axes = tuple(axis for axis in range(len(shape)) if axis != channel_axis)[-spatial_dims:]
    return Layout(shape, spatial_axes, channel_axis, steps).with_alpha(bool(alpha))


def _customary_channel_axis(shape: tuple[int, ...], is_tensor: bool) -> int | None:
    """Recognise NumPy's (H, W, 3), and torch's (3, H, W) and (B, 3, H, W)."""
    if len(shape) == 3 and shape[2] in (1, 3, 4) and min(shape[:2]) > 4:
        return 2
    if is_tensor and len(shape) <= 4 and shape[-3] in (1, 3, 4) and min(shape[-2:]) > 4:
        return len(shape) - 3
    return None


def _check_axis(axis: Any, shape: tuple[int, ...]) -> int:
    if isinstance(axis, bool) or not hasattr(axis, "__index__"):
        raise TypeError(f"channel_axis must be an integer such as -1, or None, not {axis!r}")
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"channel_axis={axis} is not an axis of an array of shape {shape}")
    return operator.index(axis) % len(shape)


def check_spacing(spacing: Any, spatial_dims: int | None) -> tuple[float, ...]:
    try:
        steps = tuple(float(step) for step in spacing)
    except (TypeError, ValueError):
        raise TypeError(f"spacing must be one number for each axis, not {spacing!r}") from None
    if len(steps) not in ((2, 3) if spatial_dims is None else (spatial_dims,)):
        raise ValueError(
            f"spacing needs one value for each of the {spatial_dims or '2 or 3'} spatial axes, "
            f"but is {steps}"
        )
    if not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing must be positive and finite, but is {steps}")
    return steps
