"""What a named model has removed is examined, and what cannot have been noise is put back.

All of it is local, so tiles agree, and it is written with a grid's stencils, so the engine fuses
it. The residual is the input less the result, in units of the noise's level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.one_step import evaluate
from torchpde._engine.problem import Values
from torchpde._model import Diffusion
from torchpde._noise.neighbours import box_mean
from torchpde._noise.noise_model import NoisyBatch, RunModel, remove_noise
from torchpde._numerics.grid import Grid, total
from torchpde._util.tensors import is_readable, on_device
from torchpde.models.learned_diffusion import LearnedDiffusion

_REACH = 10
_BINOMIAL = {-1: 0.25, 0: 0.5, 1: 0.25}
_WIDE_BINOMIAL = {2 * offset: weight for offset, weight in _BINOMIAL.items()}
# The blurs of two matched filters, for spots with deviations of about 1 and 1.7 pixels.
_FILTERS = {"fine": (_BINOMIAL, _BINOMIAL), "coarse": (_BINOMIAL, _BINOMIAL, _WIDE_BINOMIAL)}
# More noise passes the fine filter into the residual, and it tests three times as many places.
_MORE_FOR_FINE = 0.6
# The residual's power is a mean over this window. Noise alone seldom exceeds the first bound, and
# all but never the second, which is for models that remove nearly all of it.
_WINDOW = dict.fromkeys(range(-3, 4), 1 / 7)
_MOST_SMOOTHED, _MOST_REMOVED = 1.5, 2.5
# So that squares stay finite where the level is 0.
_LEAST_LEVEL, _LARGEST = 1e-30, 1e6
# From so many times a pixel's own level on, a change is taken back at once.
_ABSURD = 12
_RANGE_RADIUS = 2
# The first is for white noise. Noise with a spectrum has been processed, and has heavier tails:
# most of all that of a camera's colours.
_THRESHOLD, _COLOURED_THRESHOLD, _CAMERA_THRESHOLD = 3.6, 4.8, 7.0
# Among photons, faint spots are common and bright, and the transform has lowered their peaks.
_LESS_FOR_PHOTONS = 0.5
# How quickly, beyond the threshold, the core of a spot and its wings come back.
_CORE, _WINGS = 0.3, 3.0


@dataclass(frozen=True)
class Safeguard:
    """Two tests of the residual: whether it holds a spot, and whether it has too much power."""

    #: The significance, in deviations of the noise, from which a spot begins to be put back.
    threshold: float
    #: Whether the channels show one scene, so that their evidence for a spot adds up.
    pools_channels: bool = False
    #: Whether the model can only smooth, so that it cannot remove noise from a texture.
    only_smooths: bool = False
    #: By how much the threshold is lower for a bright spot in one channel.
    favours_bright: float = 0.0

    @classmethod
    def around(
        cls, model: Diffusion, run_model: RunModel, *, counts_photons: bool = False
    ) -> RunModel:
        """Return a function that runs the model, and then examines what it has removed."""

        def run(x: Tensor, sigma: Tensor, spectrum: Tensor | None) -> Tensor:
            is_colour = model.mixes_colours and x.shape[1] == 3
            threshold = _THRESHOLD
            if spectrum is not None:
                threshold = _CAMERA_THRESHOLD if is_colour else _COLOURED_THRESHOLD
            only_smooths = not isinstance(model, LearnedDiffusion)
            safeguard = cls(threshold, is_colour, only_smooths, _LESS_FOR_PHOTONS * counts_photons)
            result = run_model(x, sigma, spectrum)
            if _is_map(sigma) and not only_smooths:  # Its stencils share a level among neighbours.
                sigma = box_mean(sigma.square(), x.ndim - 2, 1).maximum(sigma.square()).sqrt()
            return safeguard(x, result, sigma, spectrum)

        return run

    def __call__(self, x: Tensor, result: Tensor, sigma: Tensor, spectrum: Tensor | None) -> Tensor:
        """Return the model's `result` for the batch `x`, with what has to stay."""
        dims, values = x.ndim - 2, {"x": x, "level": sigma + _LEAST_LEVEL}
        if _is_map(sigma):
            # A model also changes quiet pixels among noisy ones, which would pass for spots.
            sizes = (x - result).abs_().div_(_ABSURD * values["level"])
            result = result.lerp(x, sizes.sub_(1).clamp_(0, 1))
        count = x.shape[1] if self.pools_channels else 1
        for name, blurs in _FILTERS.items():
            whole, strongest = _noise_power(spectrum, _kernel(blurs), x, self.pools_channels)
            # The length of a Gaussian vector scatters like its strongest component, at most.
            excess = (whole / strongest).sqrt() - 1 + _MORE_FOR_FINE * (name == "fine")
            variance = float(np.square(_kernel(blurs)).sum()) ** dims
            values[f"{name}_scale"] = (strongest * (variance / count)).rsqrt()
            values[f"{name}_threshold"] = self.threshold + excess
        # Coarse noise has few independent values in a window, so its power there varies widely.
        most = _MOST_SMOOTHED if self.only_smooths else _MOST_REMOVED
        values["most_power"] = most * strongest.clamp(min=1)
        values["channels"] = x.new_full([1] * x.ndim, count)
        values["favours_bright"] = x.new_full([1] * x.ndim, self.favours_bright)
        grid = Grid((1.0,) * dims, shared_edges=self.pools_channels)
        function = partial(_put_back, grid, self.only_smooths)
        return _fused(function, result, values, _put_back, grid, self.only_smooths)


