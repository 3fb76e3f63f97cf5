"""The bias that a camera's tone curve gives strong noise.

A sensor's noise is about symmetric. A concave curve g stretches its dark side, which skews it, and
lowers its mean by ``−g″·σ²/2``. To second order, that loss is ``−skewness/6`` deviations of what is
seen, whatever the curve. So it can be read from the picture.
"""

from torchpde._noise.reading import Reading

#: A patch shows noise alone if its deviation is below so many times the noise's.
_FLAT = 1.2
_FEWEST_PATCHES = 16
#: Less skewness may be chance, and more is no longer of second order.
_CHANCE, _MOST_SKEWNESS = 0.08, 1.0


def bias_of(reading: Reading) -> float:
    """Return by how much the noise has darkened the picture."""
    patches = reading.patches.float()
    deviations = reading.nlf.deviations_at(patches.mean((1, 2, 3)), reading.positions)
    grain = patches - patches.mean(2, keepdim=True)
    grain = (grain - grain.mean(3, keepdim=True)).flatten(2)
    variances = grain.square().mean(2)
    is_flat = (variances.mean(1) < (_FLAT * deviations) ** 2) & (variances.amin(1) > 0)
    if is_flat.sum() < _FEWEST_PATCHES:
        return 0.0
    skewness = grain[is_flat].pow(3).mean(2) / variances[is_flat] ** 1.5
    leftward = -float(skewness.median(0).values.mean())
    return min(leftward, _MOST_SKEWNESS) / 6 * reading.nlf.sigma if leftward > _CHANCE else 0.0
