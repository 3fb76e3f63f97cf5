"""A learned diffusion that also works on a coarser grid, and between similar places."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor, nn

from torchpde._model import Options, Value
from torchpde._numerics.learned_flux import LEARNED_FLUX
from torchpde._numerics.levels import (
    PROLONG,
    PROLONG_EDGES,
    RESTRICT,
    RESTRICT_EDGES,
    ProlongInputs,
    RestrictInputs,
    TransferInputs,
)
from torchpde._numerics.nonlocal_means import NONLOCAL_MEANS, WINDOW, MeansInputs
from torchpde._numerics.operators import Implementation
from torchpde._numerics.stencil_bank import MARGIN, SIZE, STRIDE, StencilBank, cells
from torchpde._util.checks import whole_number
from torchpde.models.learned_diffusion import (
    FaintConv2d,
    LearnedDiffusion,
    LearnedStep,
    Noise,
    weights_of,
)

_KEYS = 16

Fields = tuple[Tensor, Tensor, Tensor]


class State(NamedTuple):
    u: Tensor
    edges: Tensor
    coarse_edges: Tensor


class LocalStep(LearnedStep):
    """The step of `LearnedDiffusion`."""

    def forward(  # type: ignore[override]
        self, u: Tensor, e: Tensor, coarse: Tensor, f: Tensor, noise: Noise,
        implementation: Implementation,
    ) -> Fields:  # fmt: skip
        """The rate at which u falls, and the next edge fields."""
        return *super().forward(u, e, f, noise, implementation), coarse

    def farthest(self, pixel: int) -> int:
        """The last pixel along an axis whose state affects this one's."""
        return pixel + SIZE + STRIDE * self.spread.dilation[0]


class CoarseStep(LearnedStep):
    """The same step on a grid of half the size. The two edge fields learn from each other."""

    is_halved = True

    def __init__(self, channels: int, stencils: int, features: int):
        super().__init__(channels, stencils, _coarse(features), 1)
        self.down = nn.Conv2d(features, _coarse(features), 2, 2)
        self.up = FaintConv2d(_coarse(features), 4 * features, 1)

    def forward(  # type: ignore[override]
        self, u: Tensor, e: Tensor, coarse: Tensor, f: Tensor, noise: Noise,
        implementation: Implementation,
    ) -> Fields:  # fmt: skip
        down, up = weights_of(self.down, like=e), weights_of(self.up, like=e)
        variance = noise.variance
        if any(side != 1 for side in variance.shape[2:]):
            variance = RESTRICT(RestrictInputs(variance), implementation)
        coarse = RESTRICT_EDGES(TransferInputs(e, coarse, *down), implementation)
        # The mean of four pixels has a quarter of their variance, and a step twice their width.
        noise = noise._replace(variance=variance / 4)
        inputs = self.flux_inputs(RESTRICT(RestrictInputs(u), implementation), coarse, noise)
        flux, coarse = LEARNED_FLUX(inputs, implementation)
        change = RESTRICT(RestrictInputs(u - f, repeats=0), implementation)
        rate = torch.addcmul(flux, self.lam.to(u), change)
        e = PROLONG_EDGES(TransferInputs(e, coarse, *up), implementation)
        return PROLONG(ProlongInputs(rate / 4, *u.shape[2:]), implementation), e, coarse

    def farthest(self, pixel: int) -> int:
        return pixel + 2 * (SIZE + 2 * STRIDE)


class NonlocalStep(LearnedStep):
    """Each stencil has two diffusivities: g as before, and h for the pull of similar places."""

    def __init__(self, channels: int, stencils: int, features: int, shift: int):
        super().__init__(channels, 2 * stencils, features, 1)
        self.stencils = StencilBank(stencils, channels)
        self.keys = StencilBank(_KEYS, channels)
        self.attend = FaintConv2d(features, _KEYS, 1)
        self.share = nn.Conv2d(features, features, 1, bias=False)
        self.shift = shift

    def banks(self) -> list[StencilBank]:
        return [self.stencils, self.keys]

    def forward(  # type: ignore[override]
        self, u: Tensor, e: Tensor, coarse: Tensor, f: Tensor, noise: Noise,
        implementation: Implementation,
    ) -> Fields:  # fmt: skip
        local, key_taps = self.flux_inputs(u, e, noise), self.keys.taps.to(u)
        attend, attend_bias, share = weights_of(self.attend, self.share, like=u)
        weights = local.taps, key_taps, attend.flatten(1), attend_bias, share.flatten(1)
        relative = noise.of_stencils(local.taps.shape[0], key_taps.shape[0])
        inputs = MeansInputs(u, f, e, noise.variance, *weights, self.shift, relative)
        means, e = NONLOCAL_MEANS(inputs, implementation)
        flux, e = LEARNED_FLUX(local._replace(edges=e, means=means), implementation)
        return torch.addcmul(flux, self.lam.to(u), u - f), e, coarse

    def farthest(self, pixel: int) -> int:
        cell = (pixel + MARGIN) // STRIDE + 1
        window_end = cell + 1 + -(cell + 1 + self.shift) % WINDOW
        return STRIDE * window_end - 1 + MARGIN


