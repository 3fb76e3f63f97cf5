"""`Diffusion`, with its coefficients, its units and its files. Other layers import from here."""

from torchpde._model.coefficients import Coefficient, Learned
from torchpde._model.contract import BLUR, PerStep, Rule
from torchpde._model.copies import adapted, learnable
from torchpde._model.curve import Curve
from torchpde._model.diffusion import Diffusion, Options, WeightFunction
from torchpde._model.halo import halo, maps_of, on_tile
from torchpde._model.loading import load
from torchpde._model.saving import describe
from torchpde._model.shapes import AXES, as_batch
from torchpde._model.signatures import default_of
from torchpde._model.sources import Learn, Predict, Value
from torchpde._model.units import WHITE, Sigma
from torchpde._model.volume_values import VOLUME_WEIGHTS, WEIGHTS
from torchpde._model.weight_functions import Classic, classic

__all__ = [
    "AXES",
    "BLUR",
    "VOLUME_WEIGHTS",
    "WEIGHTS",
    "WHITE",
    "Classic",
    "Coefficient",
    "Curve",
    "Diffusion",
    "Learn",
    "Learned",
    "Options",
    "PerStep",
    "Predict",
    "Rule",
    "Sigma",
    "Value",
    "WeightFunction",
    "adapted",
    "as_batch",
    "classic",
    "default_of",
    "describe",
    "halo",
    "learnable",
    "load",
    "maps_of",
    "on_tile",
]
