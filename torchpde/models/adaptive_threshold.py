"""Yahya, Tan, Su, Liu and Hadi's thresholded blend of total variation and Perona–Malik."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from torchpde._model import Diffusion, Options, Rule, Value, WeightFunction
from torchpde._numerics.flows import Derivatives, Weight, pull_stiffness
from torchpde._numerics.schemes import Stiffness
from torchpde._numerics.threshold import exceeds, rough_noise_level
from torchpde._util.checks import one_of


class AdaptiveThreshold(Diffusion):
    """Total variation where a thresholded measure of flatness is high, Perona–Malik elsewhere.

    ``u_t = μ·TV(u) + (1 − μ)·PM(u; k) − 2·lam·(u − f)``, ``X = 1/(ex² + |∇u|²)``

    μ is 0 where ``X ≤ threshold``. Elsewhere it is X if `hard`, else ``X − threshold``. It is
    capped at 1, or ``ex < 1`` would diverge. The paper gives no values, and its text has μ near 1
    at edges where its formula has the opposite; this follows the formula.

    Parameters
    ----------
    steps, dt, lam, k, eps, diffusivity
        As in `Fusion`, but `k` does not decay.
    ex, threshold
        See above. The gradient of `threshold` is that of a smooth step.
    hard, noise_threshold
        None takes the hard threshold for each image whose noise, given or estimated, is above
        `noise_threshold` grey levels.
    weight
        ``ex²·X``, as a function of ``z = |∇u|²/ex²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    A. A. Yahya, J. Tan, B. Su, K. Liu and A. N. Hadi, "Image noise reduction based on applying
    adaptive thresholding onto PDEs methods", The Journal of Engineering, 2017.

    Examples
    --------
    >>> import torch
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(AdaptiveThreshold()(noise, sigma=0.1).std() < 0.05)
    True
    """

    coefficient_rules = {"ex": Rule(positive=True), "noise_threshold": Rule(tuned=False)}
    supports_signals = False

    def __init__(
        self,
        steps: int = 10,
        dt: Value = 0.1,
        lam: Value = 0.01,
        k: Value = 40.0,
        ex: Value = 1.0,
        threshold: Value = 0.05,
        hard: bool | None = None,
        noise_threshold: Value = 20.0,
        eps: Value = 1.0,
        weight: WeightFunction = "rational",
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 25.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, k=k, ex=ex, threshold=threshold, noise_threshold=noise_threshold,
            eps=eps, weight=weight, diffusivity=diffusivity, reference_sigma=reference_sigma,
            **options,
        )  # fmt: skip
        self.hard = one_of("hard", hard, (None, False, True))

    def rate(
        self, u: Tensor, f: Tensor, *, lam: Tensor, k: Tensor, ex: Tensor, threshold: Tensor,
        noise: Tensor, noise_threshold: Tensor, eps: Tensor, weight: Weight, diffusivity: Weight,
        guide: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        local = Derivatives.of(self.grid, u, guide)
        flatness = weight(local.edges * ex**-2) * ex**-2
        hard = exceeds(noise, noise_threshold) if self.hard is None else float(self.hard)
        mu = (exceeds(flatness, threshold) * (flatness - threshold * (1 - hard))).clamp(max=1)
        perona_malik = local.perona_malik(k, diffusivity)
        return mu * local.total_variation(eps) + (1 - mu) * perona_malik - 2 * lam * (u - f)

    def adjust_tables(
        self, tables: Mapping[str, Tensor], x: Tensor, sigma: Tensor | None
    ) -> dict[str, Tensor]:
        if sigma is None:
            sigma = rough_noise_level(x) if self.hard is None else x.new_zeros([1] * x.ndim)
        # The choice follows the noise before the image is rescaled, which `sigma` would not.
        return {"noise": sigma[None] * (255 / self.data_range)}

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        return [Stiffness(self.grid.stiffness), pull_stiffness(2 * values["lam"])]
