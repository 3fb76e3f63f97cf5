"""Noisy scenes as the network sees them, each with its true noise."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpde._noise import patches
from torchpde._noise.level_network import MANY, PatchEvidence
from training.simulation.noises import NOISES
from training.simulation.noisy import LUMA, Noisy
from training.simulation.sampling import blur, normal
from training.simulation.scenes import SCENES, Photos

#: The share of each scene, for noise that can fall on anything, and for that of instruments.
_ANYTHING = {
    "photograph": 24, "close_up": 5, "foliage": 13, "leaves": 7, "surface": 14, "text": 9,
    "screen": 9, "line_art": 7, "pattern": 3, "stars": 6, "phantom": 3,
}  # fmt: skip
_FILMED = {"photograph": 25, "close_up": 62, "phantom": 5, "stars": 3, "leaves": 2, "screen": 3}
_SCANNED = {"anatomy": 75, "close_up": 20, "phantom": 5}
_HAZY = {"close_up": 55, "anatomy": 20, "leaves": 7, "stars": 8, "phantom": 10}
_PRINTED = {"text": 40, "line_art": 30, "screen": 15, "foliage": 15}
_OUTDOORS = {"photograph": 70, "foliage": 30}
#: The share of each side of picture.
_SMALL, _LARGE = {24: 2, 32: 26, 48: 6}, {64: 8, 112: 35, 160: 17, 224: 6}


class Mix(NamedTuple):
    """What the examples of a shard are drawn from."""

    #: Its shards, for each one of `PICTURES`.
    share: float
    sizes: dict[int, int]
    #: For each noise: its share, the share of colour pictures, and the scenes.
    noises: dict[str, tuple[int, float, dict[str, int]]]


PICTURES = Mix(
    1,
    _SMALL | _LARGE,
    {
        "clean": (19, 0.4, _ANYTHING),
        "white": (32, 0.3, _ANYTHING),
        "signal_dependent": (3, 0.3, _ANYTHING),
        "photons": (5, 0.2, _ANYTHING),
        "magnitude": (3, 0, _FILMED),
        "speckle": (6, 0.1, _FILMED),
        "interpolation": (3, 0.3, _FILMED),
        "jpeg": (3, 0.6, _FILMED),
        "microscope": (8, 0.1, _FILMED),
        "camera": (18, 0.8, _FILMED),
    },
)
SCANS = Mix(
    0.125,
    _SMALL | _LARGE,
    {
        "scanner": (60, 0, _SCANNED),
        "magnitude": (8, 0, _SCANNED),
        "interpolation": (14, 0, _SCANNED),
        "white": (8, 0, _SCANNED),
        "clean": (10, 0, _SCANNED),
    },
)
# In a small crop, strong coarse noise is as good as foliage, so this has none.
DIM_LIGHT = Mix(0.25, _LARGE, {"widefield": (80, 0, _HAZY), "photons": (20, 0.1, _PRINTED)})
# They cost little, and the rare crop whose texture looks like noise takes many to learn.
CROPS = Mix(0.22, _SMALL, {"white": (80, 0.15, _OUTDOORS), "clean": (20, 0.15, _OUTDOORS)})
# These show as many kinds of scene and noise, at half the cost.
THUMBNAILS = PICTURES._replace(share=0.5, sizes={48: 1, 64: 4})
MIXES = PICTURES, SCANS, DIM_LIGHT, CROPS, THUMBNAILS

_SPECTRUM = (1.2, 3.1, 4.6, 6.5, 9.5, 14, 22)

Example = dict[str, Tensor]


def example(photos: Photos, mix: Mix, rng: Generator) -> Example | None:
    """Draw a scene and a noise. A blank picture gives nothing."""
    noise = _draw({name: share for name, (share, *_) in mix.noises.items()}, rng)
    _, coloured, scenes = mix.noises[noise]
    scene = _draw(scenes, rng)
    noisy = _noisy(photos, scene, noise, _draw(mix.sizes, rng), rng.random() >= coloured, rng)
    seen, truth = (
        patches.cut(torch.tensor(array, dtype=torch.float32).permute(2, 0, 1)[None], MANY)
        for array in (noisy.image, noisy.noise)
    )
    kept = rng.permutation(patches.informative(seen).nonzero()[:, 0].numpy())[:MANY]
    if len(kept) == 0:
        return None
    # Coarse speckle is too much like texture to be removed unless the user names it.
    stated = noise == "speckle" and (not noisy.white or rng.random() < 0.3)
    evidence = PatchEvidence.of(patches.describe(seen[kept]), speckled=stated)
    mass, power = evidence.shares.sum(0), truth[kept].square().mean((1, 2, 3))
    return evidence._asdict() | {
        "statistics": evidence.statistics.half(),
        "mass": mass,
        "variances": power @ evidence.shares / (mass + 1e-9),
        "correlation": torch.zeros(()) if noisy.white else log_spectral_peak(truth[kept]),
        "noise": torch.tensor(list(NOISES).index(noise)),
        "scene": torch.tensor(list(SCENES).index(scene)),
    }


def _noisy(photos: Photos, scene: str, noise: str, size: int, grey: bool, rng: Generator) -> Noisy:
    # The margin shifts the blocks of JPEG against the patches.
    margin = int(rng.integers(8))
    if not grey or noise == "camera":
        photos = [photo for photo in photos if photo.mode == "RGB"]
    image = SCENES[scene](photos, size + margin, rng).astype(np.float32)
    to_grey = LUMA[:, None] if rng.random() < 0.6 else np.eye(3, 1, -rng.integers(3), np.float32)
    if grey and noise != "camera":
        image = image @ to_grey
    noisy, truth, white = NOISES[noise](image, rng)
    if grey and noise == "camera":
        noisy, truth = (noisy @ to_grey).round(), truth @ to_grey
    if rng.random() < 0.12:
        noisy = np.where(_mask(len(noisy), rng), rng.choice([0, 0, 255, 128, -1000]), noisy)
    return Noisy(noisy[margin:, margin:], truth[margin:, margin:], white)


def _mask(size: int, rng: Generator) -> np.ndarray:
    """Padding, or the background of a picture that was cut out."""
    if rng.random() < 0.4:
        return np.abs(np.indices((size, size, 1)) - size / 2)[:2].max(0) > size * rng.uniform(
            0.3, 0.5
        )
    field = blur(normal((size, size, 1), rng), size / 12)
    return field < np.quantile(field, rng.uniform(0.1, 0.6))


def log_spectral_peak(noise: Tensor) -> Tensor:
    """Return the logarithm of the peak of the noise's spectrum, over its deviation.

    A denoiser for white noise does best at about the level that just covers the spectrum. The
    maximum is a soft one, or the scatter of a flat spectrum would raise it.
    """
    spectra = patches.powers(patches.opponent(noise)).mean(0) @ patches.rings(
        patches.SIZE, _SPECTRUM
    )
    spectrum = torch.cat([spectra[0], spectra[-2:].mean(0)]) + 1e-9
    peak = torch.softmax(3 * spectrum.log(), 0) @ spectrum
    return (peak / (noise.square().mean() + 1e-9)).log().clamp(min=0) / 2


def _draw(shares: dict, rng: Generator):
    weights = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(weights), p=weights / weights.sum())]