def remove_only_noise(
    model: Diffusion, run_model: RunModel, batches: Sequence[NoisyBatch], strength: float
) -> list[Tensor]:
    """As `remove_noise`, with the safeguard that suits each batch."""
    are_photons = [all(n.kind == "poisson" for n in batch.noise.channels) for batch in batches]
    results = {}
    for kind in set(are_photons):
        alike = [batch for batch, its in zip(batches, are_photons, strict=True) if its == kind]
        guarded = Safeguard.around(model, run_model, counts_photons=kind)
        results[kind] = iter(remove_noise(guarded, alike, strength))
    return [next(results[kind]) for kind in are_photons]


def overlap(model: Diffusion, *, has_bands: bool) -> int:
    """Return the pixels that the safeguards add to the model's halo."""
    # What a learned diffusion passes through the outer pixels of its own is lost in rounding.
    return (0 if isinstance(model, LearnedDiffusion) else _REACH) + (_REACH if has_bands else 0)


def keep_in_range(x: Tensor, result: Tensor, extremes: Sequence[tuple[float, float]]) -> Tensor:
    """Limit each channel to the `extremes` of its sample, or else to those of `x` nearby."""
    if is_readable(result):
        planes = zip(result.unbind(1), extremes, strict=True)
        if all(low <= plane.amin() and plane.amax() <= high for plane, (low, high) in planes):
            return result
    grid = Grid((1.0,) * (x.ndim - 2))
    low, high = on_device(extremes, x).T.reshape(2, 1, -1, *[1] * len(grid.axes))
    return _fused(partial(_limit, grid), result, {"x": x, "low": low, "high": high}, _limit, grid)


def _is_map(sigma: Tensor) -> bool:
    return any(side > 1 for side in sigma.shape[2:])


def _put_back(grid: Grid, only_smooths: bool, u: Tensor, values: Values) -> Tensor:
    x, level = values["x"], values["level"]
    inverse = level.reciprocal()
    residual = ((x - u) * inverse).clamp(-_LARGEST, _LARGEST)
    most = values["most_power"]
    if only_smooths:
        most = most * _blur(grid, _smoothness(grid, u, inverse), _WINDOW, "mirror").square()
    power = _blur(grid, residual.square(), _WINDOW, "mirror")
    share = (most / (power + _LEAST_LEVEL)).clamp(max=1)
    kept = u + level * _spots(grid, residual, values)
    return kept + (1 - share) * (x - kept)


