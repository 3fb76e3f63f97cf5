"""Targets that are second noisy shots: telling them from clean ones, and registering them.

Between two shots a specimen drifts and bleaches. A diffusion can follow neither, and would learn to
blur instead. Resampling the target does no harm, since its noise stays independent of the input's.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpde._fit.patches import Patch
from torchpde._numerics.grid import Grid

_MOST_DRIFT, _MOST_GAIN = 4, 2
_BLUR, _ROUNDS = 1.5, 5
_MOST_PIXELS = 2**18


def share_of_input(noisy: Tensor, target: Tensor) -> float:
    """How much of their difference is the input's noise: 1 for a clean target, 0.5 for a shot.

    The difference correlates with the input by that noise alone. Between neighbours, the picture is
    too faint to disturb the measurement.
    """
    steps, input_steps = (x.flatten().diff().double() for x in (noisy - target, noisy))
    return float((steps @ input_steps / (steps @ steps)).nan_to_num(1))


@dataclass(frozen=True)
class Registration:
    """The first shot shows at p what ``gain·second(p + drift) + offset`` does."""

    drift: tuple[float, ...]
    gain: Tensor
    offset: Tensor

    @classmethod
    def of(cls, first: Tensor, second: Tensor) -> "Registration | None":
        """By Lucas and Kanade's method. None if `second` is no noisy shot of the same scene."""
        dims = first.ndim - 1
        side = round(_MOST_PIXELS ** (1 / dims))
        middle = [slice(max(n - side, 0) // 2, (n + side) // 2) for n in first.shape[1:]]
        first, second = first[:, *middle], second[:, *middle]
        if not 0.3 < share_of_input(first, second) < 0.7:
            return None
        grid, space = Grid((1.0,) * dims, False, False, False), tuple(range(1, first.ndim))
        first, second = (grid.blur(x[None], x.new_tensor(_BLUR), _BLUR)[0] for x in (first, second))
        drift = torch.zeros(dims, dtype=torch.float64)
        for _ in range(_ROUNDS):
            moved = _shifted(second, tuple(drift.tolist()))
            gain = first.std(space, keepdim=True) / moved.std(space, keepdim=True)
            gain = gain.nan_to_num(1)
            offset = (first - gain * moved).mean(space, keepdim=True)
            moved = gain * moved + offset
            # The noise of the shots' mean is unrelated to that of their difference.
            slopes = torch.stack(grid.gradient((first + moved)[None] / 2)).flatten(1).double()
            drift += (
                (slopes @ slopes.T).pinverse(1e-6) @ slopes @ (first - moved).flatten().double()
            )
            if not (
                drift.abs().max() < _MOST_DRIFT and gain.log().abs().max() < math.log(_MOST_GAIN)
            ):
                return None
        return cls(tuple(drift.tolist()), gain, offset)

    def source_of(self, patch: Patch) -> Patch:
        """The window of the second shot from which `apply` makes that patch."""
        margin = _MOST_DRIFT + 2
        corner = [max(at - margin, 0) for at in patch.corner]
        spans = zip(corner, patch.corner, patch.sides, strict=True)
        return Patch(patch.size, corner, [at + side + margin - low for low, at, side in spans])

    def apply(self, window: Tensor, patch: Patch) -> Tensor:
        corners = zip(patch.corner, self.source_of(patch).corner, strict=True)
        within = replace(
            patch, size=patch.size and window.shape[1:], corner=[a - b for a, b in corners]
        )
        return patch.flip(self.gain * within.crop(_shifted(window, self.drift)) + self.offset)


def _shifted(image: Tensor, drift: tuple[float, ...]) -> Tensor:
    """``image(p + drift)`` by Catmull and Rom's cubic. The edge pixel repeats."""
    for axis, distance in enumerate(drift, 1):
        whole, t = math.floor(distance), distance % 1
        weights = (
            -t * (1 - t) ** 2,
            2 - t**2 * (5 - 3 * t),
            t * (1 + t * (4 - 3 * t)),
            t**2 * (t - 1),
        )
        places, last = torch.arange(image.shape[axis]) + whole - 1, image.shape[axis] - 1
        taps = [image.index_select(axis, (places + n).clamp(0, last)) for n in range(4)]
        image = torch.stack(taps, -1) @ image.new_tensor(weights) / 2
    return image
