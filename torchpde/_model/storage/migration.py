"""Bringing what an earlier release stored of a model up to date. `_pickles` finds the classes."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from torchpde._model.definition.coefficients import Learned
from torchpde._model.definition.contract import BLUR

LATER_OPTIONS: dict[str, Any] = {
    "tol_mode": "relative",
    "boundary": "reflect",
    "takes_spectrum": False,
}
"""Those that the first release lacks, with their defaults. Files name them only if they differ."""


def rename(entries: Mapping[str, Any], renamed: Mapping[str, str]) -> dict[str, Any]:
    """`entries` under their present names. A name whose successor is there has a new meaning."""
    old = {name: new for name, new in renamed.items() if new not in entries}
    return {old.get(name, name): value for name, value in entries.items()}


def upgrade_pickle(state: dict[str, Any], renamed: Mapping[str, str]) -> dict[str, Any]:
    """The attributes of a pickled model, as this release has them."""
    state = rename(state, {"steps": "_step_count", **renamed})
    state["_modules"] = rename(state["_modules"], renamed)
    state["_parts"] = tuple(rename(dict.fromkeys(state["_parts"]), renamed))
    for name in renamed.values():
        if hasattr(part := state["_modules"].get(name), "domain"):
            part.domain = replace(part.domain, name=name)
    return {"tol_mode": "relative", "_periodic": False} | state


def upgrade_state_dict(state: dict[str, Any], prefix: str, renamed: Mapping[str, str]) -> None:
    """Move the tensors of each renamed part of the model at `prefix`."""
    for old, new in renamed.items():
        for key in [key for key in state if key.startswith(f"{prefix}{old}.")]:
            state[prefix + new + key.removeprefix(prefix + old)] = state.pop(key)


def versions_of(model: nn.Module) -> dict[str, Any]:
    """What a file says of its learned blurs, unless they are cut off as in the first releases."""
    versions = {
        name: part._version
        for name, part in model.named_modules()
        if isinstance(part, Learned) and part.domain.most == BLUR.most and part._version > 1
    }
    return {"versions": versions} if versions else {}


def with_versions(state: Mapping[str, Any], config: Mapping[str, Any], model: nn.Module) -> Any:
    """A file's tensors as a state dict, which tells each coefficient its version."""
    versions, state_dict = dict(config.get("versions", {})), OrderedDict(state)
    state_dict._metadata = {  # type: ignore[attr-defined]
        name: {"version": versions.get(name, 1)}
        for name, part in model.named_modules()
        if isinstance(part, Learned)
    }
    return state_dict