def _spots(grid: Grid, residual: Tensor, values: Values) -> Tensor:
    """The residual around each place where a matched filter finds it significant."""
    once = _blur(grid, residual, _BINOMIAL)
    fine = _blur(grid, once, _BINOMIAL)
    responses = {"fine": fine, "coarse": _blur(grid, fine, _WIDE_BINOMIAL)}
    scores = [response * values[f"{name}_scale"] for name, response in responses.items()]
    if grid.shared_edges:
        sizes = [grid.shared(score.square()).sqrt() for score in scores]
    else:
        sizes = [torch.maximum(score + values["favours_bright"], -score) for score in scores]
    each = zip(responses, sizes, strict=True)
    evidence = total([(size - values[f"{name}_threshold"]).relu() for name, size in each])

    spot = _kernel(_FILTERS["coarse"])
    core = _blur(grid, evidence, dict(enumerate((spot / spot.max()).tolist(), -4)))
    wings = _WINGS * _blur(grid, core, _WIDE_BINOMIAL)
    # The core also gets finer detail, which is noisier, but keeps the height of a small spot.
    found = wings.clamp(max=1) * fine + (_CORE * core).clamp(max=1) * 2 * (once - fine)
    if not grid.shared_edges:
        return found
    # A channel that has no part in the spot would only get its noise back.
    power = torch.maximum(*(score.square() for score in scores))
    return found * power / (power + values["channels"])


def _smoothness(grid: Grid, u: Tensor, inverse_level: Tensor) -> Tensor:
    """1 where, along each axis, the image is level to one side or straight; 0 in a texture."""
    roughness = []
    for axis in grid.axes:
        after, before = (grid.along(u, axis, {0: -1, i: 1}) * inverse_level for i in (1, -1))
        slope = torch.minimum(after.abs(), before.abs())
        roughness.append(torch.minimum(2 * slope, (after + before).abs()).square())
    return (1 + total(roughness)).reciprocal()


def _limit(grid: Grid, u: Tensor, values: Values) -> Tensor:
    reach = range(-_RANGE_RADIUS, _RANGE_RADIUS + 1)
    low = high = values["x"]
    for axis in grid.axes:
        offsets = [tuple(i * (other == axis) for other in grid.axes) for i in reach]
        low = reduce(torch.minimum, grid.neighbours(low, offsets))
        high = reduce(torch.maximum, grid.neighbours(high, offsets))
    return u.maximum(low.minimum(values["low"])).minimum(high.maximum(values["high"]))


def _blur(grid: Grid, u: Tensor, taps: dict[int, float], border: str = "zero") -> Tensor:
    """Mirrored noise would count twice in a matched filter, so there is usually none outside."""
    for axis in grid.axes:
        u = grid.along(u, axis, taps, border)
    return u


def _kernel(blurs: tuple[dict[int, float], ...]) -> np.ndarray:
    rows = ([taps.get(i, 0.0) for i in range(min(taps), max(taps) + 1)] for taps in blurs)
    return reduce(np.convolve, rows, np.ones(1))


def _noise_power(
    spectrum: Tensor | None, kernel: np.ndarray, x: Tensor, pools_channels: bool
) -> tuple[Tensor, Tensor]:
    """The noise's variance behind a separable filter, over that of white noise.

    Of pooled channels, it returns the sum, and roughly that of their strongest combination.
    """
    shape = (
        -1,
        1 if pools_channels or spectrum is None else spectrum.shape[1],
        *[1] * (x.ndim - 2),
    )
    if spectrum is None:
        one = x.new_ones([1] * x.ndim)
        return one * (x.shape[1] if pools_channels else 1), one
    bands = spectrum.shape[2 - x.ndim :]
    weights = reduce(np.multiply.outer, [_gains(tuple(kernel), count) for count in bands])
    power = (spectrum * on_device(weights.tolist(), x)).flatten(-len(bands)).sum(-1)
    if power.ndim == 3:
        whole, squares = power.diagonal(0, 1, 2), power.square().sum(2)
    else:
        whole = power.expand(-1, x.shape[1]) if pools_channels else power
        squares = whole.square()
    if not pools_channels:
        return (whole.reshape(shape).clamp(min=1e-6),) * 2
    whole = whole.sum(1).clamp(min=1e-6)
    return whole.view(shape), (squares.sum(1) / whole).clamp(min=1e-6).view(shape)


@cache
def _gains(kernel: tuple[float, ...], bands: int) -> np.ndarray:
    """The share of each band in the power that a symmetric filter passes."""
    angles = math.pi * (np.arange(bands) + 0.5) / bands
    gains = np.square(
        np.cos(angles[:, None] * (np.arange(len(kernel)) - len(kernel) // 2)) @ kernel
    )
    return gains / gains.sum()


def _fused(function: partial[Tensor], u: Tensor, values: dict[str, Tensor], *key: object) -> Tensor:
    name = "the safeguard of a named model"
    return evaluate(function, u, values, name=name, key=key, periodic=False, backend="auto")
