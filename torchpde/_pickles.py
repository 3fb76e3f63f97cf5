"""A pickle names each class by its module. This keeps every such name valid when files move."""

import importlib
import inspect
import sys
from collections.abc import Iterable
from functools import partial
from types import ModuleType
from typing import Any

import torch

_COEFFICIENTS = "_model.definition.coefficients"
_CLASSICS = "_model.definition.weight_functions"

# From a module that pickles name to the present module of its contents. Where those have parted or
# been renamed, each has an entry: "module:old name" to "module:present name". "" is `torchpde`.
_MOVED = {
    # The first release. Python imports a package before the module in it.
    **dict.fromkeys(("_apps", "_core", "_learning"), ""),
    "_apps.denoise": "",
    "_apps.fit": "",
    "_core.coefficients": _COEFFICIENTS,
    "_core.coefficients:Given": f"{_COEFFICIENTS}:FromTensor",
    "_core.curve": "",
    "_core.diffusion": "",
    "_core.grid": "",
    "_core.saving": "",
    "_core.sources": "",
    "_core.stencil_bank": "_numerics.stencil_bank",
    "_core.weight_functions": _CLASSICS,
    "_learning.pretrained": "",
    "_learning.progress": "_fit.progress",
    # The second release
    "_model.coefficients": _COEFFICIENTS,
    "_model.coefficients:Given": f"{_COEFFICIENTS}:FromTensor",
    "_model.contract": "",
    "_model.curve": "",
    "_model.loading": "",
    "_model.sources": "",
    "_model.weight_functions": _CLASSICS,
    "_denoise.survey:Survey": "_denoise.statistics:ImageStatistics",
    "_noise.measure:Measurement": "_noise.estimation:NoiseParameters",
    "_noise.laws:Law": "_noise.channel_noise:ChannelNoise",
    "_noise.laws:Clipped": "_noise.channel_noise:ClippedNoise",
    "_noise.laws:Correlated": "_noise.channel_noise:ChannelNoise",
    "_noise.laws:Tabulated": "_noise.channel_noise:SignalDependentNoise",
    "_noise.laws:Counting": "_noise.channel_noise:PhotonNoise",
    "_noise.laws:Magnitude": "_noise.channel_noise:RicianNoise",
    "_noise.laws:Multiplicative": "_noise.channel_noise:SpeckleNoise",
}
# The classes of a `NoiseEstimate` whose fields have been renamed, and those fields.
_WITH_RENAMED_FIELDS = (
    ("_denoise.estimate", "NoiseEstimate"),
    ("_noise.estimation", "NoiseParameters"),
    ("_noise.channel_noise", "ChannelNoise"),
)
_FIELDS = {
    "_survey": "_statistics",
    "laws": "channels",
    "colour_laws": "colours",
    "doubt": "uncertainty",
    "grain": "correlation",
}


def publish(classes: Iterable[type]) -> None:
    """Have those that a private module defines pickled as ``torchpde.Name``."""
    for kind in classes:
        if kind.__module__.startswith("torchpde._"):
            # doctest looks for the examples of a method in the module that its class names.
            for member in (kind, *filter(inspect.isfunction, vars(kind).values())):
                member.__module__ = "torchpde"


def keep_old_paths() -> None:
    """Have each old module find what it has lost. One that still exists must be imported by now."""
    for old in {entry.partition(":")[0] for entry in _MOVED}:
        if (path := f"torchpde.{old}") not in sys.modules:
            sys.modules[path] = ModuleType(path)
            sys.modules[path].__path__ = []
        vars(sys.modules[path])["__getattr__"] = partial(_find, old)
    for module, name in _WITH_RENAMED_FIELDS:
        getattr(sys.modules[f"torchpde.{module}"], name).__setstate__ = _set_renamed_fields
    # Lightning keeps a module's arguments in its checkpoints, and `torch.load` has to know them.
    learn = _find("_core.sources", "Learn")
    paths = [f"torchpde.{old}.sources.Learn" for old in ("_core", "_model")]
    torch.serialization.add_safe_globals([learn, *((learn, path) for path in paths)])


def _set_renamed_fields(instance: object, state: dict[str, Any]) -> None:
    vars(instance).update({_FIELDS.get(name, name): value for name, value in state.items()})


def _find(old: str, name: str) -> Any:
    home = _MOVED.get(f"{old}:{name}", _MOVED.get(old))
    if home is None or name.startswith("__"):
        raise AttributeError(f"module 'torchpde.{old}' has no attribute {name!r}")
    module, _, renamed = home.partition(":")
    return getattr(importlib.import_module(f"torchpde.{module}".rstrip(".")), renamed or name)
