"""Batches with noise of any spectrum, which are made where the volumes are, without a wait.

Until a batch is turned, its slices lie across the first axis. Along each axis, one matrix cuts an
example from its scene, and filters or resamples it as a scanner or a viewer would.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from training.recipes import Batch
from training.volumes.scenes import SIDE

CUT, BANDS = 32, 16
#: An estimate has few bands across the slices.
_BANDS_ACROSS = (3, 4, 6, 8, 8, 8)


class Examples:
    """It takes in the shards of volumes as they are first needed."""

    def __init__(self, shards: Iterator[np.ndarray], count: int, device: torch.device):
        self._shards, self._loaded, self.device = shards, 0, device
        self._volumes = torch.empty(count, SIDE, SIDE, SIDE, dtype=torch.half, device=device)

    def batch(self, count: int, in_use: int, coloured: float = 0.5) -> Batch:
        """From the first volumes. The others than that share have white noise."""
        in_use = min(in_use, len(self._volumes))
        while self._loaded < in_use:
            shard = torch.from_numpy(next(self._shards))[: len(self._volumes) - self._loaded]
            self._volumes[self._loaded : self._loaded + len(shard)] = shard
            self._loaded += len(shard)
        dice = _Dice(count, self.device)
        first, second = self._volumes[torch.randint(in_use, (2, count), device=self.device)].float()
        scenes = first + dice.chance(0.25) * dice.uniform(-0.4, 0.4) * second
        return _turned(_examples(scenes, dice.chance(coloured), dice))


class _Dice:
    """A random number for each example, which broadcasts against its voxels."""

    def __init__(self, count: int, device: torch.device):
        self.count, self.device = count, device

    def uniform(self, low: float = 0, high: float = 1) -> Tensor:
        return torch.empty(self.count, 1, 1, 1, device=self.device).uniform_(low, high)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.uniform(math.log(low), math.log(high)).exp()

    def chance(self, probability: float) -> Tensor:
        return self.uniform() < probability

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(self.count, *shape, device=self.device)

    def smooth(self, side: int) -> Tensor:
        return F.interpolate(self.normal(1, 3, 3, 3), (side,) * 3, mode="trilinear")[:, 0]


def _examples(scenes: Tensor, is_coloured: Tensor, dice: _Dice) -> Batch:
    kind = dice.uniform()
    is_ct = is_coloured & (kind < 0.25)
    in_plane, across = is_coloured & (kind >= 0.25) & (kind < 0.8), is_coloured & (kind > 0.5)
    filters = _filters(across | (is_ct & dice.chance(0.6)), in_plane, dice)
    cuts = _cuts(dice)
    clean = _resampled(scenes, torch.where(is_coloured & dice.chance(0.6), filters, cuts))
    clean = _flipped(clean, dice)

    # The spectrum is measured on a second draw, so that it tells nothing about the first.
    noise = _resampled(_with_ct_kernel(dice.normal(2, *[SIDE] * 3), is_ct, dice), filters[:, None])
    floor = dice.chance(0.4) * dice.log_uniform(0.03, 0.5)
    noise = noise / _rms(noise[:, 1])[:, None] + floor[:, None] * dice.normal(2, *[CUT] * 3)
    noise = noise / _rms(noise[:, 1])[:, None]
    noise, other = torch.where(is_coloured[:, None], noise, dice.normal(2, *[CUT] * 3)).unbind(1)

    sigma = _levels(clean, dice) * torch.where(is_coloured, dice.uniform(0.35, 1), 1)
    mean, skewed = _rician(clean, sigma, noise, other, dice)
    is_rician = dice.chance(0.08)
    clean, noise = torch.where(is_rician, mean, clean), torch.where(is_rician, skewed, noise)
    clean = clean - clean.mean((1, 2, 3), keepdim=True)

    is_estimated = is_coloured | dice.chance(0.15)
    told = sigma * (0.05 * is_estimated * dice.normal(1, 1, 1)).exp()
    spectrum = torch.where(is_estimated, _estimate(other, dice), 1)
    return Batch(clean, clean + sigma * noise, told, spectrum)


def _cuts(dice: _Dice) -> Tensor:
    """For each example and axis, the matrix that only cuts."""
    first = torch.randint(SIDE - CUT + 1, (dice.count, 3, 1, 1), device=dice.device)
    places = torch.arange(SIDE, device=dice.device)
    return (first + places[:CUT, None] == places).float()


def _filters(across: Tensor, in_plane: Tensor, dice: _Dice) -> Tensor:
    """The same, but filtered. The axes of a plane mostly share a filter, and sometimes all do."""
    first, second, third = _filter(_Dice(3 * dice.count, dice.device)).chunk(3)
    first = torch.where(dice.chance(0.4), second, first)
    third = torch.where(dice.chance(0.75), second, third)
    is_filtered = torch.cat([across, in_plane & dice.chance(0.9), in_plane & dice.chance(0.9)], 1)
    return torch.where(is_filtered, torch.cat([first, second, third], 1), _cuts(dice))


def _filter(dice: _Dice) -> Tensor:
    """A blur, a k-space that is filled up with zeros, a sharpening, or an enlargement."""
    kind, places = dice.uniform(), torch.arange(SIDE, device=dice.device)
    zoom = torch.where(dice.chance(0.5), dice.uniform(2, 3.3).floor(), dice.uniform(1, 2.5))
    enlarged = dice.uniform() + places[:CUT, None] / zoom
    source = (SIDE - CUT) // 2 + torch.where(kind > 0.68, enlarged, places[:CUT, None])
    distance = (source - places).abs()

    blur = torch.exp(-0.5 * (distance / dice.uniform(0.4, 1.5)).square())
    window = torch.exp(-0.5 * (distance / dice.uniform(1.5, 5)).square())
    bell = torch.exp(-0.5 * distance.square())
    kernels = {
        0.0: blur,
        0.42: _sinc(distance * dice.uniform(0.4, 0.9)) * window,
        0.63: (distance == 0).float() - dice.uniform(0.05, 0.22) * bell,
        0.68: (1 - distance).clamp(min=0),
        0.82: _sinc(distance) * bell.sqrt(),
        0.92: (source.floor() == places).float(),
    }
    weights = blur
    for start, kernel in kernels.items():
        weights = torch.where(kind > start, kernel, weights)
    return weights / weights.sum(-1, keepdim=True)


def _sinc(x: Tensor) -> Tensor:
    """torch's own is compiled on its first use on a GPU, which not every installation can do."""
    angle = (math.pi * x).clamp(min=1e-4)
    return angle.sin() / angle


