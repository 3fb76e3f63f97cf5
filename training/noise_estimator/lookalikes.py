"""Textures that look like noise, and noise that looks like texture, for the second round."""

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import fft

from training.simulation import scenes
from training.simulation.noisy import Noisy, smooth_field
from training.simulation.sampling import blur, draw_from, log_uniform, normal
from training.simulation.scenes import Photos


def pitted(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Stone, brick or plaster: an even ground with scattered pits or grains."""
    shape, pits = (size, size, 1), np.zeros((size, size, 1), np.float32)
    density = log_uniform(0.05, 0.5, rng) * np.exp(
        rng.uniform(0.2, 0.6) * smooth_field(size, int(rng.integers(3, 14)), rng)
    )
    width, tail = rng.uniform(0.45, 0.9), rng.uniform(0.2, 0.6)
    for octave in (1, 1.8):
        sizes = (rng.random(shape) < density / octave**6) * np.exp(tail * normal(shape, rng))
        pits += octave**2 * blur(sizes.astype(np.float32), octave * width)
    pits = np.tanh(pits / (rng.uniform(3, 10) * pits.std() + 1e-6))
    pits = rng.choice([-1, -1, -1, 1]) * (pits - pits.mean()) / (pits.std() + 1e-6)
    ground = draw_from(
        {scenes.close_up: 2, scenes.phantom: 1, scenes.facade: 1, scenes.line_art: 1}, rng
    )
    ground = blur(ground(photos, size, rng), 1)
    ground = rng.uniform(90, 190) + rng.uniform(0, 0.6) * (ground - ground.mean((0, 1)))
    roughness = np.exp(rng.uniform(0.08, 0.3) * smooth_field(size, int(rng.integers(4, 20)), rng))
    return ground + log_uniform(6, 25, rng) * roughness * (pits + _grain(size, 0.6, rng))


def twill(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Cloth whose threads cross in slanting or zigzag rows, none quite like the next."""
    places = np.indices((size, size, 1))[:2] / log_uniform(2, 6, rng)
    warps = (rng.uniform(0.1, 0.5) * smooth_field(size, size // 10 + 2, rng) for _ in range(2))
    down, across = (each + warp + 8 for each, warp in zip(places, warps, strict=True))
    rows, columns = down.astype(int), across.astype(int)
    turn, repeat = rng.choice([rng.integers(5, 20), 1000]), rng.integers(2, 5)
    is_above = (rows + np.abs(columns % (2 * turn) - turn)) % repeat < repeat / 2
    tones = rng.uniform(0, 0.25) * rng.standard_normal((2, size + 16))
    weft = np.abs(np.sin(np.pi * down)) * (1 + tones[0, rows])
    warp = np.abs(np.sin(np.pi * across)) * (rng.uniform(0.2, 1) + tones[1, columns])
    cloth = blur(np.where(is_above, weft, warp).astype(np.float32), rng.uniform(0.3, 0.8))
    cloth = (cloth - cloth.mean()) / cloth.std() + _grain(size, 0.6, rng)
    shade = np.tanh(log_uniform(0.15, 0.8, rng) * cloth + rng.uniform(-0.8, 0.8))
    return 128 + rng.uniform(60, 125) * shade * rng.uniform(0.8, 1, 3).astype(np.float32)


def trunk(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """The density of a body in air, with faint organs, bones and lungs. Water is 100."""
    canvas = Image.new("F", (2 * size, 2 * size))
    centre, radii = size * rng.normal(1, 0.04, 2), size * rng.uniform(0.4, 1, 2)
    radii *= rng.choice([1, 1, rng.uniform(1, 2.5)])
    draw = ImageDraw.Draw(canvas)
    draw.ellipse([*(centre - radii), *(centre + radii)], 100)
    for _ in range(rng.integers(9)):
        middle = centre + radii * rng.uniform(-0.6, 0.6, 2)
        reach = size * log_uniform(0.03, 0.3, rng) * rng.uniform(0.6, 1.4, 2)
        density = rng.choice([*rng.uniform(90, 112, 2), *rng.uniform(125, 230, 2), 20])
        draw.ellipse([*(middle - reach), *(middle + reach)], float(density))
    body = np.asarray(canvas.reduce(2))[..., None]
    organs = draw_from({scenes.anatomy: 2, scenes.close_up: 1}, rng)(photos, size, rng)[..., 1:2]
    contrast = log_uniform(0.02, 0.5, rng) * (rng.random() < 0.7)
    return np.repeat(body * (1 + contrast * (organs - organs.mean()) / 255), 3, 2)


def back_projection(image: np.ndarray, rng: Generator) -> Noisy:
    """A CT slice in Hounsfield units. The noise of each ray grows with what it has crossed.

    So its streaks turn from place to place, and the edges are up to 250 times as strong as it.
    """
    size, angles = len(image), np.linspace(0, np.pi, len(image), endpoint=False)
    y, x = np.indices((size, size), np.float32) - size / 2
    bins = fft.next_fast_len(int(1.5 * size) + 2, real=True)
    rays = [bins / 2 + y * float(np.sin(a)) + x * float(np.cos(a)) for a in angles]
    density = image[..., 0].ravel()
    paths = np.stack([np.bincount(ray.astype(int).ravel(), density, bins) for ray in rays])
    paths = blur(paths[..., None], 1)[..., 0]
    measured = np.exp(rng.uniform(1, 5) * paths / (paths.max() + 1e-6)) * normal(paths.shape, rng)

    frequency, cutoff = fft.rfftfreq(bins), rng.choice([0.5, 0.5, log_uniform(0.25, 0.9, rng)])
    window = np.cos(np.pi / 2 * (frequency / cutoff).clip(max=0.999)) ** rng.choice([0, 1, 2, 2])
    rows = fft.irfft(fft.rfft(measured) * frequency * window, bins).astype(np.float32)
    noise = np.zeros((size, size), np.float32)
    for ray, row in zip(rays, rows, strict=True):
        below = ray.astype(np.intp)
        noise += row.take(below) + ray % 1 * np.diff(row).take(below)
    clean = 10 * blur(image, rng.uniform(0.25, 0.5) / cutoff) - 1000
    noise = log_uniform(4, 45, rng) * noise[..., None] / noise.std()
    if rng.random() < 0.5:
        is_seen = np.hypot(y, x)[..., None] < size / 2
        clean, noise = np.where(is_seen, clean, rng.choice([-1000, -2000])), noise * is_seen
    noisy = clean + noise
    return Noisy(noisy.round() if rng.random() < 0.5 else noisy, noise)


def _grain(size: int, most: float, rng: Generator) -> np.ndarray:
    grain = blur(normal((size, size, 1), rng), rng.uniform(0.4, 0.9))
    return rng.uniform(0.1, most) * grain / grain.std()
