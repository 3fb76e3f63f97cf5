"""A model's arguments: checked when they are set, and given back to build it again."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Literal, TypedDict, get_args

import torch
from torch import nn

from torchpde._engine.route import CHOICES, CONVOLVING
from torchpde._model.definition import diffusion_time, handles, units
from torchpde._model.definition.coefficients import Coefficient, Domain, coefficient
from torchpde._model.definition.contract import Contract
from torchpde._model.definition.curve import Curve
from torchpde._model.definition.description import Description
from torchpde._model.definition.signatures import (
    LEADING_ARGUMENTS,
    Keywords,
    default_of,
    keywords_of,
)
from torchpde._model.definition.sources import Learn, Value
from torchpde._model.definition.stored_numbers import as_stored, from_stored
from torchpde._model.definition.weight_functions import Classic, classic
from torchpde._model.storage import migration
from torchpde._numerics.grid import Grid
from torchpde._util.checks import one_of, positive_number, whole_number

TolMode = Literal["relative", "absolute"]
Boundary = Literal["reflect", "periodic"]


class Options(TypedDict, total=False):
    """The arguments that every model takes. `Diffusion` describes them."""

    data_range: float
    tol: float | None
    tol_mode: TolMode
    backend: str
    spatial_dims: int
    spacing: Sequence[float] | None
    shared_edges: bool
    recompute: bool | None
    boundary: Boundary
    time: Value | None


_RESERVED = ("guide", "fixed", "start", "time", "boundary")
"""The options and the arguments of a call that a coefficient might be named after."""


def _optional(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else check(name, value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "data_range": positive_number,
    "reference_sigma": positive_number,
    "tol": _optional(lambda name, value: 0.0 if value == 0 else positive_number(name, value)),
    "tol_mode": lambda name, value: one_of(name, value, get_args(TolMode)),
    "backend": lambda name, value: one_of(name, value, CHOICES),
    "shared_edges": lambda name, value: one_of(name, value, (False, True)),
    "takes_spectrum": lambda name, value: one_of(name, value, (False, True)),
    "recompute": lambda name, value: one_of(name, value, (None, False, True)),
}


class Settings(Contract):
    """The part of `Diffusion` that holds its arguments. A *part* is a coefficient or a weight
    function: any argument that is a module, and reaches the equation as a keyword."""

    dt: Any
    _keywords: Keywords
    _spatial_dims: int
    _spacing: tuple[float, ...] | None
    _parts: tuple[str, ...] = ()
    # The learned diffusions tell the engine these. See `Problem`.
    _operators: tuple[Any, ...] = ()
    _stored_images = 40
    _later_coefficients: ClassVar[dict[str, float]] = {}
    """Those that an earlier release lacks, with their defaults. Files name only other values."""
    _sigma_is_learned = False
    """Whether `fit` set `reference_sigma`, which then belongs in the state dict."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._keywords = keywords_of(cls)

    def __init__(
        self,
        steps: int = 10,
        dt: Value = 0.1,
        *,
        reference_sigma: float = 25.0,
        data_range: float = 1.0,
        tol: float | None = None,
        tol_mode: TolMode = "relative",
        backend: str = "auto",
        spatial_dims: int = 2,
        spacing: Sequence[float] | None = None,
        shared_edges: bool = False,
        recompute: bool | None = None,
        boundary: Boundary | None = "reflect",
        time: Value | None = None,
        **coefficients: Any,
    ):
        super().__init__()
        name = type(self).__name__
        if not hasattr(self, "rate") and not hasattr(self, "step"):
            raise TypeError(f"{name} needs a method rate(self, u, f, *, ...), or initial and step")
        self._refuse_reserved_names(coefficients)
        self.steps, self.tol, self.tol_mode, self.recompute = steps, tol, tol_mode, recompute
        self.reference_sigma, self.data_range = reference_sigma, data_range
        self.backend, self.shared_edges = backend, shared_edges
        set_grid(self, spatial_dims, spacing)
        self._periodic = one_of("boundary", boundary or "reflect", get_args(Boundary)) == "periodic"
        if self._periodic and self.alignment != 1:
            raise ValueError(
                f"{name} cannot be periodic, since its network has a stride and a border of its own"
            )
        if time is not None:
            diffusion_time.check(self, steps, dt)

        self._handle = handles.register(self)
        clock = {"dt": dt} if time is None else {"time": time}
        self._parts = (*clock, *coefficients)
        for part, source in (clock | coefficients).items():
            if part not in clock and not self._may_ask_for(part):
                raise TypeError(f"{name} got an unexpected keyword argument {part!r}")
            setattr(self, part, source)
        if isinstance(k := self._modules.get("k"), Coefficient):
            units.check_contrast(k.nominal, self.data_range)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check an assignment, such as ``model.k = 30``, as the constructor would."""
        self._check_assignable(name, value)
        if name in _CHECKS:
            value = _CHECKS[name](name, value)
        elif name in self._parts:
            value = self._part(name, value)
        super().__setattr__(name, value)
        if name in LEADING_ARGUMENTS and not isinstance(value, nn.Module):
            self._keywords = keywords_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migration.upgrade_pickle(state, self.renamed_coefficients))
        for name, default in self._later_coefficients.items():
            if name not in self._parts and not hasattr(self, name):
                self._parts += (name,)
                setattr(self, name, default)
        self._refuse_reserved_names(self._parts[1:])
        self._handle = handles.register(self)

    @property
    def steps(self) -> int:
        """The number of steps. With `time`, it follows that. A steady state counts as one."""
        if "time" in self._parts:
            coefficients = description_of(self).coefficients
            largest = {name: part.largest() for name, part in coefficients.items()}
            return 1 if largest["time"] == math.inf else diffusion_time.steps(self, largest)
        return self._step_count

    @steps.setter
    def steps(self, steps: int) -> None:
        self._step_count = whole_number("steps", steps, minimum=1)

    @property
    def spatial_dims(self) -> int:
        return self._spatial_dims

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self._spacing

    @property
    def boundary(self) -> Boundary:
        return "periodic" if self._periodic else "reflect"

    @property
    def grid(self) -> Grid:
        """The finite differences on this model's pixels."""
        spacing = self._spacing or (1.0,) * self._spatial_dims
        smallest = min(spacing)
        spacing = tuple(h / smallest for h in spacing)
        return Grid(spacing, self.shared_edges, self.backend in CONVOLVING, self._periodic)

    def starting_value(self, name: str) -> float:
        """The largest value that a coefficient starts with."""
        return getattr(self, name).nominal

    def largest_value(self, name: str) -> float:
        """A coefficient's largest value at present, as the plain number that `Grid.blur` needs."""
        return getattr(self, name).width()

    def reset_parameters(self) -> None:
        """Start all that is learned afresh, as is needed after ``to_empty``."""
        _reset_children(self)

    def _may_ask_for(self, part: str) -> bool:
        """A subclass may replace an equation by one that leaves some of its parent's parts out."""
        owners = (vars(owner).get("_keywords", {}) for owner in (self, *type(self).__mro__))
        return any(part in names for keywords in owners for names in keywords.values())

    def _refuse_reserved_names(self, parts: Iterable[str]) -> None:
        asked = {name for names in self._keywords.values() for name in names}
        for name in sorted({*parts, *(asked - {"guide", "start"})}.intersection(_RESERVED)):
            raise TypeError(
                f"the name {name!r} is reserved: give that part of {type(self).__name__} another, "
                f"and set renamed_coefficients = {{{name!r}: ...}} so that its stored files open"
            )

    def _check_assignable(self, name: str, value: Any) -> None:
        """Refuse what would have no effect."""
        is_about_steps = name in ("steps", "dt") or (name == "tol" and value is not None)
        if is_about_steps and "time" in self._parts:
            raise ValueError(f"a model with time= picks its own steps, and takes no {name}")
        if name in ("boundary", "time") and name not in self._parts:
            raise AttributeError(f"{name} cannot be added or changed: build the model with {name}=")
        if isinstance(value, nn.Module) and name not in self._parts:
            self._refuse_reserved_names([name])

    def _part(self, name: str, source: Any) -> nn.Module:
        """The module for an argument. The type of its default says which kind it has to be."""
        default = default_of(type(self), name)
        is_number, is_function = isinstance(default, int | float), isinstance(default, str)
        if "time" in self._parts and isinstance(source, Curve | Learn) and source.per_step:
            raise ValueError(
                f"with time= the number of steps changes, so {name} cannot be per_step"
            )
        if isinstance(source, Curve):
            source.attach(default if is_function else "rational", self._step_count)
        if isinstance(source, str) and not is_number:
            return classic(source)
        if isinstance(source, Coefficient) or (isinstance(source, nn.Module) and not is_number):
            return source
        if is_function:
            raise TypeError(
                f"{name} must be a name such as {default!r}, a Curve or a module, not {source!r}"
            )
        return coefficient(source, Domain.of(self, name), self._step_count, default)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._sigma_is_learned:
            exactly = keep_vars or any(p.dtype == torch.float64 for p in self.parameters())
            level = as_stored(self.reference_sigma, exactly=exactly)
            destination[prefix + "reference_sigma"] = level

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        if (level := state.pop(prefix + "reference_sigma", None)) is not None:
            self.reference_sigma = from_stored(level.reshape(()), self.reference_sigma)
            self._sigma_is_learned = True
        renamed = {
            old: new for old, new in self.renamed_coefficients.items() if old not in self._parts
        }
        migration.upgrade_state_dict(state, prefix, renamed)
        super()._load_from_state_dict(state, prefix, *args)

    def __repr__(self) -> str:
        shown = []
        for name, value in arguments(self).items():
            if name in self._parts:
                part = self._modules[name]
                if isinstance(part, Curve):
                    shown.append(f"{name}=Curve({part.extra_repr()})")
                else:
                    shown.append(f"{name}={part.name if isinstance(part, Classic) else part!r}")
            elif name not in Options.__annotations__ or value != default_of(Settings, name):
                shown.append(
                    f"{name}={value:g}" if isinstance(value, float) else f"{name}={value!r}"
                )
        return f"{type(self).__name__}({', '.join(shown)})"


