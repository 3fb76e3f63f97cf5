"""Finite differences: the operators from which every model is written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpde._graph.border import Border, Outside
from torchpde._graph.field import Field
from torchpde._numerics.stencils import Taps, by_convolution, by_slices, shifted
from torchpde._util.tensors import is_exporting

FORWARD = {0: -1.0, 1: 1.0}
BACKWARD = {-1: -1.0, 0: 1.0}
CENTRAL = {-1: -0.5, 1: 0.5}
SECOND = {-1: 1.0, 0: -2.0, 1: 1.0}
FACE_MEAN = {0: 0.5, 1: 0.5}


def dot(a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    """The scalar product of two vector fields."""
    return total([p * q for p, q in zip(a, b, strict=True)])


def total(terms: Sequence[Tensor]) -> Tensor:
    """`sum`, without the pass that adds the first term to zero."""
    return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class Grid:
    """The differential operators of a model, found at ``model.grid``.

    A vector field is a list with one image per axis, in the array's order: ``[y, x]`` or
    ``[z, y, x]``. Outside the image the edge pixel repeats, unless a `border` of ``"zero"`` or
    ``"mirror"`` says otherwise. An equation written with these operators runs in 1D, 2D and 3D,
    with any spacing, on every back end.

    Parameters
    ----------
    spacing : tuple of float
        The size of a pixel along each axis.
    shared_edges : bool
        Whether `shared` takes the mean over the channels.
    convolve : bool
        Run each stencil as a convolution, and not as a sum of shifted slices.
    periodic : bool
        Every stencil finds the far side of the image beyond its edge, whatever its `border`.

    Examples
    --------
    >>> Grid((1.0, 1.0)).laplacian(torch.tensor([[[[0.0, 1.0, 0.0]]]]))
    tensor([[[[ 1., -2.,  1.]]]])
    """

    spacing: tuple[float, ...]
    shared_edges: bool = False
    convolve: bool = False
    periodic: bool = False

    @property
    def axes(self) -> range:
        """The spatial axes, counted from 0."""
        return range(len(self.spacing))

    @property
    def stiffness(self) -> float:
        """A bound on the eigenvalues of −Δ. An explicit heat step is stable up to 2/stiffness."""
        return sum(4 / h**2 for h in self.spacing)

    def stencil(self, u: Tensor, taps: Taps, border: str | Border = "edge") -> Tensor:
        """Sum the neighbours of each pixel, as in ``{(0, -1): 0.5, (0, 1): 0.5}``."""
        border = self._border_of(u, border)
        convolve = (self.convolve or is_exporting()) and not isinstance(u, Field)
        if convolve and all(isinstance(weight, (int, float)) for weight in taps.values()):
            return by_convolution(u, taps, border)
        return by_slices(u, taps, border)

    def neighbours(
        self, u: Tensor, offsets: Sequence[tuple[int, ...]], border: str | Border = "edge"
    ) -> list[Tensor]:
        """The neighbour of every pixel at each of the offsets, such as ``[(0, 1), (-2, 0)]``."""
        return shifted(u, list(offsets), self._border_of(u, border))

    def along(
        self, u: Tensor, axis: int, taps: Mapping[int, Any], border: str | Border = "edge"
    ) -> Tensor:
        """Apply a one-dimensional stencil, as in ``{-1: 0.5, 1: 0.5}``, along one axis."""
        return self.stencil(u, {self._offset({axis: i}): w for i, w in taps.items()}, border)

    def forward(self, u: Tensor, axis: int) -> Tensor:
        """The forward difference: the derivative on the face after each pixel."""
        return self._derivative(u, axis, FORWARD, 1, "edge")

    def backward(self, flux: Tensor, axis: int) -> Tensor:
        """The backward difference of a flux on the faces, with none across the border."""
        return self._derivative(flux, axis, BACKWARD, 1, Border.closed(axis))

    def face_mean(self, u: Tensor, axis: int) -> Tensor:
        """The mean of the two pixels of the face after each pixel."""
        return self.along(u, axis, FACE_MEAN)

    def differences(self, u: Tensor) -> list[Tensor]:
        """The gradient by forward differences."""
        return [self.forward(u, axis) for axis in self.axes]

    def gradient(self, u: Tensor) -> list[Tensor]:
        """The gradient by central differences."""
        return [self._derivative(u, axis, CENTRAL, 1, "edge") for axis in self.axes]

    def div(self, flux: Sequence[Tensor]) -> Tensor:
        """The divergence: minus the adjoint of `differences`, so it conserves the mean."""
        return total([self.backward(flux[axis], axis) for axis in self.axes])

    def laplacian(self, u: Tensor, border: str | Border = "edge") -> Tensor:
        """Δu, from the nearest neighbours."""
        return total([self._derivative(u, axis, SECOND, 2, border) for axis in self.axes])

    def hessian(self, u: Tensor) -> list[list[Tensor]]:
        """The matrix of second derivatives, by central differences."""
        upper = {(i, i): self._derivative(u, i, SECOND, 2, "edge") for i in self.axes}
        for i in self.axes:
            for j in self.axes[i + 1 :]:
                area = self.spacing[i] * self.spacing[j]
                taps = {
                    self._offset({i: a, j: b}): CENTRAL[a] * CENTRAL[b] / area
                    for a in CENTRAL
                    for b in CENTRAL
                }
                upper[i, j] = self.stencil(u, taps)
        return [[upper[min(i, j), max(i, j)] for j in self.axes] for i in self.axes]

    def shared(self, edges: Tensor) -> Tensor:
        """The mean of an edge measure over the channels if they share edges, else the measure."""
        if not self.shared_edges:
            return edges
        if isinstance(edges, Field):
            return edges.channel_mean()
        return edges.mean(1, keepdim=True).expand_as(edges)

    def edge_source(self, u: Tensor, guide: Tensor | None) -> "tuple[Grid, Tensor]":
        """The image to look for edges in, and the grid to look with.

        Without a guide they are `u` and this grid. A guide's grid has a `shared` that always takes
        the mean over the channels, and returns one channel, which fits any `u`.
        """
        if guide is None:
            return self, u
        return _GuideGrid(self.spacing, True, self.convolve, self.periodic), guide

    def squared_slope(self, u: Tensor) -> Tensor:
        """s² = |∇u|² by central differences, `shared` among the channels."""
        gradient = self.gradient(u)
        return self.shared(dot(gradient, gradient))

    def blur(self, u: Tensor, deviation: Tensor, nominal: float) -> Tensor:
        """A Gaussian blur that sums to 1, with the border mirrored.

        Its radius is ``int(4 * nominal + 0.5)``: a plain number, such as the model's
        `largest_value`, since no tensor can set the size of a stencil.
        """
        for axis, h in enumerate(self.spacing):
            if radius := int(4 * nominal / h + 0.5):
                falloff = -0.5 * h**2 / (deviation**2).clamp(min=1e-6)
                bell = [torch.exp(falloff * i**2) for i in range(radius + 1)]
                area = 2 * total(bell) - bell[0]
                bell = [weight / area for weight in bell]
                taps = {i: bell[abs(i)] for i in range(-radius, radius + 1)}
                u = self.along(u, axis, taps, "mirror")
        return u

    def _border_of(self, u: Tensor, border: str | Border) -> Border:
        named = Border.of(border)
        # A kernel is given a margin that wraps around, and so never sees a border.
        return Border(Outside.WRAP) if self.periodic and not isinstance(u, Field) else named

    def _derivative(
        self, u: Tensor, axis: int, taps: Mapping[int, float], order: int, border: str | Border
    ) -> Tensor:
        return self._per_length(self.along(u, axis, taps, border), axis, order)

    def _per_length(self, difference: Tensor, axis: int, order: int) -> Tensor:
        h = self.spacing[axis]
        return difference if h == 1 else difference * h**-order

    def _offset(self, steps: Mapping[int, int]) -> tuple[int, ...]:
        return tuple(steps.get(axis, 0) for axis in self.axes)


class _GuideGrid(Grid):
    def shared(self, edges: Tensor) -> Tensor:
        return super().shared(edges) if isinstance(edges, Field) else edges.mean(1, keepdim=True)
