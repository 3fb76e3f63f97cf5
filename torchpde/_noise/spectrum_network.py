"""The part of the noise estimate that says how much of each band's power is noise."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpde._noise.bands import BANDS, OCTAVES, SIDE

#: The patches' spectra are pooled in so many ways.
POOLS = 4

_WIDTH, _DEPTH = 64, 3
_RINGS = len(OCTAVES) - 1


class SpectrumNetwork(nn.Module):
    """It works on the plane of bands, and treats its two axes alike."""

    def __init__(self, context: int) -> None:
        super().__init__()
        self.from_pools = nn.Linear(2 * 3 * POOLS, _WIDTH)
        self.from_context = nn.Linear(context, _WIDTH)
        self.from_frequency = nn.Parameter(nn.init.normal_(torch.empty(BANDS, _WIDTH), std=0.3))
        self.blocks = nn.Sequential(*(_Block() for _ in range(_DEPTH)))
        self.by_band = nn.Linear(_WIDTH, 2 * 3 + _RINGS + 1)
        self.overall = nn.Sequential(
            nn.Linear(context + _WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 3)
        )

    def forward(
        self, of_means: Tensor, of_logs: Tensor, coherence: Tensor, context: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the noise's log deviation and coherence in each band, and the uncertainty.

        The (B, pools, colours, bands) log deviations are pooled as powers, and as logarithms. Where
        the two differ as they do by chance, a band holds the same power all over the image. The
        coherence is (B, pools, pairs × rings).
        """
        pools = torch.cat([of_means.asinh(), (3 * (of_means - of_logs)).asinh()], 1)
        plane = self.from_pools(pools.flatten(1, 2).mT) + self.from_context(context)[:, None]
        frequency = self.from_frequency.view(SIDE, SIDE, -1)
        plane = plane.unflatten(1, (SIDE, SIDE)) + frequency + frequency.transpose(0, 1)
        plane = self.blocks(plane).flatten(1, 2)

        shift, colour, doubt = self.overall(torch.cat([context, plane.mean(1)], 1)).unbind(1)
        trust, correction, choice = self.by_band(plane).mT.split([3, 3, _RINGS + 1], 1)
        # One gate for all bands lets white noise come out as white.
        gate = colour.sigmoid()[:, None, None]
        spectrum = shift[:, None, None] + gate * (trust.sigmoid() * of_means[:, 0] + correction)
        # A mean of correlation matrices is one too. The last choice is the identity.
        measured = coherence[:, 1].unflatten(1, (3, _RINGS))
        return spectrum, measured @ choice.softmax(1)[:, :_RINGS], F.softplus(doubt - 2)


class _Block(nn.Module):
    """Each band hears from those of its row and its column, and from all."""

    def __init__(self) -> None:
        super().__init__()
        self.along = nn.Parameter(torch.ones(SIDE, SIDE).tril(1).triu(-1) / 6)
        self.own, self.near, self.far, self.output = (nn.Linear(_WIDTH, _WIDTH) for _ in range(4))

    def forward(self, plane: Tensor) -> Tensor:
        near = self.along @ plane + (self.along @ plane.flatten(2)).view(plane.shape)
        heard = self.own(plane) + self.near(near) + self.far(plane.mean((1, 2), keepdim=True))
        return plane + self.output(F.silu(heard))
