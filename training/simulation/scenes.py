"""Clean scenes of many kinds, as (H, W, 3) grey levels: whatever may be mistaken for noise."""

import functools
import string
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from training.simulation.noisy import smooth_field
from training.simulation.sampling import blur, log_uniform, normal

_FONTS = sorted(
    path
    for pattern in ("DejaVuS*[!y].ttf", "STIXGeneral*.ttf", "cm[rsbt][1st]*.ttf")
    for path in Path(matplotlib.get_data_path(), "fonts", "ttf").glob(pattern)
)
_LETTERS = list(
    3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + ".,:" + 22 * " "
)

Photos = Sequence[Image.Image]


def photograph(photos: Photos, size: int, rng: Generator, zoom: float | None = None) -> np.ndarray:
    """A square of a photograph, as it is or resized."""
    photo = photos[rng.integers(len(photos))]
    zoom = zoom or rng.choice([1, 1, 1, rng.uniform(0.45, 1), rng.uniform(1, 2.5)])
    side = min(size / zoom, *photo.size)
    left, top = (int(rng.integers(int(length - side) + 1)) for length in photo.size)
    square = photo.resize(
        (size, size), Image.Resampling.LANCZOS, (left, top, left + side, top + side)
    )
    return _fade(np.asarray(square.convert("RGB"), np.float32), rng)


