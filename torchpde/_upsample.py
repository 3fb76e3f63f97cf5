"""Enlarging a coarse map along the edges of a guide."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpde._engine.route import CHOICES
from torchpde._steady.operator import smoothest_with_means
from torchpde._steady.system import block_means, fill_blocks
from torchpde._util.checks import one_of, positive_number

_COLOUR_DEVIATION = 0.225
"""That of photographs, as a share of their range."""
_WEAKEST = 1e-5
"""As a share of an image's largest conductance. With it, the block means decide every pixel."""
_TOLERANCES, _TOLERANCE_OF_A_GUESS = {torch.float32: 1e-4, torch.float64: 1e-10}, 2e-2
_INTERPOLATIONS = {2: "bicubic", 3: "trilinear"}


def upsample(
    coarse: Tensor,
    guide: Tensor | None = None,
    *,
    conductance: Tensor | None = None,
    contrast: float | Tensor = 0.03,
    tol: float | None = None,
    backend: str = "auto",
) -> Tensor:
    """Enlarge a coarse map, such as depths or class scores, along the edges of a guide.

    ``min Σ c·|∇u|²``, over all u whose blocks of pixels have the means `coarse`

    That is the steady state of a diffusion that keeps the means. It is solved by conjugate
    gradients, and has an implicit gradient, whose memory does not grow with the iterations.

    Parameters
    ----------
    coarse : Tensor
        Of shape ``(B, C, h, w)``, or ``(B, C, d, h, w)`` for volumes, in any units.
    guide : Tensor, optional
        Of shape ``(B, G, H, W)``, in any units. Each side is a whole multiple of the coarse one.
    conductance : Tensor, optional
        In place of a guide: c of shape ``(B, 2, H, W)``, as `LinearDiffusion` takes it. Only the
        ratios count, and none is taken to be below 1e-5 of the largest.
    contrast : float or Tensor
        For a guide, ``c = 1/(1 + (d/contrast)²)``. d is the mean absolute difference of neighbours
        in the guide and in the interpolated map, in units of their deviations.
    tol : float, optional
        By how much the estimated error has to fall at every pixel. By default it is 1e-4, or 1e-10
        in float64. With a guide, whose edges are only a guess, and no gradients, it is 0.02.
    backend : str
        As in `Diffusion`.

    Returns
    -------
    Tensor
        Of shape ``(B, C, H, W)``, with the dtype of `coarse`.

    References
    ----------
    N. Metzger, R. C. Daudt and K. Schindler, "Guided depth super-resolution by deep anisotropic
    diffusion", CVPR 2023, who approach it by explicit steps.

    Examples
    --------
    >>> guide = torch.tensor([[[[0.0, 0.0, 0.0, 1.0, 1.0, 1.0]]]])
    >>> upsample(torch.tensor([[[[10.0, 15.0, 20.0]]]]), guide).round()
    tensor([[[[10., 10., 10., 20., 20., 20.]]]])
    """
    name, fine = ("guide", guide) if conductance is None else ("conductance", conductance)
    if fine is None or (guide is not None and conductance is not None):
        raise TypeError("upsample needs either a guide or conductance=, and not both")
    block = _block(coarse, name, fine)
    dtype = torch.promote_types(coarse.dtype, torch.float32)
    trains = torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in (coarse, fine, contrast)
    )
    is_guess = guide is not None and dtype == torch.float32 and not trains
    usual = _TOLERANCE_OF_A_GUESS if is_guess else _TOLERANCES[dtype]
    tol = usual if tol is None else positive_number("tol", tol)
    if not isinstance(contrast, Tensor):
        positive_number("contrast", contrast)
    one_of("backend", backend, CHOICES)

    pixels, fine = tuple(range(2, coarse.ndim)), fine.to(coarse.device, dtype)
    # Without its offset, a map has more digits for its differences.
    offset = coarse.detach().to(dtype).mean(pixels, keepdim=True)
    means, size = coarse.to(dtype) - offset, fine.shape[2:]
    smooth = F.interpolate(means, size, mode=_INTERPOLATIONS[len(size)])
    faces = fine if guide is None else _conductances(fine, smooth, means, contrast)
    guess = smooth + (fill_blocks(means, block, size) - block_means(smooth, block))
    medium = list(_normalised(faces).split(1, 1))
    return (smoothest_with_means(guess, medium, block, tol, backend) + offset).to(coarse.dtype)


def _block(coarse: Tensor, name: str, fine: Tensor) -> list[int]:
    """The factor along each axis, after checking that the two tensors fit."""
    for label, tensor in (("coarse", coarse), (name, fine)):
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            kind = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise TypeError(f"{label} must be a floating-point tensor, not {kind}")
        if tensor.ndim not in (4, 5) or 0 in tensor.shape[1:]:
            raise ValueError(
                f"{label} must have the shape (B, C, H, W) or (B, C, D, H, W), "
                f"not {tuple(tensor.shape)}"
            )
    sides = list(zip(fine.shape[2:], coarse.shape[2:], strict=False))
    if fine.ndim != coarse.ndim or any(large % small for large, small in sides):
        hint = "each of its sides must be a whole multiple of the coarse one"
    elif fine.shape[0] != 1 and fine.shape[0] != coarse.shape[0]:
        hint = "it needs as many images, or one for all"
    elif name == "conductance" and fine.shape[1] != len(sides):
        hint = f"it needs {len(sides)} maps for each image, one for each axis"
    else:
        return [int(large // small) for large, small in sides]
    raise ValueError(
        f"{name} has the shape {tuple(fine.shape)}, which does not fit a coarse map of shape "
        f"{tuple(coarse.shape)}: {hint}"
    )


def _conductances(guide: Tensor, smooth: Tensor, means: Tensor, contrast: float | Tensor) -> Tensor:
    """The guide counts three times as much as the map, as the colours of a photograph do."""
    image = tuple(range(1, guide.ndim))
    span = guide.amax(image, keepdim=True) - guide.amin(image, keepdim=True)
    deviation = torch.linalg.vector_norm(means, dim=image, keepdim=True) / math.sqrt(
        math.prod(means.shape[1:])
    )
    weights = [
        share / torch.where(unit > 0, unit, 1) / contrast
        for share, unit in ((0.75, _COLOUR_DEVIATION * span), (0.25, deviation))
    ]
    faces = []
    for dim in range(2, guide.ndim):
        of_guide, of_map = (u.diff(dim=dim).abs().mean(1, keepdim=True) for u in (guide, smooth))
        d = torch.addcmul(of_guide * weights[0], of_map, weights[1])
        faces.append(F.pad(torch.reciprocal(1 + d * d), [0, 0] * (guide.ndim - 1 - dim) + [0, 1]))
    return torch.cat(faces, 1)


def _normalised(faces: Tensor) -> Tensor:
    """The last face along an axis has no effect, and must not be taken for the largest."""
    inner = [
        c.narrow(dim, 0, c.shape[dim] - 1).flatten(1) for dim, c in enumerate(faces.unbind(1), 1)
    ]
    tiny = faces.new_full((faces.shape[0], 1), torch.finfo(faces.dtype).tiny ** 0.5)
    largest = torch.cat([*inner, tiny], 1).amax(1).view(-1, *[1] * (faces.ndim - 1))
    return (faces / largest).clamp(min=_WEAKEST)
