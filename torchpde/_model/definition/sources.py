"""How a user says where a coefficient comes from."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor, nn

from torchpde._util.checks import whole_number


@dataclass(frozen=True)
class Learn:
    """Mark a coefficient as trainable.

    Its value is ``initial * exp(raw)``, where ``raw`` is the parameter and starts at 0. So it
    stays positive, and one learning rate suits coefficients of any size. One that starts at 0 is
    ``0.01 * |raw|``, and a time step is reflected at the model's stable limit.

    Parameters
    ----------
    initial : float or sequence of float
        The starting value, or one for each step or each channel.
    per_step : bool
        Learn a value for each step.
    per_channel : int or bool
        Learn a value for each of this many channels. True takes their number from `initial`.

    Examples
    --------
    >>> from torchpde import Learn, PeronaMalik
    >>> model = PeronaMalik(steps=4, k=Learn(20.0, per_step=True, per_channel=3))
    >>> model.k.value.shape
    torch.Size([4, 3])
    """

    initial: float | Sequence[float]
    _: KW_ONLY
    per_step: bool = False
    per_channel: int = False

    def __post_init__(self) -> None:
        initial = self.initial.tolist() if hasattr(self.initial, "tolist") else self.initial
        several = isinstance(initial, list | tuple)
        values: list[Any] = list(initial) if isinstance(initial, list | tuple) else [initial]
        if not values or not all(isinstance(value, int | float) for value in values):
            raise TypeError(f"Learn takes a number or a list of numbers, not {self.initial!r}")
        if several and not (self.per_step or self.per_channel):
            raise ValueError("Learn got several values: add per_step=True or per_channel=True")
        if self.per_channel is True and not several:
            raise ValueError(
                f"say how many channels there are, as in Learn({initial}, per_channel=3)"
            )
        if not isinstance(self.per_channel, bool):
            whole_number("per_channel", self.per_channel, minimum=1)
        floats = tuple(map(float, values))
        object.__setattr__(self, "initial", floats if several else floats[0])


@dataclass(frozen=True)
class Predict:
    """Take a coefficient from a network, which sees the model's input.

    The value is ``initial * exp(network(x))``, so it is positive, and `initial` where the network
    gives 0. A coefficient whose `Rule` is signed is ``initial + max(|initial|, 0.1) * network(x)``.
    The network gets a batch, and returns a map ``(B, 1, H, W)`` or ``(B, C, H, W)``, or one value
    for each image ``(B,)`` or channel ``(B, C)``.

    Parameters
    ----------
    network : torch.nn.Module
        It becomes a part of the model, and trains with it.
    initial : float, optional
        By default, the model's default for the coefficient, or 0.01 if that is 0.

    Examples
    --------
    >>> import torch
    >>> from torchpde import PeronaMalik, Predict
    >>> model = PeronaMalik(k=Predict(torch.nn.Conv2d(1, 1, 3, padding=1)))
    >>> model(torch.rand(2, 1, 8, 8)).requires_grad
    True
    """

    network: nn.Module
    initial: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.network, nn.Module):
            raise TypeError(f"Predict takes an nn.Module, not {type(self.network).__name__}")


Value = float | Learn | Predict | Tensor
"""Whatever a real-valued argument of a model accepts."""
