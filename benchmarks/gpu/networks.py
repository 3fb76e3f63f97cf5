"""The learned diffusions, beside convolutional networks of the shapes of DnCNN and FFDNet."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

import torchpde
from benchmarks.contenders import build
from benchmarks.gpu.measuring import (
    SIGMA,
    Contest,
    Figures,
    Shape,
    Table,
    job,
    picture,
    shown,
)

DEFAULT, VOLUMES = "nonlocal-diffusion", "learned-diffusion-3d"
NAMES = (DEFAULT, "learned-diffusion", "learned-diffusion-fast", VOLUMES)
PEERS = ("DnCNN", "FFDNet")
IMAGES = {
    "inference": ((1, 1, 512, 512), (1, 1, 2048, 2048), (1, 3, 1080, 1920)),
    "training": ((16, 1, 128, 128), (16, 3, 256, 256)),
}
VOLUME_SHAPES = {"inference": ((1, 1, 256, 256, 256),), "training": ((4, 1, 64, 64, 64),)}
PHOTOS = ((1, 3, 1080, 1920), (1, 3, 4000, 6000))


def tasks() -> list[tuple[Callable[..., list[Contest]], str, str]]:
    ours = [(diffusion_contests, name, work) for name in NAMES for work in IMAGES]
    return [
        *ours,
        *((peer_contests, name, "") for name in PEERS),
        (denoise_contests, "denoise", ""),
    ]


def diffusion_contests(name: str, work: str, device: torch.device, tiny: bool) -> list[Contest]:
    contenders = {}
    for route in ("conv", "fused"):
        model = build(name).to(device).requires_grad_(work == "training")
        model.backend = route
        contenders[route] = job(partial(model, sigma=SIGMA), model, work)
    shapes = (VOLUME_SHAPES if name == VOLUMES else IMAGES)[work]
    return [
        Contest(name, work, s, partial(picture, s, device, tiny), contenders, "fused")
        for s in shapes
    ]


def peer(name: str, channels: int) -> nn.Module:
    """Untrained, with batch norms folded in. Zhang and others published them in 2017 and 2018."""
    is_grey = channels == 1
    if name == "DnCNN":
        depth, width, planes = 17 if is_grey else 20, 64, channels
    else:
        depth, width, planes = *((15, 64) if is_grey else (12, 96)), 4 * channels
    sizes = [planes, *[width] * (depth - 1), planes]
    layers: list[nn.Module] = []
    for n in range(depth):
        layers += nn.Conv2d(sizes[n], sizes[n + 1], 3, padding=1), nn.ReLU(inplace=True)
    if name == "FFDNet":
        return nn.Sequential(nn.PixelUnshuffle(2), *layers[:-1], nn.PixelShuffle(2))
    return nn.Sequential(*layers[:-1])


def peer_contests(name: str, _: str, device: torch.device, tiny: bool) -> list[Contest]:
    torch.backends.cudnn.benchmark = True

    def run(network: nn.Module, is_half: bool, x: Tensor) -> Tensor:
        with torch.autocast(device.type, enabled=is_half):
            return x - network(x.contiguous(memory_format=torch.channels_last))

    found = []
    for work, shapes in IMAGES.items():
        for shape in shapes:
            network = peer(name, shape[1]).to(device, memory_format=torch.channels_last)
            contenders = {
                kind: job(partial(run, network, kind == "autocast"), network, work)
                for kind in ("float32", "autocast")
            }
            make_input = partial(picture, shape, device, tiny)
            found.append(Contest(name, work, shape, make_input, contenders, "float32"))
    return found


def denoise_contests(name: str, _: str, device: torch.device, tiny: bool) -> list[Contest]:
    warnings.simplefilter("ignore")
    model = build(DEFAULT).to(device)

    def photo(shape: Shape, work: str) -> np.ndarray | Tensor:
        pixels = (255 * picture(shape, device, tiny)[0]).clamp(0, 255).byte()
        return pixels if work == "tensor" else pixels.movedim(0, -1).contiguous().cpu().numpy()

    contenders = {
        "sigma": partial(torchpde.denoise, model=model, sigma=255 * SIGMA),
        "blind": partial(torchpde.denoise, model=model),
    }
    return [
        Contest(name, work, shape, partial(photo, shape, work), contenders)
        for work in ("array", "tensor")
        for shape in PHOTOS
    ]


def tables(figures: Figures) -> Iterator[Table]:
    def cell(*key: object) -> str:
        figure = figures.get(key)  # type: ignore[call-overload]
        if not figure:
            return ""
        memory = "" if key[-1] == "graph" else f" ({figure.megabytes:.0f})"
        return f"{figure.milliseconds:.1f}{memory}"

    labels = {"fused": "", "float32": "", "graph": ", in a CUDA graph"}
    labels |= {"conv": ", conv", "autocast": ", autocast"}
    for work, shapes in IMAGES.items():
        shapes += VOLUME_SHAPES[work]
        rows = [
            [f"`{name}`{label}", *(cell(name, work, shape, contender) for shape in shapes)]
            for name in (*NAMES, *PEERS)
            for contender, label in labels.items()
        ]
        rows = [row for row in rows if any(row[1:])]
        yield f"{work.capitalize()}: ms (MB)", ["", *map(shown, shapes)], rows
    errors = {
        name: [
            f.error for key, f in figures.items() if (key.name, key.contender) == (name, "fused")
        ]
        for name in NAMES
    }
    rows = [[f"`{name}`", f"{max(found):.3f}"] for name, found in errors.items() if found]
    yield "The kernels against conv", ["", "largest rms error, in grey levels"], rows
    rows = [
        [f"{work}, {kind}", *(cell("denoise", work, shape, kind) for shape in PHOTOS)]
        for work in ("array", "tensor")
        for kind in ("sigma", "blind")
    ]
    header = ["", *(shown(shape[1:]) for shape in PHOTOS)]
    yield "`denoise` of 8-bit RGB by the default: ms (MB)", header, [r for r in rows if any(r[1:])]
