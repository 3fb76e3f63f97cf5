"""The names of the built-in models: their classes in lower case, with hyphens."""

import re

from torchpde import models
from torchpde._model import Diffusion

MODELS: dict[str, type[Diffusion]] = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): getattr(models, name)
    for name in models.__all__
}
