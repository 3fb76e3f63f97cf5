"""The classic models: by each route, and as the same equations under `torch.compile`."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch

from benchmarks.contenders import STEPS, build, plain_layer
from benchmarks.gpu.measuring import Contest, Figure, Figures, Table, job, picture, shown

NAMES = ("CoupledPDE", "DLHPDE", "AdaptiveThreshold", "Fusion", "IsotropicTV")
NAMES += ("TotalVariation", "PeronaMalik")
# The large batch is beyond any GPU's cache, and for the small one a GPU waits for Python.
SHAPES = {"inference": ((16, 1, 1024, 1024), (1, 1, 512, 512))}
SHAPES |= {"training": ((4, 1, 1024, 1024), (8, 1, 128, 128))}


def tasks() -> list[tuple[Callable[..., list[Contest]], str, str]]:
    return [(contests, name, work) for name in NAMES for work in SHAPES]


def contests(name: str, work: str, device: torch.device, tiny: bool) -> list[Contest]:
    def model(backend: str) -> torch.nn.Module:
        made = build(name, learns=work == "training").to(device)
        made.backend = backend
        return made

    found = []
    for shape in SHAPES[work][: 1 if tiny else None]:
        make_input, plain = partial(picture, shape, device, tiny), model("slices")
        compiled = plain_layer(plain, make_input(), partial(torch.compile, dynamic=False))
        routes = ("conv", "slices", "fused") if work == "inference" else ("fused",)
        contenders = {route: job(layer := model(route), layer, work) for route in routes}
        contenders |= {"compiled": job(compiled, plain, work), "copy": torch.clone}
        found.append(Contest(name, work, shape, make_input, contenders, "fused"))
    return found


def tables(figures: Figures) -> Iterator[Table]:
    for work, shapes in SHAPES.items():
        for shape in shapes:
            is_large, routes = shape == shapes[0], ("conv", "slices") if work == "inference" else ()
            header = ["", *routes, "kernels", "in a CUDA graph", "`torch.compile`", "speed-up"]
            header += ["copies a step", "error" if routes else "MB"] if is_large else []
            rows = []
            for name in reversed(NAMES):
                of = {k.contender: f for k, f in figures.items() if k[:3] == (name, work, shape)}
                if of:
                    rows.append([f"`{name}`", *_cells(of, routes)][: len(header)])
            yield f"{work.capitalize()}: ms for {STEPS} steps on {shown(shape)}", header, rows


def _cells(of: dict[str, Figure], routes: tuple[str, ...]) -> list[str]:
    ours, theirs = of["fused"], of["compiled"]
    times = (
        of[name].milliseconds if name in of else math.nan
        for name in (*routes, "fused", "graph", "compiled")
    )
    return [
        *(f"{milliseconds:.3g}" for milliseconds in times),
        f"{theirs.milliseconds / ours.milliseconds:.1f}",
        f"{of.get('graph', ours).milliseconds / STEPS / of['copy'].milliseconds:.1f}",
        f"{ours.error:.0e}" if routes else f"{ours.megabytes:.0f} ({theirs.megabytes:.0f})",
    ]
