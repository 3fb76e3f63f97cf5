"""Batches of clean cuts from the scenes, their noise, and the level that the model is told."""

import random
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from training.volumes.scenes import SIDE, chance, log_uniform

Shape = tuple[int, ...]


def batch(volumes: Sequence[Tensor], count: int, shape: Shape) -> tuple[Tensor, ...]:
    """The clean volumes, the noisy ones, and maps of sigma."""
    examples = [_example(volumes, shape) for _ in range(count)]
    return tuple(torch.stack(tensors)[:, None] for tensors in zip(*examples, strict=True))


def _example(volumes: Sequence[Tensor], shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    # The first axis, that of the slices, goes anywhere.
    order = random.sample(range(3), 3)
    upright = tuple(shape[order.index(axis)] for axis in range(3))
    clean = _cut(random.choice(volumes), upright)
    if chance(0.25):
        clean = clean + random.uniform(-0.4, 0.4) * _cut(random.choice(volumes), upright)
    clean = clean - clean.mean()
    sigma = _levels(clean)
    noise = _correlated_noise(upright) if chance(0.12) else torch.randn(upright)
    return clean.permute(order), (clean + sigma * noise).permute(order), sigma.permute(order)


def _cut(volume: Tensor, shape: Shape) -> Tensor:
    volume = volume.transpose(1, 2) if chance(0.5) else volume
    for axis, side in enumerate(shape):
        volume = volume.narrow(axis, random.randint(0, SIDE - side), side)
    return volume.flip([axis for axis in range(3) if chance(0.5)]).float()


def _levels(clean: Tensor) -> Tensor:
    """From 2 to 90 grey levels. Some follow place and brightness, and some the slice."""
    sigma = torch.full_like(clean, random.uniform(2**0.5, 90**0.5) ** 2 / 255)
    if chance(0.1):
        smooth = F.interpolate(torch.randn(1, 1, 3, 3, 3), clean.shape, mode="trilinear")[0, 0]
        brightness = 0.1 + 2 * (clean - clean.min())
        for axis in range(3):  # A map that is measured is smooth.
            brightness = _mix(brightness, axis, _blur(clean.shape[axis], 1.5))
        return sigma * (0.3 * smooth).exp() * brightness ** random.uniform(0, 0.5)
    return sigma * (0.3 * torch.randn(len(clean), 1, 1)).exp() if chance(0.04) else sigma


def _correlated_noise(shape: Shape) -> Tensor:
    """The noise of a resampled or filtered volume, for a level of 1.

    The level is that which covers the spectrum of one slice, since `denoise` measures it there.
    The model has to find for itself how much of the noise the slices share.
    """
    noise = torch.randn(shape)
    if chance(0.5):
        width = random.uniform(0.4, 0.9)
        for axis in (1, 2):
            noise = _mix(noise, axis, _blur(shape[axis], width))
    across = _blur(shape[0], log_uniform(0.4, 1.5))
    if chance(0.3):  # enlarged
        places = random.random() + torch.arange(shape[0]) / random.choice([1.5, 2, 2, 3])
        places = places.floor() if chance(0.4) else places
        across = (1 - (places[:, None] - torch.arange(shape[0] + 1)).abs()).clamp(min=0)
        noise = torch.cat([noise, noise[:1]])
    return _mix(noise, 0, across / across.square().sum(1).mean().sqrt())


def _blur(side: int, width: float) -> Tensor:
    places = torch.arange(side)
    return F.normalize(torch.exp(-0.5 * ((places[:, None] - places) / width) ** 2), 1)


def _mix(volume: Tensor, axis: int, weights: Tensor) -> Tensor:
    return (volume.movedim(axis, -1) @ weights.T).movedim(-1, axis)
