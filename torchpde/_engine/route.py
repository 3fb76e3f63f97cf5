"""Picking the back end for a call."""

from torchpde._engine.backend import Declined, Stepper
from torchpde._engine.backends import BACKENDS, SLICES
from torchpde._engine.problem import Problem
from torchpde._engine.tracing import WATCHED
from torchpde._util.checks import warn
from torchpde._util.tensors import is_transformed

CHOICES = tuple(dict.fromkeys(["auto", *(name for b in BACKENDS for name in b.choices)]))
"""The values that a model's `backend` may take."""
CONVOLVING = frozenset(name for b in BACKENDS if b.convolves for name in b.choices)
"""Those for which its grid runs stencils as convolutions."""

_said: set[str] = set()


def has_kernels(problem: Problem) -> bool:
    """Whether fused kernels take the problem. They hold far less memory than torch's operations."""
    route = pick_route(problem)[1]
    return any(b.name == route for b in BACKENDS if b is not SLICES and not b.convolves)


def pick_route(problem: Problem) -> tuple[Stepper, str]:
    """The first back end that is allowed and takes the problem, or else slices; and why."""
    choice, device = problem.backend, problem.data.device
    if is_transformed() and choice not in CONVOLVING:
        # No kernel can run, and a compiler that traces this need not follow the search for one.
        return SLICES.prepare(problem), f"{SLICES.name}, because {WATCHED}"
    reason = f"backend={choice!r} has no kernels for {device.type}"
    for backend in BACKENDS:
        if choice in backend.choices and backend.serves(device, choice):
            try:
                return backend.prepare(problem), backend.name
            except Declined as declined:
                reason = str(declined)
                if declined.warning and declined.warning not in _said:
                    _said.add(declined.warning)
                    warn(declined.warning)
    return SLICES.prepare(problem), f"{SLICES.name}, because {reason}"
