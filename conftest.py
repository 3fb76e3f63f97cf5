from importlib.util import find_spec

import pytest
import torch

# The search for examples in docstrings imports every module.
collect_ignore = [] if find_spec("triton") else ["torchpde/_engine/backends/triton/operators"]

# The tests run in several processes on small images, where more threads only wait.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    # The examples of a public class run in the namespace of `torchpde`.
    doctest_namespace.update(torch=torch, nn=torch.nn)
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
