"""A dark, empty ground whose variation is unlike the subject's noise, such as the air of a CT scan.

Its streaks turn with place, so they are read as a texture that has next to no noise. Being the
quietest part of the image, the ground then vouches for a level that is far too low.
"""

from dataclasses import replace

import torch.nn.functional as F

from torchpde._noise import place_map
from torchpde._noise.bands import SIZE
from torchpde._noise.reading import Reading

_FEWEST_PATCHES, _LEAST_SHARE = 24, 0.1
# A reading with a smaller uncertainty stands, and another may be so much less sure than it.
_SURE, _LEEWAY = 0.05, 0.15
# The subject's noise is at most so many times as strong as the ground's variation.
_BACKED = 4
# A patch is plain if it varies by less than so many times the level. In a plain subject, most are.
_PLAIN = 2


def without_ground(reading: Reading, device: str) -> Reading:
    """Return the reading of the subject alone, if a ground has left that of the whole in doubt."""
    nlf, patches = reading.nlf, reading.patches
    is_sure = nlf.uncertainty < _SURE or (nlf.spectrum is None and nlf.uncertainty < 3 * _SURE)
    if is_sure or len(patches) < 2 * _FEWEST_PATCHES:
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
    is_backed = nlf.sigma < subject.nlf.sigma < _BACKED * variation
    return _with_its_streaks(subject) if is_as_sure and is_backed else reading


def _with_its_streaks(subject: Reading) -> Reading:
    """All that varies in a plain subject is noise, though only its even part was read as such."""
    nlf, patches, positions = subject.nlf, subject.patches, subject.positions
    levels = nlf.deviations_at(patches.mean((1, 2, 3)), positions)
    shares = patches.std((1, 2, 3)) / levels
    is_plain = shares < _PLAIN
    if is_plain.float().mean() < 0.4:
        return subject
    own = shares.clamp(min=1) * place_map.at_points(nlf.place_map, positions)
    factors = place_map.from_points(own[is_plain], positions[is_plain])
    typical = place_map.at_points(factors, positions).square().mean().sqrt()
    raised = replace(nlf, deviations=typical * nlf.deviations, place_map=factors / typical)
    return replace(subject, nlf=raised)
