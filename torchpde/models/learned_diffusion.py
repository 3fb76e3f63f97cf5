"""A diffusion whose stencils and diffusivities are all learned."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Unpack

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchpde._model import Diffusion, Options, PerStep, Rule, Value
from torchpde._numerics.learned_flux import LEARNED_FLUX, FluxInputs
from torchpde._numerics.operators import Implementation, Operator
from torchpde._numerics.spectrum import excess_over_white, noise_colour, relative_variances
from torchpde._numerics.stencil_bank import (
    SIZE,
    STRIDE,
    WIDTHS,
    StencilBank,
    cells,
    summing_to_zero,
)
from torchpde._util.checks import check_weights, whole_number

_MOST_STEPS = 1000


class State(NamedTuple):
    u: Tensor
    edges: Tensor


class Noise(NamedTuple):
    """What a step is told of the noise."""

    variance: Tensor
    relative: Tensor | None = None
    """Unless it is white, a factor on that for each image and each stencil of the `banks`."""

    def of_stencils(self, first: int, count: int) -> Tensor | None:
        return None if self.relative is None else self.relative.flatten(1).narrow(1, first, count)


class _Faint(nn.modules.conv._ConvNd):
    """It starts with small weights, so that an untrained step is close to Perona–Malik's."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        with torch.no_grad():
            self.weight *= 0.1


class FaintConv2d(_Faint, nn.Conv2d):
    pass


class FaintConv3d(_Faint, nn.Conv3d):
    pass


class LearnedStep(nn.Module):
    """The weights of one step, and its equation."""

    is_halved = False
    """Whether its stencils apply to the image at half its size."""

    def __init__(self, channels: int, stencils: int, features: int, dilation: int, dims: int = 2):
        super().__init__()
        plain, faint = (nn.Conv2d, FaintConv2d) if dims == 2 else (nn.Conv3d, FaintConv3d)
        self.stencils = StencilBank(stencils, channels, dims)
        self.gather = plain(stencils, features, 1)
        self.spread = plain(features, features, 3, padding=dilation, dilation=dilation)
        self.steer = faint(features, stencils, 1)
        self.stop = nn.Parameter(torch.ones(stencils))
        self.lam = nn.Parameter(torch.zeros(()))

    def reset_parameters(self) -> None:
        nn.init.ones_(self.stop)
        nn.init.zeros_(self.lam)

    def banks(self) -> list[StencilBank]:
        return [self.stencils]

    def forward(
        self, u: Tensor, e: Tensor, f: Tensor, noise: Noise, implementation: Implementation
    ) -> tuple[Tensor, Tensor]:
        """The rate at which u falls, and the next edge field."""
        flux, e = LEARNED_FLUX(self.flux_inputs(u, e, noise), implementation)
        return torch.addcmul(flux, self.lam.to(u), u - f), e

    def flux_inputs(self, u: Tensor, e: Tensor, noise: Noise) -> FluxInputs:
        """The weights get the dtype and the device of the image, like every coefficient."""
        layers = weights_of(self.gather, self.spread, self.steer, like=u)
        taps = self.stencils.taps.to(u)
        weights = taps, *layers, self.stop.to(u), self.spread.dilation[0]
        relative = noise.of_stencils(0, taps.shape[0])
        return FluxInputs._make([u, e, noise.variance, None, *weights, relative])


def weights_of(*layers: nn.modules.conv._ConvNd, like: Tensor) -> list[Tensor]:
    """The weight of each layer, and its bias if it has one."""
    return [t.to(like) for layer in layers for t in (layer.weight, layer.bias) if t is not None]


