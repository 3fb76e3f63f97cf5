"""The classic models: by each route, and as the same equations under `torch.compile`."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from benchmarks.contenders import STEPS, build, plain_layer
from benchmarks.gpu.measuring import Contest, Figures, Key, Table, job, picture, shown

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
        found.append(Contest(name, work, shape, make_input, contenders))
    return found


def tables(figures: Figures) -> Iterator[Table]:
    for work, (large, small) in SHAPES.items():
        routes = ("conv", "slices") if work == "inference" else ()
        header = ["", *routes, "kernels", "`torch.compile`", "speed-up", "copies a step"]
        header += [
            "error" if routes else "memory, MB",
            "small: kernels",
            "`torch.compile`",
            "speed-up",
        ]
        rows = []
        for name in reversed(NAMES):
            of = {key[2:]: figure for key, figure in figures.items() if key[:2] == (name, work)}
            if not of:
                continue
            ours, theirs = of[large, "fused"], of[large, "compiled"]
            rows.append([
                f"`{name}`",
                *(f"{of[large, route].milliseconds:.0f}" for route in routes),
                *_compared(figures, Key(name, work, large, "")),
                f"{ours.milliseconds / STEPS / of[large, 'copy'].milliseconds:.1f}",
                f"{ours.error:.0e}" if routes else f"{ours.megabytes:.0f} ({theirs.megabytes:.0f})",
                *_compared(figures, Key(name, work, small, "")),
            ])  # fmt: skip
        title = (
            f"{work.capitalize()}: ms for {STEPS} steps on {shown(large)}, and on {shown(small)}"
        )
        yield title, header, rows


def _compared(figures: Figures, key: Key) -> list[str]:
    both = [figures.get(key._replace(contender=name)) for name in ("fused", "compiled")]
    if None in both:
        return [""] * 3
    ours, theirs = (figure.milliseconds for figure in both if figure)
    return [f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"]
