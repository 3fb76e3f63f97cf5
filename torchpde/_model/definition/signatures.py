"""What a model's constructor and methods ask for."""

import inspect
from typing import Any

Keywords = dict[str, dict[str, bool]]
"""For each method of the equation, its keywords, and whether each is required."""

LEADING_ARGUMENTS = {"initial": 1, "rate": 2, "step": 2}


def keywords_of(owner: Any) -> Keywords:
    """The keywords of a model's methods, or of those of a class."""
    found = {}
    for method, leading in LEADING_ARGUMENTS.items():
        if callable(function := getattr(owner, method, None)):
            unbound = isinstance(owner, type) and inspect.isfunction(
                inspect.getattr_static(owner, method)
            )
            parameters = list(inspect.signature(function).parameters.values())
            found[method] = {p.name: p.default is p.empty for p in parameters[leading + unbound :]}
    return found


def default_of(kind: type, name: str) -> Any:
    """The default of a constructor's argument, or None."""
    for base in kind.__mro__[:-1]:
        if "__init__" in vars(base):
            parameter = inspect.signature(vars(base)["__init__"]).parameters.get(name)
            if parameter is not None and parameter.default is not parameter.empty:
                return parameter.default
    return None
