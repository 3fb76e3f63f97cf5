"""Wang et al.'s diffusion along edges, steered by the similarity of patches."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

from torch import Tensor

from torchpde._model import BLUR, Diffusion, Learn, Options, Rule, Value, WeightFunction
from torchpde._numerics.flows import Weight, along_edge_stiffness
from torchpde._numerics.grid import Grid, dot, total
from torchpde._numerics.schemes import Stiffness

PATCH = {-1: 1.0, 0: 1.0, 1: 1.0}
PATCH_BEFORE = {-2: 1.0, -1: 1.0, 0: 1.0}


class State(NamedTuple):
    u: Tensor
    along_edge: dict[tuple[int, int], Tensor]
    """The projection n onto the input's edges. It is symmetric, so only i ≤ j is kept."""


class DLHPDE(Diffusion):
    """The directional Laplacian, blended with a form of it that stops between unlike patches.

    ``u_t = θ·Σ nᵢⱼ·∂ᵢ∂ⱼu + (1 − θ)·Σ nᵢⱼ·∂ᵢ(c·∂ⱼu)``

    n projects onto the edge direction of the input. D is the sum of squared differences between
    two 3×3 patches, over 81. ``c = 1/(1 + D/k²)`` compares the patches at the two ends of each
    difference, and ``θ = 1/(1 + alpha·ΣD)`` the central patch with its neighbours. The mixed
    terms difference the product ``c·∂ⱼu`` (the paper's eq. 18), not c alone (its eq. 23), and are
    one-sided, so a flipped input does not give exactly the flipped result.

    Parameters
    ----------
    steps, dt
        The number and length of the steps. The paper's example peaks at step 12.
    k, alpha
        See above. The paper picks `k` from 1 to 30.
    eps
        Where the squared slope of the input is below this, all directions diffuse alike.
    presmooth
        The deviation of a blur of the input before its edge direction is taken.
    weight, diffusivity
        θ of ``z = alpha·ΣD`` and c of ``z = D/k²``: names, `Curve`s or modules.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    N. Wang, Y. Shang, Y. Chen, M. Yang, Q. Zhang, Y. Liu and Z. Gui, "A hybrid model for image
    denoising combining modified isotropic diffusion model and modified Perona-Malik model", IEEE
    Access, 2018. doi:10.1109/ACCESS.2018.2844163

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(DLHPDE(k=2, alpha=0.08)(noise, sigma=0.1).std() < 0.05)
    True
    """

    coefficient_rules = {"presmooth": Rule(most=BLUR.most, tuned=False)}
    supports_signals = False

    def __init__(
        self,
        steps: int = 12,
        dt: Value = 0.25,
        k: Value = 2.0,
        alpha: Value = 0.08,
        eps: Value = 1e-3,
        presmooth: Value = 0.0,
        weight: WeightFunction = "rational",
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 11.0,
        **options: Unpack[Options],
    ):
        if isinstance(presmooth, Learn) and presmooth.initial == 0:
            raise ValueError("a blur of 0 has no stencil to learn: start presmooth at Learn(1.0)")
        super().__init__(
            steps, dt, k=k, alpha=alpha, eps=eps, presmooth=presmooth, weight=weight,
            diffusivity=diffusivity, reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def initial(
        self, f: Tensor, *, eps: Tensor, presmooth: Tensor, guide: Tensor | None = None
    ) -> State:
        grid, source = self.grid.edge_source(f, guide)
        slope = grid.gradient(grid.blur(source, presmooth, self.largest_value("presmooth")))
        squares = [grid.shared(s**2) + eps / len(slope) for s in slope]
        length2 = total(squares)
        n = {}
        for i in grid.axes:
            n[i, i] = total(squares[:i] + squares[i + 1 :]) / length2
            for j in grid.axes[i + 1 :]:
                n[i, j] = -grid.shared(slope[i] * slope[j]) / length2
        return State(f, n)

    def step(
        self, state: State, f: Tensor, *,
        dt: Tensor, k: Tensor, alpha: Tensor, weight: Weight, diffusivity: Weight,
        guide: Tensor | None = None,
    ) -> State:  # fmt: skip
        grid, (u, n) = self.grid, state
        faces, slopes = grid.differences(u), grid.gradient(u)
        finder, source = grid.edge_source(u, guide)
        near = _cross_sums(finder, faces if guide is None else finder.differences(source), 1)
        far = _cross_sums(finder, slopes if guide is None else finder.gradient(source), 2)
        ahead, behind = _distances(grid, near, PATCH), _distances(grid, near, PATCH_BEFORE)
        across = _distances(grid, far, PATCH)
        face_flux = [diffusivity(ahead[i] * k**-2) * faces[i] for i in grid.axes]
        central_flux = [diffusivity(across[i] * k**-2) * slopes[i] for i in grid.axes]

        hessian = grid.hessian(u)
        linear = [hessian[i][j] if i == j else 2 * hessian[i][j] for i, j in n]
        stopping = [
            grid.backward(face_flux[i], i)
            if i == j
            else grid.forward(central_flux[j], i) + grid.forward(central_flux[i], j)
            for i, j in n
        ]
        theta, direction = weight(alpha * total(ahead + behind)), list(n.values())
        rate = theta * dot(direction, linear) + (1 - theta) * dot(direction, stopping)
        return State(u + dt * rate, n)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(along_edge_stiffness(self.grid), where_flat=True)]


def _cross_sums(grid: Grid, slopes: list[Tensor], apart: int) -> list[Tensor]:
    """For pixels that lie `apart` along each axis: D's terms, summed along the other axes."""
    sums = [grid.shared(slope**2) * (apart**2 / (9 * 3 ** len(slopes))) for slope in slopes]
    for turn in grid.axes[1:]:
        sums = [grid.along(sums[i], grid.axes[i - turn], PATCH) for i in grid.axes]
    return sums


def _distances(grid: Grid, sums: list[Tensor], patch: dict[int, float]) -> list[Tensor]:
    """D along each axis. Beyond the border the edge pixel repeats, so differences vanish."""
    return [grid.along(sums[i], i, patch, "zero") for i in grid.axes]
