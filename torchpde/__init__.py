"""Image denoising by diffusion PDEs, as differentiable PyTorch layers."""

import importlib
import typing

from torchpde import _pickles, metrics, models, noise
from torchpde._denoise.denoise import denoise
from torchpde._denoise.estimate import NoiseEstimate, estimate_noise
from torchpde._model import Curve, Diffusion, Learn, PerStep, Predict, Rule, load
from torchpde._numerics.grid import Grid
from torchpde._numerics.schemes import Stiffness
from torchpde._upsample import upsample
from torchpde.models import *  # noqa: F403
from torchpde.models._pretrained import pretrained
from torchpde.models.linear_diffusion import LinearDiffusion
from torchpde.models.propagation import Propagation

if typing.TYPE_CHECKING:
    from torchpde import plot
    from torchpde._fit.fit import fit
    from torchpde._inpaint.inpaint import inpaint

__version__ = "0.2.0"

__all__ = [
    "Curve",
    "Diffusion",
    "Grid",
    "Learn",
    "LinearDiffusion",
    "NoiseEstimate",
    "PerStep",
    "Predict",
    "Propagation",
    "Rule",
    "Stiffness",
    "denoise",
    "estimate_noise",
    "fit",
    "inpaint",
    "load",
    "metrics",
    "noise",
    "plot",
    "pretrained",
    "upsample",
]
__all__ += models.__all__

_pickles.publish(globals()[name] for name in __all__ if name[0].isupper())
_pickles.keep_old_paths()

# A script that only denoises starts sooner without these.
_ON_FIRST_USE = {"fit": "_fit.fit", "inpaint": "_inpaint.inpaint", "plot": "plot"}

if not typing.TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}")
        return globals().setdefault(name, getattr(module, name, module))

    def __dir__() -> list[str]:
        return sorted({*globals(), *_ON_FIRST_USE})
