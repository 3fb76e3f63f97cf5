"""Examples whose white noise is not at the level that the model is told.

After estimated levels, a model judges the level for itself. A plug-and-play solver needs one that
takes it as told, since its `sigma` sets the prior's strength.
"""

import torch
from torch import Tensor

from torchpde import LearnedDiffusion
from training.learned_diffusions.examples import are_white
from training.recipes import Batch

#: The shares of the white examples that get less noise than their level, and more.
_LESS, _MORE = 0.15, 0.08


def with_mismatches(model: LearnedDiffusion, batch: Batch) -> Batch:
    """Noise beyond the level counts as picture. With less, the model is to smooth as much."""
    is_white = are_white(batch.spectrum)
    lots, amounts = torch.rand(len(batch.clean)), torch.rand(len(batch.clean), 1, 1, 1)
    less, more = is_white & (lots < _LESS), is_white & (lots > 1 - _MORE)
    noise, targets, noisy = batch.noisy - batch.clean, batch.clean.clone(), batch.noisy.clone()

    factors = 1 + amounts
    noisy[more] = (batch.clean + factors * noise)[more]
    targets[more] = (batch.clean + (factors - 1 / factors) * noise)[more]
    if less.any():
        noisy[less] = (batch.clean + amounts * noise)[less]
        rest: Tensor = (1 - amounts**2).sqrt() * batch.sigma * torch.randn_like(noise)
        # On average, that is what the model makes of it once the noise is topped up to the level.
        with torch.no_grad():
            targets[less] = model((noisy + rest)[less], batch.sigma[less])
    return batch._replace(clean=targets, noisy=noisy)
