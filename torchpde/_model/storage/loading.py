"""Reading what `saving` wrote. It runs no code from the file, which can name only our classes."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchpde._model.definition.settings import later_defaults, part_names
from torchpde._model.definition.sources import Predict
from torchpde._model.diffusion import Diffusion
from torchpde._model.storage.migration import rename, with_versions
from torchpde._model.storage.saving import KIND, built_in_classes, describe
from torchpde._util.tensor_file import read_tensors

_OWN_CHOICES = ("backend", "recompute")
_SETTABLE = (
    "steps",
    "reference_sigma",
    "data_range",
    "tol",
    "tol_mode",
    "shared_edges",
    "takes_spectrum",
)
_MOST_STEPS = 1_000_000


def load(path: str | os.PathLike[str], into: Diffusion | None = None) -> Diffusion:
    """Read a model that ``model.save`` or ``torchpde tune`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path
        A safetensors file.
    into : Diffusion, optional
        Needed if the file holds a class or a network of your own: a model built as the saved one
        was. It takes the file's weights, frozen coefficients and settings, or stays as it is if
        the file does not fit.

    Returns
    -------
    Diffusion
        A new model on the CPU, or `into`.

    Raises
    ------
    ValueError
        If the file is damaged, is from a newer torchpde, does not fit `into`, or asks for more
        than a million steps without `tol`.

    Examples
    --------
    >>> import tempfile, torchpde
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     torchpde.PeronaMalik(k=torchpde.Learn(12.0)).save(f"{folder}/mine.safetensors")
    ...     torchpde.load(f"{folder}/mine.safetensors").k
    Learn(12)
    """
    if into is not None and not isinstance(into, Diffusion):
        raise TypeError(f"into must be an instance of a torchpde model, not {into!r}")
    state, config = read_tensors(path, kind=KIND)
    try:
        _check_outline(config)
        if into is None:
            # A network draws its first weights, which must not move the user's random numbers.
            with torch.random.fork_rng(devices=[]):
                model = _build(config, state)
            for name in sorted(state.keys() - model.state_dict().keys()):
                if "." not in name and not hasattr(model, name):
                    model.register_buffer(name, state[name])  # The user added it to the instance.
            model.load_state_dict(with_versions(state, config, model), assign=True)
            return model
        # A trial on a copy keeps a misfit from leaving the model half loaded.
        for model in (copy.deepcopy(into), into):
            _adopt_settings(model, config)
            model.load_state_dict(with_versions(state, config, model))
        return into
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"cannot load {path}: {' '.join(str(error).split())}") from error


def _check_outline(config: Any) -> None:
    match config:
        case {"class": "Learn" | "Predict" | "Curve"}:
            pass
        case {"class": str(), "arguments": dict(given)} | {
            "custom": str(),
            "arguments": dict(given),
        }:
            # With `tol`, a huge number of steps only means "until it stops".
            steps = given.get("steps")
            if isinstance(steps, int | float) and steps > _MOST_STEPS and not given.get("tol"):
                raise ValueError(f"it asks for {steps:g} steps, and the limit is {_MOST_STEPS:,}")
            return
    raise ValueError("its configuration does not describe a model")


def _build(config: Any, state: Mapping[str, Tensor]) -> Any:
    match config:
        case [*items]:
            return tuple(_build(item, state) for item in items)
        case {"float": text}:
            return float(text)
        case {"tensor": name}:
            return state[name]
        case {"parameter": name}:
            return nn.Parameter(state[name])
        case {"custom": name}:
            raise ValueError(
                f"it holds a {name}, which is not part of torchpde: build the model as it was, "
                "and call torchpde.load(path, into=model)"
            )
        case {"class": name, "arguments": given}:
            known = {kind.__name__: kind for kind in built_in_classes()}
            if name not in known:
                raise ValueError(f"this torchpde has no {name}: the file needs a newer one")
            built: dict[str, Any] = {}
            for key, item in given.items():
                shared = _kind(item) == "shared Curve"
                built[key] = built[item["same_as"]] if shared else _build(item, state)
            return known[name](**built)
    return config


def _adopt_settings(model: Diffusion, config: Mapping[str, Any]) -> None:
    """Give `model` the file's plain values. All else has to be of the same kind already."""
    own = describe(model, model.state_dict(keep_vars=True))
    if _kind(own) != _kind(config):
        raise ValueError(f"it holds a {_kind(config)}, not a {_kind(own)}")
    later = later_defaults(model)
    stored: dict[str, Any] = later | rename(config["arguments"], model.renamed_coefficients)
    current = later | own["arguments"]
    if ("time" in stored) != ("time" in current):
        raise ValueError("of the file and the model, only one was built with time=")
    if stored["boundary"] != current["boundary"]:
        raise ValueError("of the file and the model, only one was built with boundary=")
    for name, saved in stored.items():
        present = current.get(name, saved)
        if _kind(saved) != _kind(present):
            raise ValueError(f"its {name} is a {_kind(saved)}, and the model's a {_kind(present)}")
        if saved == present or name in _OWN_CHOICES:
            continue
        if _kind(saved) == "value" and name in (*_SETTABLE, *part_names(model)):
            setattr(model, name, _build(saved, {}))
        elif _kind(saved) == "Predict":
            initial = saved["arguments"]["initial"]
            setattr(model, name, Predict(getattr(model, name).network, initial))
        elif _kind(saved) in ("value", "Curve"):
            raise ValueError(f"its {name} is {saved}, and the model's is {present}")


def _kind(config: Any) -> str:
    if not isinstance(config, dict) or "float" in config:
        return "value"
    if "same_as" in config:
        return "shared Curve"
    return config.get("class") or config.get("custom") or "tensor"
