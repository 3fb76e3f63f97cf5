"""A model's coefficients: frozen, learned, predicted or given as a tensor.

Called on a batch, each gives a table: its first axis is the step, or has size 1 if all steps are
alike, and the others broadcast against the batch.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpde._model.definition import readings
from torchpde._model.definition.contract import BLUR, Contract, Rule
from torchpde._model.definition.shapes import align
from torchpde._model.definition.sources import Learn, Predict
from torchpde._model.definition.stored_numbers import as_stored, from_stored
from torchpde._util.checks import check_weights
from torchpde._util.tensors import is_ordinary, is_readable, on_device

_SMALL = 0.01
"""The scale of a coefficient that starts at 0, and so has no scale of its own."""
_TINY = 1e-12
"""Below it, the gradient of k⁻² would leave float32."""


@dataclass(frozen=True)
class Domain:
    """The values that a coefficient may take."""

    name: str
    positive: bool = False
    signed: bool = False
    may_be_infinite: bool = False
    limit: float = math.inf
    """The stable limit, at which a learned value is reflected."""
    most: float = math.inf

    @staticmethod
    def of(model: Contract, name: str) -> "Domain":
        rule = model.coefficient_rules.get(name, Rule())
        limit = model.stable_dt() if name == "dt" else math.inf
        return Domain(name, rule.positive, rule.signed, rule.infinite, limit, rule.most)

    def check(self, low: float, high: float) -> None:
        if not (-math.inf < low and high < math.inf) and not (
            self.may_be_infinite and high == math.inf
        ):
            raise ValueError(f"{self.name} must be finite, not {high if low > -math.inf else low}")
        if self.positive and low <= 0:
            raise ValueError(f"{self.name} must be positive, not {low:g}")
        if low < 0 and not self.signed:
            raise ValueError(f"{self.name} must not be negative, but is {low:g}")
        if self.most < high < math.inf:
            raise ValueError(f"{self.name} must be at most {self.most:g}, not {high:g}")
        # The slack lets the limit itself through after it was rounded to float32.
        if high > self.limit * (1 + 1e-6):
            raise ValueError(
                f"{self.name}={high:g} is unstable: the limit is {self.limit:.4g} "
                f"(1/{1 / self.limit:.4g}) on this grid. Take more steps with a smaller {self.name}"
            )

    def confine(self, values: Tensor) -> Tensor:
        """Values that training may have moved anywhere, as a step can take them."""
        if not (self.positive or min(self.limit, self.most) < math.inf):
            return values
        # The slack is that of `check`.
        low, high = _TINY if self.positive else 0, min(self.limit * (1 + 1e-6), self.most)
        if is_readable(values) and values.numel() > 0:
            least, largest = map(float, torch.aminmax(values.detach()))
            if low <= least and largest <= high:
                return values
        return values.abs().clamp(low, high if high < math.inf else None)

    def value_at(self, start: float | tuple[float, ...], raw: Tensor) -> Tensor:
        """The value that lies `raw` away from `start`, within the domain."""
        # The start is given in Python's numbers, so that float64 gets all of its digits.
        initial = on_device(start, raw) if isinstance(start, tuple) else raw.new_full((), start)
        if self.signed:
            return initial + raw * initial.abs().clamp(min=10 * _SMALL)
        value = initial * raw.exp()
        # Both bounds reflect: a clamp would leave no gradient for a value that sits on one.
        if 0 in (start if isinstance(start, tuple) else [start]):
            value = torch.where(initial > 0, value, _SMALL * torch.where(raw >= 0, raw, -raw))
        if self.limit < math.inf:
            reflected = self.limit**2 / value.clamp(min=self.limit)
            value = torch.where(value <= self.limit, value, reflected.clamp(max=self.limit))
        return value


class Coefficient(nn.Module):
    """One real-valued argument of a model."""

    source: Any
    """The argument that would make this coefficient again."""
    nominal: float
    """The largest starting value."""

    @property
    def value(self) -> Any:
        """The current value."""
        return self.source

    def expected_largest(self) -> float:
        """A generous guess at the largest value, which seldom waits for a device."""
        return self.nominal

    def largest(self) -> float:
        """The largest value now, even if that means waiting for a device. Or else a guess."""
        return self.expected_largest()

    def width(self) -> float:
        """As the width of a blur: the value that its stencil has to hold."""
        return self.expected_largest()

    def __float__(self) -> float:
        value = self.value
        return float(value.detach() if isinstance(value, Tensor) else value)

    def __repr__(self) -> str:
        return _summary(self.value)


class Frozen(Coefficient):
    def __init__(self, number: float, domain: Domain):
        super().__init__()
        self.source = self.nominal = float(number)
        domain.check(self.source, self.source)

    def forward(self, x: Tensor) -> Tensor:
        return x.new_full([1] * (x.ndim + 1), self.source)


class Weighted(Coefficient):
    """One that has a tensor of its own, which training or loading may change at any time."""

    domain: Domain

    @property
    def weight(self) -> Tensor:
        raise NotImplementedError

    def largest_at(self, weight: Tensor) -> float:
        return float(weight.detach().max())

    def expected_largest(self) -> float:
        return readings.read(self)

    def largest(self) -> float:
        return largest_of(self.value, self.expected_largest)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        super()._apply(*args, **kwargs)
        readings.track(self, self.weight)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        readings.track(self, self.weight)

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        readings.track(self, self.weight)


class FromTensor(Weighted):
    tensor: Tensor

    def __init__(self, tensor: Tensor, domain: Domain):
        super().__init__()
        self.domain, self.nominal = domain, 1.0
        if isinstance(tensor, nn.Parameter):
            self.tensor = tensor
        else:
            self.register_buffer("tensor", tensor)
        if not tensor.is_meta and torch._C._has_storage(tensor):
            low, self.nominal = map(float, torch.aminmax(tensor.detach()))
            domain.check(low, self.nominal)
            readings.track(self, tensor)

    @property
    def source(self) -> Tensor:
        return self.tensor

    weight = source

    def forward(self, x: Tensor) -> Tensor:
        values = self.domain.confine(self.tensor.to(x.device, x.dtype))
        return align(self.domain.name, values, x)[None]


class Learned(Weighted):
    _version = 2
    """In version 1 a blur kept the stencil of its start, and stored weights may rely on that."""

    def __init__(self, source: Learn, domain: Domain, steps: int):
        super().__init__()
        self.source, self.domain = source, domain
        values = np.atleast_1d(source.initial)
        channels = len(values) if source.per_channel is True else source.per_channel
        shape = [steps] * bool(source.per_step) + [channels] * bool(channels)
        if isinstance(source.initial, tuple) and len(values) != shape[-1]:
            raise ValueError(
                f"Learn got {len(values)} values of {domain.name} for {shape[-1]} "
                + ("channels" if channels else "steps")
            )
        replace(domain, may_be_infinite=False).check(values.min(), values.max())
        self.nominal = float(values.max())
        check_weights(domain.name, math.prod(shape))
        self.raw = nn.Parameter(torch.zeros(shape))
        self._version = Learned._version
        readings.track(self, self.raw)

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.raw)

    @property
    def value(self) -> Tensor:
        return self.domain.value_at(self.source.initial, self.raw)

    @property
    def weight(self) -> Tensor:
        return self.raw

    def largest_at(self, weight: Tensor) -> float:
        return float(self.domain.value_at(self.source.initial, weight.detach()).max())

    def expected_largest(self) -> float:
        return 1.5 * readings.read(self)

    def width(self) -> float:
        """A width that shrinks keeps its stencil, and so the gradient that lets it grow again."""
        return self.nominal if self._version == 1 else max(self.nominal, readings.read(self))

    def forward(self, x: Tensor) -> Tensor:
        value = self.domain.value_at(self.source.initial, self.raw.to(x.device, x.dtype))
        channels = value.shape[-1] if self.source.per_channel else 1
        if self.source.per_channel and channels != x.shape[1]:
            raise ValueError(
                f"{self.domain.name} is learned for {channels} channels, "
                f"but the input has {x.shape[1]}"
            )
        return value.reshape(-1, 1, channels, *[1] * (x.ndim - 2))

    # `raw` means nothing without the start, so a state dict carries both.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # `save` asks for `keep_vars`, and its files are always read on the CPU.
        exactly = keep_vars or self.raw.dtype == torch.float64
        destination[prefix + "start"] = as_stored(self.source.initial, exactly=exactly)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        start = state.pop(prefix + "start", None)
        if start is not None and start.shape in ((), self.raw.shape[-1:]):
            # A start beyond the stable limit is reflected, like any other value.
            domain = replace(self.domain, may_be_infinite=False, limit=math.inf)
            initial = from_stored(start, self.source.initial)
            domain.check(float(np.min(initial)), float(np.max(initial)))
            self.source = replace(self.source, initial=initial)
            self.nominal = float(np.max(initial))
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if prefix + "raw" in state:
            self._adopt_version(metadata.get("version", self._version))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_version" not in state:
            self._adopt_version(1)

    def _adopt_version(self, version: int) -> None:
        """Old weights stay in version 1 only if their blur would change otherwise."""
        is_old_blur = version == 1 and self.domain.most == BLUR.most
        is_cut_off = is_old_blur and readings.read(self) > self.nominal
        self._version = 1 if is_cut_off else Learned._version

    def __repr__(self) -> str:
        return f"Learn({_summary(self.value)})"


class Predicted(Coefficient):
    def __init__(self, source: Predict, domain: Domain, default: float):
        super().__init__()
        self.network, self.domain = source.network, domain
        self.nominal = min(default, domain.limit) if source.initial is None else source.initial
        if not domain.signed:
            self.nominal = self.nominal or _SMALL
        if self.nominal == math.inf:
            raise ValueError(f"give {domain.name} a finite start: Predict(network, initial=...)")
        domain.check(self.nominal, self.nominal)

    @property
    def source(self) -> Predict:
        return Predict(self.network, self.nominal)

    def expected_largest(self) -> float:
        return 3 * self.nominal

    def forward(self, x: Tensor) -> Tensor:
        weight = next(self.network.parameters(), x)
        raw = self.network(x.to(weight.dtype)).to(x.dtype)
        if raw.ndim == 2:
            raw = raw.reshape(*raw.shape, *[1] * (x.ndim - 2))
        raw = align(f"the prediction of {self.domain.name}", raw, x)
        # Beyond this, the square of the value would leave float32.
        values = self.domain.value_at(self.nominal, raw.clamp(-15, 15))
        if self.domain.most < math.inf:
            values = values.clamp(max=self.domain.most)
        return values[None]

    def __repr__(self) -> str:
        return f"Predict({type(self.network).__name__}, initial={self.nominal:.4g})"


class Passed(Coefficient):
    """What a model's own coefficient looks like during a call that replaces it."""

    def __init__(self, number: float | None, table: Tensor):
        super().__init__()
        self.number, self.table = number, table

    @property
    def nominal(self) -> float:  # type: ignore[override]
        # Few steps ask, and the trace of one that does sees the table being read.
        return float(self.table.detach().max()) if self.number is None else self.number

    source = nominal


