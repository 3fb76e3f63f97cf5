"""A dark, empty ground whose variation is unlike the subject's noise, such as the air of a CT scan.

Its streaks turn with place, so they are read as a texture that has next to no noise. Being the
quietest part of the image, the ground then vouches for a level that is far too low.
"""

import torch.nn.functional as F

from torchpde._noise.bands import SIZE
from torchpde._noise.reading import Reading

_FEWEST_PATCHES, _LEAST_SHARE = 24, 0.1
# A reading with a smaller uncertainty stands, and another may be so much less sure than it.
_SURE, _LEEWAY = 0.1, 0.05
# The subject's noise is at most so many times as strong as the ground's variation.
_BACKED = 4


def without_ground(reading: Reading, device: str) -> Reading:
    """Return the reading of the subject alone, if a ground has left that of the whole in doubt."""
    nlf, patches = reading.nlf, reading.patches
    if nlf.uncertainty < _SURE or len(patches) < 2 * _FEWEST_PATCHES:
        return reading
    means, variations = patches.mean((1, 2, 3)), patches.std((1, 2, 3))
    dark = means.quantile(_LEAST_SHARE / 2)
    variation = float(variations[means <= means.quantile(_LEAST_SHARE)].median())
    # It is empty if its patches differ far less than their pixels do.
    is_ground = (means - dark).abs() < variation / 3
    is_subject = F.avg_pool2d(patches, SIZE // 2).amin((1, 2, 3)) > dark + 3 * variation
    if is_ground.float().mean() < _LEAST_SHARE or is_subject.sum() < _FEWEST_PATCHES:
        return reading
    subject = reading.of_patches(is_subject, device)
    is_as_sure = subject.nlf.uncertainty < nlf.uncertainty + _LEEWAY
    return (
        subject if is_as_sure and nlf.sigma < subject.nlf.sigma < _BACKED * variation else reading
    )
