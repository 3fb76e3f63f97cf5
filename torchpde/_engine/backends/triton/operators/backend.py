"""Running a model's own step with Triton's kernels for its operators, each tested before use."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchpde._engine.backend import Declined, Stepper
from torchpde._engine.backends import operator_inputs
from torchpde._engine.backends.eager import OperatorStepper
from torchpde._engine.backends.triton import compiler
from torchpde._engine.backends.triton.operators.self_test import compare_with_reference
from torchpde._engine.problem import Problem
from torchpde._engine.rent import Rent
from torchpde._engine.self_test import run_self_test
from torchpde._numerics.learned_flux import LEARNED_FLUX
from torchpde._numerics.levels import PROLONG, PROLONG_EDGES, RESTRICT, RESTRICT_EDGES
from torchpde._numerics.nonlocal_means import NONLOCAL_MEANS
from torchpde._numerics.operators import Implementation, Kernels, Operator
from torchpde._util.checks import warn
from torchpde._util.tensors import is_capturing, is_ordinary, records_gradients

# Seconds: to compile an operator, and for its reference in a step, to launch and for each value.
_COMPILING, _LAUNCHING, _PER_VALUE = 1.5, 5e-4, 5e-10
# A block holds all planes of its cells, and cells are numbered in 32 bits.
_MOST_RESPONSES, _MOST_FEATURES, _MOST_VALUES = 128, 64, (1 << 30) - 1

_rents: dict[Hashable, Rent] = defaultdict(Rent)
_tested: set[Hashable] = set()
_failures: list[Declined] = []


class TritonStepper(OperatorStepper):
    implementation = Implementation.TRITON


def prepare(problem: Problem) -> Stepper:
    x = problem.like
    if x.dtype != torch.float32 or not is_ordinary(problem.data) or x.is_meta:
        raise Declined("the kernels of operators are for plain tensors of float32")
    if x.numel() > _MOST_VALUES:
        raise Declined("the batch is too large for one launch")
    if x.is_cuda and not torch.version.hip and torch.cuda.get_device_capability(x.device) < (8, 0):
        raise Declined("Triton has no quick matrix products on a GPU from before Ampere")
    if _failures:
        raise Declined(str(_failures[0]))
    if not _should_compile(problem):
        raise Declined("compiling does not pay yet")
    _register_kernels()
    return TritonStepper(problem)


def _should_compile(problem: Problem) -> bool:
    job = problem.operators, problem.dims, problem.data.shape[1] == 3, problem.needs_gradients
    step = max(_LAUNCHING, _PER_VALUE * problem.data.numel())
    without = problem.steps * step * len(problem.operators) ** 0.5
    return _rents[job].should_compile(problem, without, _COMPILING * len(problem.operators))


@dataclass(frozen=True)
class _Gate:
    """Lets a call through to kernels that can take it, and that have passed their self-test."""

    operator: Operator[Any, Any]
    sizes_of: Callable[[Any], Any]

    def __call__(self, inputs: Any) -> bool:
        if _failures or not operator_inputs.FITS[self.operator](inputs):
            return False
        sizes, device = self.sizes_of(inputs), inputs[0].device
        if max(sizes.parts * sizes.stencils, sizes.keys) > _MOST_RESPONSES:
            return False
        if max(sizes.features, sizes.coarse_features) > _MOST_FEATURES:
            return False
        tensors = (each for each in inputs if isinstance(each, Tensor))
        backward = records_gradients(tensors)
        if (test := (self.operator, sizes, device, backward)) in _tested:
            return True
        if is_capturing(device):
            cure = 'Call the model once before, with backend="fused".'
            warn(f"torchpde runs unfused, because a kernel was not ready for a CUDA graph. {cure}")
            return False
        is_rounded = sizes.precision.is_rounded
        compare = partial(compare_with_reference, self.operator, inputs, backward, is_rounded)
        try:
            run_self_test(compare, device)
        except Declined as failure:
            _failures.append(failure)
            warn(str(failure.warning))
            return False
        _tested.add(test)
        return True


def _on_device(function: Callable[..., Any]) -> Callable[..., Any]:
    def run(inputs: Any, *others: Any) -> Any:
        with compiler.on(inputs[0].device):
            return function(inputs, *others)

    return run


@cache
def _register_kernels() -> None:
    from torchpde._engine.backends.triton.operators import flux, levels, nonlocal_means, resampling

    passes: dict[Operator[Any, Any], tuple[Callable[..., Any], ...]] = {
        LEARNED_FLUX: (flux.sizes, flux.forward, flux.backward),
        NONLOCAL_MEANS: (nonlocal_means.sizes, nonlocal_means.forward, nonlocal_means.backward),
        RESTRICT_EDGES: (levels.sizes, levels.restrict_edges, levels.restrict_edges_backward),
        PROLONG_EDGES: (levels.sizes, levels.prolong_edges, levels.prolong_edges_backward),
        RESTRICT: (resampling.sizes, resampling.restrict, resampling.restrict_backward),
        PROLONG: (resampling.sizes, resampling.prolong, resampling.prolong_backward),
    }
    for operator, (sizes, forward, backward) in passes.items():
        operator.kernels[Implementation.TRITON] = Kernels(
            _Gate(operator, sizes), _on_device(forward), _on_device(backward)
        )