def close_up(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """A photograph as a sensor with many more pixels would see it."""
    return photograph(photos, size, rng, zoom=log_uniform(1, 5, rng))


def foliage(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """The most evenly textured of several squares, repeated and stretched to fill the picture."""
    side, zoom = min(size, int(rng.choice([48, 64, 128]))), rng.choice([1, rng.uniform(0.5, 1.6)])
    squares = [photograph(photos, side, rng, zoom) for _ in range(6)]
    best = max(squares, key=lambda s: np.quantile(np.abs(np.diff(s[::2, :, 1])), 0.3))
    tiled = np.pad(best, ((0, size - side), (0, size - side), (0, 0)), "symmetric")
    return _as_print(tiled, rng) if rng.random() < 0.6 else tiled


def leaves(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Discs or fibres that hide each other, like gravel, grass or straw."""
    smallest = log_uniform(1.5, 8, rng)
    canvas = Image.new("RGB", (2 * size, 2 * size), _colour(rng))
    draw, fibres, slant = ImageDraw.Draw(canvas), rng.random() < 0.5, rng.uniform(0, np.pi)
    count = int(min(1.5 * size**2 / smallest**2, 2500))
    places = rng.uniform(0, 2 * size, (count, 2))
    radii = smallest * rng.uniform(0.004, 1, count) ** -0.5
    angles = slant + log_uniform(0.1, 3, rng) * rng.standard_normal(count)
    tones = rng.uniform(0, 255, (count, 1)) + rng.uniform(0, 30) * rng.standard_normal((count, 3))
    reach = (
        4 * radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
        if fibres
        else radii[:, None]
    )
    boxes = np.hstack([places - reach, places + reach]).tolist()
    for box, tone in zip(boxes, tones.clip(0, 255).astype(int).tolist(), strict=True):
        if fibres:
            draw.line(box, tuple(tone), round(smallest))
        else:
            draw.ellipse(box, tuple(tone))
    return _as_print(np.asarray(canvas.reduce(2), np.float32), rng)


def surface(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Random relief, ridges or cells, maybe woven, like leather, bark, sand or cloth.

    Its contrast changes from place to place, as that of every real surface does. Without that it
    would be a Gaussian field, and calling one clean would teach the network to leave coarse noise.
    """
    width, stretch = (
        log_uniform(0.6, 4, rng),
        log_uniform(0.4, 2.5, rng) if rng.random() < 0.4 else 1,
    )
    field = np.zeros((size, size), np.float32)
    for octave in range(3):
        widths = 2.5**octave * width * np.array([stretch, 1 / stretch]) ** 0.5
        layer = ndimage.gaussian_filter(normal((size, size), rng), widths, truncate=3)
        layer = (layer - layer.mean()) / (layer.std() + 1e-9)
        shaped = [layer, np.abs(layer), np.tanh(3 * layer), np.exp(layer / 2), np.abs(layer) ** 0.5]
        shape = shaped[rng.integers(len(shaped))]
        field += log_uniform(0.15, 1, rng) ** bool(octave) * shape / (shape.std() + 1e-6)
    if rng.random() < 0.3:
        phases = (np.indices((size, size)) + rng.uniform(0, 2) * layer) / log_uniform(0.5, 3, rng)
        field += log_uniform(0.5, 4, rng) * (
            np.sin(phases[0]) * np.sin(phases[1] * rng.uniform(0, 1.5))
        )
    if rng.random() < 0.3:
        field = field + rng.uniform(0, 4) * np.gradient(field, axis=int(rng.integers(2)))
    tint = rng.choice([-1, 1]) * rng.uniform(0.6, 1, 3).astype(np.float32)
    roughness = blur(normal((size, size, 1), rng), log_uniform(1, 4, rng))
    roughness = np.exp(rng.uniform(0.28, 0.65) * roughness / roughness.std())
    return _as_print(field[..., None] * tint, rng, roughness / np.sqrt(np.mean(roughness**2)))


def text(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """A page of small print."""
    paper, ink = _paper_and_ink(rng)
    canvas = Image.new("RGB", (size, size), paper)
    _write(canvas, (-4, -4, size, size), ink, rng)
    return np.asarray(canvas, np.float32)


def screen(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Panels with labels, gradients and small photographs."""
    canvas = Image.new("RGB", (size, size), _paper_and_ink(rng)[0])
    for _ in range(rng.integers(1, 3 + size // 24)):
        left, top = (int(n) for n in rng.integers(-size // 4, size - 8, 2))
        width, height = (int(log_uniform(10, size, rng)) for _ in range(2))
        box, (paper, ink), lot = (
            (left, top, left + width, top + height),
            _paper_and_ink(rng),
            rng.random(),
        )
        if lot < 0.25:
            picture = photograph(photos, max(width, height), rng, log_uniform(0.2, 1, rng))
        else:
            fade = np.linspace(0, rng.uniform(-0.3, 0.3) * (lot < 0.45), height)[:, None, None]
            picture = paper * (1 + fade) * np.ones((1, width, 1))
        canvas.paste(
            Image.fromarray(picture[:height, :width].clip(0, 255).astype(np.uint8)), box[:2]
        )
        if rng.random() < 0.4:
            ImageDraw.Draw(canvas).rectangle(box, outline=_colour(rng))
        if rng.random() < 0.7:
            _write(canvas, box, ink, rng)
    return np.asarray(canvas, np.float32)


def line_art(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Lines, rings, hatching and dots, with hard or smooth edges."""
    fineness, (paper, ink) = int(rng.choice([1, 1, 2, 3])), _paper_and_ink(rng)
    side = size * fineness
    canvas = Image.new("RGB", (side, side), paper)
    draw, coloured, thickest = ImageDraw.Draw(canvas), rng.random() < 0.3, rng.integers(1, 4)
    for _ in range(int(log_uniform(0.03, 0.8, rng) * size) + 1):
        start, lot = rng.uniform(0, side, 2), rng.random()
        end = start + rng.uniform(-1, 1, 2) * side * log_uniform(0.1, 1, rng)
        box = [*np.minimum(start, end), *np.maximum(start, end)]
        pen, width = (
            _colour(rng) if coloured else ink,
            int(rng.integers(1, thickest * fineness + 1)),
        )
        if lot < 0.6:
            draw.line([*start, *end], pen, width)
        elif lot < 0.93:
            (draw.ellipse if lot < 0.8 else draw.rectangle)(box, outline=pen, width=width)
        else:
            step = rng.uniform(-5, 5, 2) * fineness
            for n in range(rng.integers(4, 30)):
                draw.line([*(start + n * step), *(end + n * step)], pen, width)
    return np.asarray(canvas.reduce(fineness), np.float32)


def pattern(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Chessboards, stripes, halftone screens and zone plates."""
    down, across = np.indices((size, size)) + rng.integers(100, size=(2, 1, 1))
    period, angle = rng.integers(1, 10), rng.uniform(0, np.pi) * (rng.random() < 0.6)
    along = (down * np.cos(angle) + across * np.sin(angle)) * np.pi / log_uniform(1.2, 12, rng)
    tone = photograph(photos, size, rng)[..., 1] / 255
    choices = [
        (down // period + across // period) % 2,
        np.sin(along) > rng.uniform(-0.5, 0.8),
        np.sin(along) / 2 + 0.5,
        np.sin(down * 3 / (period + 1)) * np.sin(across * 3 / (period + 1)) / 2 + 0.5 > tone,
        np.sin((down**2 + across**2) / log_uniform(150, 900, rng)) / 2 + 0.5,
        np.round(tone * rng.integers(2, 12)) / 11,
    ]
    paper, ink = np.array(_paper_and_ink(rng), np.float32)
    return paper + (ink - paper) * choices[rng.integers(len(choices))][..., None].astype(np.float32)


def stars(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Points of many brightnesses on a dark sky, maybe with a nebula."""
    count = int(log_uniform(3e-4, 0.04, rng) * size**2) + 1
    peaks = log_uniform(8, 200, rng) * rng.uniform(0.003, 1, count) ** -rng.uniform(0, 1)
    sky = np.zeros((size, size, 3), np.float32)
    sky[*rng.integers(size, size=(2, count))] = peaks[:, None] * rng.uniform(0.7, 1, (count, 3))
    width = log_uniform(0.35, 2.5, rng)
    glow = (rng.random() < 0.4) * rng.uniform(0, 0.3) * photograph(photos, size, rng, 8)
    return (blur(sky, width) * max(2 * np.pi * width**2, 1) + glow + rng.uniform(0, 40)).clip(
        0, 255
    )


def phantom(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """A few smooth shapes, a ramp, or nothing at all."""
    canvas = Image.new("RGB", (size, size), _colour(rng))
    for _ in range(rng.integers(12)):
        corner = rng.uniform(-size / 4, size, 2)
        box = [*corner, *(corner + rng.uniform(0.05, 0.9, 2) * size)]
        ImageDraw.Draw(canvas).ellipse(box, _colour(rng))
    ramp = np.linspace(-1, 1, size, dtype=np.float32)[:, None, None] * rng.choice([0, 10, 80])
    return (blur(np.asarray(canvas, np.float32), rng.choice([0, 0.7, 3])) + ramp).clip(0, 255)


def anatomy(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Folded layers of a few tissues, with vessels, as in a slice through a head."""

    def field(width: float) -> np.ndarray:
        widths = width * log_uniform(0.6, 1.6, rng) ** np.array([1, -1])
        values = ndimage.gaussian_filter(normal((size, size), rng), widths, truncate=3)
        return (values - values.mean()) / (values.std() + 1e-9)

    width = log_uniform(2.5, 10, rng)
    depth = (
        field(width) + rng.uniform(0, 0.35) * field(width / 2.5) + rng.uniform() * field(3 * width)
    )
    borders = np.sort(rng.uniform(-2, 2, rng.integers(2, 8)))
    tissues = rng.uniform(0, 1, len(borders) + 1) ** rng.uniform(0.7, 2)
    image = tissues[np.searchsorted(borders, depth)] * (1 + rng.uniform(0, 0.15) * field(width / 2))
    image += rng.uniform(-0.4, 0.6) * (np.abs(field(width)) < rng.uniform(0, 0.12))
    image = blur(image[..., None].clip(0), rng.uniform(0.5, 1.6))
    return np.repeat(image * rng.uniform(60, 255), 3, 2).clip(0, 255)


def strata(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """Gently bent layers with a few blobs in them, as in a section through a retina or skin."""
    depth = np.arange(size)[:, None, None] + log_uniform(1, 25, rng) * smooth_field(size, 3, rng)
    depth += rng.uniform(-0.3, 0.3) * np.arange(size)[:, None]
    borders = np.cumsum(np.exp(rng.uniform(0.7, rng.uniform(3, 5), 30))) - size * rng.uniform(0, 1)
    image = (rng.uniform(0, 1, 31) ** rng.uniform(1, 3))[np.searchsorted(borders, depth)]
    blobs = smooth_field(size, max(size // int(rng.integers(4, 16)), 2), rng)
    image = image + log_uniform(0.02, 0.2, rng) * blobs * smooth_field(size, 4, rng)
    image = blur(image.astype(np.float32), rng.uniform(0.5, 2))
    return np.repeat(image * rng.uniform(50, 200) + rng.uniform(10, 60), 3, 2).clip(0, 255)


def facade(photos: Photos, size: int, rng: Generator) -> np.ndarray:
    """A motif that repeats in perspective, with the shading and the stains of a photograph."""
    width, height = (2 * int(log_uniform(4, 40, rng)) for _ in range(2))
    square = photograph(photos, max(width, height), rng, log_uniform(0.3, 3, rng))
    motif = Image.fromarray(square[:height, :width].clip(0, 255).astype(np.uint8))
    for _ in range(rng.integers(6)):
        corners = np.sort(rng.uniform(-0.4, 1.4, (2, 2)), 0) * (width, height)
        tone = rng.uniform(0, 255) + rng.uniform(0, 30) * rng.standard_normal(3)
        ImageDraw.Draw(motif).rectangle(
            corners.ravel().tolist(), tuple(tone.clip(0, 255).astype(int))
        )

    y, x = np.indices((2 * size, 2 * size)) - size
    skew = np.eye(2) + rng.choice([0.01, 0.1, 0.4]) * rng.standard_normal((2, 2))
    tilt = rng.uniform(-0.25, 0.25, 2) * rng.random() / size
    down, across = np.tensordot(skew, [y, x], 1) / (1 + tilt[0] * y + tilt[1] * x)
    wall = np.asarray(motif)[
        np.floor(down).astype(int) % height, np.floor(across).astype(int) % width
    ]
    wall = blur(np.asarray(Image.fromarray(wall).reduce(2), np.float32), rng.uniform(0.3, 0.8))
    photo = photograph(photos, size, rng)
    stained = wall + log_uniform(0.04, 0.5, rng) * (photo - photo.mean((0, 1)))
    hidden = blur(photo[..., 1:2], 3) > np.quantile(photo[..., 1], rng.uniform(0.5, 1.0))
    return np.where(hidden & (rng.random() < 0.4), photo, stained)


SCENES: dict[str, Callable[[Photos, int, Generator], np.ndarray]] = {
    scene.__name__: scene
    for scene in (
        photograph, close_up, foliage, leaves, surface, text, screen, line_art, pattern, stars,
        phantom, anatomy, strata, facade,
    )
}  # fmt: skip


def _as_print(texture: np.ndarray, rng: Generator, roughness: np.ndarray | float = 1) -> np.ndarray:
    """Give a texture the contrast of a print, and a little grain that belongs to the picture."""
    standard = (texture - texture.mean((0, 1))) / (texture.std() + 1e-6)
    standard = blur(standard, rng.choice([0, rng.uniform(0.3, 1.2)]))
    standard /= standard.std() + 1e-6
    if rng.random() < 0.7:
        grain = blur(normal((*texture.shape[:2], 1), rng), rng.uniform(0.2, 0.8))
        standard += log_uniform(0.03, 0.3, rng) * grain / grain.std()
    contrast = log_uniform(14, 70, rng) * roughness
    if rng.random() < 0.5:
        return 127.5 + 127.5 * np.tanh((standard + rng.uniform(-1, 1)) * contrast / 110)
    return (rng.uniform(70, 190) + contrast * standard).clip(0, 255)


def _fade(image: np.ndarray, rng: Generator) -> np.ndarray:
    contrast = 1 if rng.random() < 0.75 else rng.uniform(0.1, 1)
    return image * contrast + rng.uniform(0, 255 * (1 - contrast))


def _write(canvas: Image.Image, box: Sequence[int], ink: tuple[int, ...], rng: Generator) -> None:
    height = int(log_uniform(7, 28, rng))
    font, smooth = int(rng.integers(-4, len(_FONTS))), rng.random() < 0.85
    leading = round(height * rng.uniform(0.95, 1.7))
    for top in range(box[1], min(box[3] - height // 2, canvas.height), leading):
        line = _line(font, height, smooth, int(rng.integers(4)))
        width = round((box[2] - box[0]) * min(rng.uniform(0.4, 2.5), 1))
        left = int(rng.integers(max(line.width - width, 1)))
        canvas.paste(ink, (box[0], top), line.crop((left, 0, left + width, line.height)))


@functools.lru_cache(4096)
def _line(font: int, height: int, smooth: bool, seed: int) -> Image.Image:
    """The ink of a long line of random letters. Drawing letters is slow, so lines are reused."""
    face = ImageFont.load_default(height) if font < 0 else ImageFont.truetype(_FONTS[font], height)
    letters = np.random.default_rng([font + 4, height, seed]).choice(_LETTERS, 900 // height)
    line = Image.new("L", (400, height * 3 // 2))
    draw = ImageDraw.Draw(line)
    draw.fontmode = "L" if smooth else "1"
    draw.text((0, 0), "".join(letters), 255, face)
    return line


def _paper_and_ink(rng: Generator) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if rng.random() < 0.25:
        return _colour(rng), _colour(rng)
    light, dark = (255, 0) if rng.random() < 0.5 else (rng.integers(190, 256), rng.integers(70))
    pair = (int(light),) * 3, (int(dark),) * 3
    return pair if rng.random() < 0.7 else pair[::-1]


def _colour(rng: Generator) -> tuple[int, ...]:
    return tuple(int(value) for value in rng.integers(256, size=3))
