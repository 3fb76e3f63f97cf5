"""A bank of learned stencils K, applied at every second pixel, and its transpose."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpde._numerics.stencils import exact_convolution, mirrored_indices
from torchpde._util.tensors import is_exporting

SIZE, STRIDE = 8, 2
MARGIN = (SIZE - STRIDE) // 2
WIDTHS = {2: SIZE, 3: 6}
"""Of a stencil, by the number of its axes."""
OPPONENT_COLOURS = [[1.0, 1.0, 1.0], [1.0, 0.0, -1.0], [1.0, -2.0, 1.0]]


class StencilBank(nn.Module):
    """Each stencil sums to zero, like a derivative, and starts as a cosine."""

    def __init__(self, count: int, channels: int, dims: int = 2):
        super().__init__()
        self.raw = nn.Parameter(_first_stencils(count, channels, dims))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        count, channels, *widths = self.raw.shape
        self.raw.copy_(_first_stencils(count, channels, len(widths)))

    @property
    def taps(self) -> Tensor:
        """The stencils, of shape (count, channels, 8, 8) or (count, channels, 6, 6, 6)."""
        return summing_to_zero(self.raw)

    def forward(self, u: Tensor) -> Tensor:
        return apply_stencils(u, self.taps.to(u))

    def transposed(self, flux: Tensor, like: Tensor) -> Tensor:
        return apply_transposed(flux, self.taps.to(flux), like)


def summing_to_zero(raw: Tensor) -> Tensor:
    return raw - raw.mean(tuple(range(2, raw.ndim)), keepdim=True)


def apply_stencils(u: Tensor, taps: Tensor) -> Tensor:
    """K u, with the image mirrored at its border."""
    padded = mirror_pad(u, taps.shape[-1])
    if is_exporting():  # ONNX Runtime gains nothing by phases, and they are slow to trace.
        convolve = F.conv2d if u.ndim == 4 else F.conv3d
        # Without a bias, the ONNX exporter makes up one of the wrong shape.
        return convolve(padded, taps, None if u.ndim == 4 else u.new_zeros(len(taps)), STRIDE)
    return exact_convolution(phases(padded), phases(taps))


def apply_transposed(flux: Tensor, taps: Tensor, like: Tensor) -> Tensor:
    """Kᵀ flux. What falls outside the image is folded back, so the sum is zero."""
    scatter = F.conv_transpose2d if flux.ndim == 4 else F.conv_transpose3d
    if is_exporting():
        return _fold(scatter(flux, taps, stride=STRIDE), like, taps.shape[-1])
    return fold_phases(scatter(flux, phases(taps)), like, taps.shape[-1])


def fold_phases(blocks: Tensor, like: Tensor, width: int) -> Tensor:
    """The transpose of ``phases(mirror_pad(u, width))``."""
    u = F.pixel_shuffle(blocks, STRIDE) if blocks.ndim == 4 else _voxels(blocks)
    return _fold(u, like, width)


def _fold(u: Tensor, like: Tensor, width: int) -> Tensor:
    """The transpose of `mirror_pad`."""
    for dim in range(2, u.ndim):
        shape = [*u.shape[:dim], like.shape[dim], *u.shape[dim + 1 :]]
        places = _mirror_indices(shape[dim], u.device, width).view(-1, *[1] * (u.ndim - 1 - dim))
        # `index_add` would become ScatterND, in which the threads of ONNX Runtime race.
        u = u.new_zeros(shape).scatter_add(dim, places.expand_as(u), u)
    return u


def cells(size: int) -> int:
    """How many responses a stencil has along an axis."""
    return (size + STRIDE - 1) // STRIDE


def mirror_pad(u: Tensor, width: int) -> Tensor:
    """The image, mirrored as far as stencils of this width read."""
    for dim in range(2, u.ndim):
        u = u.index_select(dim, _mirror_indices(u.shape[dim], u.device, width))
    return u


def _mirror_indices(size: int, device: torch.device, width: int) -> Tensor:
    """For each pixel of the mirrored axis that stencils of this width read, the one it repeats."""
    margin = (width - STRIDE) // 2
    return mirrored_indices(size, margin, STRIDE * cells(size) - size + margin, device)


def phases(u: Tensor) -> Tensor:
    """Each block of 2 a side as channels: a strided convolution becomes a plain, faster one."""
    sides = [n for size in u.shape[2:] for n in (size // STRIDE, STRIDE)]
    blocks = u.reshape(*u.shape[:2], *sides)
    places, within = range(2, blocks.ndim, 2), range(1, blocks.ndim, 2)
    return blocks.permute(0, *places, *within).flatten(u.ndim - 1).movedim(-1, 1)


def _voxels(blocks: Tensor) -> Tensor:
    """The inverse of `phases` for a volume, as `pixel_shuffle` is for an image."""
    batch, _, *sides = blocks.shape
    blocks = blocks.unflatten(1, (-1, STRIDE, STRIDE, STRIDE)).permute(0, 1, 5, 2, 6, 3, 7, 4)
    return blocks.reshape(batch, blocks.shape[1], *(STRIDE * side for side in sides))


def _cosines(size: int, channels: int, dims: int) -> Tensor:
    """The DCT basis without its constant, from low to high frequency, centred in a stencil."""
    x = torch.arange(size)
    waves = F.normalize(torch.cos(math.pi * x[:, None] * (x + 0.5) / size))
    colours = F.normalize(torch.tensor(OPPONENT_COLOURS)) if channels == 3 else torch.ones(1, 1)
    product = "iy,jx,kc->ijkcyx" if dims == 2 else "hz,iy,jx,kc->hijkczyx"
    basis = torch.einsum(product, *[waves] * dims, colours).flatten(0, dims - 1)
    by_frequency = torch.cartesian_prod(*[x**2] * dims).sum(1).argsort(stable=True)[1:]
    return F.pad(basis[by_frequency].flatten(0, 1), [(WIDTHS[dims] - size) // 2] * 2 * dims)


def _first_stencils(count: int, channels: int, dims: int) -> Tensor:
    """The largest basis that about fits, so that KᵀK ≈ 9 on noise; then faint, wide cosines."""
    size = max(s for s in (2, 4, 6) if s == 2 or (s**dims - 1) * channels <= 1.1 * count)
    narrow = 3 / (size / STRIDE) ** (dims / 2) * _cosines(size, channels, dims)
    wide = 0.5 * _cosines(WIDTHS[dims], channels, dims)
    return torch.cat([narrow, *[wide] * (count // len(wide) + 1)])[:count].clone()