def _resampled(volumes: Tensor, matrices: Tensor) -> Tensor:
    for matrix in matrices.unbind(-3):
        rows = volumes.flatten(-2).mT @ matrix.mT
        volumes = rows.unflatten(-2, volumes.shape[-2:])
    return volumes


def _flipped(volumes: Tensor, dice: _Dice) -> Tensor:
    for axis in (1, 2, 3):
        volumes = torch.where(dice.chance(0.5), volumes.flip(axis), volumes)
    return volumes


def _with_ct_kernel(noise: Tensor, is_ct: Tensor, dice: _Dice) -> Tensor:
    """Filtered back projection: a ramp that rolls off, with streaks where the body is thick."""
    down = torch.fft.fftfreq(SIDE, device=dice.device)[:, None]
    along = torch.fft.rfftfreq(SIDE, device=dice.device)
    radius, angle = (down.square() + along.square()).sqrt(), torch.atan2(down, along)
    ramp = (radius + 0.01) ** dice.uniform(0.4, 1.3)
    power = ramp * torch.exp(-((radius / dice.log_uniform(0.14, 0.7)) ** dice.uniform(2, 4)))
    streaks = dice.uniform().square() * torch.cos(2 * angle + dice.uniform(0, 2 * math.pi))
    gain = torch.where(is_ct, (power * streaks.exp()).sqrt(), 1)
    return torch.fft.irfft2(torch.fft.rfft2(noise) * gain[:, None], (SIDE, SIDE))


