"""Synthetic volumes, from about 0 to 1: bodies cut from random fields, and photographs in motion.

A scene is drawn on a fine grid, and then *scanned*: blurred and sampled, often in thick slices.
"""

import math
import random
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

SIDE = 40


def chance(probability: float) -> bool:
    return random.random() < probability


def log_uniform(low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def rotation() -> Tensor:
    return torch.linalg.qr(torch.randn(3, 3)).Q


def volume(photos: Sequence[Tensor]) -> Tensor:
    """One clean cube of `SIDE` voxels. If its slices are thick, they lie across the first axis."""
    if chance(0.12):
        return _film(photos)
    zoom = random.choice([1, 1.2, 1.4])
    thickness = 1 if chance(0.4) else log_uniform(1.3, 4.5)
    depth, width = (8 * round(SIDE * zoom * factor / 8) for factor in (thickness, 1))
    space = Space((depth, width, width))
    scanned = _scan(_scene(space, photos))
    return _with_background(scanned) if chance(0.2) else scanned


class Space:
    """Random fields on one grid."""

    def __init__(self, shape: tuple[int, int, int]):
        self.shape = shape

    def field(self, scale: float, slope: float, stretch: Tensor | None = None) -> Tensor:
        """Gaussian, of variance 1. Its spectrum falls with `slope`, from the wavelength `scale`."""
        # A smooth field is drawn small and enlarged, which is much quicker.
        step = 2 if scale > 14 and slope > 3 else 1
        shape = [side // step for side in self.shape]
        waves = _waves(shape) * (scale / step)
        waves = waves if stretch is None else waves @ stretch
        size = waves.square().sum(-1)
        spectrum = (1 + size * size) ** (-slope / 4) * torch.randn(size.shape, dtype=torch.cfloat)
        spectrum[0, 0, 0] = 0
        field = torch.fft.irfftn(spectrum, shape)
        if step > 1:
            field = F.interpolate(field[None, None], self.shape, mode="trilinear")[0, 0]
        return field / field.std()

    def places(self) -> Tensor:
        axes = [torch.arange(side) - side / 2 for side in self.shape]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def _waves(shape: Sequence[int]) -> Tensor:
    axes = [*map(torch.fft.fftfreq, shape[:-1]), torch.fft.rfftfreq(shape[-1])]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def _stretch() -> Tensor:
    """It draws a field out into fibres or layers."""
    most = random.choice([1.3, 2, 5])
    return rotation() * torch.tensor([1, log_uniform(1, most), log_uniform(1, most)])


def _distance(space: Space, scale: float, stretch: Tensor, level: float = 0) -> Tensor:
    """About the signed distance, in voxels, from a winding surface."""
    field = space.field(scale, random.uniform(3.2, 7), stretch) - level
    steepness = sum(slope * slope for slope in torch.gradient(field))
    return field / (0.6 * steepness + 0.4 * steepness.mean()).sqrt()


def _wall(space: Space) -> Tensor:
    """The same for a surface that is almost flat, such as a skull or a machined face."""
    places, axes = space.places(), torch.eye(3)[torch.randperm(3)] if chance(0.2) else rotation()
    height, *along = (places @ axes).unbind(-1)
    for across in along:
        height = height + random.gauss(0, 0.008) * chance(0.8) * across * across
    if chance(0.7):
        height = height + log_uniform(0.2, 3) * space.field(log_uniform(15, 50), 3.5)
    return height + random.uniform(-15, 15)


def _inside(distance: Tensor, softness: float) -> Tensor:
    return (0.5 + distance / softness).clamp(0, 1)


def _tissue(space: Space, photos: Sequence[Tensor]) -> Tensor | float:
    """What fills a body: one value, with shading and texture or without."""
    value: Tensor | float = random.random()
    if chance(0.6):
        value = value + log_uniform(0.01, 0.12) * space.field(log_uniform(20, 80), 3.5)
    if chance(0.45):
        texture = space.field(log_uniform(4, 30), random.uniform(1.5, 4), _stretch())
        texture = texture.abs() if chance(0.3) else texture
        value = value + log_uniform(0.01, 0.18) * texture
    elif chance(0.12):
        drift = random.uniform(0, 3) * space.field(40, 5)[..., None] * torch.randn(2)
        places = space.places() @ rotation()[:, :2] + drift
        value = value + log_uniform(0.2, 1) * (_look_up(random.choice(photos), places) - 0.5)
    return value


def _scene(space: Space, photos: Sequence[Tensor]) -> Tensor:
    """Bodies, one painted over the other."""
    scene = torch.zeros(space.shape) + _tissue(space, photos)
    for _ in range(random.randint(1, 5)):
        scale, stretch = log_uniform(10, 70), _stretch()
        softness = log_uniform(0.8, 4 if chance(0.3) else 1.5)
        kind = random.choices(["body", "sheet", "tube", "spot", "foam"], [10, 3, 3, 1.5, 1])[0]
        if kind in ("body", "sheet"):
            level = random.uniform(0, 1.3)
            distance = _wall(space) if chance(0.35) else _distance(space, scale, stretch, level)
        if kind == "body":
            # Its skins are nested, as are fat, bone and cortex.
            for _ in range(random.choice([0, 0, 1, 1, 2, 3])):
                scene = scene + _inside(distance, softness) * (random.random() - scene)
                distance = distance - log_uniform(1, 6) * (1 + 0.3 * space.field(scale, 4))
            cover = _inside(distance, softness)
        else:
            if kind == "foam":
                cells = torch.stack([space.field(scale, 6, stretch) for _ in range(4)])
                first, second = cells.topk(2, 0).values
                distance = (first - second) * scale / 6
            elif kind != "sheet":
                count, scale = (2, scale) if kind == "tube" else (3, scale / 2)
                distance = sum(_distance(space, scale, stretch) ** 2 for _ in range(count)).sqrt()
            # It swells, thins and breaks off.
            width = 1 + random.uniform(0.2, 1.2) * space.field(log_uniform(16, 60), 4)
            radius = log_uniform(0.5, 2 if kind != "spot" else 3) * width
            cover = _inside(radius - distance.abs(), softness) * (2 * radius).clamp(0, 1)
        opacity = 1 if chance(0.7) else random.uniform(0.1, 1)
        scene = scene + opacity * cover * (_tissue(space, photos) - scene)
    return scene


def _scan(scene: Tensor) -> Tensor:
    """Sampled as by an MRI scanner, which rings, or by a detector or lens, which blur."""
    blur = log_uniform(0.25, 1.3 if chance(0.25) else 0.6)
    rings, places = chance(0.35), torch.arange(SIDE) + 0.5
    for axis, side in enumerate(scene.shape):
        step = side / SIDE
        offsets = (torch.arange(side) + 0.5) / step - places[:, None]
        if step > 1.6 and chance(0.7):  # the even profile of a thick slice
            weights = _inside(random.uniform(0.35, 0.6) - offsets.abs(), 1.5 / step)
        elif rings:
            weights = torch.sinc(offsets / max(1, 2 * blur)) * torch.exp(-(offsets**2) / 18)
        else:
            weights = torch.exp(-0.5 * (offsets / max(blur, 0.35 / step)) ** 2)
        weights = weights / weights.sum(1, keepdim=True)
        scene = (scene.movedim(axis, -1) @ weights.T).movedim(-1, axis)
    if chance(0.55):  # Real scans have grain of their own.
        scene = scene + log_uniform(0.003, 0.025) * torch.randn_like(scene)
    if chance(0.2):  # a window of grey values, as in CT
        scene = scene.clamp(min=float(scene.flatten()[::7].quantile(random.uniform(0.1, 0.7))))
    return scene


def _with_background(scan: Tensor) -> Tensor:
    """Masked, with a hard border."""
    outside = _wall(Space((SIDE, SIDE, SIDE))) + random.uniform(0, 0.7) * torch.randn_like(scan) > 0
    return scan.masked_fill(outside, float(scan.min()) - random.uniform(0, 0.2))


def _film(photos: Sequence[Tensor]) -> Tensor:
    """Frames in which one photograph moves before another, or which have nothing in common."""
    space = Space((SIDE, SIDE, SIDE))
    places = space.places()

    def moving_photo(speed: float) -> Tensor:
        path = speed * (torch.randn(2) + random.random() * torch.randn(SIDE, 1, 1, 2)).cumsum(0)
        return _look_up(random.choice(photos), places[..., 1:] + path - path.mean(0))

    if chance(0.3):
        frames = [_look_up(random.choice(photos), places[:1, ..., 1:]) for _ in range(SIDE)]
        return torch.cat(frames)
    behind, before = (
        moving_photo(chance(0.6) * log_uniform(0.05, 2)),
        moving_photo(log_uniform(0.2, 4)),
    )
    return torch.lerp(behind, before, _inside(_distance(space, 40, _stretch(), 0.7), 1))


def _look_up(photo: Tensor, places: Tensor) -> Tensor:
    """The values of a square photograph at (D, H, W, 2) places around a random point."""
    angle = random.uniform(0, 2 * math.pi) * chance(0.5)
    turn = torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    grid = places @ turn * (2 * log_uniform(0.8, 1.6) / len(photo)) + 1.4 * (torch.rand(2) - 0.5)
    values = F.grid_sample(
        photo[None, None], grid.flatten(0, 1)[None], "bicubic", "reflection", align_corners=False
    )
    return values.view(places.shape[:-1])
