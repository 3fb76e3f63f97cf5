"""What commit 52e1389 was asked, in its public names alone. Its pickles name this module."""

import argparse
import importlib
import inspect
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from torch import nn

import torchpde
from torchpde import DLHPDE, Curve, Learn, PeronaMalik, Predict

DATA = Path(__file__).with_name("data")
SIGMA = 0.06
MODULES = ("", ".models", ".noise", ".metrics", ".plot", ".adapters")


class Tukey(nn.Module):
    def forward(self, z):
        return (1 - z).clamp(min=0) ** 2


class Tanh(torchpde.Diffusion):
    """The manual's example."""

    def __init__(self, steps=10, dt=0.2, k=10.0, lam=0.02, **options):
        super().__init__(steps, dt, k=k, lam=lam, **options)

    def rate(self, u, f, *, k, lam):
        flux = [k * torch.tanh(d / k) for d in self.grid.differences(u)]
        return self.grid.div(flux) - lam * (u - f)


class Fields(NamedTuple):
    u: torch.Tensor
    speed: torch.Tensor


class Telegraph(torchpde.Diffusion):
    """The rest of what the manual offers a subclass, under names that a later release may want.

    Its files were stored with coefficients named `time` and `guide`, which are now reserved.
    """

    coefficient_rules = {"noise": torchpde.Rule(positive=True), "wind": torchpde.Rule(signed=True)}
    renamed_coefficients = {"time": "wind", "guide": "diffusivity"}

    def __init__(
        self, steps=4, dt=0.2, noise=15.0, wind=-0.1, diffusivity="exponential", **options
    ):
        super().__init__(steps, dt, noise=noise, wind=wind, diffusivity=diffusivity, **options)
        self.reach = self.scheme = self.problem = self.route = 0.5

    def stable_dt(self):
        return 2 / self.grid.stiffness

    def initial(self, f):
        return Fields(f, 0 * f)

    def step(self, state, f, *, dt, n, noise, wind, diffusivity):
        grid, (u, speed) = self.grid, state
        g = diffusivity(grid.squared_slope(grid.blur(u, torch.ones_like(dt), 1.0)) / noise**2)
        flux = [grid.face_mean(g, axis) * grid.forward(u, axis) for axis in grid.axes]
        drift = grid.along(u, 0, {-1: -0.5, 1: 0.5}, "mirror")
        speed = self.reach * speed + grid.div(flux) + wind * drift / (1 + n)
        return Fields(u + dt * speed, speed)


def frozen_models():
    """Each class with its defaults, and with the options that change its equation."""
    for name in torchpde.models.__all__:
        kind = getattr(torchpde, name)
        if not issubclass(kind, torchpde.LearnedDiffusion):
            yield name, kind(), "image"
            yield f"{name}, shared", kind(steps=2, shared_edges=True, spacing=(1, 1.5)), "image"
            if kind.supports_volumes:
                yield f"{name}, 3D", kind(steps=2, dt=0.01, spatial_dims=3), "volume"
    yield "tol", PeronaMalik(steps=30, tol=1e-5), "image"
    yield "Tanh", Tanh(), "image"
    yield "Telegraph", Telegraph(), "image"


def stored_models():
    """Each kind of part that a stored model can hold."""
    return {
        "learned": DLHPDE(
            steps=3,
            k=Learn(2.0, per_step=True),
            alpha=Learn((0.05, 0.08, 0.1), per_channel=True),
            weight=Curve(4),
            diffusivity=Curve(4, per_step=True),
        ),
        "given": PeronaMalik(3, Learn(0.2), k=torch.tensor([15.0]), diffusivity="charbonnier"),
        "network": torchpde.LearnedDiffusion(steps=2, stencils=2, features=2),
        "predicted": PeronaMalik(3, k=Predict(nn.Conv2d(3, 1, 3, padding=1)), diffusivity=Tukey()),
        "subclass": Tanh(3, k=Learn(10.0)),
        "fields": Telegraph(wind=Learn(-0.1), diffusivity=Curve(3)),
    }


def tuning(inputs, checkpoint, before_each_call=lambda *_: None):
    model = PeronaMalik(steps=3, k=Learn(8.0, per_step=True), diffusivity=Curve(4))
    model.register_forward_pre_hook(before_each_call)
    options = {"iterations": 10, "batch_size": 16, "patch_size": 8, "sigma": SIGMA}
    return model, torchpde.fit(
        model, inputs["image"], inputs["clean"], checkpoint=checkpoint, **options
    )


def signatures():
    """The parameters of each public function, class and method; None for other public names."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"torchpde{suffix}")
        for name in module.__all__:
            found |= _members(f"torchpde{suffix}.{name}", getattr(module, name))
    return found | _members("grid", type(torchpde.Heat().grid))


def _members(path, value):
    found = {path: _parameters(value)}
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("torchpde")]
        for name in {name for base in own for name in vars(base) if not name.startswith("_")}:
            # A model's equation is called by torchpde alone.
            if name not in ("rate", "initial", "step"):
                found[f"{path}.{name}"] = _parameters(getattr(value, name))
    return found


def _parameters(function):
    if not callable(function):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _text(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _text(default):
    return repr(default).partition(" at 0x")[0]


def flags(main):
    """The arguments of each command."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse:
        main([])
    (commands,) = (a for a in parse.call_args[0][0]._actions if isinstance(a.choices, dict))
    return {
        f"{name} {flag}": {
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices and list(map(str, action.choices)),
        }
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }
