import warnings

import pytest

from tests.layers.support import DEVICE
from torchpde._engine import route as routes
from torchpde._engine.backends import BACKENDS
from torchpde._engine.backends.triton.kernel import Triton


@pytest.fixture
def route(request, monkeypatch):
    """A value of `backend`. Without a GPU, Triton's kernels run in its interpreter."""
    if request.param == "triton" and DEVICE == "cpu":
        # Imported while the interpreter is on, Triton could not compile in any later test.
        import triton.language  # noqa: F401

        monkeypatch.setenv("TRITON_INTERPRET", "1")
        fresh = [type(one)() if isinstance(one, Triton) else one for one in BACKENDS]
        monkeypatch.setattr(routes, "BACKENDS", fresh)
    monkeypatch.setattr(routes, "_said", set())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*runs unfused")
        yield request.param