def _rms(volumes: Tensor) -> Tensor:
    return volumes.square().mean((1, 2, 3), keepdim=True).sqrt()


def _levels(clean: Tensor, dice: _Dice) -> Tensor:
    """From 2 to 90 grey levels. Some follow the place, the brightness, the depth or the slice."""
    brightness = 0.1 + 2 * (clean - clean.amin((1, 2, 3), keepdim=True))
    # A map that is measured is smooth.
    brightness = F.avg_pool3d(brightness[:, None], 5, 1, 2, count_include_pad=False)[:, 0]
    depth = torch.linspace(-1, 1, CUT, device=dice.device)[:, None, None]
    logarithm = (
        dice.chance(0.12) * 0.3 * dice.smooth(CUT)
        + dice.chance(0.1) * dice.uniform(0, 0.5) * brightness.log()
        + dice.chance(0.06) * dice.uniform(-0.6, 0.6) * depth
        + dice.chance(0.05) * 0.3 * dice.normal(CUT, 1, 1)
    )
    return dice.uniform(2**0.5, 90**0.5).square() / 255 * logarithm.exp()


def _rician(
    clean: Tensor, sigma: Tensor, real: Tensor, imaginary: Tensor, dice: _Dice
) -> tuple[Tensor, Tensor]:
    """The mean of a magnitude image with a black background, and its noise once stabilised."""
    black = clean.mean((1, 2, 3), keepdim=True) - dice.uniform(0, 0.3)
    signal = (clean - black).clamp(min=0) / sigma
    # Within 0.02 of the Rice distribution's.
    variance = 1 - (math.pi / 2 - 1) / (1 + signal.square() / 5).square()
    mean = (signal.square() + 2 - variance).sqrt()
    magnitude = ((signal + real).square() + imaginary.square()).sqrt()
    return sigma * mean, (magnitude - mean) / variance.sqrt()


def _estimate(noise: Tensor, dice: _Dice) -> Tensor:
    """The spectrum in the plane times that across the slices, and a little wrong."""
    cosines = _dct(BANDS, dice.device)
    patches = noise.unfold(2, BANDS, BANDS // 2).unfold(3, BANDS, BANDS // 2)
    plane = (cosines @ patches @ cosines.T).square().mean((1, 2, 3))[:, None]

    count = _BANDS_ACROSS[int(torch.randint(len(_BANDS_ACROSS), ()))]
    across = (noise.unfold(1, count, count) @ _dct(count, dice.device).T).square().mean((1, 2, 3))
    band = (2 * torch.arange(BANDS, device=dice.device) + 1) * count // (2 * BANDS)
    # What the slices share is not always known. The model then has to find it for itself.
    across = torch.where(dice.chance(0.15), 1, across[:, band, None, None])

    spectrum = (plane * across) ** dice.uniform(0.88, 1.04)
    spectrum = spectrum * (dice.uniform(0, 0.25) * dice.smooth(BANDS)).exp()
    spectrum = spectrum + dice.chance(0.5) * dice.log_uniform(0.002, 0.04)
    return spectrum / spectrum.mean((1, 2, 3), keepdim=True)


def _dct(size: int, device: torch.device) -> Tensor:
    x = torch.arange(size, device=device)
    return F.normalize(torch.cos(math.pi * x[:, None] * (x + 0.5) / size))


def _turned(batch: Batch) -> Batch:
    """In each quarter of the batch, the axes take another order."""
    orders = [(0, *(1 + torch.randperm(3)).tolist()) for _ in range(4)]
    quarters = (map(torch.permute, part.tensor_split(4), orders) for part in batch)
    return Batch(*(torch.cat(list(parts))[:, None] for parts in quarters))
