"""The cosine transform of patches, and the bands of frequency in which their noise is read.

A spectrum has `SIZE` equal bands along each axis. The estimate joins the finer ones in pairs.
"""

import functools
import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._numerics.stencil_bank import OPPONENT_COLOURS
from torchpde._util.tensors import on_device

SIZE = 16
_WIDTHS = (1, 1, 1, 1, 2, 2, 2, 2, 2, 2)
SIDE = len(_WIDTHS)
BANDS = SIDE * SIDE
#: The edges of three wide rings of frequency, in half cycles across a patch.
OCTAVES = (0.5, 4.0, 9.0, 22.0)
#: The pairs of opponent colours.
FIRST, SECOND = [0, 0, 1], [1, 2, 2]

_COVERED_RINGS = (1.2, 3.1, 4.6, 6.5, 9.5, 14, 22)


def opponent(patches: Tensor) -> Tensor:
    """Turn (N, 3, H, W) colours into brightness and two differences, and leave grey as it is."""
    if patches.shape[1] == 1:
        return patches
    return (_opponent_basis(patches) @ patches.flatten(2)).view(patches.shape)


def cosines(squares: Tensor) -> Tensor:
    """Return the cosine transform over the last two axes, flattened.

    The transform is orthonormal, so white noise has its variance in every coefficient.
    """
    return squares.flatten(-2) @ beside(squares, _basis(squares.shape[-1]))


def powers(squares: Tensor) -> Tensor:
    return cosines(squares).square()


def by_band(products: Tensor) -> Tensor:
    """Average the products of a patch's `cosines` over each band."""
    return products @ beside(products, _band_means())


def cross_spectra(power: Tensor, coherence: Tensor) -> Tensor:
    """Return the (C, C, SIZE, SIZE) spectrum of the image's own channels.

    It is made from the power of one or three opponent colours, and the coherence of their pairs,
    in each band.
    """
    spectra = power[None]
    if len(power) == 3:
        matrix = torch.eye(3, dtype=power.dtype)[..., None].repeat(1, 1, BANDS)
        matrix[FIRST, SECOND] = matrix[SECOND, FIRST] = coherence
        turn = _opponent_basis(power)
        spectra = torch.kron(turn, turn).T @ (matrix * (power * power[:, None]).sqrt()).view(9, -1)
    return (spectra @ beside(spectra, _members()).T).view(len(power), len(power), SIZE, SIZE)


def covering_power(power: Tensor, covered_rings: Tensor) -> Tensor:
    """Return the peak of the (..., 1 or 3, bands) power of opponent colours.

    A denoiser for white noise does best at about the level that just covers the spectrum. The
    maximum is a soft one, or the scatter of a flat spectrum would raise it.
    """
    by_ring = power @ covered_rings
    by_ring = torch.cat([by_ring[..., 0, :], by_ring[..., -2:, :].mean(-2)], -1) + 1e-12
    return ((3 * by_ring.log()).softmax(-1) * by_ring).sum(-1)


def covering_factor(spectrum: Tensor) -> float:
    """Return the factor from the deviation to the white noise that covers (C, C, ...) spectra."""
    power = opponent(opponent(spectrum).transpose(0, 1)).diagonal().flatten(0, 1).T
    peak = covering_power(power.float(), rings(SIZE, _COVERED_RINGS))
    return math.sqrt(max(float(peak / power.mean()), 1))


@functools.cache
def rings(size: int, edges: tuple[float, ...]) -> Tensor:
    """Return the (coefficients, rings) matrix that averages `powers` over rings of frequency."""
    radius = torch.hypot(*frequencies(size))
    bounds = itertools.pairwise(edges)
    members = torch.stack([(radius >= inner) & (radius < outer) for inner, outer in bounds], 1)
    return members.float() / members.sum(0)


def band_rings(edges: tuple[float, ...] = _COVERED_RINGS) -> Tensor:
    """The same for `by_band`."""
    return _members().T @ rings(SIZE, edges)


@functools.cache
def areas() -> Tensor:
    """Return each band's share of the frequencies."""
    return _members().mean(0)


def frequencies(size: int) -> tuple[Tensor, Tensor]:
    """Return the index of each flattened coefficient down and across."""
    index = torch.arange(size * size, device="cpu")
    return (index // size).float(), (index % size).float()


def beside(x: Tensor, table: Tensor) -> Tensor:
    return table.to(x, non_blocking=x.is_cuda)


def _opponent_basis(like: Tensor) -> Tensor:
    """Orthonormal, so white noise has one level in brightness and in both colour differences."""
    return F.normalize(on_device(OPPONENT_COLOURS, like))


@functools.cache
def _members() -> Tensor:
    """Which band each coefficient belongs to."""
    along = torch.eye(SIDE, dtype=torch.float32, device="cpu")
    along = along[[band for band, width in enumerate(_WIDTHS) for _ in range(width)]]
    return torch.kron(along, along)


@functools.cache
def _band_means() -> Tensor:
    """A patch's mean cannot be told from the picture, so its band takes after its neighbours."""
    means = _members() / _members().sum(0)
    means[:, 0] = (means[:, 1] + means[:, SIDE]) / 2
    return means


@functools.cache
def _basis(size: int) -> Tensor:
    index = torch.arange(size, dtype=torch.float64, device="cpu")
    basis = F.normalize(torch.cos(math.pi / size * index[:, None] * (index + 0.5)))
    return torch.kron(basis, basis).T.float().contiguous()
