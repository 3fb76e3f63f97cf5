"""Jain, Majee, Ray and Majee's three coupled equations."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchpde._model import BLUR, Diffusion, Options, Rule, Value, WeightFunction
from torchpde._numerics.conduction import diffusion_through
from torchpde._numerics.flows import Weight, oscillation_stiffness
from torchpde._numerics.schemes import Stiffness
from torchpde._numerics.solver import implicit_step


class State(NamedTuple):
    image: Tensor
    edges: Tensor
    fidelity: Tensor


class CoupledPDE(Diffusion):
    """An image I, its edge strength e and a fidelity field v, each with an equation of its own.

    ``I_t = div(g·∇I) − 2·lam·v``, ``g = 1/(1 + |G e|/k²)``

    ``e_t = phi·(min(|∇G I|², cap) − e + psi²/2·Δe)``

    ``v_t = Δv + (I − f)``

    G is a Gaussian blur. e and v take backward Euler steps, then I a Crank–Nicolson step. The sign
    in the last equation is that of the paper's eq. 12; that of its eq. 52 diverges. G's unit sum,
    and the mean of g on each face, are our choices.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    lam
        The strength of the fidelity field. The paper gives no value.
    k, psi, phi, cap
        See above. The defaults of `k` and `psi` are those of the paper's figure 1.
    xi
        The deviation of G. Its radius, ``int(4·xi + 0.5)``, is fixed by the starting value.
    diffusivity
        g, as a function of ``z = |G e|/k²``: a name, a `Curve` or a module.
    reference_sigma, **options
        See `Diffusion`.

    References
    ----------
    S. K. Jain, S. Majee, R. K. Ray and A. K. Majee, "Analysis and simulation of a coupled
    diffusion based image denoising model", preprint, 2019.

    Examples
    --------
    >>> noise = 0.1 * torch.randn(32, 32)
    >>> bool(CoupledPDE()(noise, sigma=0.1).std() < 0.05)
    True
    """

    coefficient_rules = {"xi": BLUR, "cap": Rule(infinite=True)}

    def __init__(
        self,
        steps: int = 25,
        dt: Value = 0.1,
        lam: Value = 0.01,
        k: Value = 4.45,
        psi: Value = 0.1,
        xi: Value = 1.0,
        phi: Value = 1.0,
        cap: Value = math.inf,
        diffusivity: WeightFunction = "rational",
        *,
        reference_sigma: float = 10.0,
        **options: Unpack[Options],
    ):
        super().__init__(
            steps, dt, lam=lam, k=k, psi=psi, xi=xi, phi=phi, cap=cap, diffusivity=diffusivity,
            reference_sigma=reference_sigma, **options,
        )  # fmt: skip

    def initial(self, f: Tensor, *, xi: Tensor, guide: Tensor | None = None) -> State:
        grid, source = self.grid.edge_source(f, guide)
        edges = grid.blur(grid.squared_slope(source), xi, self.largest_value("xi"))
        return State(f, edges, torch.zeros_like(f))

    def step(
        self, state: State, f: Tensor, *, dt: Tensor, lam: Tensor, k: Tensor, psi: Tensor,
        xi: Tensor, phi: Tensor, cap: Tensor, diffusivity: Weight, guide: Tensor | None = None,
    ) -> State:  # fmt: skip
        grid, (image, e, v) = self.grid, state
        blur = partial(grid.blur, deviation=xi, nominal=self.largest_value("xi"))
        solve = partial(implicit_step, grid, expected_time=self._longest_implicit_time)

        def diffusion(edges: Tensor) -> Weight:
            return diffusion_through(grid, diffusivity(blur(edges).abs() * k**-2))

        finder, seen = grid.edge_source(image, guide)
        source = torch.minimum(finder.squared_slope(blur(seen)), cap)
        kept = 1 / (1 + dt * phi)
        new_e = solve(grid.laplacian, kept * dt * phi * psi**2 / 2, kept * (e + dt * phi * source))
        new_v = solve(partial(grid.laplacian, border="zero"), dt, v + dt * (image - f))
        explicit_half = image + dt / 2 * diffusion(e)(image) - dt * lam * (v + new_v)
        return State(solve(diffusion(new_e), dt / 2, explicit_half), new_e, new_v)

    def step_stiffness(self, values: Mapping[str, float]) -> list[Stiffness]:
        # The pull is explicit, so each step adds a little to the swing of a smooth image.
        return [oscillation_stiffness(values["lam"] * self.steps / 2)]

    def total_reach(self) -> int:
        # An implicit step reaches everywhere, but its influence dies within a diffusion length.
        length = math.sqrt(2 * self.steps * self._longest_implicit_time())
        return math.ceil(12 * self.largest_value("xi") + 8 * length)

    def _longest_implicit_time(self) -> float:
        dt, phi, psi = (getattr(self, name).expected_largest() for name in ("dt", "phi", "psi"))
        return dt * max(1.0, phi * psi**2 / 2)
