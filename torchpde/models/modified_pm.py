"""Wang, Guo, Chen and Zhang's modified Perona–Malik."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Value, WeightFunction
from torchpde._numerics.conduction import steepness
from torchpde._numerics.flows import Weight, along_edge_stiffness
from torchpde._numerics.grid import total
from torchpde._numerics.schemes import Stiffness
from torchpde._numerics.structure_tensor import affine, structure_tensor, trace


class ModifiedPM(Diffusion):
    """Perona–Malik along the edges of the input: the forerunner of `DLHPDE`.

    ``u_t = Σ nᵢⱼ·∂ᵢ(c·∂ⱼu) + alpha·c·Δu``, ``c = 1/√(1 + |∇u|/k)``

    n projects onto the edge direction of the input. The equation is as Wang et al. (2018) report
    it, with ``k=1``. The paper's scheme and values were not confirmed: n and the one-sided mixed
    terms are those of `DLHPDE`, and c is averaged on each face.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    alpha
        The share of diffusion in all directions.
    k
        See above.
    eps
        As in `DLHPDE`.
    diffusivity
        c, as a function of ``z = |∇u|/k``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    Y. Q. Wang, J. Guo, W. Chen and W. Zhang, "Image denoising using modified Perona–Malik model
    based on directional Laplacian", Signal Processing 93(9), 2013.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(ModifiedPM()(noise, sigma=0.1).std() < 0.06)
    True
    """

    supports_signals = False

    def __init__(
        self,
        steps: int = 13,
        dt: Value = 0.1,
        alpha: Value = 1.0,
        k: Value = 1.0,
        eps: Value = 0.001,
        diffusivity: WeightFunction = "charbonnier",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, alpha=alpha, k=k, eps=eps, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def rate(
        self, u: Tensor, f: Tensor, *, alpha: Tensor, k: Tensor, eps: Tensor, diffusivity: Weight
    ) -> Tensor:
        grid, slope = self.grid, self.grid.gradient(u)
        structure = affine(structure_tensor(grid, f), 1, eps / len(slope))
        n = affine(structure, -1 / trace(structure), 1)
        c = diffusivity(steepness(grid, u) / k)
        directional = [
            n[i][j] * grid.forward(c * slope[j], i)
            if i != j
            else n[i][i] * grid.backward(grid.face_mean(c, i) * grid.forward(u, i), i)
            for i in grid.axes
            for j in grid.axes
        ]
        return total(directional) + alpha * c * grid.laplacian(u)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        along_edge = Stiffness(along_edge_stiffness(self.grid))
        isotropic = values["alpha"] * self.grid.stiffness
        return [along_edge, Stiffness(isotropic, "a smaller alpha")]
