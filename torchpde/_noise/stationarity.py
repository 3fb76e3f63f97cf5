"""A check on the network that needs no training: whether the image's grain is stationary noise.

Noise of any spectrum is equally strong all over, and its slopes have a Gaussian's tails. A texture
has rough and smooth places, and edges. Some come close, so this is ground for a warning only.
"""

import numpy as np
import torch
from torch import Tensor

from torchpde._noise import patches as patch_statistics

_FEWEST_PATCHES = 36
#: In half cycles across a patch: shading, and then the band in which coarse noise is strong.
_BANDS = (0.5, 3.0, 8.0)
#: In noise, the power of a quiet patch is at most this many times that of the quietest.
_EVEN = 1.6
#: The mean size of the slopes over their root mean square, which for a Gaussian is 0.80.
_GAUSSIAN = (0.77, 0.83)
#: Below this share of the shading's power, the band holds only the rim of something smooth.
_RIM = 0.05
#: From the band's deviation to the level that removes such noise best.
_COVER = 1.7


def noise_like_level(patches: Tensor) -> float:
    """Return the level that would remove the grain of (N, C, H, W) patches, or 0 for no grain."""
    if len(patches) < _FEWEST_PATCHES:
        return 0.0
    grey = patches.sum(1) / patches.shape[1] ** 0.5
    grey = (grey - grey.mean((1, 2), keepdim=True)).float()
    spectra, bands = (
        patch_statistics.powers(grey),
        patch_statistics.rings(patch_statistics.SIZE, _BANDS),
    )
    # Once all frequencies count alike, chance moves a patch's power by as much in any noise.
    whitened = (spectra / _medians(spectra).clamp(min=1e-30)) @ bands[:, 1]
    quietest, quiet, usual = whitened.quantile(whitened.new_tensor([0.05, 0.35, 0.6]))
    calm = whitened <= usual
    shading, power = (spectra[calm] @ bands).median(0).values
    if quiet >= _EVEN * quietest or power < _RIM * shading:
        return 0.0
    slopes = torch.stack([grey[calm].diff(dim=axis).flatten(1) for axis in (1, 2)])
    tails = (slopes.abs().mean(2) / slopes.square().mean(2).sqrt()).nanmedian()
    return _COVER * float(power.sqrt()) if _GAUSSIAN[0] < tails < _GAUSSIAN[1] else 0.0


def _medians(rows: Tensor) -> Tensor:
    """The lower median of each column. NumPy selects several times as fast as torch."""
    middle = (len(rows) - 1) // 2
    return torch.from_numpy(np.partition(rows.numpy(), middle, 0)[middle])