class LearnedDiffusion(Diffusion):
    """Perona–Malik with learned derivatives, steered by an edge field as in `CoupledPDE`.

    ``u_t = −Kᵀ(g ⊙ K u) − lam·(u − f)``, ``z = (K u)²/σ²``

    ``g = sigmoid(steer(e) − stop·log(1 + z)) / (1 + z/400)``

    K is a bank of 8×8 stencils that sum to zero. The edge field e gathers ``log(1 + z)`` from all
    stencils, spreads it to its neighbours, and carries it from step to step. With ``e = 0`` and
    ``stop = 1``, g is about Perona and Malik's ``1/(1 + z)``. Each step has its own weights.

    With a call's `spectrum`, each stencil has its own ``σ² = mean((K n)²)/‖K‖²`` for the noise n,
    and e starts as the logarithm of the spectrum in a few bands, which is 0 for white noise.

    There is one set of weights for RGB, and one for any other number of channels, which are
    denoised one by one. A new instance is untrained: ``pretrained("learned-diffusion")`` gives
    the trained one. It takes pixels as square. `sigma` may be a map.

    Weights serve images or volumes, never both. With ``spatial_dims=3`` the stencils are 6×6×6,
    and all channels go one by one: ``pretrained("learned-diffusion-3d")`` gives the trained one.
    Its edge field finds out how alike the slices are, so `spacing` makes no difference.

    Parameters
    ----------
    steps, dt
        The number and length of the steps.
    stencils
        The number of stencils for grey images. Colour has half as many again.
    features
        The number of channels of the edge field.
    reference_sigma
        The noise level, in grey levels, of a call without `sigma`.
    takes_spectrum
        Whether the weights are for noise of any spectrum, so that a call may give one.
    **options
        See `Diffusion`.

    References
    ----------
    Y. Chen and T. Pock, "Trainable nonlinear reaction diffusion", IEEE Transactions on Pattern
    Analysis and Machine Intelligence 39(6), 2017, learn stencils too, with one curve for each.

    Examples
    --------
    >>> import torchpde
    >>> noise = 0.1 * torch.randn(3, 32, 32)
    >>> bool(torchpde.pretrained("learned-diffusion")(noise, sigma=0.1).std() < 0.02)
    True
    """

    supports_volumes = False
    takes_noise_maps = True
    mixes_colours = True
    alignment = STRIDE
    coefficient_rules = {"dt": Rule(positive=True, tuned=False)}
    fusable = False
    takes_complex = False
    _operators: tuple[Operator[Any, Any], ...] = (LEARNED_FLUX,)

    def __init__(
        self,
        steps: int = 4,
        dt: Value = 1 / 9,
        stencils: int = 64,
        features: int = 28,
        *,
        reference_sigma: float = 25.0,
        takes_spectrum: bool = False,
        **options: Unpack[Options],
    ):
        if options.get("spatial_dims") == 3:
            self.supports_volumes, self.supports_images, self.mixes_colours = True, False, False
        super().__init__(steps, dt, reference_sigma=reference_sigma, **options)
        self.takes_spectrum = takes_spectrum
        self.stencils = whole_number("stencils", stencils, minimum=1)
        self.features = whole_number("features", features, minimum=1)
        if steps > _MOST_STEPS:
            raise ValueError(f"steps must be at most {_MOST_STEPS}, since each has its own weights")
        if self.supports_volumes:
            each = WIDTHS[3] ** 3 * stencils + (2 * stencils + 27 * features) * features
            check_weights("this model", steps * each)
            self.grey = PerStep(LearnedStep(1, stencils, features, 1, 3) for _ in range(steps))
            self.bytes_per_pixel = features  # two edge fields, at every eighth voxel
            return
        self.bytes_per_pixel = self._bytes_per_pixel()
        check_weights(
            "this model", steps * (352 * stencils + (5 * stencils + 18 * features) * features)
        )
        self.grey, self.colour = (
            PerStep(self._step_of(n, channels, count) for n in range(steps))
            for channels, count in ((1, stencils), (3, stencils * 3 // 2))
        )

    def _step_of(self, number: int, channels: int, stencils: int) -> nn.Module:
        return LearnedStep(channels, stencils, self.features, 1 + number % 2)

    def _bytes_per_pixel(self) -> int:
        """Eight responses of the colour stencils and five edge fields, at every fourth pixel."""
        return 12 * self.stencils + 5 * self.features

    @property
    def _stored_images(self) -> int:  # type: ignore[override]
        """The reference stores eight responses and five edge fields for each cell."""
        return (8 * self.stencils + 5 * self.features) // STRIDE**self.spatial_dims + 10

    def spectrum_values(self, spectrum: Tensor, x: Tensor) -> Mapping[str, Tensor]:
        excess = excess_over_white(self._by_image(spectrum, x))
        steps: Any = list(self.colour if self._is_rgb(x) else self.grey)[: self.steps]
        return {"noise_bands": noise_colour(excess), "relative": _by_step(steps, excess)}

    def _by_image(self, spectrum: Tensor, x: Tensor) -> Tensor:
        """The cross spectra of each image that a step sees, or those that all of them share."""
        is_crossed, bands = spectrum.ndim > x.ndim, spectrum.shape[2 - x.ndim :]
        if self._is_rgb(x):
            if is_crossed:
                return spectrum
            return spectrum.expand(-1, 3, *bands).movedim(1, -1).diag_embed(0, 1, 2)
        if is_crossed:
            spectrum = spectrum.diagonal(0, 1, 2).movedim(-1, 1)
        if spectrum.shape[0] != 1 or spectrum.shape[1] != 1:
            spectrum = spectrum.expand(*x.shape[:2], *bands)
        return spectrum.reshape(-1, 1, 1, *bands)

    def initial(self, f: Tensor, *, noise_bands: Tensor | None = None) -> Any:
        size = [cells(side) for side in f.shape[2:]]
        return State(f, self._first_field(f, self.features, size, noise_bands))

    def _first_field(
        self, f: Tensor, features: int, size: Iterable[int], planes: Tensor | None = None
    ) -> Tensor:
        """It is zero but for its first `planes`, and its planes lie last in memory.

        Channels that go one by one have an axis of their own.
        """
        images = f.shape[:1] if self._is_one_image(f) else f.shape[:2]
        if planes is None:
            return f.new_zeros(*images, *size, features).movedim(-1, len(images))
        planes = planes[:, : features - 1].movedim(1, -1)
        planes = F.pad(planes, [0, features - planes.shape[-1]])
        if planes.shape[0] != 1:
            planes = planes.unflatten(0, images)
        return planes.expand(*images, *size, features).contiguous().movedim(-1, len(images))

    def step(
        self, state: State, f: Tensor, *,
        dt: Tensor, sigma: Tensor, grey: LearnedStep, colour: LearnedStep | None = None,
        relative: Tensor | None = None, implementation: Implementation = Implementation.REFERENCE,
    ) -> State:  # fmt: skip
        is_rgb = self._is_rgb(f)
        variance = sigma.square().mean(1, keepdim=True) if is_rgb else sigma.square()
        if any(side != 1 for side in variance.shape[2:]):
            variance = _cell_means(variance.expand(-1, -1, *f.shape[2:]))
        noise = Noise(variance, relative)
        if self._is_one_image(f):
            weights = colour if colour and is_rgb else grey
            rate, *fields = weights(*state, f, noise, implementation)
        else:
            variance = variance.expand(*f.shape[:2], *variance.shape[2:])
            u, *fields = (t.flatten(0, 1) for t in state)
            data, variance = (t.flatten(0, 1)[:, None] for t in (f, variance))
            noise = noise._replace(variance=variance)
            rate, *fields = grey(u[:, None], *fields, data, noise, implementation)
            rate, *fields = (t.unflatten(0, f.shape[:2]) for t in (rate[:, 0], *fields))
        return type(state)(torch.addcmul(state.u, dt, rate, value=-1), *fields)

    def total_reach(self) -> int:
        if self.supports_volumes:
            return WIDTHS[3] * self.steps + STRIDE
        return sum(SIZE + STRIDE * (1 + n % 2) for n in range(self.steps))

    def idle_modules(self, x: Tensor) -> list[nn.Module]:
        if self.supports_volumes:
            return []
        return [self.grey if self._is_rgb(x) else self.colour]

    def _is_rgb(self, x: Tensor) -> bool:
        return self.mixes_colours and x.shape[1] == 3

    def _is_one_image(self, x: Tensor) -> bool:
        return self._is_rgb(x) or x.shape[1] == 1

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["takes_spectrum"] = self.takes_spectrum

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        """Weights that were trained without spectra lose about 1 dB if they are given one."""
        metadata = args[0]
        if "version" in metadata and any(key.startswith(prefix) for key in state):
            self.takes_spectrum = metadata.get("takes_spectrum", False)
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Release 0.1.0 pickled plain lists, and no estimate of the memory.
        if not self.supports_volumes:
            self.grey, self.colour = PerStep(self.grey), PerStep(self.colour)
            self.bytes_per_pixel = self._bytes_per_pixel()


def _by_step(steps: list[LearnedStep], excess: Tensor) -> Tensor:
    """Their `Noise.relative`. All steps on a grid go at once, since a GPU waits for each launch."""
    found: dict[int, Tensor] = {}
    for halved in (False, True):
        banks = {n: step.banks() for n, step in enumerate(steps) if step.is_halved == halved}
        if banks:
            raw = torch.cat([bank.raw for own in banks.values() for bank in own]).to(excess)
            counts = [sum([bank.raw.shape[0] for bank in own]) for own in banks.values()]
            variances = relative_variances(summing_to_zero(raw), excess, halved=halved)
            found.update(zip(banks, variances.split(counts), strict=True))
    return pad_sequence([found[n] for n in range(len(steps))], batch_first=True).mT


def _cell_means(x: Tensor) -> Tensor:
    if x.ndim == 4:
        return F.avg_pool2d(x, STRIDE, ceil_mode=True)
    # avg_pool3d refuses a side of one voxel.
    widths = [width for side in x.shape[:1:-1] for width in (0, -side % STRIDE)]
    return F.avg_pool3d(F.pad(x, widths, "replicate"), STRIDE)