def _reset_children(module: nn.Module) -> None:
    for child in module.children():
        _reset_children(child)
        if callable(reset := getattr(child, "reset_parameters", None)):
            reset()


def description_of(model: Settings) -> Description:
    modules: dict[str, Any] = model._modules
    coefficients = {n: modules[n] for n in model._parts if isinstance(modules[n], Coefficient)}
    curves = {n: modules[n] for n in model._parts if isinstance(modules[n], Curve)}
    return Description(
        model,
        coefficients,
        curves,
        modules,
        model._keywords,
        model._handle,
        model._operators,
        model._stored_images,
        "time" in coefficients,
    )


def set_grid(model: Settings, spatial_dims: int, spacing: Sequence[float] | None) -> None:
    """Put a model on a grid. Its time step stays as it is."""
    name = type(model).__name__
    model._spatial_dims = one_of("spatial_dims", spatial_dims, (1, 2, 3))
    if spatial_dims != 3 and not model.supports_images:
        raise ValueError(f"this {name} is for volumes only: for an image, take another model")
    if spatial_dims != 2 and not model.supports_volumes:
        hint = ": pass the slices of a volume as a batch" if spatial_dims == 3 else ""
        raise ValueError(f"{name} is 2D only{hint}")
    if spatial_dims == 1 and not model.supports_signals:
        raise ValueError(f"{name} follows the direction of edges, which a signal does not have")
    model._spacing = units.unit_spacing(spacing, spatial_dims)


