"""Taking tuned weights a part of the way back to their start, so that they suit other scenes.

Held-out regions show the scenes that were trained on, and so cannot show what a model unlearns
about others. That harm grows with the square of the way, while most of the gain comes early. See
Wortsman and others, "Robust fine-tuning of zero-shot models", 2022.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpde._fit.checkpoint import TrainingState
from torchpde._fit.scores import Scores, validation_loss

# A hybrid's curves and coefficients take far longer strides than a learned diffusion's weights.
_HARM_OF_ONE_IMAGE, _HARM_TO_A_HYBRID = 0.016, 0.032
_PIXELS_OF_ONE_IMAGE = 128**2
_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8)


def expected_harm(sizes: Sequence[Sequence[int]], *, is_hybrid: bool) -> float:
    """What the whole way may cost other scenes, in noise variances. A small image counts less."""
    images = sum(min(math.prod(size) / _PIXELS_OF_ONE_IMAGE, 1) for size in sizes)
    return (_HARM_TO_A_HYBRID if is_hybrid else _HARM_OF_ONE_IMAGE) / images


def shrink(validate: Callable[[], Scores], harm: float, state: TrainingState) -> None:
    """Go as far towards the best weights as their held-out gain outweighs the `harm`, if at all."""
    losses = {0.0: validation_loss(state.start_scores), 1.0: validation_loss(state.best_scores)}
    for share in _SHARES:
        state.model.load_state_dict(_between(state.start, state.best, share))
        scores = validate()
        if math.isfinite(validation_loss(scores)) and state.beats_start(scores):
            losses[share] = validation_loss(scores)
    share = min(losses, key=lambda share: losses[share] + harm * share**2)
    state.model.load_state_dict(_between(state.start, state.best, share))
    if share == 0:
        state.history.best_iteration = 0
    state.history.validation[state.history.best_iteration] = losses[share]


def _between(start: dict[str, Tensor], end: dict[str, Tensor], share: float) -> dict[str, Tensor]:
    return {
        name: torch.lerp(start[name], value, share) if value.is_floating_point() else value
        for name, value in end.items()
    }
