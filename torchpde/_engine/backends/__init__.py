"""The back ends, in the order in which they are tried."""

from torchpde._engine.backend import Backend
from torchpde._engine.backends.cpu.kernel import Cpu
from torchpde._engine.backends.eager import CONV, SLICES
from torchpde._engine.backends.operators.backend import CpuOperators
from torchpde._engine.backends.triton.kernel import Triton

BACKENDS: tuple[Backend, ...] = (CONV, SLICES, CpuOperators(), Cpu(), Triton())
