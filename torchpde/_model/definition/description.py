"""What a model consists of, for all code that works with one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchpde._model.definition.coefficients import Coefficient
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.signatures import Keywords


class Description(NamedTuple):
    """A model at one moment. Nothing outside `Settings` reads its private attributes."""

    model: Any
    """For its public options, its declarations and its equation."""
    coefficients: Mapping[str, Coefficient]
    curves: Mapping[str, Curve]
    modules: Mapping[str, nn.Module]
    """All that its equation may ask for by name, with the coefficients and the curves."""
    keywords: Keywords
    handle: Tensor
    """Its name in an operator of `torch.compile`."""
    operators: tuple[Any, ...]
    stored_images: int
    has_time: bool
    """Whether it has a `time`, in place of `dt` and a set number of steps."""

    @property
    def name(self) -> str:
        return type(self.model).__name__

    def asks_for(self, keyword: str) -> bool:
        return any(keyword in names for names in self.keywords.values())