class NonlocalDiffusion(LearnedDiffusion):
    """`LearnedDiffusion` with a coarser scale, and a flux between similar places.

    Three kinds of step take turns:

    ``u_t = −Kᵀ(g ⊙ K u) − lam·(u − f)``

    the same, on the image at half its size, and

    ``u_t = −Kᵀ(g ⊙ K u + h ⊙ (K u − A K f)) − lam·(u − f)``

    A takes the mean over similar places within a window of 32×32 pixels, as non-local means does.
    Places are alike if the responses of 16 more stencils are. So h pulls a pattern towards the mean
    of its repetitions, in which the noise cancels. The edge field steers h as it steers g.

    A new instance is untrained: ``pretrained("nonlocal-diffusion")`` gives the trained one. It is
    2D only and takes pixels as square. Channels, `sigma` and `spectrum` are as in
    `LearnedDiffusion`. The spectrum also sets the σ of the 16 stencils, and of the coarser grid.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    stencils
        The number of stencils in a step of the first kind, for grey images. The other kinds have
        half as many, and colour has half as many again.
    features
        The number of channels of the edge field. The coarse one has half as many again.
    reference_sigma
        The noise level, in grey levels, of a call without `sigma`.
    takes_spectrum
        Whether the weights are for noise of any spectrum, so that a call may give one.
    **options
        See `Diffusion`.

    References
    ----------
    G. Gilboa and S. Osher, "Nonlocal linear image regularization and supervised segmentation",
    Multiscale Modeling & Simulation 6(2), 2007, diffuse between similar patches.

    Examples
    --------
    >>> import torch, torchpde
    >>> noise = 0.1 * torch.randn(3, 32, 32)
    >>> bool(torchpde.pretrained("nonlocal-diffusion")(noise, sigma=0.1).std() < 0.02)
    True
    """

    alignment = STRIDE * WINDOW
    _operators = (LEARNED_FLUX, NONLOCAL_MEANS, RESTRICT_EDGES, PROLONG_EDGES)

    def __init__(
        self,
        steps: int = 10,
        dt: Value = 1 / 9,
        stencils: int = 64,
        features: int = 32,
        *,
        reference_sigma: float = 25.0,
        takes_spectrum: bool = False,
        **options: Unpack[Options],
    ):
        if options.get("spatial_dims") == 3:
            raise ValueError(
                f"{type(self).__name__} is 2D only: for volumes, take LearnedDiffusion"
            )
        whole_number("stencils", stencils, minimum=2)
        super().__init__(steps, dt, stencils, features, reference_sigma=reference_sigma, **options)
        self.takes_spectrum = takes_spectrum

    def _step_of(self, number: int, channels: int, stencils: int) -> nn.Module:
        turn, kind = divmod(number, 3)
        if kind == 0:
            return LocalStep(channels, stencils, self.features, 1 + turn % 2)
        if kind == 1:
            return CoarseStep(channels, stencils // 2, self.features)
        # Every other turn, the windows straddle the last ones' borders.
        return NonlocalStep(channels, stencils // 2, self.features, turn % 2 * WINDOW // 2)

    def initial(self, f: Tensor, *, noise_bands: Tensor | None = None) -> State:
        fine = [cells(side) for side in f.shape[2:]]
        coarse = self._first_field(f, _coarse(self.features), map(cells, fine))
        return State(f, self._first_field(f, self.features, fine, noise_bands), coarse)

    def total_reach(self) -> int:
        reaches = []
        for start in range(self.alignment):
            pixel = start
            for step in reversed(list(self.grey)[: self.steps]):
                pixel = step.farthest(pixel)  # type: ignore[operator]
            reaches.append(pixel - start)
        return max(reaches)


def _coarse(features: int) -> int:
    return features * 3 // 2