def part_names(model: Settings) -> tuple[str, ...]:
    """The names of a model's coefficients and weight functions."""
    return model._parts


def learn_reference_sigma(model: Settings, level: float) -> None:
    """Set `reference_sigma` as a result of training, which belongs in the state dict."""
    model.reference_sigma, model._sigma_is_learned = level, True


def arguments(model: Settings, *, every_setting: bool = False) -> dict[str, Any]:
    """The keyword arguments that build `model` again, but for its `state_dict`.

    Curves and networks are the model's own objects, not copies. With `every_setting`, those that
    the constructor does not take are there too.
    """
    own = inspect.signature(type(model).__init__).parameters.values()
    named = [p.name for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)][1:]
    if every_setting or any(p.kind is p.VAR_KEYWORD for p in own):
        named += ["steps", *model._parts, "reference_sigma", *Options.__annotations__]
    if every_setting:
        named.append("takes_spectrum")
    if "time" in model._parts:
        named = ["time", *(name for name in named if name not in ("steps", "dt"))]
    found = {name: _source(getattr(model, name)) for name in named if hasattr(model, name)}
    later = later_defaults(model)
    return {name: v for name, v in found.items() if name not in later or v != later[name]}


def _source(value: Any) -> Any:
    if isinstance(value, Coefficient):
        return value.source
    return value.name if isinstance(value, Classic) else value


def later_defaults(model: Settings) -> dict[str, Any]:
    """The options and coefficients that an earlier release lacks, with their defaults."""
    return migration.LATER_OPTIONS | model._later_coefficients
