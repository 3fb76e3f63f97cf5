"""Periodic boundaries for any kernel: it runs inside a margin that is wrapped around again."""

from dataclasses import replace

from torch import Tensor
from torch.utils._pytree import tree_map

from torchpde._engine.backend import Stepper
from torchpde._engine.fused import FusedStepper
from torchpde._engine.problem import State
from torchpde._numerics.stencils import wrapped

# A wider margin is renewed less often, but its pixels are work too.
_THINNEST_MARGIN, _SIDES_PER_MARGIN = 4, 24


def with_its_boundary(stepper: Stepper) -> Stepper:
    """The stencils of the other steppers wrap by themselves."""
    needs_margin = stepper.problem.periodic and isinstance(stepper, FusedStepper)
    return _Wrapping(stepper) if needs_margin else stepper  # type: ignore[arg-type]


class _Wrapping(Stepper):
    def __init__(self, inner: FusedStepper):
        super().__init__(problem := inner.problem)
        programs, size = inner.programs, problem.data.shape[2:]
        wanted = max(_THINNEST_MARGIN, min(size) // _SIDES_PER_MARGIN)
        self.stride = min(max(wanted // max(*programs.step.program.reach, 1), 1), problem.steps)
        self.margins = programs.reach(self.stride)
        maps = {name: self._extend(problem.tables[name]) for name in programs.maps}
        self.inner = inner.moved_to(replace(problem, tables=problem.tables | maps, recompute=False))
        self.inner.guide_images = list(map(self._extend, inner.guide_images))

    def start(self, f: Tensor) -> State:
        return tree_map(self._crop, self.inner.start(self._extend(f)))

    def advance(self, state: State, f: Tensor, steps: range, *, spend: bool = False) -> State:
        f = self._extend(f)
        for first in steps[:: self.stride]:
            some = range(first, min(first + self.stride, steps.stop))
            state = self.inner.advance(tree_map(self._extend, state), f, some, spend=True)
            state = tree_map(self._crop, state)
        return state

    def _extend(self, image: Tensor) -> Tensor:
        return wrapped(image, [(margin, margin) for margin in self.margins])

    def _crop(self, image: Tensor) -> Tensor:
        return image[..., *(slice(margin, -margin or None) for margin in self.margins)]
