"""Batches from a store of patches on the device. Each use varies a patch and what is told of it."""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from training.recipes import Batch

#: Odd sides leave partial cells and windows, as most pictures do.
HEIGHT, WIDTH = 125, 122
#: Half of the white noise lies in this range of grey levels, and the rest from 1 to 78.
_USUAL = (12, 45)
#: How far an estimate is off, in the logarithm: of the level, and at most of the spectrum.
_LEVEL_ERROR, _SPECTRUM_ERROR = 0.1, 0.35


class Examples:
    """Training starts with the first shards, while later ones are still being drawn."""

    def __init__(self, shards: Iterator[list[np.ndarray]], count: int, device: torch.device):
        self._shards, self._count, self._device = shards, count, device
        self._fields: list[Tensor] = []
        self._stored = self._shard_size = 0

    def batch(self, size: int, shards: int) -> Batch:
        """Draw from the first so many shards."""
        shards = min(shards, self._count)
        while self._stored < shards:
            self._store(next(self._shards))
        chosen = torch.randint(shards * self._shard_size, (size,), device=self._device)
        *images, spectrum, is_redrawn = (field[chosen] for field in self._fields)
        stacked, spectrum = _cut(torch.cat(images, 1), spectrum)
        clean, noise, level = (stacked.float() / 255).split([i.shape[1] for i in images], 1)

        is_redrawn = is_redrawn.view(-1, 1, 1, 1)
        lots = torch.rand(3, size, 1, 1, 1, device=self._device)
        usual, any_level = _USUAL[0] * (_USUAL[1] / _USUAL[0]) ** lots[0], 1 + lots[1] * 7.83
        white = torch.where(lots[2] < 0.5, usual, any_level**2)
        noise = torch.where(is_redrawn, white * torch.randn_like(noise) * noise, noise)
        level = level * torch.where(
            is_redrawn, white, (_LEVEL_ERROR * torch.randn_like(white)).exp()
        )
        return Batch(clean, clean + noise, level, _misjudged(spectrum))

    def _store(self, shard: list[np.ndarray]) -> None:
        parts, self._shard_size = [torch.from_numpy(part) for part in shard], len(shard[0])
        self._fields = self._fields or [
            part.new_empty(self._count * len(part), *part.shape[1:], device=self._device)
            for part in parts
        ]
        for field, part in zip(self._fields, parts, strict=True):
            field[self._stored * len(part) :][: len(part)] = part
        self._stored += 1


def are_white(spectra: Tensor) -> Tensor:
    """Tell for each of a batch of cross spectra."""
    return (spectra[:, 0, 0] == 1).flatten(1).all(1)


def _cut(images: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Turn, flip and crop the whole batch alike. A spectrum is even, so flips leave it as it is."""
    turns, down, across, top, left = torch.rand(5).tolist()
    if turns < 0.5:
        images, spectrum = images.mT, spectrum.mT
    height, width = images.shape[2:]
    images = images.narrow(2, int(top * (height - HEIGHT + 1)), HEIGHT)
    images = images.narrow(3, int(left * (width - WIDTH + 1)), WIDTH)
    return images.flip(
        [2] * (down < 0.5) + [3] * (across < 0.5)
    ).contiguous(), spectrum.contiguous()


def _misjudged(spectrum: Tensor) -> Tensor:
    """Smooth errors, largest where the picture hides the noise: in coarse and in empty bands."""
    (size, channels, _, bands, _), device = spectrum.shape, spectrum.device
    band = torch.arange(bands, device=device)
    coarseness = (-torch.hypot(*torch.meshgrid(band / 2, band / 2, indexing="ij"))).exp()
    field = F.interpolate(torch.randn(size, 1, 4, 4, device=device), bands, mode="bilinear")
    field = field + 2 * coarseness * torch.randn(size, 1, 1, 1, device=device)
    amount = _SPECTRUM_ERROR * torch.rand(size, 1, 1, 1, device=device)
    emptiness = -spectrum.diagonal(0, 1, 2).mean(-1)[:, None].clamp(1e-3, 1).log()
    field = field * (1 + 0.3 * emptiness)
    mixing = 0.4 * torch.randn(size, channels, channels, device=device)
    mixing = torch.eye(channels, device=device) + amount[..., 0] * mixing
    wrong = torch.einsum("bic,bcdyx,bjd->bijyx", mixing, spectrum, mixing)
    wrong = wrong * (amount * field).exp()[:, None]
    wrong = wrong / wrong.diagonal(0, 1, 2).mean((1, 2, 3)).view(-1, 1, 1, 1, 1)
    return torch.where(are_white(spectrum).view(-1, 1, 1, 1, 1), spectrum, wrong)
