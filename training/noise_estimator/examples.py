"""Noisy scenes as the network sees them, each with its true noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from torchpde._noise import bands, patches
from torchpde._noise.level_network import MANY, PatchEvidence
from training.learned_diffusions.patches import close_up as print_or_cloth
from training.noise_estimator import lookalikes, rarities
from training.noise_estimator.mixes import Mix
from training.simulation import noises, scenes
from training.simulation.noises import OF_COLOURS
from training.simulation.noisy import LUMA, Noisy, compress
from training.simulation.sampling import blur, draw_from, normal
from training.simulation.scenes import Photos

SCENES = scenes.SCENES | {"print_or_cloth": print_or_cloth}
SCENES |= {each.__name__: each for each in (lookalikes.pitted, lookalikes.twill, lookalikes.trunk)}
NOISES = noises.NOISES | {"back_projection": lookalikes.back_projection} | rarities.NOISES
#: The fields with a row for each patch. The others have one for each example.
BY_PATCH = (*PatchEvidence._fields[:6], "variances")

_IN_HALF_PRECISION = ("statistics", "spectra", "coherence")
_OF_PHOTOGRAPHS = ("photograph", "foliage", "close_up")
#: Linear speckle that is coarse is much like texture, so the user often has to name it.
_STATED = {"speckle": 0.6, "ultrasound": 0.15, "coherence_tomography": 0.1}

Examples = dict[str, Tensor]


class _Drawn(NamedTuple):
    seen: Tensor
    positions: Tensor
    is_stated: bool
    truth: Examples


def draw_examples(photos: Photos, mixes: Sequence[Mix], count: int, seed: int) -> Examples:
    """Draw so many examples, less those that came out blank."""
    rng = np.random.default_rng(seed)
    drawn = [each for _ in range(count) if (each := _draw(photos, mixes, rng))]
    rows = [row for channels in (1, 3) for row in _described(drawn, channels)]
    joined = {key: torch.cat([row[key] for row in rows]) for key in rows[0]}
    return joined | {key: joined[key].half() for key in _IN_HALF_PRECISION}


def _described(drawn: list[_Drawn], channels: int) -> list[Examples]:
    """Describing the patches of several examples at once is quicker."""
    drawn, rows = [each for each in drawn if each.seen.shape[1] == channels], []
    for start in range(0, len(drawn), 6):
        some = drawn[start : start + 6]
        described = patches.describe(torch.cat([each.seen for each in some]))
        parts = [field.split([len(each.seen) for each in some]) for field in described]
        for each, *fields in zip(some, *parts, strict=True):
            statistics = patches.PatchStatistics(*fields)
            evidence, _ = PatchEvidence.of(statistics, each.positions, speckled=each.is_stated)
            row = evidence._asdict()
            row["count"] = row.pop("present").sum(1).long()
            rows.append({k: v[0] if k in BY_PATCH else v for k, v in row.items()} | each.truth)
    return rows


def _draw(photos: Photos, mixes: Sequence[Mix], rng: Generator) -> _Drawn | None:
    mix = mixes[draw_from({n: mix.share for n, mix in enumerate(mixes)}, rng)]
    noise = draw_from({name: share for name, (share, *_) in mix.noises.items()}, rng)
    _, coloured, shares = mix.noises[noise]
    scene, size = draw_from(shares, rng), draw_from(mix.sizes, rng)
    noisy = _noisy(photos, scene, noise, size, rng.random() >= coloured, rng)
    windows = [torch.tensor(a, dtype=torch.float32).permute(2, 0, 1)[None] for a in noisy[:2]]
    seen, true_noise = (patches.cut(each.contiguous(), 1.2 * MANY) for each in windows)
    kept = rng.permutation(patches.informative(seen).nonzero()[:, 0].numpy())[:MANY]
    if len(kept) == 0:
        return None
    truth = _truth(true_noise[kept], noisy.white, is_even=noise == "white")
    kinds = {"noise": list(NOISES).index(noise), "scene": list(SCENES).index(scene)}
    truth |= {key: torch.tensor([number]) for key, number in kinds.items()}
    positions = patches.centres(windows[0], 1.2 * MANY)[kept]
    return _Drawn(seen[kept], positions, rng.random() < _STATED.get(noise, 0), truth)


def _truth(noise: Tensor, is_white: bool, is_even: bool) -> Examples:
    """The variance in each patch, and the power and the coherence in each band."""
    channels, coherence = noise.shape[1], torch.zeros(3, bands.BANDS)
    if is_white:
        variances, power = noise.square().mean((1, 2, 3)), torch.ones(channels, bands.BANDS)
    else:
        cosines = bands.cosines(bands.opponent(noise))
        by_patch = bands.by_band(cosines.square())
        variances = (by_patch @ bands.areas()).mean(1)
        weights = (variances + 1).rsqrt()
        power = torch.tensordot(weights, by_patch, 1) + 1e-9
        if channels == 3:
            products = torch.tensordot(
                weights, cosines[:, bands.FIRST] * cosines[:, bands.SECOND], 1
            )
            coherence = bands.by_band(products) / (power[bands.FIRST] * power[bands.SECOND]).sqrt()
        power = power / (power @ bands.areas()).mean()
    return {
        "variances": variances.mean().expand(len(noise)) if is_even else variances,
        "power": F.pad(power, (0, 0, 0, 3 - channels))[None],
        "true_coherence": coherence[None],
        "is_white": torch.tensor([is_white]),
    }


def _noisy(photos: Photos, scene: str, noise: str, size: int, grey: bool, rng: Generator) -> Noisy:
    # The margin shifts the blocks of JPEG against the patches.
    margin = int(rng.integers(8))
    image = _scene(photos, scene, size + margin, rng)
    to_grey = LUMA[:, None] if rng.random() < 0.6 else np.eye(3, 1, -rng.integers(3), np.float32)
    if grey and noise not in OF_COLOURS:
        image = image @ to_grey
    noisy, truth, white = NOISES[noise](image, rng)
    if grey and noise in OF_COLOURS:
        noisy, truth = (noisy @ to_grey).round(), truth @ to_grey
    if rng.random() < 0.12:
        noisy = np.where(_mask(len(noisy), rng), rng.choice([0, 0, 255, 128, -1000]), noisy)
    return Noisy(noisy[margin:, margin:], truth[margin:, margin:], white)


def _scene(photos: Photos, name: str, size: int, rng: Generator) -> np.ndarray:
    """Most pictures that count as clean were once a JPEG, and a few have large pixels."""
    pixel = int(rng.integers(2, 5)) if rng.random() < 0.015 and size > 60 else 1
    image = SCENES[name](photos, -(-size // pixel), rng).astype(np.float32).clip(0, 255)
    if name in _OF_PHOTOGRAPHS and rng.random() < 0.3:
        image = compress(image, rng.uniform(75, 98), rng)
    return image if pixel == 1 else image.repeat(pixel, 0).repeat(pixel, 1)[:size, :size]


def _mask(size: int, rng: Generator) -> np.ndarray:
    """Padding, or the background of a picture that was cut out."""
    if rng.random() < 0.4:
        distance = np.abs(np.indices((size, size, 1)) - size / 2)[:2].max(0)
        return distance > size * rng.uniform(0.3, 0.5)
    field = blur(normal((size, size, 1), rng), size / 12)
    return field < np.quantile(field, rng.uniform(0.1, 0.6))
