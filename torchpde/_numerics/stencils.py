"""Stencils as tables of taps, and the three ways to run one: slices, conv2d, or a trace."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._graph.border import Border, Outside
from torchpde._graph.field import Field
from torchpde._graph.node import Offset
from torchpde._util.tensors import on_device

Taps = Mapping[Offset, Any]

_POWERS_OF_2 = (0.5, 0.25, 0.125)


def mirrored_indices(size: int, before: int, after: int, device: torch.device) -> Tensor:
    """Indices that extend an axis by mirroring it, as often as a short axis needs."""
    period = torch.full((), 2 * size, device=device)
    index = torch.arange(-before, size + after, device=device) % period
    return torch.minimum(index, period - 1 - index)


def wrapped(u: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Extend the last axes by (before, after) pixels of their periodic continuation."""
    for dim, (before, after) in enumerate(margins, start=u.ndim - len(margins)):
        if before or after:
            size = u.shape[dim]
            period = torch.full((), size, device=u.device)
            u = u.index_select(dim, torch.arange(-before, size + after, device=u.device) % period)
    return u


def window(u: Tensor, offsets: list[Offset], border: Border) -> tuple[Tensor, Offset]:
    """Extend `u` far enough for `offsets`. Also returns where its first pixel went."""
    if border.closed_axis is not None:
        dim = border.closed_axis - len(offsets[0])
        is_last = torch.arange(u.shape[dim], device=u.device) == u.shape[dim] - 1
        u = u.masked_fill(is_last.view(-1, *[1] * (-dim - 1)), 0)
    margins = [(max(0, -min(along)), max(0, max(along))) for along in zip(*offsets, strict=True)]
    if border.outside is Outside.WRAP:
        u = wrapped(u, margins)
    elif border.outside is Outside.MIRROR:
        for dim, margin in enumerate(margins, start=2):
            if any(margin):
                u = u.index_select(dim, mirrored_indices(u.shape[dim], *margin, u.device))
    else:
        widths = [width for margin in reversed(margins) for width in margin]
        u = F.pad(u, widths, "replicate" if border.outside is Outside.EDGE else "constant")
    return u, tuple(before for before, _ in margins)


def shifted(u: Tensor, offsets: list[Offset], border: Border) -> list[Tensor]:
    """The neighbour of every pixel, for each offset."""
    if isinstance(u, Field):
        return u.shifted(offsets, border)
    extended, corner = window(u, offsets, border)
    views = []
    for offset in offsets:
        view = extended
        for dim in range(-len(offset), 0):
            view = view.narrow(dim, corner[dim] + offset[dim], u.shape[dim])
        views.append(view)
    return views


def by_slices(u: Tensor, taps: Taps, border: Border) -> Tensor:
    """Apply a stencil as a weighted sum of shifted views."""
    if (scale := _common_scale(taps)) != 1:
        signs = {offset: weight / scale for offset, weight in taps.items()}
        return by_slices(u, signs, border) * scale
    # A convolution adds its taps in this order, so the two round alike.
    offsets = sorted(taps)
    terms = list(zip((taps[o] for o in offsets), shifted(u, offsets, border), strict=True))
    if len(terms) == 2 and _is(terms[0][0], -1):
        terms.reverse()
    (weight, view), *others = terms
    total = view if _is(weight, 1) else view * weight
    for weight, view in others:
        if _is(weight, -1):
            total = total - view
        else:
            total = total + (view if _is(weight, 1) else view * weight)
    return total


def _common_scale(taps: Taps) -> float:
    """The size that all weights share, if it is a power of 2, which changes no rounding; or 1."""
    sizes = [abs(w) if isinstance(w, (int, float)) else 1 for w in taps.values()]
    is_shared = len(sizes) > 1 and all(size == sizes[0] for size in sizes)
    return sizes[0] if is_shared and sizes[0] in _POWERS_OF_2 else 1


def _is(weight: object, number: int) -> bool:
    return isinstance(weight, (int, float)) and weight == number


def exact_convolution(u: Tensor, kernel: Tensor, groups: int = 1) -> Tensor:
    """A convolution without TF32, which rounds the pixels and so spoils their differences."""
    dims = u.ndim - 2
    if u.is_cuda and not torch.compiler.is_compiling():
        # This form takes the choice as an argument, where torch's setting is shared by all threads.
        ones, zeros, cudnn = [1] * dims, [0] * dims, torch.backends.cudnn
        return torch._convolution(
            u, kernel, None, ones, zeros, ones, False, zeros, groups,
            cudnn.benchmark, cudnn.deterministic, cudnn.enabled, allow_tf32=False,
        )  # fmt: skip
    if dims == 1:
        return F.conv1d(u, kernel, groups=groups)
    if dims == 2:
        return F.conv2d(u, kernel, groups=groups)
    # Without a bias, the ONNX exporter makes up one of the wrong shape.
    return F.conv3d(u, kernel, u.new_zeros(len(kernel)), groups=groups)


def by_convolution(u: Tensor, taps: Taps, border: Border) -> Tensor:
    """Apply a stencil of plain numbers to each channel, by conv2d or conv3d."""
    offsets = list(taps)
    extended, corner = window(u, offsets, border)
    dims = len(corner)

    def weights(prefix: Offset) -> Any:
        if len(prefix) == dims:
            return taps.get(prefix, 0.0)
        last = max(0, *(offset[len(prefix)] for offset in offsets))
        return [weights((*prefix, i)) for i in range(-corner[len(prefix)], last + 1)]

    channels = int(u.shape[1])
    return exact_convolution(extended, on_device([[weights(())]] * channels, u), channels)
