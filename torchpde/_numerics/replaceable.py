"""An operator of a step, which a back end may replace by a kernel of the same result."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, ParamSpec, TypeVar

from torchpde._util.tensors import is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Replaceable(Generic[Arguments, Result]):
    def __init__(self, plain: Callable[Arguments, Result]):
        self.plain = plain
        self._chosen = threading.local()

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chosen = self.plain if is_transformed() else getattr(self._chosen, "kernel", self.plain)
        return chosen(*args, **kwargs)

    @contextmanager
    def computed_by(self, kernel: Callable[Arguments, Result]) -> Iterator[None]:
        """Put the kernel in the operator's place, for this thread."""
        before, self._chosen.kernel = getattr(self._chosen, "kernel", self.plain), kernel
        try:
            yield
        finally:
            self._chosen.kernel = before
