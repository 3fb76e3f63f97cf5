"""Watching what a traced step does with real tensors, such as its coefficients.

That work is done once, by torch, and its results enter the graph as uniforms. This is exact only
if the step would get the same results each time that it ran.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpde._graph.field import Field, name_of, record
from torchpde._graph.node import Graph
from torchpde._graph.operations import ON_BOOLEANS, OPERATIONS
from torchpde._graph.uniforms import Recorder, branch_on

_RANDOM = re.compile(
    r"rand|^normal$|bernoulli|dropout|nomial|poisson$|rrelu|gumbel|_sample_|_standard_gamma"
)
_IN_PLACE = re.compile(r"_$|^setitem$|^set$|^i(add|sub|mul|div|truediv|floordiv|mod|pow|and|x?or)$")
_POINTWISE = {
    *OPERATIONS,
    *ON_BOOLEANS,
    *("radd", "rsub", "rmul", "rdiv", "rtruediv", "rpow", "floordiv", "mod", "remainder"),
    *("floor", "ceil", "round", "exp2", "log2", "log10", "tan", "atan", "sinh", "cosh", "erf"),
    *("float", "double"),
}
_OF_ANY_STEP = frozenset(["dtype", "device", "requires_grad", "is_cpu", "_has_storage"])


class Watch(TorchFunctionMode):
    """Declines random numbers, changes in place, and whatever would mix up the steps.

    A coefficient that changes from step to step is traced as its whole table, with the steps
    along an extra first axis. Pointwise operations cannot tell that from one step's value.
    """

    def __init__(self, graph: Graph, tables: Iterable[Tensor], recorder: Recorder):
        super().__init__()
        self.graph, self.recorder = graph, recorder
        self._tables = {id(table): table for table in tables}

    def fits(self, tensor: Tensor) -> bool:
        """Whether only the steps, if anything, give `tensor` more axes than a batch has."""
        return id(tensor) in self._tables or tensor.ndim <= self.graph.dims + 2

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if Field in types:
            return function(*args, **kwargs)
        name = name_of(function)
        if name in _OF_ANY_STEP:
            return function(*args, **kwargs)
        if function is branch_on:
            return self.recorder.call(function, args, kwargs)
        if kwargs.get("inplace") or kwargs.get("out") is not None or _IN_PLACE.search(name):
            self.graph.decline(f"it changes a tensor in place, with {name!r}")
        if _RANDOM.search(name):
            self.graph.decline(f"it draws random numbers, with {name!r}")
        known = name in _POINTWISE or (name == "amax" and self._over_pixels(args, kwargs))
        tensors = list(_tensors([*args, *kwargs.values()])) if self._tables else []
        if not any(id(tensor) in self._tables for tensor in tensors):
            if known:
                return self.recorder.call(function, args, kwargs)
            self.recorder.give_up()
            return function(*args, **kwargs)
        if (hoisted := self.graph.hoisted) and any(map(hoisted.is_image, tensors)):
            # It varies by both step and pixel, so from here on it is the kernel's work.
            lifted = [self._as_field(value) if hoisted.is_image(value) else value for value in args]
            return record(name, *lifted, **kwargs)
        is_exact = known and all(map(self.fits, tensors))
        result = self.recorder.call(function, args, kwargs) if is_exact else None
        if not isinstance(result, Tensor):
            self.graph.decline(f"it uses {name!r} on a value that changes from step to step")
        self._tables[id(result)] = result
        return result

    def _as_field(self, image: Tensor) -> Field:
        return Field(self.graph, self.graph.lift(image), image.dtype == torch.bool)

    def _over_pixels(self, args: Any, kwargs: Any) -> bool:
        return args[1:] == (tuple(range(-self.graph.dims, 0)),) and kwargs == {"keepdim": True}


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
