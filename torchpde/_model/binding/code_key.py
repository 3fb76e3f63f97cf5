"""A key for a user's own code: all that it can read, if that is known to be constant."""

import builtins
import dis
from collections import ChainMap
from collections.abc import Hashable
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import torch

PLAIN = frozenset([bool, int, float, str, type(None), torch.dtype])

_LIBRARIES = ("torchpde", "torch.nn", "torch.special", "torch._C._nn", "math", "_operator")
_PURE_BUILTINS = (
    *(abs, all, any, bool, dict, enumerate, float, int, isinstance, len, list, map, max, min, pow),
    *(range, reversed, round, sorted, sum, super, tuple, zip, ValueError, object),
)
_NOT_READ = {
    *("__dict__", "__weakref__", "__orig_bases__", "__slotnames__", "__static_attributes__"),
    *("_keywords", "coefficient_rules", "renamed_coefficients", *vars(NamedTuple("Empty", []))),
}


class MayChange(Exception):
    """Code reads something whose changes a key would miss, such as a list, a file or a clock."""


class CodeKey:
    """Follows classes to their members, and functions to the globals and the cells they name."""

    def __init__(self, instantiated: type):
        self._past_init = instantiated.__mro__
        self._seen: set[Any] = set()

    def of(self, value: Any) -> Any:
        kind = type(value)
        if kind in PLAIN:
            return kind, value
        if kind is tuple:
            return tuple(map(self.of, value))
        if kind in (staticmethod, classmethod, property):
            return self.of(value.fget if kind is property else value.__func__)
        if not isinstance(value, type | FunctionType | BuiltinFunctionType | ModuleType):
            raise MayChange
        if value in self._seen or is_library(value):
            return value
        self._seen.add(value)
        if isinstance(value, type):
            return value, self._of_class(value)
        if isinstance(value, FunctionType):
            return value.__code__, self._of_function(value)
        raise MayChange

    def _of_class(self, kind: type) -> Hashable:
        skipped = {*_NOT_READ, *getattr(kind, "_fields", ())}
        if kind in self._past_init:
            skipped.add("__init__")
        members = [member for name, member in vars(kind).items() if name not in skipped]
        return self.of((*kind.__bases__, *members))

    def _of_function(self, function: FunctionType) -> Hashable:
        scope = ChainMap(function.__globals__, vars(builtins))
        try:
            named = [scope[name] for name in _global_names(function.__code__)]
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except (KeyError, ValueError):
            raise MayChange from None
        attached = {**(function.__kwdefaults__ or {}), **vars(function)}
        return self.of((function.__defaults__, *attached.items(), *named, *cells))


@lru_cache(maxsize=1024)
def is_library(value: Any) -> bool:
    """Whether a module, class or function is known to compute from its arguments alone."""
    if value in (torch, torch.Tensor, *_PURE_BUILTINS) or _is_operation(value):
        return True
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return f"{home}.".startswith(tuple(f"{library}." for library in _LIBRARIES))


def _is_operation(value: Any) -> bool:
    return getattr(torch._C._VariableFunctions, value.__name__, None) is value


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> list[str]:
    names = []
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            names += _global_names(instruction.argval)
        elif instruction.opname == "LOAD_GLOBAL":
            names.append(instruction.argval)
        elif instruction.opname in ("IMPORT_NAME", "STORE_GLOBAL"):
            raise MayChange
    # torch has state too, such as its seed.
    for member in filter(None, map(vars(torch).get, code.co_names)):
        is_function = isinstance(member, FunctionType | BuiltinFunctionType | ModuleType)
        if is_function and not is_library(member):
            raise MayChange
    return names
