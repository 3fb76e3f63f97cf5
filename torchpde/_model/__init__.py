"""`Diffusion`, with its coefficients, its units and its files. Other layers import from here."""

# ruff: noqa: F401
from torchpde._model.binding import complex_images
from torchpde._model.binding.equation import bind_call, maps_named, rate_arguments
from torchpde._model.binding.inputs import Inputs, bind_inputs
from torchpde._model.binding.tiles import halo, maps_of, on_tile
from torchpde._model.copies import adapted, learnable
from torchpde._model.definition.coefficients import Coefficient, Learned
from torchpde._model.definition.contract import BLUR, PerStep, Rule, ignores_pixels
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.description import Description
from torchpde._model.definition.settings import description_of, learn_reference_sigma, part_names
from torchpde._model.definition.shapes import AXES, as_batch
from torchpde._model.definition.signatures import default_of
from torchpde._model.definition.sources import Learn, Predict, Value
from torchpde._model.definition.units import WHITE, Sigma
from torchpde._model.definition.weight_functions import Classic, classic
from torchpde._model.diffusion import Diffusion, Options, WeightFunction
from torchpde._model.storage.loading import load
from torchpde._model.storage.saving import describe
from torchpde._model.storage.volume_values import VOLUME_WEIGHTS, WEIGHTS