def coefficient(source: Any, domain: Domain, steps: int, default: Any) -> Coefficient:
    """Make the coefficient that an argument of a model asks for."""
    if isinstance(source, Learn):
        return Learned(source, domain, steps)
    if isinstance(source, Predict):
        return Predicted(source, domain, default if isinstance(default, int | float) else 1.0)
    if isinstance(source, Tensor):
        return FromTensor(source, domain)
    if isinstance(source, np.ndarray):
        return FromTensor(torch.tensor(source.astype(np.float32)), domain)
    if isinstance(source, numbers.Real) and not isinstance(source, bool):
        return Frozen(float(source), domain)
    raise TypeError(
        f"{domain.name} must be a number, a tensor, Learn(...) or Predict(...), not {source!r}"
    )


def largest_of(values: Tensor, guess: Callable[[], float]) -> float:
    """The largest value on any device, or the guess if a transform hides the values."""
    if is_ordinary(values) and not values.is_meta and values.numel() > 0:
        return float(values.detach().max())
    return guess()


def _summary(value: float | Tensor) -> str:
    if not isinstance(value, Tensor):
        return f"{value:g}"
    if value.is_meta:
        return f"shape {tuple(value.shape)}"
    values = [f"{number:.4g}" for number in value.detach().flatten()[:7].tolist()]
    if value.ndim == 0:
        return values[0]
    if value.ndim == 1 and len(value) <= 6:
        return f"[{', '.join(values)}]"
    low, high = map(float, torch.aminmax(value.detach()))
    return f"{low:.4g} to {high:.4g}, shape {tuple(value.shape)}"
